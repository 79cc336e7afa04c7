"""Mehrotra's predictor-corrector, the interior-point method behind every joint program.

It sees no matrix. A `NewtonSystem` holds the point, wherever that is, and solves for directions:
`coordinator.contracts.newton` by a factorization in each agent and one of their prices, and
`common.optimization.plan` by banded factors and conjugate gradients.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import numpy as np

from common.arrays import Array

_MOST_ITERATIONS = 120
_TO_BOUNDARY = 0.99
_SHORT_STEP, _STALLED, _HOPELESS = 0.1, 3, 15
"""A step's length. After so many such, a nearly optimal point will do; and none will come."""


class Goal(NamedTuple):
    """When to stop."""

    relative: float
    absolute: float
    """The gap that is allowed: a share of the objective, and an amount."""
    infeasibility: float
    leeway: float
    """The factor by which all three may be missed, once rounding has stalled the steps."""


class Progress(NamedTuple):
    """How far a point is from optimal."""

    value: float
    complementarity: float
    pairs: float
    """The weight of the products that add up to that."""
    gap: float
    """How far the value may be above the optimum."""
    infeasibility: float
    is_usable: bool
    """Whether it would do if the time were up."""
    is_enough: bool
    """Whether it gives all that is wanted, optimal or not."""


class Lengths(NamedTuple):
    """How far a direction may be followed, and what it does to the complementarity."""

    primal: float
    dual: float
    products: Array
    """That changes by `products @ [primal, dual, primal * dual]`."""

    @classmethod
    def of_all(cls, parts: Iterable["Lengths"]) -> "Lengths":
        primal, dual, products = zip(*parts, strict=True)
        return cls(min(primal), min(dual), np.sum(products, axis=0))


class NewtonSystem(Protocol):
    """A point of a program, and the linear solver for its directions."""

    is_quadratic: bool
    is_accurate: bool
    """Whether the last direction keeps the equations, in spite of rounding."""

    def linearize(self, lengths: tuple[float, float]) -> Progress:
        """Go so far along the last direction, in the primal and the dual, and factor there."""

    def predict(self, allowed: float) -> Lengths:
        """Find the direction to no complementarity. It is told the gap that is allowed."""

    def correct(self, barrier: float, predicted: tuple[float, float]) -> Lengths:
        """Find the direction that brings each product to the barrier."""

    def restore(self) -> Lengths | None:
        """Find a direction that only meets the equations, if that takes less work."""


class Optimum(NamedTuple):
    progress: Progress
    is_early: bool
    """Whether the time ended it."""


@np.errstate(all="ignore")
def minimize(
    system: NewtonSystem, goal: Goal, is_late: Callable[[Progress], bool]
) -> Optimum | None:
    """The system is left at the optimum. None if the method does not converge."""
    lengths, short_steps, late, last_gap = (0.0, 0.0), 0, False, np.inf
    for _ in range(_MOST_ITERATIONS):
        now = system.linearize(lengths)
        if not np.isfinite([now.value, now.complementarity, now.infeasibility]).all():
            return None
        late, allowed = is_late(now) or late, goal.relative * abs(now.value) + goal.absolute
        is_optimal = now.gap <= allowed or now.is_enough
        will_do = is_optimal or (late and now.is_usable)
        if will_do and now.infeasibility <= goal.infeasibility:
            return Optimum(now, is_early=not is_optimal)
        is_near = max(now.gap / allowed, now.infeasibility / goal.infeasibility) <= goal.leeway
        # Once rounding in the dual residual holds the gap up, further steps only raise it.
        is_spent = now.complementarity <= allowed < last_gap and now.gap >= last_gap
        last_gap = now.gap
        if is_near and (is_spent or short_steps >= _STALLED):
            return Optimum(now, is_early=False)
        if short_steps > _HOPELESS:
            return None
        direction = (system.restore() if will_do else None) or _direction(system, now, allowed)
        if is_near and not system.is_accurate:  # this step would do harm
            return Optimum(now, is_early=False)
        lengths = _along(system, direction, _TO_BOUNDARY)
        short_steps = short_steps + 1 if will_do or is_spent or min(lengths) < _SHORT_STEP else 0
    return None


def _direction(system: NewtonSystem, now: Progress, allowed: float) -> Lengths:
    """The further the predictor gets, the lower the corrector aims.

    It aims no lower than half of the gap that is allowed, where rounding would stall the steps.
    """
    predictor = system.predict(allowed)
    primal, dual = _along(system, predictor, 1.0)
    change = predictor.products @ [primal, dual, primal * dual]
    share = float(np.clip((1 + change / max(now.complementarity, 1e-300)) ** 2, 1e-3, 1))
    target = max(share * now.complementarity, min(allowed, now.complementarity) / 2)
    return system.correct(target / now.pairs, (primal, dual))


def _along(system: NewtonSystem, direction: Lengths, share: float) -> tuple[float, float]:
    primal, dual = min(1.0, share * direction.primal), min(1.0, share * direction.dual)
    if system.is_quadratic and dual > 0:
        return (min(primal, dual),) * 2
    return primal, dual
