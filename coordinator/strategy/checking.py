"""A whole network in view, whose plan is its own run: under given laws, or at rest."""

import numpy as np

from agents.certify_views import network_run
from agents.laws.runs import limits_left
from agents.laws.widths import LinearLaws
from common.arrays import Array, Table
from common.errors import SolverError
from common.tubes.local import WHOLE_VIEW
from coordinator import tuning
from coordinator.context import Context
from coordinator.contracts import envelopes
from coordinator.contracts.solving import Certified, bare, certify, proposals
from coordinator.contracts.widths import under_gains
from coordinator.network.iterate import Iterate
from coordinator.strategy import diagnosis
from coordinator.strategy.attempt import Attempt, Conclusion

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
            plant.timeline.is_endless
            and context.may_lengthen
            and tuning.LONGER * plant.timeline.start <= tuning.LONGEST_TRANSIENT
        ):
            closed = [own._replace(gap=0 * own.gap) for own in around]
            is_open = any(own.gap.any() for own in around)
            if is_open and not _has_settled(
                under_gains(context, iterate.approximation, laws.gains, closed), laws
            ):
                return Conclusion("unfinished", iterate)
    if (certificate := certify(context, iterate, plans)) is None:
        left = {k: limits_left(problems[k], plans[k], laws.widths[k], 0.0) for k in everyone}
        if not any(left.values()):
            raise SolverError("the closed loop's tubes do not pass the check, for their rounding")
        entries = _with_run(context, diagnosis.of_limits(instance, left), limits=True)
        return Conclusion("infeasible", iterate, None, tuple(entries))
    context.journal.keep(iterate, certificate)
    if certificate.guarantee.satisfied:
        return Conclusion("satisfied", iterate, certificate, is_final=True)
    entries = diagnosis.violated(context, Certified(iterate, certificate), None)
    entries = _with_run(context, entries, limits=False)
    return Conclusion("violated", iterate, certificate, tuple(entries))


def _with_run(context: Context, entries: list[Table], *, limits: bool) -> list[Table]:
    """The cause is shown only by a run, within the user's own sets, that breaks what is asked."""
    from common.problem.breaking import breaking_runs

    keys = [(tuple(e.get("subsystems", [e["subsystem"]])), e["constraint"]) for e in entries]
    with context.journal.timing("diagnosis"):
        broken, run = context.agents.call(breaking_runs, context.instance.plant, set(keys), limits)
    found = [
        entry | {"cause": "given"} if key in broken else entry
        for key, entry in zip(keys, entries, strict=True)
    ]
    if broken:
        found.insert(0, found.pop(keys.index(broken[0])) | {"run": run})
    return found
