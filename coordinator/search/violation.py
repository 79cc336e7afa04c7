"""When nothing meets the formula: the least violation, or a proof that the limits cannot hold."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from common import tuning
from common.errors import SolverError
from coordinator.context import Context
from coordinator.contracts import approximations
from coordinator.contracts.descent import descend
from coordinator.contracts.objectives import JointObjective, JointSolution
from coordinator.contracts.solving import (
    Certified,
    certify_with_retries,
    fine_margin,
    raise_penalty,
    solve,
    solve_again,
)
from coordinator.diagnosis import causes
from coordinator.network.certificate import Certificate
from coordinator.network.spans import leaf_scales
from coordinator.search.conclusion import Conclusion
from coordinator.search.loop import Move, search
from coordinator.search.optimizing import Optimizing
from coordinator.search.standing import Rank, Standing


def give_up(nearest: Standing, moves: Sequence[Move]) -> Conclusion:
    """Give up as few requirements as need be, and then make the worst of them least bad."""
    context, known = nearest.context, nearest.solution
    assert known is not None
    if not context.options.has_joint_programs:
        context.journal.stats["advice"] = (
            "--method auto, since the rounds stalled: a joint program settles that or proves it"
        )
        descend(context, nearest.iterate, most=1)  # to hear who is short, and of what
        return Conclusion(
            "unfinished", nearest, causes.unfinished(context.instance, context.journal)
        )
    if nearest.rank is Rank.BREACHING:
        _record_proof(context, known)
        with context.journal.timing("diagnosis"):
            return Conclusion("infeasible", nearest, causes.infeasible(context, known))
    context.journal.begin("least violation")
    if known.region.is_closed:
        _record_proof(context, known)
    best = _least_bad(context, *_without_the_hopeless(context, known), moves)
    assert best.certificate is not None
    if best.certificate.guarantee.satisfied:
        return Conclusion("satisfied", replace(best, rank=Rank.FEASIBLE, solution=None))
    with context.journal.timing("diagnosis"):
        found = causes.violated(
            best.context, Certified(best.iterate, best.certificate), best.solution
        )
    return Conclusion("violated", best, found)


def _record_proof(context: Context, solution: JointSolution) -> None:
    """The dual bound on the least shortfall. Above zero, it proves that no contracts exist.

    For ever it would prove that only for a loop of our choosing.
    """
    if solution.bound > solution.tolerance and not context.instance.plant.timeline.is_endless:
        scope = approximations.describe(solution.objective.approximation, context.instance)
        context.journal.stats |= {"shortfall_bound": solution.bound, "scope": scope}


def _without_the_hopeless(
    context: Context, solution: JointSolution
) -> tuple[JointSolution, set[int]]:
    """Take the reward from hopeless requirements, until no other is sacrificed for them."""
    first, given_up = solution, set[int]()

    def without(requirements: set[int]) -> JointSolution:
        rewards = {**first.objective.rewards, **dict.fromkeys(requirements, tuning.GIVEN_UP)}
        objective = replace(first.objective, rewards=rewards)
        return raise_penalty(context, solve_again(context, first, objective))

    while short := [r for r in solution.short() if r not in given_up]:
        levels = solution.levels
        hopeless = [r for r in short if levels[r] < tuning.HOPELESS_SHARE * levels[short[0]]]
        if 1 < len(short) <= tuning.TESTED_ALONE:
            # Which fall short even with every other giving way?
            hopeless = [r for r in short if r in without(set(levels) - {r}).short()] or hopeless
        given_up.update(hopeless)
        if len(hopeless) < len(short):
            solution = without(given_up)
    return solution, given_up


def _least_bad(
    context: Context, solution: JointSolution, given_up: set[int], moves: Sequence[Move]
) -> Standing:
    """Maximize the least robustness among those given up, while the rest hold."""
    kept = [r for r in solution.levels if r not in given_up]

    def spares_the_rest(found: Certificate) -> bool:
        return all(found.guarantee.scores[r].satisfied for r in kept)

    found = certify_with_retries(context, solution, spares_the_rest)
    if (found := found or certify_with_retries(context, solution, lambda _: True)) is None:
        found, given_up = _within_the_limits(context, solution), set()
    context.keep(*found)
    first = Standing(context, found.iterate, Rank.SHORT, solution, found.certificate)
    if not given_up:
        return first

    scores, level = found.certificate.guarantee.scores, context.instance.network.min_robustness
    worst, margin = min(given_up, key=lambda r: scores[r].robustness), fine_margin(context)
    scales = leaf_scales(context.instance, worst, solution.logic[worst])[0]
    seen = (level - scores[worst].robustness) / max(-solution.levels[worst], margin)
    goal = JointObjective("least level", "least violation", found.iterate.approximation, margin)
    goal = replace(
        goal, tied=frozenset(given_up), unit=float(np.clip(seen, scales.min(), scales.max()))
    )
    aim = Optimizing(goal, first, spares_the_rest, enough=0.0, region=solution.region)
    start = aim.negotiate(context, solution.iterate)
    search(aim, aim.keep(start) or start, moves)
    return aim.kept


def _within_the_limits(context: Context, solution: JointSolution) -> Certified:
    """With no heed to the formulas, where the plan that serves them widens the tubes too much."""
    unasked = dict.fromkeys(solution.logic, ())
    limits_only = solve(context, solution.region, solution.start, solution.objective, unasked)
    if found := certify_with_retries(context, limits_only, lambda _: True):
        return Certified(solution.iterate, found.certificate)
    raise SolverError("the tubes that the solver found do not pass the check; try another --solver")
