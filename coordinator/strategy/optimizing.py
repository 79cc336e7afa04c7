"""From a first certificate to the best: greatest robustness, least cost, or nearest the plan."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from common.arrays import Array
from common.errors import SolverError
from common.problem.model import Cost
from common.stl.tree import Logic
from common.tubes.branching import FARTHEST
from common.tubes.local import TubeApproximation
from common.tubes.program import predicate_scales
from coordinator import tuning
from coordinator.context import Context
from coordinator.contracts import effort
from coordinator.contracts.objectives import JointObjective, JointSolution
from coordinator.contracts.solving import (
    Certified,
    certify_with_retries,
    fine_margin,
    raise_penalty,
    solve,
)
from coordinator.logic.other import best_logic, better_logics
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region
from coordinator.network.spans import shared_rows
from coordinator.runtime.budget import StoppedError
from coordinator.strategy import approximations, cost_by_prices, robustness_by_regions
from coordinator.strategy.attempt import Attempt, Conclusion
from coordinator.strategy.gains import better_gains

_SQUARES_ON_A_LOOP = 20
"""How many times longer a quadratic program than a linear one takes to close general tubes."""


def optimize(context: Context, first: Certified) -> Certified:
    """Improve on a satisfying certificate, by the problem's objective."""
    context.journal.begin("optimizing")
    context.journal.stats["improved"] = False
    tubes = approximations.for_optimizing(context, first.iterate.approximation)
    start, kind = replace(first.iterate, approximation=tubes), context.instance.network.objective
    objective = (
        None
        if kind == "robustness"
        else _cost(context, start, first.certificate.guarantee.cost or 0.0)
    )
    if objective is None and kind != "cost":
        objective = robustness_objective(context, start)
    if objective is None:
        return first
    if kind == "nominal":
        return _follow_plan(context, start, objective) or first
    best, is_close = _in_parts(context, first, objective)
    if is_close:
        return best
    return _refined(context, optimum(context, start, objective), best)


def _own_objective(context: Context, start: Iterate) -> JointObjective | None:
    kind = context.instance.network.objective
    if kind == "robustness":
        return robustness_objective(context, start)
    return _cost(context, start) if kind == "cost" else None


def can_go_straight(context: Context, attempt: Attempt) -> bool:
    """Whether the plan is so large that a first certificate would take as long as the best."""
    start, whole = attempt.iterate, Region.whole(context.instance)
    objective = _own_objective(context, start) if start.laws else None
    return bool(
        objective and effort.route(whole, start, objective, context.options.method) == "plan"
    )


def by_best_plan(context: Context, attempt: Attempt) -> Attempt | Conclusion:
    """Solve for the problem's own objective, and certify that plan if it meets the formula."""
    objective, stats = _own_objective(context, attempt.iterate), context.journal.stats
    assert objective is not None
    solution = optimum(context, attempt.iterate, objective)
    if (
        solution.short()
        or solution.breaching()
        or not (first := certify_with_retries(context, solution))
    ):
        return attempt
    context.journal.keep(*first)
    context.journal.reach(first.iterate, "optimize")
    context.journal.begin("optimizing")
    stats["improved"] = False
    _record_bound(context, solution)
    if solution.early:
        raise StoppedError("time limit")
    return Conclusion("satisfied", *_refined(context, solution, first, first), is_final=True)


def _refined(
    context: Context, solution: JointSolution, best: Certified, certified: Certified | None = None
) -> Certified:
    """From an optimum to better gains, tubes and logic. It may be `certified` already."""
    objective, first = solution.objective, solution
    if objective.kind == "cost" and not _has_prices(objective.costs):
        solution, best = _reweighed(context, solution.start, solution, best)
    if certified is None or solution is not first:
        best = _better(context, best, solution)
    if solution.start.laws:
        solution, best = _beyond_first_gains(context, solution, best)
    for found in better_logics(context, solution):
        best = _better(context, best, found)
    return best


def _reweighed(
    context: Context, start: Iterate, solution: JointSolution, best: Certified
) -> tuple[JointSolution, Certified]:
    """Solve again while a quadratic cost weighs so little that the solver's errors hide it.

    The first certificate's cost set the weight, and can be far off. The least cost may be zero,
    so the weight has a ceiling.
    """
    objective = solution.objective
    count = len(objective.costs)
    ceiling = max(1e6 * objective.weight, count / context.instance.typical_cost)
    while objective.weight < ceiling and (seen := abs(solution.value)) < 1e-3 * count:
        best = _better(context, best, solution)
        weight = min(objective.weight * count / max(seen, 1e-6 * count), ceiling)
        solution = optimum(context, start, objective := replace(objective, weight=weight))
    return solution, best


