"""Array types and the few array helpers that every layer uses."""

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
    """A series with one entry for each step."""
    return series if len(series) == steps else series.repeat(steps, axis=0)


def side_by_side(parts: list[Array]) -> Array:
    """Series of matrices joined along their columns, varying only if one of them does."""
    steps = max(len(part) for part in parts)
    return np.concatenate([over(part, steps) for part in parts], axis=2)


def apply(matrices: Array, vectors: Array) -> Array:
    """Each step's matrix times that step's vector."""
    product: Array = (matrices @ vectors[..., None])[..., 0]
    return product
