"""Predicates over known series. They have a constant for each step."""

from typing import NamedTuple

import numpy as np

from common.arrays import Array, Indices

SERIES = -1
"""In an expression, the owner of a series."""


class Course(NamedTuple):
    """What each step adds to a predicate's constant. An infinity decides it beforehand."""

    offsets: Array
    period: int | None
    """By how much a step past the end goes back. With none, such a step is never read."""
    strays: tuple[tuple[str, Array], ...] = ()
    """Each series with an error, and by step what it adds when it strays furthest upward. The
    offsets have the worst of each."""

    def at(self, steps: Indices | int) -> Array:
        end = len(self.offsets)
        again = end - self.period + (steps - end) % self.period if self.period else end - 1
        return np.asarray(self.offsets[np.where(np.less(steps, end), steps, again)])


def course_of(
    constant: float, terms: list[tuple[float, Array, Array]], *, alone: bool, strict: bool
) -> tuple[float, Array]:
    """A typical constant and the offsets, under the worst errors.

    Each term is a weight, values and errors. A predicate over exact series `alone` is decided.
    """
    parts = np.array([[w * known, abs(w) * error] for w, known, error in terms])
    worst = constant + parts[:, 0].sum(axis=0) - parts[:, 1].sum(axis=0)
    if alone and not parts[:, 1].any():
        return 0.0, np.where(worst > 0 if strict else worst >= 0, np.inf, -np.inf)
    typical = float(np.median(worst))
    sizes = np.abs(parts).sum(axis=(0, 1)) + abs(constant) + abs(typical)
    rounding = (len(terms) + 3) * 2.0**-52 * sizes
    return typical, worst - typical - rounding
