"""A first answer that can be used: one with robustness to spare, and with smooth inputs."""

import math
from dataclasses import replace

from agents.shards.requests import NarrowestBand
from common.lazy import OnDemand
from common.tubes.local import WHOLE_VIEW
from common.tubes.program import narrowest_band
from coordinator import tuning
from coordinator.context import Context
from coordinator.contracts import effort
from coordinator.contracts.objectives import JointObjective, JointSolution
from coordinator.contracts.solving import (
    Certified,
    certify,
    certify_with_retries,
    raise_penalty,
    solve,
    solve_again,
)
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region
from coordinator.strategy.attempt import Attempt, Conclusion
from coordinator.strategy.gains import better_gains
from coordinator.strategy.optimizing import robustness_objective

_ENOUGH = 0.25
_QUICK = 1.5
"""The estimated seconds of a joint program that can be solved several times."""
_KEPT = 0.8
"""The share of the greatest robustness for its logic that is kept while the inputs are smoothed."""


def _ceiling(context: Context, iterate: Iterate) -> float:
    """A bound on the robustness to spare under this logic, which takes no solver."""
    instance, plant = context.instance, context.instance.plant
    logics = OnDemand(
        range(len(instance.partition)),
        lambda shard: [iterate.logic[k] for k in instance.partition.members[shard].tolist()],
    )
    bands = list(context.agents.ask(NarrowestBand(), logics).values())
    for span, logic in zip(plant.spans, iterate.logic[instance.count :], strict=True):
        bands.append(narrowest_band(span, logic))
    return min(bands) - plant.min_robustness


def _is_quick(context: Context, iterate: Iterate, seconds: float) -> bool:
    if context.instance.count > (tuning.SMALL_NETWORK if iterate.laws else tuning.HUGE_NETWORK - 1):
        return False
    whole, rounds = effort.seconds(Region.whole(context.instance), iterate.approximation)
    cost = {"centralized": whole, "distributed": rounds}.get(context.options.method)
    return (cost or min(whole, rounds)) <= seconds


def worth_asking(context: Context, iterate: Iterate) -> float:
    """The robustness to spare that subgradient rounds try for first."""
    large = context.instance.count > tuning.LARGE_NETWORK  # wider contracts agree sooner
    if context.instance.network.objective != "satisfy" and not large:
        return 0.0
    if iterate.laws and _is_quick(context, iterate, tuning.AFFORDABLE_SECONDS):
        return 0.0  # a joint program will find the margin
    ceiling = _ceiling(context, iterate)
    return tuning.ASKED * ceiling if 0 < ceiling < math.inf else 0.0


def _spared(solution: JointSolution) -> float:
    return (solution.objective.unit or 1) * min(solution.levels.values())


def _roomiest(
    context: Context, start: Iterate, enough: float = math.inf, most: float = 0.0
) -> JointSolution | None:
    """The greatest robustness for this logic, up to a few times the predicates' scale.

    Rounds stop once they have `enough` to spare. The `most` that is sought may be given.
    """
    if (objective := robustness_objective(context, start)) is None:
        return None
    widest = replace(
        objective, ceiling=max(3.0, most / (objective.unit or 1)), margin=tuning.MARGIN
    )
    widest = replace(widest, enough=enough / (objective.unit or 1))
    return solve(context, Region.whole(context.instance), start, widest)


def one_program_must_do(context: Context, attempt: Attempt) -> bool:
    """Whether linear laws' joint programs are so dear that the first should find the margin too."""
    wanted = context.instance.network.objective == "satisfy" and attempt.iterate.laws is not None
    return wanted and (
        bool(attempt.iterate.approximation.view) or not _is_quick(context, attempt.iterate, _QUICK)
    )


def by_roomiest_plan(context: Context, attempt: Attempt) -> Attempt | Conclusion:
    """Certify the plan of the greatest robustness, if that is enough."""
    ceiling = _ceiling(context, attempt.iterate)
    if attempt.iterate.approximation.view == WHOLE_VIEW or not 0 < ceiling < math.inf:
        best = _roomiest(context, attempt.iterate, most=ceiling if ceiling < math.inf else 0.0)
    else:
        best = _roomiest(context, attempt.iterate, tuning.ASKED * ceiling)
    if best is None or best.breaching():
        return attempt
    if best.short():
        best = [best, *better_gains(context, best, lambda found: _spared(found) > 0)][-1]
    if best.short() or best.breaching():
        return attempt
    found = certify_with_retries(context, best)
    return Conclusion("satisfied", *found, is_final=True) if found else attempt


def with_margin(context: Context, first: Certified) -> Certified:
    """Most of the greatest robustness for this logic, and the smoothest inputs that keep it.

    Each takes a joint program, and is left out where that is dear. General tubes that have enough
    robustness already stay as they are.
    """
    start, level = first.iterate, context.instance.network.min_robustness
    spared, ceiling = first.certificate.guarantee.robustness - level, _ceiling(context, start)
    if not start.laws and spared >= _ENOUGH * ceiling:
        return first
    if not _is_quick(context, start, tuning.AFFORDABLE_SECONDS):
        return first
    context.journal.begin("margin")
    if (best := _roomiest(context, start)) is None:
        return first
    best, quick = raise_penalty(context, best), _is_quick(context, start, _QUICK)
    if start.laws and quick and not context.instance.network.has_guards:  # guards need the inputs
        unit = (best.objective.unit or 1) / best.objective.tie_weight
        wanted = _ENOUGH * min(ceiling, -best.bound_on_any_feedback * unit) / _KEPT
        best = [best, *better_gains(context, best, lambda s: _spared(s) >= wanted, 4)][-1]
    if (kept := _KEPT * _spared(best)) <= 0:
        return first
    plans = [best]
    if quick:
        given = "smoothing", start.approximation, tuning.MARGIN
        smooth = JointObjective("cost", *given, spare=kept, smoothing=1.0, penalty=1e5)
        plans.insert(0, solve_again(context, best, smooth))
    for plan in plans:
        found = certify(context, plan.iterate, plan.points)
        if found and found.guarantee.satisfied and found.guarantee.robustness >= level + kept / 2:
            context.journal.keep(plan.iterate, found)
            return Certified(plan.iterate, found)
    return first
