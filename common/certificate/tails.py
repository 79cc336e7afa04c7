"""Bounds on a response that dies out too slowly to be followed step by step.

Every later age is some strides and then some single laps, and `abs(C P Q g) <= abs(C P) abs(Q g)`.
So the work is the root of the response's length. Where no signs cancel, as in a mode by itself or
a thermal network, nothing is lost.
"""

from typing import NamedTuple

import numpy as np

from common.arrays import Array

GONE = 1e-14
"""The share of its peak at which a response has died out."""
LONGEST = 2**30
"""The most steps in which it may do so."""
_ROOM = 1.001
"""For the rounding of the powers, which grows with the length of the response."""


class Tail(NamedTuple):
    """Over all laps, by step of the loop, form and generator."""

    sums: Array
    peaks: Array
    left: Array
    """The generators once they have died out."""


def lasting(lap: Array, most: int) -> int | None:
    """A power of two, up to `most`, of laps in which any deviation dies out."""
    laps = 1
    with np.errstate(all="ignore"):
        while not np.abs(lap).max() <= GONE:
            lap, laps = lap @ lap, 2 * laps
            if laps > most:
                return None
    return laps


def tail(transitions: Array, forms: Array, generators: Array, work: float) -> Tail | None:
    """From a lap's start on, given its matrices by step. None if too long, or too much work."""
    (period, count, size), lap, seen = forms.shape, np.eye(len(generators)), []
    for transition, own in zip(transitions, forms, strict=True):
        seen.append(own @ lap)
        lap = transition @ lap
    each = size**2 * (period * count + generators.shape[1])
    if (laps := lasting(lap, int(min(LONGEST / period, (work / each) ** 2)))) is None:
        return None
    stride = 2 ** (laps.bit_length() // 2)
    near = _over_powers(lap.T, np.vstack(seen).T, stride)
    far = _over_powers(np.linalg.matrix_power(lap, stride), generators, 2 * laps // stride)
    sums, peaks = (
        _ROOM * (first.T @ second).reshape(period, count, -1)
        for first, second in zip(near[:2], far[:2], strict=True)
    )
    return Tail(sums, peaks, far[2])


def _over_powers(matrix: Array, images: Array, count: int) -> tuple[Array, Array, Array]:
    """The sum and the greatest of the sizes of the first images, and the next image."""
    total, peak = np.zeros((2, *images.shape))
    for _ in range(count):
        total, peak = total + np.abs(images), np.maximum(peak, np.abs(images))
        images = matrix @ images
    return total, peak, images


def constant_tail(
    transition: Array, forms: Array, generators: Array, period: int, work: float
) -> Tail | None:
    """Of a closed loop that does not vary."""
    transitions, seen = (np.broadcast_to(own, (period, *own.shape)) for own in (transition, forms))
    return tail(transitions, seen, generators, work)


def with_tail(sizes: Array, rest: Tail, groups: Array, more: int) -> tuple[Array, Array]:
    """Sizes by age, form and group, with `more` ages that stand for all that follow.

    What enters once stays at its peak. What enters on every lap has all its sum in the next lap.
    """
    once, again = np.zeros((2, more, *sizes.shape[1:]))
    once[:], again[: len(rest.sums)] = rest.peaks.max(axis=0) @ groups, rest.sums @ groups
    return np.concatenate([sizes, once]), np.concatenate([sizes, again])
