"""Where the kind of tube holds the plan back: exact couplings, free gains, or a longer memory."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from agents.laws.widths import LinearLaws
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
from coordinator.search.start import is_hopeless, reshaped


class _Change(NamedTuple):
    """Some subsystems, and the kind of tube that they are to have."""

    members: frozenset[int]
    tubes: TubeApproximation


class RicherTubes(Move):
    """Each kind can do all that the one before it can, but takes longer."""

    starts_afresh = True

    def __init__(self) -> None:
        self._tried: set[object] = set()

    def __call__(self, aim: Aim, present: Standing) -> Iterator[Standing]:
        for change in _richer(aim, present):
            key = change, aim.is_decisive, present.context.instance.plant.timeline
            if key in self._tried:
                continue
            self._tried.add(key)
            present.context.journal.begin("richer tubes")
            if (changed := _changed(aim, present, change)) is None:
                continue
            with contextlib.suppress(SolverError):  # on a loop, no such tube may close
                found = aim.negotiate(*changed, present)
                if aim.is_decisive or found.beats(present, by=tuning.WORTH_RICHER_TUBES):
                    yield found
                    return


def _richer(aim: Aim, present: Standing) -> Iterator[_Change]:
    context, tubes, laws = present.context, present.iterate.approximation, present.iterate.laws
    members = frozenset(range(context.instance.count))
    if laws:
        exact = approximations.with_exact_couplings(context, tubes)
        if exact and not laws.general:
            yield _Change(members, exact)
        if context.options.feedback == "auto" and _feedback_matters(present):
            yield from _free_gains(aim, present, laws)
        if not laws.general or context.instance.plant.timeline.is_endless:
            return
        members, tubes = frozenset(laws.general), laws.general_tubes
    while richer := approximations.richer(context, tubes):
        change = _Change(members, tubes := richer)
        if aim.is_decisive or _affords(aim, present, change):
            yield change


def _changed(aim: Aim, present: Standing, change: _Change) -> tuple[Context, Iterate] | None:
    """With a general tube a subsystem gets its template too, unless a linear law hears it.

    It leaves the views for their borders. None if they cannot spare it, and the status is known.
    """
    context, design, (members, tubes) = present.context, present.iterate, change
    instance, laws = context.instance, design.laws
    if laws and tubes.linear:
        coupled = replace(design, approximation=tubes)
        return context, with_first_laws(context, coupled, gains=laws.gains)
    if laws and laws.is_viewed:
        instance, gains = replace(instance.boxed or instance, apart=members), laws.gains
        if not (instance.views.admitted and context.options.has_joint_programs):
            unviewed = approximations.linear(instance.plant, context.options)
            design, gains = replace(design, approximation=unviewed), ()
        context, design = reshaped(context, design, ())
        context = replace(context, instance=instance)
        design = with_first_laws(context, design, gains=gains)
        if not aim.is_decisive and is_hopeless(context, design):
            return None
    if len(members) == instance.count and not approximations.needs_laws(instance.plant):
        return context, replace(design, approximation=tubes, laws=None)
    users = (k for k in members if members.issuperset(instance.graph.listeners[k]))
    return reshaped(context, design.with_general(members, tubes), users)


def _feedback_matters(present: Standing) -> bool:
    """Not if it fails, or gains little, even with widths that no feedback can go under."""
    context, known, tubes = present.context, present.solution, present.iterate.approximation
    if present.rank is Rank.FEASIBLE:
        return known is not None and not known.no_feedback_gains_much()
    if known is None or tubes.view or not context.options.has_joint_programs:
        return True
    if present.rank is Rank.SHORT and any(map(context.instance.branches, known.short())):
        return True  # the relaxation is only for this logic
    context.journal.begin("relaxation")
    if known.bound_on_any_feedback > known.tolerance:
        return False
    relaxed = replace(
        known.objective, approximation=replace(known.objective.approximation, spread="least")
    )
    return not solve(context, known.region, known.start, relaxed, known.logic).failing()


def _free_gains(aim: Aim, present: Standing, laws: LinearLaws) -> Iterator[_Change]:
    """General tubes for those that hold the plan back, and for all if that is affordable."""
    instance, kinds = present.context.instance, approximations.general(present.context)
    able = frozenset(k for k, own in enumerate(instance.plant.models) if not own.needs_linear_law)
    held = _holding_back(present, laws, able)
    if not able or held is None or not approximations.general_tubes_fit(instance.plant):
        return
    if aim.is_decisive:
        for some in held, able & held.union(*(instance.graph.sources[k] for k in held)):
            if 0 < len(some) <= len(able) / 2:  # or else all of them take little longer
                yield _Change(some, kinds[0])
    near = able.intersection(instance.graph.around(held, 1))
    for tubes in kinds:
        wanted = [tubes]
        if not (aim.is_decisive or instance.plant.timeline.is_endless):
            wanted.insert(0, replace(tubes, reduction=replace(tubes.reduction, memory=0)))
        for some in filter(None, (able, near, held)):
            changes = (_Change(some, own) for own in wanted)
            if richest := next((own for own in changes if _affords(aim, present, own)), None):
                yield richest
                if not laws.is_viewed:  # or else more of them can do worse, by leaving the views
                    break


def _holding_back(
    present: Standing, laws: LinearLaws, able: frozenset[int]
) -> frozenset[int] | None:
    """Those among the `able` that fall short or have dear widths. None if the others are to blame.

    The prices on the widths do not show what a general tube would do for its listeners.
    """
    known = present.solution
    if known is None or present.rank is not Rank.FEASIBLE:
        return able.intersection(known.failing() if known else ())
    theirs = [widths * (k in able) for k, widths in enumerate(laws.widths)]
    is_paid = known.paid_for(theirs) > tuning.WORTH_RICHER_TUBES * abs(known.value)
    return frozenset(known.dear(theirs)) if is_paid else None


def _affords(aim: Aim, present: Standing, change: _Change) -> bool:
    context = present.context
    seconds = effort.seconds_under(context, present.iterate.with_general(*change))
    if not aim.is_decisive:
        return seconds * effort.slowdown_by_squares(context.instance) <= tuning.AFFORDABLE_SECONDS
    limit = context.options.time_limit or 0
    if seconds <= max(tuning.GENERAL_SECONDS, tuning.GENERAL_SHARE * limit):
        return True
    if not approximations.needs_laws(context.instance.plant):
        context.journal.stats["advice"] = (
            "--feedback general, which may do better but takes far longer"
        )
    return False
