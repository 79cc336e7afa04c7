"""Messages between the processes of one run. No file is ever read or written this way."""

import io
import pickle
from typing import Any

import numpy as np

loads = pickle.loads
_LARGE = 4096
"""Bytes, past which numpy's own way, which makes no copy, is the quicker."""


def _array(array: np.ndarray) -> tuple[Any, ...]:
    assert not array.dtype.hasobject
    if array.nbytes > _LARGE:
        return tuple(array.__reduce_ex__(pickle.HIGHEST_PROTOCOL))
    return np.ndarray, (array.shape, array.dtype, bytearray(array.tobytes()))


class _Pickler(pickle.Pickler):
    """A message is many small arrays of numbers, for which numpy's own way takes thrice as long."""

    dispatch_table = {np.ndarray: _array}  # noqa: RUF012


def dumps(message: object) -> bytes:
    """A message as bytes."""
    stream = io.BytesIO()
    _Pickler(stream, pickle.HIGHEST_PROTOCOL).dump(message)
    return stream.getvalue()