def _in_parts(
    context: Context, first: Certified, objective: JointObjective
) -> tuple[Certified, bool]:
    """Where one joint program would take long: do without, and say whether that came close."""
    instance, stats, tubes = context.instance, context.journal.stats, objective.approximation
    if tubes.linear or context.options.method == "centralized":
        return first, False
    long = min(effort.seconds(Region.whole(instance), tubes)) > tuning.LONG_SECONDS
    if instance.count <= (tuning.SMALL_NETWORK if long else tuning.LARGE_NETWORK):
        return first, False
    best = first
    stats["scope"] = approximations.describe(tubes, instance)
    if objective.kind != "cost":
        best = robustness_by_regions.improve(context, first, objective)
    elif cost_by_prices.applies(context):
        best = cost_by_prices.improve(context, first, objective)
    if best is not first:
        _keep(context, best)
    merit = _merit(objective, best)
    bound = stats.get("bound", math.nan) * (-1 if objective.kind == "cost" else 1)
    if bound - merit <= tuning.LARGE_GAP * max(abs(merit), abs(bound)):
        stats["close"] = True
        return best, True
    context.journal.note("that is not close to a bound; optimizing over the whole network")
    return best, False


def _beyond_first_gains(
    context: Context, solution: JointSolution, best: Certified
) -> tuple[JointSolution, Certified]:
    """Better gains, and then general tubes if they could gain something and are affordable."""
    enough = JointSolution.no_feedback_gains_much
    each = min(effort.seconds(solution.region, solution.objective.approximation))
    most = max(int(2 * tuning.AFFORDABLE_SECONDS / each), tuning.FEWEST_BETTER_GAINS)
    if improved := list(better_gains(context, solution, enough, most)):
        best = _better(context, best, solution := improved[-1])
    if (
        context.options.feedback == "linear"
        or solution.start.approximation.view
        or enough(solution)
    ):
        return solution, best
    if not context.instance.network.is_ideal:
        rival = _with_general_tubes(context, solution)
        return (rival, _better(context, best, rival)) if rival else (solution, best)
    shortest = approximations.general(context)
    full = replace(shortest, reduction=replace(shortest.reduction, memory=0))
    for tubes in (full, shortest):
        whole, rounds = effort.seconds(solution.region, tubes)
        expected = rounds if context.options.method == "distributed" else min(whole, rounds)
        if expected <= tuning.AFFORDABLE_SECONDS:
            context.journal.begin("richer tubes")
            start = replace(solution.iterate, approximation=tubes, laws=None)
            tubes = replace(tubes, concentric=solution.objective.approximation.concentric)
            rival = optimum(context, start, replace(solution.objective, approximation=tubes))
            if rival.value < solution.value - 1e-4 * abs(solution.value):
                return rival, _better(context, best, rival)
            break
    return solution, best


def _with_general_tubes(context: Context, linear: JointSolution) -> JointSolution | None:
    """A clearly better optimum for a problem that is not ideal, if one can be afforded.

    On a cycle, most of the gain is from feedback that rests while an input is on its limit. The
    shortest memory finds that many times sooner, so it is tried first.
    """
    loop = context.instance.network.timeline
    squares = any(cost.weight.any() for cost in linear.objective.costs.values())
    affordable = tuning.AFFORDABLE_SECONDS / (
        _SQUARES_ON_A_LOOP if squares and loop.is_endless else 1
    )
    memories: list[int | None] = [None]
    if loop.period > 1 and context.options.memory is None:
        memories.insert(0, 1)
    for memory in memories:
        if (
            start := approximations.without_laws(context, linear.iterate, affordable, memory)
        ) is None:
            continue
        with contextlib.suppress(SolverError):  # no such tube closes
            rival = optimum(context, start, linear.objective)
            if rival.value < linear.value - tuning.CLOSE_ENOUGH * abs(linear.value):
                return rival
    return None


def optimum(context: Context, start: Iterate, objective: JointObjective) -> JointSolution:
    return raise_penalty(context, solve(context, Region.whole(context.instance), start, objective))


