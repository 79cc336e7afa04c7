"""Bezier curves that enclose a state's course within a step; see `common.problem.flow`.

The step is cut into *pieces*, each with a cubic that has the course's values and slopes at its
ends. A curve lies in the hull of its control points, and those are linear in z. What the cubic
misses is its *remainder*, and what the disturbances can add by then is its *spread*.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from common.arrays import Array, Mask

_MISSED, _MOST_PIECES = 3e-4, 16
"""The share of a mode's size that a piece's cubic may miss, unless that takes too many pieces."""
_HERMITE = 288
"""A cubic misses `t^2 (1 - t)^2 / 24` of the fourth derivative, which is under 1/288 of the inner
points' weights."""
_SPARE = 0.7


class Grid(NamedTuple):
    """One for the whole network, so that the control points of a sum are sums of control points."""

    ends: tuple[float, ...]
    degree: int
    legacy: bool
    """Whether it is that of an earlier result; see `common.problem.legacy`."""

    @property
    def points(self) -> int:
        """Of a state, without the two at the steps."""
        pieces = len(self.ends) - 1
        return self.degree * pieces - 1 if self.legacy else (self.degree - 1) * pieces


def grid_for(rates: Array, degree: int, *, legacy: bool) -> Grid:
    """For modes with these eigenvalues. A fast, damped one needs short pieces only at first."""
    if degree <= 3:
        return Grid((0.0, 1.0), max(degree, 2), legacy)
    ends = _ends(rates, _MISSED)
    return Grid(ends if legacy else _evened(rates, ends), 3, legacy)


def refined(grid: Grid, rates: Array, excess: float) -> Grid:
    """One on which the remainder is so many times smaller, with a little to spare."""
    ends = _ends(rates, _SPARE * _missed(rates, grid.ends) / excess)
    return grid._replace(ends=_evened(rates, ends))


def _missed(rates: Array, ends: tuple[float, ...]) -> float:
    """The greatest share of a mode that the cubics of these pieces miss."""
    pieces = itertools.pairwise(ends)
    return max(_fastest(rates, start) * (end - start) for start, end in pieces) ** 4 / _HERMITE


def _evened(rates: Array, ends: tuple[float, ...]) -> tuple[float, ...]:
    """As many pieces, which all miss about as much. A short last one would be of little use."""
    missed = _missed(rates, ends)
    while len(ends) > 2 and len(finer := _ends(rates, missed := _SPARE * missed)) == len(ends):
        if finer == ends or _missed(rates, finer) > 1.01 * missed:  # there are as many as may be
            break
        ends = finer
    return ends


def _fastest(rates: Array, time: float) -> float:
    """The greatest rate, less what its mode's fourth derivative has died away by then."""
    left = np.exp(np.minimum(rates.real * time, 0) / 4)
    return max(float((np.abs(rates) * left).max(initial=0)), 1e-9)


def _ends(rates: Array, missed: float) -> tuple[float, ...]:
    while True:
        ends = [0.0]
        while ends[-1] < 1 and len(ends) <= _MOST_PIECES:
            length = (_HERMITE * missed) ** 0.25 / _fastest(rates, ends[-1])
            ends.append(min(1.0, ends[-1] + length))
        if ends[-1] == 1:
            return tuple(ends)
        missed *= 2


class Piece(NamedTuple):
    """Of some states. The *kernel* is their response to an impulse of each disturbance."""

    length: float
    first: Array
    last: Array
    """Their values at its ends, as linear forms in z."""
    first_slope: Array
    last_slope: Array
    fourth: Array
    """A bound on their fourth derivatives, as forms in `abs(z)`."""
    before: Array
    """The integral of the kernel's magnitude, up to its start."""
    highest: Array
    """The kernel's greatest magnitude in it."""
    initial: Array
    rise: Array
    """That magnitude is also under a line, which starts at `initial` and rises by so much."""

    def inner_points(self, degree: int) -> list[Array]:
        early = self.first + self.length / degree * self.first_slope
        return [early, self.last - self.length / 3 * self.last_slope][: degree - 1]

    @property
    def remainder(self) -> Array:
        """The most that the cubic misses, to be added at each inner point."""
        return self.length**4 / _HERMITE * self.fourth

    def spreads(self) -> tuple[Array, Array, Array]:
        """The last three control points of a cubic that is over the integral of the kernel."""
        is_flat = self.highest < self.initial + self.rise / 2
        initial = self.length * np.where(is_flat, self.highest, self.initial)
        rise = self.length * np.where(is_flat, 0, self.rise)
        return (
            self.before + initial / 3,
            self.before + 2 * initial / 3 + rise / 6,
            self.before + initial + rise / 2,
        )


class Point(NamedTuple):
    """A control point of each of some states."""

    value: Array
    remainder: Array
    spread: Array


def control_points(pieces: Sequence[Piece], grid: Grid, on_a_bound: Mask) -> Iterator[Point]:
    """All but those at the steps, and those where two pieces meet.

    Such a joint lies between its two neighbours, which take on what its spread has over theirs. At
    the next step the tube has the true spread, which may be less than a box's. So the last point
    takes the spread of the whole step.

    A state that starts at rest `on_a_bound` has its first point there too, with no room for a
    remainder. Four times as much on the second point covers that of both.
    """
    if grid.legacy:
        yield from _legacy_points(pieces, grid.degree)
        return
    spreads = [list(piece.spreads()) for piece in pieces]
    for k in range(len(pieces) - 1):
        (_, earlier, joint), later = spreads[k], spreads[k + 1][0]
        share = pieces[k].length / (pieces[k].length + pieces[k + 1].length)
        lacking = np.maximum(joint - (1 - share) * earlier - share * later, 0)
        spreads[k][1], spreads[k + 1][0] = earlier + lacking, later + lacking
    spreads[-1][grid.degree - 2] = spreads[-1][2]
    weights = np.ones((len(pieces), 2, len(on_a_bound), 1))
    weights[0, 0, on_a_bound], weights[0, 1, on_a_bound] = 0, 4
    for piece, own, shares in zip(pieces, spreads, weights, strict=True):
        inner = piece.inner_points(grid.degree)
        for value, spread, weight in zip(inner, own, shares, strict=False):
            yield Point(value, weight * piece.remainder, spread)


def _legacy_points(pieces: Sequence[Piece], degree: int) -> Iterator[Point]:
    spread = np.zeros(pieces[0].highest.shape)
    for piece in pieces:
        spread = spread + piece.length * piece.highest
        yield from (Point(value, piece.remainder, spread) for value in piece.inner_points(degree))
        if piece is not pieces[-1]:
            yield Point(piece.last, 0 * piece.remainder, spread)
