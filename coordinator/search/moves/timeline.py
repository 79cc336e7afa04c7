"""Where closing the loop holds an endless plan back: a longer transient, or a loop of other
length."""

from collections.abc import Iterator
from dataclasses import replace

from common import tuning
from common.errors import InputError
from common.problem.forever import period_of
from common.problem.model import Formula
from common.stl.lasso import recurrence, repeated_choices
from common.stl.syntax import Temporal, nodes
from common.timeline import Timeline
from coordinator.contracts.solving import solve_again
from coordinator.diagnosis.causes import is_refuted
from coordinator.search.loop import Aim, Move
from coordinator.search.standing import Rank, Standing
from coordinator.search.start import on_timeline


class _OtherTimeline(Move):
    starts_afresh = True

    def __init__(self) -> None:
        self._tried: set[Timeline] = set()

    def _first_of(
        self, aim: Aim, present: Standing, timelines: list[Timeline]
    ) -> Iterator[Standing]:
        self._tried.add(present.context.instance.plant.timeline)
        for timeline in timelines:
            if timeline in self._tried or timeline.start > tuning.LONGEST_TRANSIENT:
                continue
            self._tried.add(timeline)
            try:
                moved = on_timeline(present.context, present.iterate, timeline)
            except InputError:  # it is past a limit on sizes
                continue
            yield aim.negotiate(*moved)
            return


class LongerTransient(_OtherTimeline):
    """The price of closing the loop is what a plan that need not close it gains."""

    def __call__(self, aim: Aim, present: Standing) -> Iterator[Standing]:
        context, known = present.context, present.solution
        timeline = context.instance.plant.timeline
        if not timeline.is_endless or known is None or known.objective.kind == "cost":
            return  # a cost is paid over the transient and one lap, so it would be another cost
        if present.iterate.laws and present.iterate.laws.general:
            return  # linear laws have shown the same price, many times sooner
        longer = timeline._replace(start=tuning.LONGER * timeline.start)
        if longer in self._tried or not context.options.has_joint_programs:
            return
        free = solve_again(context, known, replace(known.objective, closes=False, purpose="loop"))
        share = tuning.WORTH_LONGER_WHEN_SHORT if aim.is_decisive else tuning.WORTH_LONGER
        is_short = known.value - free.value > share * abs(free.value) + tuning.NEAR
        may_lengthen = context.may_lengthen and longer.start <= tuning.LONGEST_TRANSIENT
        context.journal.stats["short_transient"] = (is_short and not may_lengthen) or None
        if is_short and may_lengthen:
            yield from self._first_of(aim, present, [longer])


class OtherLoop(_OtherTimeline):
    """For a formula that chooses again and again, or has no deadline, and is not shown to fail."""

    def __call__(self, aim: Aim, present: Standing) -> Iterator[Standing]:
        context, known = present.context, present.solution
        instance, now = context.instance, context.instance.plant.timeline
        if not (now.is_endless and context.may_lengthen and known and present.rank is Rank.SHORT):
            return
        choosing = [own for own in set(instance.formulas) if own and own.tree.choices]
        lengths = _lengths(choosing, period_of(instance.plant.document))
        timelines = [Timeline(max(now.start, length), length) for length in lengths]
        if any(map(_has_no_deadline, choosing)):
            if any(recurrence(formula.written) for formula in choosing):
                length = tuning.LONGER * now.period
                timelines.append(Timeline(max(now.start, length), length))
            timelines.append(now._replace(start=tuning.LONGER * now.start))
        tried = {timeline.period for timeline in self._tried | {now}}
        timelines = [
            own for own in timelines if own.period not in tried or own.period == now.period
        ]
        if set(timelines) - self._tried - {now} and not is_refuted(context, known):
            yield from self._first_of(aim, present, timelines)


def _has_no_deadline(formula: Formula) -> bool:
    timed = (node for node in nodes(formula.written) if isinstance(node, Temporal))
    return any(not node.every and node.last is None for node in timed)


def _lengths(formulas: list[Formula], period: int) -> list[int]:
    """Loops that may suit choices which are made again and again.

    Without such choices, the mean over a longer loop's laps is as good, so the length is moot.
    """
    reaches = [reach for formula in formulas for reach in repeated_choices(formula.written)]
    if not reaches:
        return []
    lengths = [min(reaches), max(reaches), 2 * max(reaches)]
    lengths += [2 * period, tuning.MANY_DIVISORS * period]
    longest = max(4 * max(reaches), 2 * period, tuning.MANY_DIVISORS)
    fitted = (max(length // period, 1) * period for length in lengths if length <= longest)
    return list(dict.fromkeys(fitted))
