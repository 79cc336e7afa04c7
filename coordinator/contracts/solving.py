"""Solving a joint objective by the run's method, and turning a solution into a certificate.

The joint programs are imported when first needed: most large runs never use them.
"""

import functools
import itertools
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agents.certify_views import Proposal, certify_views, network_run
from agents.requests import Certify, PlanOf
from agents.shards.requests import CertifyAll
from common import tuning
from common.arrays import Array
from common.errors import SolverError
from common.problem.excerpt import excerpt
from common.problem.model import Network
from common.protocol.messages import LocalCertificate
from common.stl.tree import Logic
from common.tubes.local import WHOLE_VIEW
from coordinator.context import Context
from coordinator.contracts import effort, envelopes
from coordinator.contracts.objectives import JointObjective, JointSolution
from coordinator.network.certificate import Certificate, certificate_of
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region


class Certified(NamedTuple):
    """A certificate, and the iterate that it came from."""

    iterate: Iterate
    certificate: Certificate


def fine_margin(context: Context) -> float:
    return tuning.FINEST_MARGIN if context.options.method == "centralized" else tuning.FINE_MARGIN


def solve(
    context: Context,
    region: Region,
    start: Iterate,
    objective: JointObjective,
    logic: Mapping[int, Logic] | None = None,
) -> JointSolution:
    """The optimum over a region. `logic` replaces the start's for some requirements."""
    once = functools.partial(_solve, context, region, logic)
    is_true = objective.approximation.linear and objective.approximation.spread != "least"
    if is_true and envelopes.are_needed(context.instance, start):
        return envelopes.solve(context, once, start, objective)
    return once(start, objective)


def _solve(
    context: Context,
    region: Region,
    logic: Mapping[int, Logic] | None,
    start: Iterate,
    objective: JointObjective,
) -> JointSolution:
    from coordinator.contracts import centralized, joint, newton, plan

    journal, route = context.journal, effort.route(region, start, objective, context.options.method)
    if route == "plan" and not journal.page.has_plan_failed:
        journal.begin("plan", objective.purpose)
        if solution := plan.best_plan(context, start, objective, logic or {}):
            return solution
        if effort.needs_the_plans_solver(region):  # nothing else would end
            raise SolverError("the interior-point method did not converge on the plan")
        journal.page.has_plan_failed = True
    if route == "plan":
        route = effort.route(region, replace(start, laws=None), objective, context.options.method)
    context.foresee(effort.bytes_needed(region, objective.approximation))
    program = joint.JointProgram(region, start, objective, logic or {})

    def by_newton() -> JointSolution | None:
        journal.begin("Newton rounds", objective.purpose)
        return newton.negotiate(context, program)

    if route == "newton" and (solution := by_newton()):
        return solution
    if route != "program" or context.options.method == "distributed":
        journal.stats["centralized_solves"] = journal.stats.get("centralized_solves", 0) + 1
    journal.begin("centralized program", objective.purpose)
    journal.report(objective.purpose)
    whole = centralized.CentralizedProgram(program)
    context.budget.check()
    try:
        return whole.solve(context.options.solver, context.budget.remaining, context.call)
    except SolverError:
        if route == "newton" or not objective.margin or (solution := by_newton()) is None:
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
            context, solution, replace(objective, penalty=tuning.RAISED * objective.penalty)
        )
    return solution


def certify(
    context: Context, iterate: Iterate, points: Mapping[int, Array], spare: float = 0.0
) -> Certificate | None:
    """Have every agent build and check its tube: from its point, or else from its potential."""
    context.journal.report("certificate")
    with context.journal.timing("certificate"):
        instance, request = context.instance, Certify(iterate.approximation, tuning.MARGIN, spare)
        if iterate.approximation.view and iterate.laws:
            general = Region(instance, iterate.laws.general).views(iterate)
            each = context.agents.ask(request, {k: (own, points[k]) for k, own in general.items()})
            each |= _in_views(context, iterate, points, besides=general)
            return certificate_of(instance.plant, [each[k] for k in range(instance.count)])
        found = context.agents.ask(
            CertifyAll(request), Region.whole(instance).positions_by_shard(iterate, points)
        )
        parts = list(itertools.chain.from_iterable(found.values()))
        order = np.argsort(np.concatenate(instance.partition.members)).tolist()
        return certificate_of(instance.plant, [parts[place] for place in order])


def proposals(
    instance: Instance, iterate: Iterate, plans: Mapping[int, Array], some: Iterable[int]
) -> list[Proposal]:
    """A general tube and its sources have the iterate's contracts, to the last bit."""
    laws, layout, found = iterate.laws, instance.layout, []
    assert laws is not None
    for k in some:
        problem, sizes, centers = instance.problems[k], laws.sizes[k], laws.envelopes[k].center
        if not laws.general.keys().isdisjoint([k, *instance.graph.listeners[k]]):
            sizes, centers = (iterate.parameters[at[k]] for at in (layout.sizes, layout.centers))
        plan = np.zeros((len(sizes) + 1, len(problem.scale))) if k in laws.general else plans[k]
        found.append(Proposal(problem, laws.gains[k], plan, sizes, centers))
    return found


def plans_of(context: Context, iterate: Iterate, spare: float) -> dict[int, Array]:
    """Under linear laws, the plans of the agents' potentials."""
    request = PlanOf(iterate.approximation, tuning.MARGIN, spare)
    return context.agents.ask(request, Region.whole(context.instance).views(iterate))


def true_run(context: Context, iterate: Iterate, plans: Mapping[int, Array]) -> dict[int, Array]:
    """The undisturbed run when the laws hold each subsystem to its plan, or else to its origin."""
    instance, steps = context.instance, context.instance.plant.horizon + 1
    problems = dict(enumerate(instance.problems))
    plans = {k: plans.get(k, np.zeros((steps, len(own.scale)))) for k, own in problems.items()}
    given = bare(instance.plant), proposals(instance, iterate, plans, problems)
    runs = context.agents.call(network_run, *given)
    return {k: (runs[k] - own.origin) / own.scale for k, own in problems.items()}


def bare(network: Network) -> Network:
    """Without the text that it was read from, which no worker needs."""
    document = {"between_steps": network.between_steps}
    return replace(network, document=document, source=None, whole=None)


def _in_views(
    context: Context, iterate: Iterate, plans: Mapping[int, Array], besides: Container[int]
) -> dict[int, LocalCertificate]:
    """A worker is given some subsystems, with all that they see."""
    instance, depth, jobs, placed = context.instance, iterate.approximation.view, [], []
    everyone = list(range(instance.count))
    is_one = depth == WHOLE_VIEW or not effort.solves_by_shards(instance)
    for members in [everyone] if is_one else [own.tolist() for own in instance.partition.members]:
        views = {k: context.view_of(k, depth) for k in members if k not in besides}
        if not (inside := set(views).union(*set(views.values()))):
            continue
        network, places = bare(instance.plant), everyone
        if len(inside) < instance.count:
            network, places = excerpt(network, inside)
        place = {k: at for at, k in enumerate(places)}
        placed.append(places)
        own = {place[k]: tuple([place[j] for j in view]) for k, view in views.items()}
        jobs.append((network, proposals(instance, iterate, plans, places), own))
    found = zip(placed, context.agents.map(certify_views, jobs), strict=True)
    return {places[at]: part for places, some in found for at, part in some.items()}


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
    margins = objective.margin, fine_margin(context), usual, 0.0, tuning.RAISED * usual
    for margin in dict.fromkeys(margins):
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
