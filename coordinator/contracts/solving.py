"""Solving a joint objective by the run's method, and turning a solution into a certificate.

The joint programs are imported when first needed: most large runs never use them.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

from agents.requests import Certify
from common.arrays import Array
from common.errors import SolverError
from common.stl.tree import Logic
from coordinator import tuning
from coordinator.context import Context
from coordinator.contracts import effort, envelopes
from coordinator.contracts.objectives import JointObjective, JointSolution
from coordinator.network.certificate import Certificate, certificate_of
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region


class Certified(NamedTuple):
    """A certificate, and the iterate that it came from."""

    iterate: Iterate
    certificate: Certificate


def fine_margin(context: Context) -> float:
    """The margin for an optimum, to which every bit is a loss: what the method's errors need."""
    return 1e-8 if context.options.method == "centralized" else 1e-7


def solve(
    context: Context,
    region: Region,
    start: Iterate,
    objective: JointObjective,
    logic: Mapping[int, Logic] | None = None,
) -> JointSolution:
    """The optimum over a region. `logic` replaces the start's for some requirements."""
    once = functools.partial(_solve, context, region, logic)
    if objective.approximation.linear and not context.instance.network.is_ideal:
        return envelopes.solve(once, start, objective)
    return once(start, objective)


def _solve(
    context: Context,
    region: Region,
    logic: Mapping[int, Logic] | None,
    start: Iterate,
    objective: JointObjective,
) -> JointSolution:
    from coordinator.contracts import centralized, joint, newton

    journal, program = context.journal, joint.JointProgram(region, start, objective, logic or {})
    method = context.options.method
    if method == "auto" and (
        objective.roomy or not effort.centralized_is_cheaper(region, objective.approximation)
    ):
        method = "distributed"
    if method == "distributed":
        if objective.margin:  # tubes with no room at all need a vertex
            journal.begin("Newton rounds", objective.purpose)
            if solution := newton.negotiate(context, program):
                return solution
        journal.stats["centralized_solves"] = journal.stats.get("centralized_solves", 0) + 1
    journal.begin("centralized program", objective.purpose)
    journal.report(objective.purpose)
    whole = centralized.CentralizedProgram(program)
    context.budget.check()
    try:
        return whole.solve(context.options.solver, context.budget.remaining)
    except SolverError:
        if method == "distributed" or not objective.margin:
            raise
        journal.begin("Newton rounds", objective.purpose)
        if (solution := newton.negotiate(context, program)) is None:
            raise
        return solution


def solve_again(context: Context, known: JointSolution, objective: JointObjective) -> JointSolution:
    """Another objective's optimum, over a solution's region and under its logic."""
    return solve(context, known.region, known.start, objective, known.logic)


def raise_penalty(context: Context, solution: JointSolution) -> JointSolution:
    """Solve again on ever higher penalties, until what must hold does. It must be possible."""
    while solution.violation() > 10 * solution.tolerance and not solution.early:
        if (objective := solution.objective).penalty >= tuning.HEAVIEST_PENALTY:
            break
        solution = solve_again(
            context, solution, replace(objective, penalty=100 * objective.penalty)
        )
    return solution


def certify(
    context: Context, iterate: Iterate, points: Mapping[int, Array], spare: float = 0.0
) -> Certificate | None:
    """Have every agent build and check its tube: from its point, or else from its potential."""
    context.journal.report("certificate")
    with context.journal.timing("certificate"):
        views = Region.whole(context.instance).views(iterate)
        own = {k: (view, points.get(k)) for k, view in views.items()}
        parts = context.agents.ask(Certify(iterate.approximation, tuning.MARGIN, spare), own)
        return certificate_of(context.instance.plant, list(parts.values()))


def is_satisfied(certificate: Certificate) -> bool:
    return certificate.guarantee.satisfied


def certify_with_retries(
    context: Context, solution: JointSolution, good: Callable[[Certificate], bool] = is_satisfied
) -> Certified | None:
    """A good certificate from a solution, solving again with other margins if its own fails.

    A finer margin serves a problem with little room, none a problem whose tubes must touch their
    bounds exactly, and a coarser one a solver that erred or rounding that grew.
    """
    objective, usual = solution.objective, tuning.MARGIN
    for margin in dict.fromkeys([objective.margin, fine_margin(context), usual, 0.0, 100 * usual]):
        if margin != objective.margin:
            if solution.early:
                break
            context.journal.note(
                f"the tubes did not pass; solving again with a margin of {margin:g}"
            )
            solution = solve_again(context, solution, replace(objective, margin=margin))
        certificate = certify(context, solution.iterate, solution.points)
        if certificate is not None and good(certificate):
            return Certified(solution.iterate, certificate)
    return None
