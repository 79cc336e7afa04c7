"""A continuous-time network within one step, in which its inputs are held.

Time runs from 0 to 1, and `z' = M z` for z = `[every signal; every disturbance]`. Each state's
course is enclosed by a Bezier curve for each *piece* of the step, whose inner control points are
linear in z. What a cubic misses is bounded like a model error. Only numpy is used here, since the
checker does all this again.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from common.arrays import Array, Indices, at
from common.errors import InputError

_MISSED, _MOST_PIECES = 3e-4, 16
"""The share of a mode's size that a piece's cubic may miss, unless that takes too many pieces."""
_FEWEST_CELLS, _MOST_CELLS = 32, 512
"""Of a piece, over each of which a bound is taken."""


def _exponential(matrix: Array) -> Array:
    """By Taylor's series, with scaling and squaring."""
    halvings = max(0, math.frexp(float(np.abs(matrix).sum(axis=1).max()))[1] + 1)
    term = total = np.eye(len(matrix))
    for order in range(1, 19):
        term = term @ matrix / (order * 2.0**halvings)
        total = total + term
    return np.asarray(np.linalg.matrix_power(total, 2**halvings))


class Grid(NamedTuple):
    """One for the whole network, so that the control points of a sum are sums of control points."""

    ends: tuple[float, ...]
    degree: int

    @property
    def points(self) -> int:
        """Of a state, without the two at the steps."""
        return self.degree * (len(self.ends) - 1) - 1


def grid_for(rates: Array, degree: int) -> Grid:
    """For modes with these eigenvalues. A fast, damped one needs short pieces only at first."""
    if degree <= 3:
        return Grid((0.0, 1.0), max(degree, 2))
    missed = _MISSED
    while True:
        ends = [0.0]
        while ends[-1] < 1 and len(ends) <= _MOST_PIECES:
            left = np.exp(np.minimum(rates.real * ends[-1], 0) / 4)
            fastest = float((np.abs(rates) * left).max(initial=0))
            ends.append(min(1.0, ends[-1] + (288 * missed) ** 0.25 / max(fastest, 1e-9)))
        if ends[-1] == 1:
            return Grid(tuple(ends), 3)
        missed *= 2


class Held(NamedTuple):
    """The states at the end of the step, and then the control points of some, state by state."""

    rows: Array
    """Their nominal values, as linear forms in z."""
    error: Array
    """By how much each entry may be off. For a disturbance, that counts its whole size."""
    spread: Array
    """What a disturbance that varies within the step adds to the held one, per unit of radius."""
    total: Array
    """For the states: all that such a disturbance does to each alone, per unit of radius."""


class Component(NamedTuple):
    """Subsystems that are connected. The disturbances are the last entries of z."""

    M: Array
    error: Array
    """Both are series, with a row for each state."""
    states: Indices
    """Where the states lie in z."""

    def _square(self, rows: Array) -> Array:
        whole = np.zeros((rows.shape[1],) * 2)
        whole[self.states] = rows
        return whole

    def degrees(self) -> Indices:
        """Of each state's course as a polynomial, or 4 where it is none of a lower degree."""
        reached = pattern = (self.M != 0).any(axis=0) * 1.0
        degrees, doubt = np.zeros(len(pattern), np.intp), self.error.any(axis=(0, 2))
        pattern = self._square(pattern + self.error.any(axis=0))
        reached = pattern[self.states]
        for _ in range(4):
            degrees += reached.any(axis=1)
            reached = (reached @ pattern > 0) * 1.0
        return np.maximum(degrees, 2 * doubt)

    def rates(self) -> Array:
        return np.asarray(np.linalg.eigvals(np.unique(self.M[..., self.states], axis=0)).ravel())

    def held(self, step: int, grid: Grid, asked: Indices) -> Held:
        """With the control points of the `asked` states."""
        M, doubt, n = self._square(at(self.M, step)), at(self.error, step), len(self.states)
        unit = M[self.states, len(M) - n :].diagonal()  # the length of the step
        whole, fourth = _exponential(M)[self.states], np.linalg.matrix_power(M, 4)
        mean, E = whole[:, len(M) - n :], np.eye(len(M))[self.states]
        total, varied, peak = np.zeros((n, n)), np.zeros((n, n)), 0 * E
        rows, missed, spread, reached = [], [], [], np.zeros((len(asked), n))
        for start, end in itertools.pairwise(grid.ends):
            first, length, steepest, curved = E[asked], end - start, 0 * reached, 0 * E[asked]
            for E_at, slack, width in _cells(E, M, length):
                kernel, play = E_at[:, self.states] * unit, (np.abs(E_at) @ slack)
                peak, play = np.maximum(peak, np.abs(E_at) + play), play[:, self.states] * unit
                total += width * (np.abs(kernel) + play)
                varied += width * (np.abs(kernel - mean) + play)
                steepest = np.maximum(steepest, (np.abs(kernel) + play)[asked])
                bent = np.abs(E_at[asked] @ fourth)
                curved = np.maximum(curved, bent + bent @ slack)
            E = E @ _exponential(M * length)
            last, reached = E[asked], reached + length * steepest
            inner = [first + length / grid.degree * first @ M, last - length / 3 * last @ M]
            rows += [*inner[: grid.degree - 1], last]
            missed += [length**4 / 288 * curved] * (grid.degree - 1) + [0 * curved]
            spread += [reached] * grid.degree
        rows_, missed_, spread_ = (_by_state(part[:-1]) for part in (rows, missed, spread))
        error = np.vstack([0 * whole, missed_])
        if doubt.any():
            error += np.vstack([total, spread_]) @ self._pushed(doubt / unit[:, None], total, peak)
        return Held(np.vstack([whole, rows_]), error, np.vstack([varied, spread_]), total)

    def _pushed(self, doubt: Array, total: Array, peak: Array) -> Array:
        """The most that the model errors push the states at any instant, as a form in `abs(z)`."""
        sizes = np.eye(doubt.shape[1])
        sizes[self.states] = peak
        sizes[self.states, len(sizes) - len(total) :] = total
        again = doubt[:, self.states] @ total  # the errors also act on what they have caused
        if np.abs(np.linalg.eigvals(again)).max() > 0.5:
            raise InputError(
                "between_steps: the model errors are too large for dt; expected a smaller dt"
            )
        return np.asarray(np.abs(np.linalg.solve(np.eye(len(again)) - again, doubt @ sizes)))


def _cells(E: Array, M: Array, length: float) -> Iterator[tuple[Array, Array, float]]:
    """For each cell: E at its start, a bound on how it changes within it, and its length."""
    fastest = np.abs(np.linalg.eigvals(np.abs(M))).max() * length
    count = int(np.clip(16 * fastest, _FEWEST_CELLS, _MOST_CELLS))
    step, slack = (_exponential(own * length / count) for own in (M, np.abs(M)))
    for _ in range(count):
        yield E, slack - np.eye(len(M)), length / count
        E = E @ step


def _by_state(points: Sequence[Array]) -> Array:
    return np.stack(points, axis=1).reshape(-1, points[0].shape[1])
