"""The undisturbed run under a linear law, which is the centre of its tube."""

import numpy as np

from common.arrays import Array, apply, at
from common.certificate.closed_loop import closed_loop
from common.certificate.margins import ARITHMETIC, FORGIVEN
from common.problem.model import Model
from common.results.findings import Finding, broken_limits
from common.tubes.inequalities import inequalities_of
from common.tubes.local import LocalProblem


def in_own_units(problem: LocalProblem, plan: Array) -> Array:
    """A plan from scaled units. What is zero but for rounding is zero, as a bound of zero needs."""
    signals: Array = plan * problem.scale + problem.origin
    signals[np.abs(signals) <= ARITHMETIC / 100 * problem.scale] = 0
    return signals


def followed(plant: Model, law: tuple[Array, Array | None], plan: Array, offset: Array) -> Array:
    """The signals by step when the law holds the plant to a plan. `offset` enters at each step.

    A plan that misses the dynamics only by rounding is left as it is, since it may touch a bound.
    For that reason, no correction of that size moves an input that is zero.
    """
    closed = closed_loop(plant.dynamics, plant.sensor.C if plant.sensor else None, *law)
    centers, n, state = plan.copy(), plant.n, plant.start.center
    deviation = np.zeros(closed.transition.shape[1])
    terms = apply(np.abs(plant.dynamics), np.abs(plan[:-1]))
    least = FORGIVEN * np.abs(plan[:, n:]).max(initial=0)
    roundings = ARITHMETIC / 16 * np.vstack([np.zeros(n), terms])
    for step, center in enumerate(centers[:-1]):
        if (abs(state - center[:n]) <= roundings[step]).all():
            state = center[:n].copy()
        deviation[:n] = state - center[:n]
        correction = at(closed.signals, step)[n:] @ deviation
        center[n:] += correction * ((center[n:] != 0) | (abs(correction) > least))
        center[:n] = state
        if plant.sensor:
            deviation = at(closed.transition, step) @ deviation
        state = at(plant.dynamics, step) @ center + at(offset, step)
    centers[-1, :n], centers[-1, n:] = state, 0
    return centers


def closed_on_loop(plant: Model, centers: Array) -> Array:
    """As a tube holds them: from the very start, and for ever, back to where the loop starts."""
    centers = centers.copy()
    centers[0, : plant.n], centers[-1, plant.n :] = plant.start.center, 0
    if plant.timeline.is_endless:
        centers[-1, : plant.n] = centers[plant.timeline.start, : plant.n]
    return centers


def limits_left(
    problem: LocalProblem, plan: Array, widths: Array, tolerance: float
) -> list[Finding]:
    """The hard limits that a tube leaves, from its plan and its widths in scaled units."""
    matrix = problem.plant.limits.matrix
    forms = inequalities_of(problem.model, False, (), ()).form[: len(matrix)]
    most = (plan * problem.scale + problem.origin) @ matrix.T
    most += widths[:, forms] * (np.abs(matrix) @ problem.scale)
    return broken_limits(problem.plant, most, tolerance / 100 * problem.scale)
