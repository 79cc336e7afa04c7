"""Where the kind of tube holds the plan back: exact couplings, free gains, or a longer memory."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from common import tuning
from common.errors import SolverError
from common.tubes.local import TubeApproximation
from coordinator.context import Context
from coordinator.contracts import approximations, effort
from coordinator.contracts.objectives import JointSolution
from coordinator.contracts.solving import solve
from coordinator.laws.gains import with_first_laws
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region
from coordinator.search.loop import Aim, Move
from coordinator.search.standing import Rank, Standing


class RicherTubes(Move):
    """Each kind can do all that the one before it can, but takes longer."""

    starts_afresh = True

    def __init__(self) -> None:
        self._tried: set[object] = set()

    def __call__(self, aim: Aim, present: Standing) -> Iterator[Standing]:
        context = present.context
        for design in _richer(aim, present):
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


def _richer(aim: Aim, present: Standing) -> Iterator[Iterate]:
    context, design = present.context, present.iterate
    tubes = design.approximation
    exact = None if tubes.view else approximations.with_exact_couplings(context, tubes)
    if design.laws and exact:
        yield with_first_laws(
            context, replace(design, approximation=exact), gains=design.laws.gains
        )
    elif design.laws:
        if context.options.feedback == "auto" and _feedback_matters(present):
            yield from _with_free_gains(aim, present)
        return
    while not tubes.linear and (richer := approximations.richer(context, tubes)):
        tubes = richer
        if aim.is_decisive or _affords(aim, context, tubes):
            yield replace(design, approximation=tubes)


def _feedback_matters(present: Standing) -> bool:
    """Not if it fails, or gains little, even with widths that no feedback can go under."""
    context, known, tubes = present.context, present.solution, present.iterate.approximation
    if known is None or tubes.view or not context.options.has_joint_programs:
        return present.rank is not Rank.FEASIBLE
    if present.rank is Rank.FEASIBLE:
        return not known.no_feedback_gains_much() and _free_gains_are_paid_for(context, known)
    if present.rank is Rank.SHORT and any(map(context.instance.branches, known.short())):
        return True  # the relaxation is only for this logic
    context.journal.begin("relaxation")
    if known.bound_on_any_feedback > known.tolerance:
        return False
    relaxed = replace(
        known.objective, approximation=replace(known.objective.approximation, spread="least")
    )
    return not solve(context, known.region, known.start, relaxed, known.logic).failing()


def _able(instance: Instance) -> set[int]:
    """Those that can have general tubes."""
    models = enumerate(instance.network.models)
    return {k for k, model in models if not (model.sensor or model.guarded or model.law)}


def _free_gains_are_paid_for(context: Context, known: JointSolution) -> bool:
    """Beside linear laws, whose contracts stay as they are, a general tube helps only itself."""
    laws, able = known.start.laws, _able(context.instance)
    if laws is None or context.instance.network.is_ideal:
        return True
    theirs = [widths * (k in able) for k, widths in enumerate(laws.widths)]
    return known.paid_for(theirs) > tuning.WORTH_RICHER_TUBES * abs(known.value)


def _with_free_gains(aim: Aim, present: Standing) -> Iterator[Iterate]:
    """The paper's tubes: for those that fall short, for their sources too, and then for all."""
    context, design, known = present.context, present.iterate, present.solution
    instance, models = context.instance, context.instance.network.models
    if not (able := _able(instance)) or not approximations.general_tubes_fit(instance.plant):
        return
    if design.approximation.view:  # no view can follow them
        design = replace(
            design, approximation=approximations.linear(instance.network, context.options)
        )
        design = design if instance.network.is_ideal else with_first_laws(context, design)
    elif aim.is_decisive and known and design.laws:
        short = able.intersection(known.failing())
        with_sources = able.intersection(short.union(*(models[k].sources for k in short)))
        for some in (short, with_sources):
            if 0 < len(some) <= instance.count / 2:
                general = dict.fromkeys(some, approximations.general(context)[0].reduction)
                yield replace(design, laws=replace(design.laws, general=general))
    for tubes in approximations.general(context):
        if not _affords(aim, context, tubes, Region(instance, able)):
            continue
        if instance.network.is_ideal:
            full = replace(tubes, reduction=replace(tubes.reduction, memory=0))
            takes_full = not aim.is_decisive and _affords(aim, context, full)
            yield replace(design, approximation=full if takes_full else tubes, laws=None)
        elif design.laws:
            yield replace(
                design, laws=replace(design.laws, general=dict.fromkeys(able, tubes.reduction))
            )


def _affords(
    aim: Aim, context: Context, tubes: TubeApproximation, region: Region | None = None
) -> bool:
    seconds = effort.seconds_for(context, region or Region.whole(context.instance), tubes)
    if not aim.is_decisive:
        return seconds * effort.slowdown_by_squares(context.instance) <= tuning.AFFORDABLE_SECONDS
    if seconds <= max(
        tuning.GENERAL_SECONDS, tuning.GENERAL_SHARE * (context.options.time_limit or 0)
    ):
        return True
    if context.instance.network.is_ideal:
        context.journal.stats["advice"] = (
            "--feedback general, which may do better but takes far longer"
        )
    return False
