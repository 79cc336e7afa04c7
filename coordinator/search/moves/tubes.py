"""Where the kind of tube holds the plan back: exact couplings, free gains, or a longer memory."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from common import tuning
from common.errors import SolverError
from common.tubes.local import TubeApproximation
from coordinator.context import Context
from coordinator.contracts import approximations, effort
from coordinator.contracts.solving import solve
from coordinator.laws.gains import with_first_laws
from coordinator.network.iterate import Iterate
from coordinator.search.loop import Aim, Move
from coordinator.search.standing import Rank, Standing
from coordinator.search.start import reshaped

_Design = tuple[Context, Iterate]


class RicherTubes(Move):
    """Each kind can do all that the one before it can, but takes longer."""

    starts_afresh = True

    def __init__(self) -> None:
        self._tried: set[object] = set()

    def __call__(self, aim: Aim, present: Standing) -> Iterator[Standing]:
        for context, design in _richer(aim, present):
            general = frozenset(design.laws.general.items() if design.laws else ())
            kind = aim.is_decisive, design.approximation, general, context.instance.plant.timeline
            if kind in self._tried:
                continue
            self._tried.add(kind)
            context.journal.begin("richer tubes")
            with contextlib.suppress(SolverError):  # on a loop, no such tube may close
                found = aim.negotiate(context, design, present)
                if aim.is_decisive or found.beats(present, by=tuning.WORTH_RICHER_TUBES):
                    yield found
                    return


def _richer(aim: Aim, present: Standing) -> Iterator[_Design]:
    context, design = present.context, present.iterate
    tubes, laws, general = design.approximation, design.laws, set(range(context.instance.count))
    is_plain = laws and not (tubes.view or laws.general)
    if laws and is_plain and (exact := approximations.with_exact_couplings(context, tubes)):
        coupled = replace(design, approximation=exact)
        yield context, with_first_laws(context, coupled, gains=laws.gains)
    if laws and context.options.feedback == "auto" and _feedback_matters(present):
        yield from _with_free_gains(aim, present)
    if laws:
        if not laws.general or context.instance.plant.timeline.is_endless:
            return
        general, tubes = set(laws.general), TubeApproximation(next(iter(laws.general.values())))
    while richer := approximations.richer(context, tubes):
        tubes, found = richer, _with_general(context, design, general, richer)
        if aim.is_decisive or _affords(aim, *found):
            yield found


def _feedback_matters(present: Standing) -> bool:
    """Not if it fails, or gains little, even with widths that no feedback can go under."""
    context, known, tubes = present.context, present.solution, present.iterate.approximation
    if known is None or tubes.view or not context.options.has_joint_programs:
        return present.rank is not Rank.FEASIBLE
    if present.rank is Rank.FEASIBLE:
        return not known.no_feedback_gains_much()
    if present.rank is Rank.SHORT and any(map(context.instance.branches, known.short())):
        return True  # the relaxation is only for this logic
    context.journal.begin("relaxation")
    if known.bound_on_any_feedback > known.tolerance:
        return False
    relaxed = replace(
        known.objective, approximation=replace(known.objective.approximation, spread="least")
    )
    return not solve(context, known.region, known.start, relaxed, known.logic).failing()


def _with_free_gains(aim: Aim, present: Standing) -> Iterator[_Design]:
    """The paper's tubes: for those that hold the plan back, and for as many more as are affordable.

    A subsystem with a sensor, a guard or a given law cannot have them.
    """
    context, design, known = present.context, present.iterate, present.solution
    instance, kinds = context.instance, approximations.general(context)
    able = {k for k, m in enumerate(instance.plant.models) if not (m.sensor or m.guarded or m.law)}
    if not able or not approximations.general_tubes_fit(instance.plant):
        return
    held = set[int]()
    if known and design.laws and present.rank is Rank.FEASIBLE:
        # Beside linear laws, whose contracts stay as they are, a general tube helps only itself.
        theirs = [widths * (k in able) for k, widths in enumerate(design.laws.widths)]
        if not known.paid_for(theirs) > tuning.WORTH_RICHER_TUBES * abs(known.value):
            return
        held = able.intersection(known.dear(theirs))
    elif known:
        held = able.intersection(known.failing())
    if design.approximation.view:  # no view can follow them
        tubes = approximations.linear(instance.plant, context.options)
        design = with_first_laws(context, replace(design, approximation=tubes))
    elif aim.is_decisive:
        for some in held, able & held.union(*(instance.graph.sources[k] for k in held)):
            if 0 < len(some) <= len(able) / 2:  # or else all of them take little longer
                yield _with_general(context, design, some, kinds[0])
    for tubes in kinds:
        memories = [tubes.reduction.memory]
        if not (aim.is_decisive or instance.plant.timeline.is_endless):
            memories.insert(0, 0)
        for some in able, able.intersection(instance.graph.around(held, 1)):
            each = (replace(tubes, reduction=replace(tubes.reduction, memory=m)) for m in memories)
            designs = (_with_general(context, design, some, own) for own in each if some)
            if found := next((own for own in designs if _affords(aim, *own)), None):
                yield found
                break


def _with_general(
    context: Context, design: Iterate, some: set[int], tubes: TubeApproximation
) -> _Design:
    """Each of them gets its template too, unless a linear law hears it."""
    instance, listeners = context.instance, context.instance.graph.listeners
    if len(some) == instance.count and not approximations.needs_laws(instance.plant):
        return context, replace(design, approximation=tubes, laws=None)
    assert design.laws is not None
    laws = replace(design.laws, general=dict.fromkeys(some, tubes.reduction))
    users = (k for k in some if some.issuperset(listeners[k]))
    return reshaped(context, replace(design, laws=laws), users)


def _affords(aim: Aim, context: Context, design: Iterate) -> bool:
    seconds = effort.seconds_under(context, design)
    if not aim.is_decisive:
        return seconds * effort.slowdown_by_squares(context.instance) <= tuning.AFFORDABLE_SECONDS
    limit = context.options.time_limit or 0
    if seconds <= max(tuning.GENERAL_SECONDS, tuning.GENERAL_SHARE * limit):
        return True
    if design.laws is None:
        context.journal.stats["advice"] = (
            "--feedback general, which may do better but takes far longer"
        )
    return False
