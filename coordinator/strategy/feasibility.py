"""The remedies that look for contracts under which every formula and every hard limit holds."""

from dataclasses import replace

import numpy as np

from agents.requests import MakeOffer
from common.errors import SolverError
from coordinator import tuning
from coordinator.context import Context
from coordinator.contracts import effort
from coordinator.contracts.descent import descend
from coordinator.contracts.objectives import JointObjective, JointSolution
from coordinator.contracts.solving import (
    certify,
    certify_with_retries,
    fine_margin,
    raise_penalty,
    solve,
    solve_again,
)
from coordinator.logic import offers
from coordinator.logic.other import better_logics
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region
from coordinator.strategy import approximations, margin, mending
from coordinator.strategy.attempt import Attempt, Conclusion
from coordinator.strategy.gains import better_gains, with_first_laws


def _rounds(context: Context, attempt: Attempt) -> float:
    whole = Region.whole(context.instance)
    return effort.subgradient_rounds(context.options, whole, attempt.iterate.approximation)


def can_descend(context: Context, attempt: Attempt) -> bool:
    """On a loop, a general tube may have no potential: it closes only if the contracts do."""
    laws = attempt.iterate.laws
    return _rounds(context, attempt) > 0 and not (
        context.instance.network.timeline.is_endless and laws and laws.general
    )


def by_subgradients(context: Context, attempt: Attempt) -> Attempt | Conclusion:
    """Descend until every potential is zero, and certify the tubes that show it.

    The rounds first ask for some robustness to spare. If they stall, they ask for none.
    """
    instance, most, offered = context.instance, _rounds(context, attempt), attempt.iterate
    asked, iterate, short = margin.worth_asking(context, offered), offered, [-1]

    def widened(factor: float) -> Iterate:
        wider = np.where(instance.layout.is_size, factor, 1)
        return replace(offered, parameters=offered.parameters * wider)

    if context.journal.is_resumed and instance.count >= tuning.HUGE_NETWORK:
        iterate, short = mending.agree(context, offered, asked)
    elif offers.is_guessed(instance):
        many = tuning.MANY_SHORT * instance.count
        iterate, short = descend(context, widened(tuning.FIRST_WIDENING), asked, many=many)
        if len(short) > many:
            request = MakeOffer(offered.approximation, tuning.MARGIN, tuning.OFFER_ROOM)
            offered, _ = offers.offer_again(context, Region.whole(instance), offered, request)
        elif short:
            iterate, short = mending.mend(context, iterate, short, asked)
    if short and asked:
        iterate, short = descend(context, widened(tuning.WIDENING), asked, most)
        if short and instance.count > tuning.LARGE_NETWORK and not offered.laws:
            iterate, short = mending.mend(context, iterate, short, asked)
    if short and not (asked and offered.laws and len(short) > instance.count / 2):
        iterate, short = descend(context, offered, asked := 0.0, most)
    if not short:
        if (found := certify(context, iterate, {}, asked)) and found.guarantee.satisfied:
            return Conclusion("satisfied", iterate, found)
        context.journal.note(
            "the potentials are zero, but the tubes did not pass; going on with larger margins"
        )
    return replace(attempt, iterate=iterate, stalled=tuple(short))


def by_joint_program(context: Context, attempt: Attempt) -> Attempt | Conclusion:
    """Minimize the shortfall around those that stalled, and wider where that could help."""
    instance, graph, start = context.instance, context.instance.graph, attempt.iterate
    objective = JointObjective.for_contracts(start.approximation, instance.requirements)
    region, steps = Region.whole(instance), 1
    if attempt.stalled and instance.count > tuning.SMALL_NETWORK and not start.laws:
        region = Region(instance, graph.around(attempt.stalled, steps))
    while True:
        region = Region.whole(instance) if 2 * len(region) > instance.count else region
        solution = solve(context, region, start, objective)
        if start.laws:  # other gains may yet keep its limits
            return _certified(context, solution) or _short(attempt, solution)
        if solution.breaching() and (breach := _least_breach(context, region, start)):
            return replace(attempt, breach=breach)
        cramped, wider = [] if region.is_closed else _cramped(context, solution), region
        while cramped and len(wider) == len(region) and steps < 2 * instance.count:
            steps *= 2
            wider = Region(instance, {*region.members, *graph.around(cramped, steps)})
        if len(wider) == len(region):
            solution = raise_penalty(context, solution)
            return _certified(context, solution) or _short(attempt, solution)
        region = wider


def by_better_gains(context: Context, attempt: Attempt) -> Attempt | Conclusion:
    """Take each set of gains that lessens the shortfall, until one has none."""
    assert attempt.shortfall is not None
    solution = attempt.shortfall
    for solution in better_gains(context, attempt.shortfall):
        if conclusion := _certified(context, solution):
            return conclusion
    if solution.breaching() and (
        breach := _least_breach(context, solution.region, solution.iterate)
    ):
        if solution.start.laws and solution.start.laws.general:  # there are no gains to choose
            return replace(attempt, shortfall=None, breach=breach)
        # Gains that serve the formula break a limit, so start again from the limits alone.
        start = with_first_laws(context, solution.iterate, limits_only=True)
        start = solution.iterate if start.laws and start.laws.unbounded else start
        if breach := _least_breach(context, solution.region, start):
            breach = [breach, *better_gains(context, breach, lambda s: not s.breaching())][-1]
            start = replace(breach.iterate, logic=start.logic)
            if breach.breaching():
                spent = attempt.spent - {"richer tubes"}  # those may keep the limits after all
                return replace(attempt, iterate=start, shortfall=None, breach=breach, spent=spent)
        solution = raise_penalty(
            context, solve(context, solution.region, start, solution.objective)
        )
        solution = [solution, *(s for s in better_gains(context, solution) if not s.breaching())][
            -1
        ]
        return _certified(context, solution) or _short(attempt, solution)
    return _short(attempt, raise_penalty(context, solution))


