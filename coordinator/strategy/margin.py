"""A first answer that can be used: one with robustness to spare, and with smooth inputs."""

import functools
import math
from dataclasses import replace

from common.problem.model import Formula
from common.stl.tree import Logic
from common.tubes.program import leaves_of
from coordinator import tuning
from coordinator.context import Context
from coordinator.contracts import effort
from coordinator.contracts.objectives import JointObjective, JointSolution
from coordinator.contracts.solving import Certified, certify_with_retries, solve_again
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region
from coordinator.strategy.gains import better_gains
from coordinator.strategy.optimizing import optimum, robustness_objective

_ASKED = 0.3
"""The share of the narrowest band's half-width that subgradient rounds try to keep."""
_ENOUGH = 0.25
_KEPT = 0.8
"""The share of the greatest robustness for its logic that is kept while the inputs are smoothed."""


def _narrowest_band(formula: Formula | None, horizon: int, logic: Logic) -> float:
    """Half the least width between opposite predicates at one step. No robustness exceeds it."""
    sides: dict[tuple[int, frozenset[object]], float] = {}
    narrowest = math.inf
    for step, index in leaves_of(formula, horizon, logic):
        assert formula is not None
        atom = formula.atoms[index]
        opposite = step, frozenset((signal, -weight) for signal, weight in atom.terms.items())
        narrowest = min(narrowest, (atom.constant + sides.get(opposite, math.inf)) / 2)
        key = step, frozenset(atom.terms.items())
        sides[key] = min(sides.get(key, math.inf), atom.constant)
    return narrowest


def _ceiling(context: Context, iterate: Iterate) -> float:
    """A bound on the robustness to spare under this logic, which takes no solver."""
    plant, narrowest = context.instance.plant, functools.cache(_narrowest_band)
    formulas = [*(model.formula for model in plant.models), *plant.spans]
    pairs = zip(formulas, iterate.logic, strict=True)
    return min(narrowest(f, plant.horizon, logic) for f, logic in pairs) - plant.min_robustness


def _is_quick(context: Context, iterate: Iterate, seconds: float) -> bool:
    whole, rounds = effort.seconds(Region.whole(context.instance), iterate.approximation)
    cost = {"centralized": whole, "distributed": rounds}.get(context.options.method)
    return (cost or min(whole, rounds)) <= seconds


def worth_asking(context: Context, iterate: Iterate) -> float:
    """The robustness to spare that subgradient rounds try for first."""
    if context.instance.network.objective != "satisfy" or iterate.laws:
        return 0.0
    ceiling = _ceiling(context, iterate)
    return _ASKED * ceiling if 0 < ceiling < math.inf else 0.0


def _spared(solution: JointSolution) -> float:
    return (solution.objective.unit or 1) * min(solution.levels.values())


def with_margin(context: Context, first: Certified) -> Certified:
    """Most of the greatest robustness for this logic, and the smoothest inputs that keep it.

    This takes two joint programs. It is left out where those are dear, and where general tubes
    have enough robustness already.
    """
    start, level = first.iterate, context.instance.network.min_robustness
    spared = first.certificate.guarantee.robustness - level
    if not start.laws and spared >= _ENOUGH * _ceiling(context, start):
        return first
    seconds = tuning.AFFORDABLE_SECONDS * (4 if start.laws else 1)
    objective = robustness_objective(context, start)
    if objective is None or not _is_quick(context, start, seconds):
        return first
    context.journal.begin("margin")
    best = optimum(context, start, replace(objective, ceiling=3.0, margin=tuning.MARGIN))
    if start.laws and _KEPT * _spared(best) < _ENOUGH * (ceiling := _ceiling(context, start)):
        unit = (objective.unit or 1) / objective.tie_weight
        ceiling = min(ceiling, -best.bound_on_any_feedback * unit)
        better = better_gains(
            context,
            best,
            lambda s: _KEPT * _spared(s) >= _ENOUGH * ceiling,
            4 * _is_quick(context, start, seconds / 8),
        )
        best = [best, *better][-1]
    greatest = _spared(best)
    if greatest <= 0:
        return first
    if _is_quick(context, start, seconds / 4):
        given = "smoothing", start.approximation, tuning.MARGIN
        smooth = JointObjective("cost", *given, spare=_KEPT * greatest, smoothing=1.0)
        best = solve_again(context, best, smooth)
    least = level + min(spared, _KEPT * greatest) * (1 - 1e-3)
    found = certify_with_retries(
        context, best, lambda c: c.guarantee.satisfied and c.guarantee.robustness >= least
    )
    if found is not None:
        context.journal.keep(*found)
    return found or first
