"""When every law is given and the whole network is in view, the plan is its own run."""

import numpy as np

from agents.laws.runs import limits_left
from agents.laws.widths import LinearLaws
from common import tuning
from common.arrays import Array, Table
from common.errors import InputError, SolverError
from common.tubes.local import WHOLE_VIEW
from coordinator.context import Context
from coordinator.contracts import envelopes
from coordinator.contracts.solving import Certified, certify, true_run
from coordinator.contracts.widths import under_gains
from coordinator.diagnosis import causes
from coordinator.network.iterate import Iterate
from coordinator.search.conclusion import Conclusion
from coordinator.search.standing import Rank, Standing
from coordinator.search.start import on_timeline


def leaves_no_choice(context: Context, design: Iterate) -> bool:
    if design.laws is None or design.laws.unbounded:
        return False
    return design.approximation.view == WHOLE_VIEW and context.instance.network.is_determined


def checked(context: Context, design: Iterate) -> Conclusion:
    """Certify the run. If that fails the formula or a limit, look for a run that breaks it."""
    context.journal.begin("given laws")
    context, design, run = _settled_run(context, design)
    instance, laws = context.instance, design.laws
    assert laws is not None
    if (certificate := certify(context, design, run)) is None:
        left = {
            k: limits_left(own, run[k], laws.widths[k], 0.0)
            for k, own in enumerate(instance.problems)
        }
        if not any(left.values()):
            raise SolverError("the closed loop's tubes do not pass the check, for their rounding")
        entries = _with_breaking_run(context, causes.of_limits(instance, left), limits=True)
        return Conclusion("infeasible", Standing(context, design, Rank.BREACHING), entries)
    context.keep(design, certificate)
    if certificate.guarantee.satisfied:
        return Conclusion(
            "satisfied", Standing(context, design, Rank.FEASIBLE, None, certificate), is_final=True
        )
    entries = causes.violated(context, Certified(design, certificate), None)
    entries = _with_breaking_run(context, entries, limits=False)
    return Conclusion("violated", Standing(context, design, Rank.SHORT, None, certificate), entries)


def _settled_run(context: Context, design: Iterate) -> tuple[Context, Iterate, dict[int, Array]]:
    """The run, over a transient so long that the gap in its loop hardly widens the tubes."""
    while True:
        run, timeline = true_run(context, design, {}), context.instance.plant.timeline
        if not context.instance.plant.plan_widens_tubes:
            return context, design, run
        design = envelopes.allowing_for(context, design, run)
        longer = tuning.LONGER * timeline.start
        assert design.laws is not None
        may_lengthen = context.may_lengthen and longer <= tuning.LONGEST_TRANSIENT
        if not may_lengthen or _has_settled(context, design, design.laws):
            return context, design, run
        try:
            context, design = on_timeline(context, design, timeline._replace(start=longer))
        except InputError:  # it is past a limit on sizes
            return context, design, run


def _has_settled(context: Context, design: Iterate, laws: LinearLaws) -> bool:
    if not any(own.gap.any() for own in laws.envelopes):
        return True
    closed = [own._replace(gap=np.zeros(own.gap.shape)) for own in laws.envelopes]
    least = under_gains(context, design.approximation, laws.gains, closed).widths
    pairs = zip(least, laws.widths, strict=True)
    return all(
        (new - old <= tuning.SETTLED_RUN * new.max(axis=0) + 1e-7).all() for old, new in pairs
    )


def _with_breaking_run(context: Context, entries: list[Table], *, limits: bool) -> list[Table]:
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
