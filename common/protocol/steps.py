"""Polyak's steps, summed over some subsystems; see `coordinator.contracts.descent`."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from common.arrays import Array, Indices, Mask
from common.protocol.messages import Subgradient
from common.tubes.layout import ParameterLayout


class Cuts(NamedTuple):
    """What the subsystems that are short say of some parameters. Those of disjoint sets add up."""

    short: Indices
    potential: float
    step: Array
    """`-sum_i V_i g_i / |g_i|^2`."""
    reach: float
    """`sum_i V_i^2 / |g_i|^2`."""


def cuts_of(
    layout: ParameterLayout,
    parameters: Array,
    short: Mapping[int, Subgradient],
    free: Mask | None = None,
) -> Cuts:
    """From the subgradients. Only the `free` parameters move."""
    if not short:
        return Cuts(np.zeros(0, np.intp), 0.0, np.zeros(0), 0.0)
    parts = [part for k in short for part in (layout.owned[k], layout.assumed[k])]
    places = np.concatenate(parts)
    whose, assumed = np.divmod(np.repeat(np.arange(len(parts)), [len(part) for part in parts]), 2)
    gradient = np.concatenate([s.gradient for s in short.values() if s.gradient is not None])
    # A size that is already zero cannot shrink, so it takes no part of the step.
    gradient[(layout.is_size & (parameters <= 0))[places] & (assumed == 1)] = 0
    if free is not None:
        gradient[~free[places]] = 0
    values = [found.value for found in short.values()]
    squares = np.bincount(whose, gradient**2, len(values))
    lengths = values / np.where(squares > 1e-18, squares, np.inf)
    step = -np.bincount(places, lengths[whose] * gradient, layout.size).astype(float)
    return Cuts(np.array(list(short)), sum(values), step, float((lengths * values).sum()))
