"""A linear law's widths on a run without end, as a function of the radii that enter it.

A step of the loop stands for all its laps, and has the greatest of their widths. On each lap the
transient's generators have died out further, and one more lap's have entered. That greatest of
linear functions is convex, so the potential still is.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.arrays import Array, Indices, at, block_diagonal, flat, over
from common.certificate.closed_loop import ClosedLoop
from common.stl.lasso import Loop

_GONE = 1e-11
_BLOCK = 2**18
"""The entries that are handled in one pass."""
_MOST_AGES, _MOST_ENTRIES = 2**16, 3e7


def lifetime(transition: Array, loop: Loop, gone: float = _GONE) -> int | None:
    """The steps after which any deviation has shrunk to a share of itself, or None if too many."""
    power, steps = transition[0], 1
    if len(transition) > 1:
        power, steps = np.eye(len(power)), loop.period
        for matrix in transition[loop.start :]:
            power = matrix @ power
    while not np.abs(power).max() <= gone:
        power, steps = power @ power, 2 * steps
        if steps > _MOST_AGES:
            return None
    return steps


def by_age(transition: Array, generators: Array, ages: int) -> tuple[Array, list[Array]]:
    """`[G, Phi G, Phi^2 G, ...]` for a constant Phi, and its powers 1, 2, 4, ... that were used."""
    powers, wanted = [transition], ages * generators.shape[1]
    while (count := generators.shape[1]) < wanted:  # each pass doubles the ages
        generators = np.hstack([generators, powers[-1] @ generators[:, : wanted - count]])
        powers.append(powers[-1] @ powers[-1])
    return generators, powers[:-1]


def sizes_by_age(
    transition: Array, forms: Array, start: Array, fresh: Array, groups: Array, ages: int
) -> Array:
    """By age and form: the width of the start, and then of each group of fresh generators.

    It follows the generators forward or the forms backward, whichever are fewer.
    """
    generators = np.hstack([start, fresh])
    sums = block_diagonal([np.ones((start.shape[1], 1)), groups.T])
    generators, sums = generators[:, sums.any(axis=1)], sums[sums.any(axis=1)]
    backward, found = len(forms) < generators.shape[1], list[Array]()
    matrix, moving, still = (
        (transition.T, forms.T, generators.T) if backward else (transition, generators, forms)
    )
    entries = max(len(matrix), len(still)) * max(moving.shape[1], 1)
    block = min(2 ** max(_BLOCK // entries, 1).bit_length() // 2, ages)
    images, stride = by_age(matrix, moving, block)[0], None
    for _ in range(0, ages, block):
        if found:
            stride = np.linalg.matrix_power(matrix, block) if stride is None else stride
            images = stride @ images
        sizes = np.fmin(np.abs(still @ images), 1e9).reshape(len(still), block, moving.shape[1])
        found.append(sizes.transpose((1, 2, 0) if backward else (1, 0, 2)) @ sums)
    return np.concatenate(found)[:ages]


class Laps:
    """The sizes of each form's responses, over the transient and as many laps as they last."""

    def __init__(
        self,
        closed: ClosedLoop,
        forms: Array,
        start: Array,
        fresh: Array,
        groups: Array,
        loop: Loop,
    ) -> None:
        self.loop, h, ages = loop, sum(loop), lifetime(closed.transition, loop)
        self.constant = len(closed.transition) == 1 and bool((fresh == fresh[0]).all())
        each = len(forms) * len(groups) * (1 if self.constant else h)
        self.closes = ages is not None and ages * each <= _MOST_ENTRIES
        ages = ages if ages and self.closes else 2 * h
        self.steps = steps = h + -(-ages // loop.period) * loop.period
        self._sizes: NDArray[Any]
        seen = forms @ closed.signals
        if self.constant:
            sizes = sizes_by_age(closed.transition[0], seen[0], start, fresh[0], groups, steps)
            self._start, self._length = sizes[..., 0].copy(), 2 ** int(np.ceil(np.log2(steps + h)))
            self._sizes = np.fft.rfft(sizes[..., 1:], self._length, axis=0)
            return
        generators = np.hstack([start, np.zeros((len(start), h * fresh.shape[2]))])
        sizes, fresh = np.zeros((steps, len(forms), generators.shape[1])), over(fresh, h)
        for t, step in enumerate(loop.steps(steps)):
            sizes[t] = np.fmin(np.abs(at(seen, step) @ generators), 1e9)
            generators = at(closed.transition, step) @ generators
            if t < h:
                generators[:, start.shape[1] + t * fresh.shape[2] :][:, : fresh.shape[2]] = fresh[t]
        self._start, entered = sizes[..., : start.shape[1]].sum(2), sizes[..., start.shape[1] :]
        self._sizes = flat(entered.reshape(steps, len(forms), h, fresh.shape[2]) @ groups.T)

    def _responses(self, radii: Array) -> Array:
        """By step and form: of the transient's radii, and of one lap's."""
        both = np.zeros((*radii.shape, 2))
        both[: self.loop.start, :, 0] = radii[: self.loop.start]
        both[self.loop.start :, :, 1] = radii[self.loop.start :]
        if not self.constant:
            return np.asarray(self._sizes @ both.reshape(-1, 2))
        responses = np.zeros((*self._start.shape, 2))
        spectrum = self._sizes @ np.fft.rfft(both, self._length, axis=0)
        responses[1:] = np.fft.irfft(spectrum, self._length, axis=0)[: self.steps - 1]
        return np.maximum(responses, 0)

    def _laps(self, radii: Array) -> tuple[Array, Array]:
        """The transient's widths, and the loop's by lap."""
        responses, (start, period) = self._responses(radii), self.loop
        early, shape = responses[..., 0] + self._start, (-1, period, self._start.shape[1])
        late = responses[start:, :, 1].reshape(shape).cumsum(axis=0)
        return early[:start], early[start:].reshape(shape) + late

    def widths(self, radii: Array) -> Array:
        """By step and form, from the radii that enter at each step."""
        transient, laps = self._laps(radii)
        widest = laps.max(axis=0)
        return np.vstack([transient, widest, widest[:1]])

    def pull_back(self, radii: Array, prices: Array) -> Array:
        """A subgradient in the radii of the widths at these prices."""
        (start, _), laps = self.loop, self._laps(radii)[1]
        widest: Indices = laps.argmax(axis=0)
        looped, lap = prices[start:-1].copy(), np.arange(len(laps))[:, None, None]
        looped[0] += prices[-1]
        both = np.zeros((*self._start.shape, 2))
        both[:start, :, 0] = prices[:start]
        for kind, counted in enumerate((lap == widest, lap <= widest)):
            both[start:, :, kind] = (looped * counted).reshape(-1, prices.shape[1])
        if self.constant:
            spectrum = self._sizes.conj().swapaxes(1, 2) @ np.fft.rfft(both[1:], self._length, 0)
            found = np.fft.irfft(spectrum, self._length, axis=0)[: len(radii)]
        else:
            found = np.einsum("tfg,tfk->gk", self._sizes, both).reshape(*radii.shape, 2)
        return np.vstack([found[:start, :, 0], found[start:, :, 1]])
