"""From a first certificate to the best, by each of the objectives that a problem may have."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from common import tuning
from common.errors import SolverError
from common.problem.model import Cost
from common.tubes.local import TubeApproximation
from coordinator.contracts import approximations, effort
from coordinator.contracts.objectives import JointObjective, JointSolution
from coordinator.contracts.solving import (
    certify,
    certify_with_retries,
    fine_margin,
    solve_again,
)
from coordinator.laws.gains import with_first_laws
from coordinator.logic.other import best_logic
from coordinator.network.iterate import Iterate
from coordinator.runtime.budget import StoppedError
from coordinator.search.general_tubes import reshaped
from coordinator.search.goals import has_prices, own_goal, spare_in_bands
from coordinator.search.loop import Move, search
from coordinator.search.moves.laws import BetterLaws
from coordinator.search.moves.plans import GentlerPlans
from coordinator.search.optimizing import Optimizing
from coordinator.search.robustness_by_rounds import by_bisection
from coordinator.search.standing import Rank, Standing


def optimized(first: Standing, moves: Sequence[Move]) -> Standing:
    context, kind = first.context, first.context.instance.network.objective
    if kind == "satisfy":
        return _with_margin(first) if context.options.has_joint_programs else first
    context.reach(first.iterate, "optimize")
    context.journal.begin("optimizing")
    context.journal.stats["improved"] = False
    tubes = approximations.for_optimizing(context, first.iterate.approximation)
    design = replace(first.iterate, approximation=tubes)
    known = _solved_for(first, "cost", "robustness")
    if (goal := known.objective if known else own_goal(context, design)) is None:
        return first
    aim = Optimizing(goal, first)
    if kind == "nominal":
        return _following_the_plan(aim, replace(first, iterate=design)) or first
    if not context.options.has_joint_programs:
        if goal.kind != "cost":
            return by_bisection(first)
        context.journal.stats["advice"] = "--method auto, since rounds do not lower a cost"
        return first
    start = None
    if known:  # the first certificate was already the best plan for its design
        start, context.journal.stats["improved"] = first, None
    elif goal.kind == "cost" and effort.general_tubes_take_long(context, design):
        start = _under_linear_laws(aim, design)
    start = _reweighed(aim, start or aim.negotiate(context, design))
    search(aim, aim.keep(start) or start, moves)
    return aim.kept


def _solved_for(standing: Standing, *purposes: str) -> JointSolution | None:
    """Its solution, if that is for one of these purposes."""
    known = standing.solution
    return known if known and known.objective.purpose in purposes else None


def _under_linear_laws(aim: Optimizing, design: Iterate) -> Standing | None:
    """A quicker start than general tubes are, if the options allow it and it meets the formula."""
    context, options = aim.kept.context, aim.kept.context.options
    if options.feedback != "auto" or options.memory:
        return None
    tubes = approximations.linear(context.instance.network, options)
    context, design = reshaped(context, design, ())
    with contextlib.suppress(SolverError):
        design = with_first_laws(context, replace(design, approximation=tubes))
        found = aim.negotiate(context, design)
        return found if found.rank is Rank.FEASIBLE else None
    return None


def _reweighed(aim: Optimizing, start: Standing) -> Standing:
    """Solve again while a quadratic cost weighs so little that the solver's errors hide it."""
    count, ceiling = len(aim.goal.costs), tuning.HEAVIEST_WEIGHT * aim.goal.weight
    while count and not has_prices(aim.goal.costs) and start.solution and aim.goal.weight < ceiling:
        if (seen := abs(start.solution.value)) >= tuning.FAINT_COST * count:
            break
        aim.keep(start)
        weight = aim.goal.weight * count / max(seen, count / tuning.HEAVIEST_WEIGHT)
        aim.goal = replace(aim.goal, weight=min(weight, ceiling))
        start = aim.negotiate(start.context, start.iterate)
    return start


def _with_margin(first: Standing) -> Standing:
    """Most of the greatest robustness for this logic, and the smoothest inputs that keep it.

    Each takes a joint program, and is left out where that is dear. General tubes that have enough
    robustness already stay as they are. A network that needed views keeps all of its margin.
    """
    context = first.context
    design = first.iterate
    level = first.context.instance.network.min_robustness
    assert first.certificate is not None
    if effort.seconds_under(context, design) > tuning.AFFORDABLE_SECONDS:
        return first
    spared = first.certificate.guarantee.robustness - level
    band = spare_in_bands(context, design)[0]
    if not design.laws and spared >= tuning.FAIR_MARGIN * band:
        return first
    known = _solved_for(first, "margin")
    if (goal := known.objective if known else own_goal(context, design)) is None:
        return first
    context.journal.begin("margin")
    aim, is_quick = Optimizing(goal, first), effort.is_quick(context, design)
    best = first if known else aim.negotiate(context, design)
    assert best.solution is not None
    if design.laws:
        most = band * goal.level_reward / (goal.unit or 1)
        within_reach = tuning.KEPT_MARGIN * min(most, -best.solution.bound_on_any_feedback)
        aim.enough = -within_reach if is_quick else -min(within_reach, tuning.FAIR_MARGIN * most)
        tries = tuning.GAINS_FOR_A_MARGIN if is_quick else tuning.FEWEST_TRIES
        best = search(aim, best, [BetterLaws(tries), GentlerPlans()])
    assert best.solution is not None
    kept = tuning.KEPT_MARGIN * (goal.unit or 1) * min(best.solution.levels.values())
    if is_quick and kept > 0 and not design.approximation.view:
        smooth = JointObjective(
            "cost", "smoothing", design.approximation, tuning.MARGIN, penalty=1e5
        )
        plan = solve_again(context, best.solution, replace(smooth, spare=kept, smoothing=1.0))
        found = certify(context, plan.iterate, plan.points)
        if found and found.guarantee.satisfied and found.guarantee.robustness >= level + kept / 2:
            context.keep(plan.iterate, found)
            return Standing(context, plan.iterate, Rank.FEASIBLE, plan, found)
    aim.keep(best)
    return aim.kept


def _following_the_plan(aim: Optimizing, first: Standing) -> Standing | None:
    """The paper's objective: keep the tubes' centres near the best undisturbed plan."""
    context, design = first.context, first.iterate
    if not context.options.has_joint_programs:
        return None
    undisturbed = aim.negotiate(
        context, replace(design, approximation=TubeApproximation(spread="none"))
    )
    assert undisturbed.solution is not None
    plan, costs = best_logic(context, undisturbed.solution), {}
    for k, block in plan.blocks.items():
        steps, width = block.centers.shape
        costs[k] = Cost(np.tile(np.eye(width), (steps, 1, 1)), block.centers, 0 * block.centers)
    weight = len(costs) / sum(float(scale @ scale) for scale in context.instance.scales)
    aim.goal = JointObjective(
        "cost", "nominal", design.approximation, fine_margin(context), costs=costs, weight=weight
    )
    for logic in dict.fromkeys([plan.iterate.logic, design.logic]):  # the plan's may not be robust
        solution = aim.negotiate(context, replace(design, logic=logic)).solution
        assert solution is not None
        if found := certify_with_retries(context, solution):
            distance = sum(costs[k].of(block.centers) for k, block in solution.blocks.items())
            context.journal.stats |= {"plan_distance": distance, "improved": True}
            context.keep(*found)
        if solution.early or plan.early:
            raise StoppedError("time limit")
        if found:
            return Standing(context, found.iterate, Rank.FEASIBLE, solution, found.certificate)
    return None
