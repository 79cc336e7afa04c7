"""The steps of a run: a horizon, or a transient and a loop that repeats for ever."""

from typing import NamedTuple, TypeVar

import numpy as np

from common.arrays import Array, Indices

_Steps = TypeVar("_Steps", int, Indices)


class Timeline(NamedTuple):
    """Data are stored for the steps before the `horizon`, and states for that step too.

    With a period, step `start + period` is step `start` again. With none, the run ends at `start`.
    """

    start: int
    period: int = 0

    @property
    def horizon(self) -> int:
        return self.start + self.period

    @property
    def is_endless(self) -> bool:
        return self.period > 0

    @property
    def distinct(self) -> int:
        """How many steps differ from one another. On a loop, the horizon is its start."""
        return self.horizon + (not self.period)

    @property
    def lap(self) -> slice:
        """The steps of the loop."""
        return slice(self.start, self.horizon)

    @property
    def steady(self) -> slice:
        """The steps that are typical of the run: the loop's, or all if it has none."""
        return self.lap if self.period else slice(0, self.horizon)

    @property
    def last(self) -> int:
        """The stored step whose data hold at the horizon."""
        return self.start if self.period else self.horizon - 1

    def wrap(self, step: _Steps) -> _Steps:
        """The stored step that this one repeats."""
        if not self.period:
            return step
        return step - (step >= self.start) * ((step - self.start) // self.period * self.period)

    def steps(self, count: int) -> Indices:
        """`wrap` for the first so many steps."""
        return self.wrap(np.arange(count))

    def moves(self, most: int) -> Indices:
        """`steps`, but only as far as the run goes on from them."""
        return self.steps(most if self.period else min(most, self.horizon))

    def to_horizon(self) -> Indices:
        """For each step up to the horizon itself, the stored one whose data hold there."""
        return np.append(np.arange(self.horizon), self.last)

    def whole_laps(self, steps: int) -> int:
        """A length of at least so many steps, at which a lap ends."""
        if not self.period:
            return self.horizon + 1
        return self.start + max(-((self.start - steps) // self.period), 1) * self.period

    def _by_lap(self, values: Array) -> Array:
        laps = (len(values) - self.start) // self.period
        return values[self.start :].reshape(laps, self.period, *values.shape[1:])

    def summed_over_laps(self, values: Array, *, backward: bool = False) -> Array:
        """Values over some `whole_laps`, each plus those of the earlier laps, or of the later."""
        order = -1 if backward else 1
        laps = self._by_lap(values)[::order].cumsum(axis=0)[::order]
        return np.concatenate([values[: self.start], laps.reshape(-1, *values.shape[1:])])

    def greatest_over_laps(self, values: Array) -> Array:
        """From values over some `whole_laps`, the greatest for each step up to the horizon."""
        if not self.period:
            return values
        greatest = self._by_lap(values).max(axis=0)
        return np.concatenate([values[: self.start], greatest, greatest[:1]])

    def where_greatest(self, values: Array, weights: Array) -> Array:
        """The weights of the stored steps, each put on the lap that has the greatest value."""
        if not self.period:
            return weights
        placed, looped = np.zeros(values.shape), weights[self.lap].copy()
        placed[: self.start] = weights[: self.start]
        looped[0] += weights[-1]
        np.put_along_axis(self._by_lap(placed), self._by_lap(values).argmax(0)[None], looped, 0)
        return placed
