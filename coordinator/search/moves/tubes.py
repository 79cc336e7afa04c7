"""Where the kind of tube holds the plan back: exact couplings, free gains, or a longer memory."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agents.laws.bands import fullness_of
from agents.laws.widths import LinearLaws
from common import tuning
from common.errors import SolverError
from common.problem.model import Model
from common.tubes.local import TubeApproximation
from coordinator.context import Context
from coordinator.contracts import approximations, effort
from coordinator.contracts.solving import solve
from coordinator.contracts.widths import under_gains
from coordinator.laws.gains import with_first_laws
from coordinator.network.iterate import Iterate
from coordinator.search.general_tubes import with_general_tubes
from coordinator.search.loop import Aim, Move
from coordinator.search.standing import Rank, Standing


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
            context, design = _changed(present, change)
            is_last_hope = aim.is_decisive and not design.approximation.view
            if not is_last_hope and _misses_its_views(present, design):
                continue
            with contextlib.suppress(SolverError):  # on a loop, no such tube may close
                found = aim.negotiate(context, design, present)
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


def _changed(present: Standing, change: _Change) -> tuple[Context, Iterate]:
    context, design = present.context, present.iterate
    if design.laws and change.tubes.linear:
        coupled = replace(design, approximation=change.tubes)
        return context, with_first_laws(context, coupled, gains=design.laws.gains)
    return with_general_tubes(context, design, *change)


def _misses_its_views(present: Standing, design: Iterate) -> bool:
    """Whether contracts, in place of the views that were given up, cost much or overfill a band."""
    context, before, after = present.context, present.iterate.laws, design.laws
    if before is None or not before.is_viewed:
        return False
    after = after or under_gains(context, replace(design.approximation, linear=True), before.gains)
    if present.rank is Rank.FEASIBLE and (known := present.solution):
        lost = known.paid_for(after.widths) - known.paid_for(before.widths)
        if lost > tuning.WORTH_VIEWS * abs(known.value):
            return True
    was, now = (fullness_of(context.instance.problems, own.widths) for own in (before, after))
    return bool(after.unbounded or (now > np.maximum(tuning.WIDENED * was, 1)).any())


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
    able = frozenset(k for k, own in enumerate(instance.plant.models) if _may_have_one(own))
    if not able or (worst_first := _holding_back(present, laws, able)) is None:
        return
    held = frozenset([*worst_first, *laws.general])
    for some in held, able & held.union(*(instance.graph.sources[k] for k in held)):
        if aim.is_decisive and 0 < len(some) <= tuning.REGION_SHARE * len(able):
            yield _Change(some, kinds[0])
    choices = [able, able.intersection(instance.graph.around(held, 1)), held]
    if laws.is_viewed:  # some of them may need their views more
        choices += [frozenset([k, *laws.general]) for k in worst_first[: tuning.TESTED_ALONE]]
    for tubes in kinds:
        affordable = filter(None, (_richest(aim, present, some, tubes) for some in choices if some))
        yield from affordable if laws.is_viewed else itertools.islice(affordable, 1)


def _may_have_one(model: Model) -> bool:
    return not model.needs_linear_law and approximations.general_tube_fits(model)


def _holding_back(present: Standing, laws: LinearLaws, able: frozenset[int]) -> list[int] | None:
    """Those among the `able` that fall short or have dear widths. None if the others are to blame.

    The prices on the widths do not show what a general tube would do for its listeners.
    """
    known = present.solution
    if known is None or present.rank is not Rank.FEASIBLE:
        return [k for k in dict.fromkeys(known.failing() if known else ()) if k in able]
    theirs = [widths * (k in able) for k, widths in enumerate(laws.widths)]
    is_paid = known.paid_for(theirs) > tuning.WORTH_RICHER_TUBES * abs(known.value)
    return known.dear(theirs) if is_paid else None


def _richest(
    aim: Aim, present: Standing, members: frozenset[int], tubes: TubeApproximation
) -> _Change | None:
    """These tubes if they are affordable; and for an optimum of all, full memory if that is too."""
    wanted, instance = [_Change(members, tubes)], present.context.instance
    is_optimum = not aim.is_decisive and len(members) == instance.count
    if is_optimum and not instance.plant.timeline.is_endless:
        full = replace(tubes, reduction=replace(tubes.reduction, memory=0))
        wanted.insert(0, _Change(members, full))
    return next((change for change in wanted if _affords(aim, present, change)), None)


def _affords(aim: Aim, present: Standing, change: _Change) -> bool:
    context = present.context
    seconds = effort.seconds_under(context, present.iterate.with_general(*change))
    if not aim.is_decisive:
        seconds *= tuning.DEARER_WHEN_MIXED if len(change.members) < context.instance.count else 1
        return seconds * effort.slowdown_by_squares(context.instance) <= tuning.AFFORDABLE_SECONDS
    limit = context.options.time_limit or 0
    if seconds <= max(tuning.GENERAL_SECONDS, tuning.GENERAL_SHARE * limit):
        return True
    if not approximations.needs_laws(context.instance.plant):
        context.journal.stats["advice"] = (
            "--feedback general, which may do better but takes far longer"
        )
    return False
