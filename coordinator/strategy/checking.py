"""A whole network in view, whose plan is its own run: under given laws, or at rest."""

import numpy as np

from agents.certify_views import Proposal, network_run
from agents.laws.runs import limits_left
from agents.laws.widths import LinearLaws
from common.arrays import Array, Table
from common.certificate.breaking import breaking_run
from common.errors import SolverError
from common.problem.model import Network
from common.tubes.law import unscaled_law
from common.tubes.local import WHOLE_VIEW
from coordinator import tuning
from coordinator.context import Context
from coordinator.contracts import envelopes
from coordinator.contracts.solving import Certified, bare, certify, proposals
from coordinator.contracts.widths import under_gains
from coordinator.network.iterate import Iterate
from coordinator.strategy import diagnosis
from coordinator.strategy.attempt import Attempt, Conclusion
from coordinator.strategy.instants import central_breaches

_DENSE = 200_000
"""Couplings times steps."""
_SETTLED = 1e-5
"""The share of a width that the gap in the loop may add."""


def is_exact(context: Context, iterate: Iterate) -> bool:
    return iterate.approximation.view == WHOLE_VIEW and context.instance.network.is_determined


def _has_settled(before: LinearLaws, after: LinearLaws) -> bool:
    pairs = zip(before.widths, after.widths, strict=True)
    return all((new - old <= _SETTLED * new.max(axis=0) + 1e-7).all() for old, new in pairs)


def _run_toward_rest(context: Context, iterate: Iterate) -> dict[int, Array]:
    """In scaled units, the central run when each law holds its subsystem to its origin."""
    instance, plant = context.instance, bare(context.instance.plant)
    problems = dict(enumerate(instance.problems))
    rest = {k: np.zeros((plant.horizon + 1, len(own.scale))) for k, own in problems.items()}
    runs = context.agents.call(network_run, plant, proposals(instance, iterate, rest, problems))
    return {k: (runs[k] - own.origin) / own.scale for k, own in problems.items()}


def is_dense(context: Context) -> bool:
    """Whether the couplings are so many that one program over the plan would take minutes."""
    network, count = context.instance.network, context.instance.count
    couplings = len(context.instance.graph.edges[0])
    return 4 * couplings > count**2 and couplings * network.horizon > _DENSE


def may_rest(context: Context, attempt: Attempt) -> bool:
    is_whole = attempt.iterate.approximation.view == WHOLE_VIEW
    wanted = context.instance.network.objective == "satisfy"
    return is_whole and wanted and context.instance.network.is_ideal and is_dense(context)


def by_resting(context: Context, attempt: Attempt) -> Attempt | Conclusion:
    """A task of regulation needs no plan, so try the laws alone."""
    context.journal.begin("plan at rest")
    found = certify(context, attempt.iterate, _run_toward_rest(context, attempt.iterate))
    if found is None or not found.guarantee.satisfied:
        return attempt
    return Conclusion("satisfied", attempt.iterate, found, is_final=True)


def by_running(context: Context, attempt: Attempt) -> Conclusion:
    """Certify the run. If that fails the formula or a limit, look for a run that breaks it."""
    instance, iterate, everyone = context.instance, attempt.iterate, range(context.instance.count)
    context.journal.begin("given laws")
    problems, plant, laws = instance.problems, bare(instance.plant), iterate.laws
    assert laws is not None
    plans = _run_toward_rest(context, iterate)
    if not plant.is_ideal:
        around = [envelopes.around(problems[k], plans[k] * problems[k].scale) for k in everyone]
        laws = under_gains(context, iterate.approximation, laws.gains, around)
        iterate = iterate.with_laws(laws, instance.layout)
        if (
            plant.loop
            and context.may_lengthen
            and tuning.LONGER * plant.loop.start <= tuning.LONGEST_TRANSIENT
        ):
            closed = [own._replace(gap=0 * own.gap) for own in around]
            is_open = any(own.gap.any() for own in around)
            if is_open and not _has_settled(
                under_gains(context, iterate.approximation, laws.gains, closed), laws
            ):
                return Conclusion("unfinished", iterate)
    given = plant, proposals(instance, iterate, plans, everyone)
    if (certificate := certify(context, iterate, plans)) is None:
        left = {k: limits_left(problems[k], plans[k], laws.widths[k], 0.0) for k in everyone}
        if not any(left.values()):
            raise SolverError("the closed loop's tubes do not pass the check, for their rounding")
        entries = diagnosis.of_limits(instance, left)
        return Conclusion(
            "infeasible", iterate, None, _with_run(context, given, entries, limits=True)
        )
    context.journal.keep(iterate, certificate)
    if certificate.guarantee.satisfied:
        return Conclusion("satisfied", iterate, certificate, is_final=True)
    entries = diagnosis.violated(context, Certified(iterate, certificate), None)
    if (
        plant.between_steps
    ):  # its disturbances are enclosures, so only the central run is a true one
        broken = {names for names, *_ in central_breaches(instance.plant, certificate)}
        causes = (
            entry | {"cause": "given" if entry["subsystem"] in broken else "unknown"}
            for entry in entries
        )
        return Conclusion("violated", iterate, certificate, tuple(causes))
    return Conclusion(
        "violated", iterate, certificate, _with_run(context, given, entries, limits=False)
    )


def _with_run(
    context: Context, given: tuple[Network, list[Proposal]], entries: list[Table], *, limits: bool
) -> tuple[Table, ...]:
    """The cause is shown only by a run, within the user's own sets, that breaks what is asked."""
    plant, own = given
    laws = [unscaled_law(each.problem, each.gain) for each in own]
    run = None
    if not plant.has_enlarged_sets and not plant.dropped and not plant.between_steps:
        with context.journal.timing("diagnosis"):
            run = context.agents.call(breaking_run, plant, laws, limits)
    if run is None:
        return tuple(entry | {"cause": "unknown"} for entry in entries)
    shown = [
        entry
        for entry in entries
        if not run.broken.isdisjoint(entry.get("subsystems", [entry["subsystem"]]))
    ]
    others = [entry | {"cause": "unknown"} for entry in entries if entry not in shown]
    first, *rest = (entry | {"cause": "given"} for entry in shown or entries[:1])
    return first | {"run": run.table}, *rest, *(others if shown else others[1:])
