"""Having the agents design their linear laws: for the bands at first, and then for the duals.

In a large network the laws are designed on a small one, in which the leader of each cohort stands
in for all of it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from agents.laws import design
from agents.laws.bands import bands
from agents.laws.widths import LinearLaws, picked
from common.arrays import Array, Indices, grouped
from common.errors import SolverError
from common.tubes.law import Law
from common.tubes.local import WHOLE_VIEW, Envelope, TubeApproximation
from coordinator import tuning
from coordinator.context import Context
from coordinator.contracts.objectives import JointSolution
from coordinator.contracts.solving import solve
from coordinator.contracts.widths import by_shards, group_of, under_gains
from coordinator.network.iterate import Iterate
from coordinator.strategy import cohorts
from coordinator.strategy.reductions import general_reduction
from coordinator.strategy.view_gains import can_redesign, gains_on_views

_CROWDED = 0.8
"""A member that fills a band beyond this share, and more than any leader, gets its own design."""

_SPLITS, _SPLIT_OFF = 3, 12
"""How often cohorts are split, and how many members leave them each time."""


def _shared(
    context: Context,
    tubes: TubeApproximation,
    leader: Indices,
    laws: LinearLaws,
    kept: Sequence[Envelope],
) -> tuple[LinearLaws, Array]:
    """The network's laws from the leaders', and how full each subsystem's fullest band is."""
    gains = [laws.gains[place] for place in np.unique(leader, return_inverse=True)[1].tolist()]
    return by_shards(context, tubes, gains, kept)


def _first_laws(context: Context, tubes: TubeApproximation, limits_only: bool) -> LinearLaws:
    if tubes.view:
        return under_gains(context, tubes, gains_on_views(context, tubes, limits_only))
    may_give_up = not limits_only and context.options.may_widen
    apart, found = list[int](), list[tuple[tuple[bool, float], LinearLaws]]()
    for _ in range(_SPLITS):
        leader = cohorts.leaders(context, apart=apart)
        group = group_of(context, tubes, leader)
        laws = context.agents.call(design.first_laws, group, limits_only, may_give_up)
        if len(group) == len(leader):
            return laws
        pairs = zip(group.problems, laws.widths, strict=True)
        meant = max((widths / bands(problem)[0]).max() for problem, widths in pairs)
        laws, fullness = _shared(context, tubes, leader, laws, ())
        found.append(((bool(laws.unbounded), fullness.max()), laws))
        fullness[list(laws.unbounded)] += np.inf
        crowded = [k for k in np.argsort(-fullness).tolist() if leader[k] != k][:_SPLIT_OFF]
        if may_give_up and design.is_overwhelmed(context.instance.problems, laws):
            break
        if limits_only or fullness[crowded[0]] <= max(_CROWDED, 1.05 * meant):
            break
        apart += crowded
    return min(found, key=lambda pair: pair[0])[1]


def with_first_laws(
    context: Context, iterate: Iterate, *, limits_only: bool = False, gains: Sequence[Law] = ()
) -> Iterate:
    """Laws for the bands of the limits and the formulas, unless their `gains` are known."""
    instance, tubes = context.instance, iterate.approximation
    context.journal.begin("linear laws")
    context.journal.report("gains")
    if tubes.view:
        is_whole = tubes.view == WHOLE_VIEW
        depth = instance.views.depth_of_whole() if is_whole else tubes.view
        context.journal.stats |= {"view": depth, "whole_view": is_whole}
    laws = under_gains(context, tubes, gains) if gains else _first_laws(context, tubes, limits_only)
    if context.options.feedback == "general":  # the laws only carry the envelopes
        reduction = general_reduction(instance.network, context.options)
        laws = replace(laws, general=dict.fromkeys(range(instance.count), reduction))
    return iterate.with_laws(laws, instance.layout)


def _paid(solution: JointSolution) -> float:
    """By the duals, what its tubes' widths add to the objective."""
    assert solution.start.laws is not None
    pairs = zip(solution.blocks.values(), solution.start.laws.widths, strict=True)
    return sum(float((block.width_prices * widths).sum()) for block, widths in pairs)


def _for_prices(
    context: Context, best: JointSolution, leader: Indices, prices: list[Array], caution: int
) -> LinearLaws | None:
    """Laws whose widths cost less at these prices, if some are found."""
    laws, tubes = best.start.laws, best.start.approximation
    assert laws is not None
    spare = None
    if best.breaching():  # the limits come first
        spare = -np.inf
    elif best.objective.unit:
        spare = best.objective.unit * min(best.levels.values(), default=0)
    leaders, place = np.unique(leader, return_inverse=True)
    summed = [np.sum([prices[k] for k in some], axis=0) for some in grouped(place, len(leaders))]
    before, group = picked([laws], leaders.tolist()), group_of(context, tubes, leader)
    moved = context.agents.call(design.laws_for_prices, group, before, summed, spare, caution)
    if moved.gains == before.gains:
        return None
    if len(leaders) < len(leader):  # a large plan is solved again only for a gain that counts
        paid = _paid(best)
        changes = zip(summed, before.widths, moved.widths, strict=True)
        saved = paid * sum(float((price * (old - new)).sum()) for price, old, new in changes)
        if saved < tuning.CLOSE_ENOUGH * abs(best.value):
            return None
        kept = () if context.instance.network.is_ideal else laws.envelopes
        moved = _shared(context, tubes, leader, moved, kept)[0]
    return None if moved.unbounded else moved


def better_gains(
    context: Context,
    solution: JointSolution,
    enough: Callable[[JointSolution], bool] = lambda _: False,
    most: int = tuning.BETTER_GAINS,
) -> Iterator[JointSolution]:
    """Ever better solutions for the same objective. The prices are a running mean of its duals."""
    best, failures, leader = solution, 0, None
    prices: list[Array] = []
    for attempt in range(min(most, tuning.BETTER_GAINS)):
        laws, duals = best.start.laws, [block.width_prices for block in solution.blocks.values()]
        if laws is None or laws.general or best.early or failures >= tuning.GAIN_FAILURES:
            return
        paid = sum(float((dual * w).sum()) for dual, w in zip(duals, laws.widths, strict=True))
        if enough(best) or not paid > 1e-9 or not any(len(law.parameters) for law in laws.gains):
            return
        if laws.is_viewed and not can_redesign(context, best.start.approximation):
            return
        context.journal.begin("better gains")
        context.journal.report("gains")
        step = 1 / (1 + min(attempt, 2))
        prices = [
            (1 - step) * old + step * new / paid
            for old, new in zip(prices or duals, duals, strict=True)
        ]
        if leader is None:
            everyone = np.arange(context.instance.count)
            leader = everyone if laws.is_viewed else cohorts.leaders(context, laws.gains)
        with context.journal.timing("gains"):
            if (moved := _for_prices(context, best, leader, prices, failures)) is None:
                return
        start = replace(best.start, logic=best.iterate.logic)
        start = start.with_laws(moved, context.instance.layout)
        try:
            solution, failures = solve(context, best.region, start, best.objective), failures + 1
        except SolverError:  # the present gains still stand
            return
        if solution.value < best.value - 1e-8:
            if solution.value <= best.value - 2e-3 * abs(best.value):
                failures = 0
            yield (best := solution)