def can_relax(context: Context, attempt: Attempt) -> bool:
    laws = attempt.iterate.laws
    return laws is not None and not laws.is_viewed and context.instance.network.is_ideal


def by_relaxation(context: Context, attempt: Attempt) -> Attempt:
    """Rule out what cannot help, if this fails even with widths that no feedback can go under."""
    known = attempt.shortfall
    assert known is not None and known.start.laws is not None
    context.journal.begin("relaxation")
    start, ruled_out = replace(known.start, laws=known.start.laws.relaxed()), {"richer tubes"}
    if known.breaching() and (breach := _least_breach(context, known.region, start)):
        spent = attempt.spent | ruled_out | {"better gains"}
        return replace(attempt, shortfall=None, breach=breach, spent=spent)
    if known.bound_on_any_feedback <= known.tolerance:
        relaxed = solve(context, known.region, start, known.objective, known.logic)
        if relaxed.bound <= relaxed.tolerance:
            return attempt
    if not known.breaching() and not any(map(context.instance.branches, known.levels)):
        ruled_out.add("better gains")
    return replace(attempt, spent=attempt.spent | ruled_out)


def by_other_logic(context: Context, attempt: Attempt) -> Attempt | Conclusion:
    """Take each logic that lessens the shortfall, until one has none."""
    assert attempt.shortfall is not None
    for solution in better_logics(context, attempt.shortfall, decisive=True):
        if conclusion := _certified(context, solution):
            return conclusion
        attempt = _short(attempt, solution)
    return attempt


def can_mix(context: Context, attempt: Attempt) -> bool:
    """Whether linear laws fall short of the formulas, and general tubes may take over."""
    short = attempt.iterate.laws is not None and not attempt.iterate.approximation.view
    short &= attempt.shortfall is not None or not context.instance.network.is_ideal
    return short and context.options.feedback == "auto" and "richer tubes" not in attempt.spent


def by_general_tubes_where_short(context: Context, attempt: Attempt) -> Attempt | Conclusion:
    """Give general tubes to those that fall short, then to their sources too, if they are few."""
    known, laws, instance = attempt.shortfall, attempt.iterate.laws, context.instance
    if not instance.network.is_ideal:
        return _by_general_tubes(context, attempt.iterate) or attempt
    assert known is not None and laws is not None
    short = set(known.failing())
    wider = short.union(*(instance.network.models[k].sources for k in short))
    for some in (short, wider)[: 1 + (wider != short)]:
        if not 0 < len(some) <= instance.count / 2:
            break
        context.journal.begin("general tubes where short")
        general = dict.fromkeys(some, approximations.general(context).reduction)
        start = replace(attempt.iterate, laws=replace(laws, general=general))
        if found := _certified(context, solve(context, known.region, start, known.objective)):
            return replace(found, is_final=context.instance.network.objective == "satisfy")
    return attempt


def _by_general_tubes(context: Context, iterate: Iterate) -> Conclusion | None:
    """For a problem that is not ideal: general tubes for all that can have them, if affordable."""
    start = approximations.without_laws(context, iterate, approximations.patience(context))
    if start is None:
        return None
    goal = JointObjective.for_contracts(start.approximation, context.instance.requirements)
    try:
        return _certified(context, solve(context, Region.whole(context.instance), start, goal))
    except SolverError:  # no such tube closes
        return None


def _short(attempt: Attempt, solution: JointSolution) -> Attempt:
    return replace(attempt, iterate=solution.iterate, shortfall=solution)


def _cramped(context: Context, solution: JointSolution) -> list[int]:
    """The members that fall short, but might not if the outside gave way."""
    if short := set(solution.short()):
        relaxed = solution.region.with_border("open")
        short -= set(solve(context, relaxed, solution.start, solution.objective).short())
    owners = context.instance.graph.owners
    return solution.breaching() + [k for r in sorted(short) for k in owners[r]]


def _certified(context: Context, solution: JointSolution) -> Conclusion | None:
    if max(solution.breach, -min(solution.levels.values(), default=0)) > tuning.NEAR:
        return None
    found = certify_with_retries(context, solution)
    return Conclusion("satisfied", *found) if found else None


def _least_breach(context: Context, region: Region, start: Iterate) -> JointSolution | None:
    """A proof that members cannot keep their limits, with no formula and any outside help."""
    given = "hard limits", start.approximation, fine_margin(context)
    objective, no_logic = (
        JointObjective("shortfall", *given, penalty=1.0),
        dict.fromkeys(region.requirements, ()),
    )
    solution = solve(context, region.with_border("open"), start, objective, no_logic)
    if solution.tolerance < solution.breach <= tuning.NEAR:
        solution = solve_again(context, solution, replace(objective, margin=0.0))
    return solution if solution.breaching() else None