def _record_bound(context: Context, solution: JointSolution) -> None:
    objective = solution.objective
    if objective.kind == "cost":
        floor = -math.inf if _has_prices(objective.costs) else 0.0
        bound = max(solution.bound, floor) / objective.weight
    else:
        level = solution.level_bound
        bound = context.instance.network.min_robustness + (objective.unit or 1) * level
        if level > 0.99 * objective.ceiling and math.isfinite(level):
            context.journal.note("nothing bounds the robustness; give the inputs limits")
            bound = math.inf
    context.journal.stats |= {
        "bound": bound if math.isfinite(bound + solution.gap) else None,
        "scope": approximations.describe(objective.approximation, context.instance),
    }


def _better(context: Context, best: Certified, solution: JointSolution) -> Certified:
    """The solution's certificate if that beats the best, with the solution's bound recorded."""
    found, objective = certify_with_retries(context, solution), solution.objective
    _record_bound(context, solution)
    if found is not None and _merit(objective, found) > _merit(objective, best):
        best = _keep(context, found)
    if solution.early:
        raise StoppedError("time limit")
    return best


def _merit(objective: JointObjective, certified: Certified) -> float:
    guarantee = certified.certificate.guarantee
    return -(guarantee.cost or 0) if objective.kind == "cost" else guarantee.robustness


def _keep(context: Context, better: Certified) -> Certified:
    context.journal.keep(*better)
    context.journal.stats["improved"] = True
    return better


def leaf_scales(instance: Instance, requirement: int, leaves: Logic) -> tuple[Array, Array]:
    """The scale of each predicate that a requirement's logic needs, and its value at the origin."""
    tree, formula = instance.tree(requirement), instance.formulas[requirement]
    assert tree is not None and formula is not None
    atoms = tree.atom[list(leaves)]
    if instance.span(requirement):
        scales = np.array([row.scale for row in shared_rows(instance, requirement, leaves)])
    else:
        scales = predicate_scales(instance.problems[requirement])[atoms]
    return scales, formula.constant[atoms] - instance.network.min_robustness


def robustness_objective(context: Context, start: Iterate) -> JointObjective | None:
    logic = {r: leaves for r, leaves in enumerate(start.logic) if leaves}
    if not logic:
        return None
    unit = min(
        float(np.maximum(*leaf_scales(context.instance, *own)).min()) for own in logic.items()
    )
    given = "robustness", start.approximation, fine_margin(context)
    return JointObjective("least level", *given, tied=frozenset(logic), unit=unit, ceiling=FARTHEST)


def _has_prices(costs: Mapping[int, Cost]) -> bool:
    return any(cost.price.any() for cost in costs.values())


def _cost(context: Context, start: Iterate, present: float | None = None) -> JointObjective | None:
    """The `present` cost, if there is one, sets the weight."""
    costs = {k: m.cost for k, m in enumerate(context.instance.network.models) if m.cost}
    if present is None or _has_prices(costs):  # a priced cost may be zero, whatever its terms' size
        present = context.instance.typical_cost / 10
    if not present:
        return None
    given = "cost", replace(start.approximation, concentric=True), fine_margin(context)
    return JointObjective("cost", *given, costs=costs, weight=len(costs) / present)


def _follow_plan(context: Context, start: Iterate, planning: JointObjective) -> Certified | None:
    """The paper's objective: keep the tubes' centres near the best undisturbed plan."""
    planning = replace(planning, approximation=TubeApproximation(spread="none"))
    plan, costs = best_logic(context, optimum(context, start, planning)), {}
    for k, block in plan.blocks.items():
        steps, width = block.centers.shape
        costs[k] = Cost(np.tile(np.eye(width), (steps, 1, 1)), block.centers, 0 * block.centers)
    weight = len(costs) / sum(float(scale @ scale) for scale in context.instance.scales)
    given = "nominal", replace(start.approximation, concentric=True), fine_margin(context)
    objective = JointObjective("cost", *given, costs=costs, weight=weight)
    for logic in dict.fromkeys([plan.iterate.logic, start.logic]):  # the plan's may not be robust
        solution = optimum(context, replace(start, logic=logic), objective)
        if found := certify_with_retries(context, solution):
            distance = sum(costs[k].of(block.centers) for k, block in solution.blocks.items())
            context.journal.stats["plan_distance"] = distance
            _keep(context, found)
        if solution.early or plan.early:
            raise StoppedError("time limit")
        if found:
            return found
    return None
