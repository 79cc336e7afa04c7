"""The last remedies, when nothing meets the formula: the least violation, or a proof."""

import itertools
from dataclasses import replace

import numpy as np

from common.errors import SolverError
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
    solve_again,
)
from coordinator.logic.other import better_logics
from coordinator.network.certificate import Certificate
from coordinator.strategy import approximations, diagnosis
from coordinator.strategy.attempt import Attempt, Conclusion
from coordinator.strategy.gains import better_gains
from coordinator.strategy.optimizing import leaf_scales

_GIVEN_UP = 1e-3
"""The reward left to a requirement that is given up, against 1 for the others."""
_FEW = 4
"""Up to this many that fall short, each is tested alone for whether it is hopeless."""


def prove_infeasible(context: Context, attempt: Attempt) -> Conclusion:
    """No tubes keep the hard limits."""
    assert attempt.breach is not None
    _record_proof(context, attempt.breach)
    with context.journal.timing("diagnosis"):
        findings = diagnosis.infeasible(context, attempt.breach)
    return Conclusion("infeasible", attempt.iterate, None, tuple(findings))


def least_violation(context: Context, attempt: Attempt) -> Conclusion:
    """Give up as few requirements as need be, and then make the worst of them least bad."""
    assert attempt.shortfall is not None
    context.journal.begin("least violation")
    if attempt.shortfall.region.is_closed:
        _record_proof(context, attempt.shortfall)
    solution, best = _least_bad(context, *_give_up(context, attempt.shortfall))
    if best.certificate.guarantee.satisfied:
        return Conclusion("satisfied", *best)
    with context.journal.timing("diagnosis"):
        findings = diagnosis.violated(context, best, solution)
    return Conclusion("violated", *best, tuple(findings))


def _record_proof(context: Context, solution: JointSolution) -> None:
    """The dual bound on the least shortfall. Above zero, it proves that no contracts exist."""
    if solution.bound > solution.tolerance:
        scope = approximations.describe(solution.objective.approximation, context.instance)
        context.journal.stats |= {"shortfall_bound": solution.bound, "scope": scope}


def _give_up(context: Context, solution: JointSolution) -> tuple[JointSolution, set[int]]:
    """Take the reward from hopeless requirements, until no other is sacrificed for them."""
    first, given_up = solution, set[int]()

    def without(requirements: set[int]) -> JointSolution:
        rewards = {**first.objective.rewards, **dict.fromkeys(requirements, _GIVEN_UP)}
        objective = replace(first.objective, rewards=rewards)
        return raise_penalty(context, solve_again(context, first, objective))

    while short := [r for r in solution.short() if r not in given_up]:
        levels = solution.levels
        hopeless = [r for r in short if levels[r] < levels[short[0]] / 2]
        if 1 < len(short) <= _FEW:  # which fall short even with every other giving way?
            hopeless = [r for r in short if r in without(set(levels) - {r}).short()] or hopeless
        given_up.update(hopeless)
        if len(hopeless) < len(short):
            solution = without(given_up)
    return solution, given_up


def _least_bad(
    context: Context, solution: JointSolution, given_up: set[int]
) -> tuple[JointSolution, Certified]:
    """Maximize the least robustness among those given up, while the rest hold."""
    kept = [r for r in solution.levels if r not in given_up]

    def spares_the_rest(found: Certificate) -> bool:
        return all(found.guarantee.scores[r].satisfied for r in kept)

    best = certify_with_retries(context, solution, spares_the_rest)
    best = best or certify_with_retries(context, solution, lambda _: True)
    if best is None:  # the plan that serves the formula widens the tubes too much
        unasked = dict.fromkeys(solution.logic, ())
        limits_only = solve(context, solution.region, solution.start, solution.objective, unasked)
        if found := certify_with_retries(context, limits_only, lambda _: True):
            context.journal.keep(*(best := Certified(solution.iterate, found.certificate)))
            return solution, best
        raise SolverError(
            "the tubes that the solver found do not pass the check; try another --solver"
        )
    context.journal.keep(*best)
    if not given_up:
        return solution, best
    scores, level = best.certificate.guarantee.scores, context.instance.network.min_robustness
    worst, margin = min(given_up, key=lambda r: scores[r].robustness), fine_margin(context)
    scales = leaf_scales(context.instance, worst, solution.logic[worst])[0]
    seen = (level - scores[worst].robustness) / max(-solution.levels[worst], margin)
    unit = float(np.clip(seen, scales.min(), scales.max()))
    given = "least violation", solution.objective.approximation, margin
    objective = JointObjective("least level", *given, tied=frozenset(given_up), unit=unit)
    start = raise_penalty(context, solve_again(context, solution, objective))
    if start.start.laws:
        most = int(
            tuning.AFFORDABLE_SECONDS
            / min(effort.seconds(start.region, start.objective.approximation))
        )
        start = [start, *better_gains(context, start, JointSolution.no_feedback_gains_much, most)][
            -1
        ]
    for better in itertools.chain([start], better_logics(context, start)):
        found = certify_with_retries(context, better, spares_the_rest)
        reached = best.certificate.guarantee.robustness
        if found and found.certificate.guarantee.robustness >= reached - 1e-6 * unit:
            solution, best = better, found
            context.journal.keep(*best)
    return solution, best
