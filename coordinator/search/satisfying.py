"""The first aim: contracts under which every formula and every hard limit holds."""

from dataclasses import replace

from common import tuning
from coordinator.context import Context
from coordinator.contracts import effort
from coordinator.contracts.descent import stalled_solution
from coordinator.contracts.objectives import JointObjective, JointSolution
from coordinator.contracts.solving import (
    Certified,
    certify_with_retries,
    fine_margin,
    raise_penalty,
    solve,
    solve_again,
)
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region
from coordinator.search.goals import own_goal
from coordinator.search.rounds import by_rounds
from coordinator.search.standing import Rank, Standing


class Satisfying:
    """Subgradient rounds first, and then the joint program of the least shortfall."""

    is_decisive = True

    def is_met(self, best: Standing) -> bool:
        return best.rank is Rank.FEASIBLE

    def keep(self, standing: Standing) -> Standing:
        if standing.certificate:
            standing.context.keep(standing.iterate, standing.certificate)
        else:
            standing.context.reach(standing.iterate)
        return standing

    def negotiate(
        self, context: Context, design: Iterate, rival: Standing | None = None
    ) -> Standing:
        stalled = list[int]()
        if design.is_unbounded:
            return Standing(context, design, Rank.UNBOUNDED)
        if effort.subgradient_rounds(context, design) and not (
            rival and context.options.has_joint_programs
        ):
            found = by_rounds(context, design)
            if isinstance(found, Certified):
                return Standing(context, found.iterate, Rank.FEASIBLE, None, found.certificate)
            design, stalled = found.iterate, found.short
        if not context.options.has_joint_programs:
            return Standing.of(context, Rank.SHORT, stalled_solution(context, design))
        if rival is None:
            return _at_once(context, design) or _judged(context, _round(context, design, stalled))
        return _against(context, design, rival)


def _at_once(context: Context, design: Iterate) -> Standing | None:
    """Under linear laws the best plan takes no longer than any plan, and is mostly feasible."""
    if design.laws is None or design.laws.general or (goal := own_goal(context, design)) is None:
        return None
    return _certified(context, solve(context, Region.whole(context.instance), design, goal))


def _round(context: Context, design: Iterate, stalled: list[int]) -> JointSolution:
    """The least shortfall in a region round those that stalled, which grows while that could help.

    Linear laws' contracts have no slack, so a change in one plan reaches all.
    """
    instance, graph, steps = context.instance, context.instance.graph, 1
    goal = JointObjective.for_contracts(design.approximation, instance.requirements)
    members = graph.around(stalled, steps) if stalled and not design.laws else range(instance.count)
    while len(members) <= tuning.REGION_SHARE * instance.count:
        solution = solve(context, region := Region(instance, members), design, goal)
        if solution.breaching() and _least_breach(context, region, design):
            return solution
        cramped = [] if region.is_closed else _cramped(context, solution)
        while cramped and len(members) == len(region) and steps < 2 * instance.count:
            steps *= 2
            members = sorted({*members, *graph.around(cramped, steps)})
        if len(members) == len(region):
            return solution
    return solve(context, Region.whole(instance), design, goal)


def _cramped(context: Context, solution: JointSolution) -> list[int]:
    """The members that fall short, but might not if the outside gave way."""
    if short := set(solution.short()):
        relaxed = solution.region.with_border("open")
        short -= set(solve(context, relaxed, solution.start, solution.objective).short())
    owners = context.instance.graph.owners
    return solution.breaching() + [k for r in sorted(short) for k in owners[r]]


def _against(context: Context, design: Iterate, rival: Standing) -> Standing:
    """By the program that the rival was judged by, first."""
    known, region = rival.solution, Region.whole(context.instance)
    if known is None:
        return _judged(context, _round(context, design, []))
    if known.region.instance is context.instance and not design.laws:
        region = known.region.with_border("kept")
    if rival.rank is Rank.BREACHING:
        if breach := _least_breach(context, region, design):
            return Standing(context, design, Rank.BREACHING, breach)
        return _judged(context, _round(context, design, []))
    solution = solve(context, region, design, known.objective.under(design))
    if solution.value >= known.value:
        return Standing.of(context, rival.rank, solution)
    return _judged(context, solution)


def _judged(context: Context, solution: JointSolution) -> Standing:
    """From the least shortfall, in which a hard limit may have given way to a formula."""
    if found := _certified(context, solution):
        return found
    if solution.breaching():
        if breach := _least_breach(context, solution.region, solution.start):
            return Standing(context, solution.iterate, Rank.BREACHING, breach)
        if (kept := raise_penalty(context, solution)) is not solution:
            return _certified(context, kept) or Standing.of(context, Rank.SHORT, kept)
    return Standing.of(context, Rank.SHORT, solution)


def _certified(context: Context, solution: JointSolution) -> Standing | None:
    if max(solution.breach, -min(solution.levels.values(), default=0)) > tuning.NEAR:
        return None
    if (found := certify_with_retries(context, solution)) is None:
        return None
    return Standing(context, found.iterate, Rank.FEASIBLE, solution, found.certificate)


def _least_breach(context: Context, region: Region, start: Iterate) -> JointSolution | None:
    """A proof that members cannot keep their limits, with no formula and any outside help."""
    goal = JointObjective("shortfall", "hard limits", start.approximation, fine_margin(context))
    goal, no_logic = replace(goal, penalty=1.0), dict.fromkeys(region.requirements, ())
    solution = solve(context, region.with_border("open"), start, goal, no_logic)
    if solution.tolerance < solution.breach <= tuning.NEAR:
        solution = solve_again(context, solution, replace(goal, margin=0.0))
    return solution if solution.breaching() else None
