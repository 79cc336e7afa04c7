"""Array types and the few array helpers that every layer uses.

Like subsystems may be *stacked*: each of their arrays then has one more axis, in front. Code that
serves them counts axes from the back, and selects with `take` or `compress` and not by fancy
indexing, whose memory layout would make a sum's rounding depend on how many are stacked.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Table = dict[str, Any]
"""Plain data, as TOML or JSON holds it."""


def at(series: Array, step: int) -> Array:
    """One step of a series whose first axis has length 1 when it does not vary."""
    entry: Array = series[step if len(series) > 1 else 0]
    return entry


def over(series: Array, steps: int) -> Array:
    """A series of matrices with one for each step."""
    return series if series.shape[-3] == steps else series.repeat(steps, axis=-3)


def side_by_side(parts: list[Array]) -> Array:
    """Series of matrices joined along their columns, varying only if one of them does."""
    for part in parts:
        if (steps := part.shape[-3]) > 1:
            return np.concatenate([over(series, steps) for series in parts], axis=-1)
    return np.concatenate(parts, axis=-1)


def nonzeros(matrices: NDArray[Any]) -> Mask:
    """Where any of these matrices is not zero."""
    return np.asarray(matrices.any(axis=tuple(range(matrices.ndim - 2))))


def flat(matrices: Array) -> Array:
    """Each matrix as one row."""
    *front, rows, columns = matrices.shape
    return matrices.reshape(*front, rows * columns)


def each(array: NDArray[Any], axes: int) -> NDArray[Any]:
    """An array with so many axes of its own, as a stack: of one, unless it is stacked already."""
    return array if array.ndim > axes else array[None]


def apply(matrices: Array, vectors: Array) -> Array:
    """Each step's matrix times that step's vector."""
    product: Array = (matrices @ vectors[..., None])[..., 0]
    return product
