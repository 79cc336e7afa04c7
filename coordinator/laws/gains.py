"""Having the agents design their linear laws: for the bands at first, and then for the duals.

Laws with no view are designed on a network in which the leader of each cohort stands in for all of
it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from agents.laws import design
from agents.laws.bands import bands
from agents.laws.widths import LinearLaws, picked
from common import tuning
from common.arrays import Array, Indices, grouped
from common.tubes.law import Law
from common.tubes.local import WHOLE_VIEW, Envelope, TubeApproximation
from coordinator.context import Context
from coordinator.contracts import approximations, effort
from coordinator.contracts.objectives import JointSolution
from coordinator.contracts.widths import by_shards, group_of, under_gains
from coordinator.laws import cohorts
from coordinator.laws.view_gains import gains_on_views, priced_on_patches
from coordinator.network.iterate import Iterate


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
    instance = context.instance
    if tubes.view:
        alone: Sequence[Law] = ()
        if not instance.views.admits_all:
            alone = _first_laws(context, replace(tubes, view=0), limits_only).gains
        return under_gains(context, tubes, gains_on_views(context, tubes, limits_only, alone))
    may_give_up = not limits_only and context.options.may_widen
    apart, found = list[int](), list[tuple[tuple[bool, float], LinearLaws]]()
    for _ in range(tuning.SPLITS):
        leader = cohorts.leaders(context, first=apart)
        group = group_of(context, tubes, leader)
        laws = context.agents.call(design.first_laws, group, limits_only, may_give_up)
        if len(group) == len(leader):
            return laws
        pairs = zip(group.problems, laws.widths, strict=True)
        meant = max((widths / bands(problem)[0]).max() for problem, widths in pairs)
        laws, fullness = _shared(context, tubes, leader, laws, ())
        found.append(((bool(laws.unbounded), fullness.max()), laws))
        fullness[list(laws.unbounded)] += np.inf
        crowded = [k for k in np.argsort(-fullness).tolist() if leader[k] != k][: tuning.SPLIT_OFF]
        if may_give_up and design.is_overwhelmed(context.instance.problems, laws):
            break
        if limits_only or fullness[crowded[0]] <= max(tuning.CROWDED, tuning.FULLER * meant):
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
    laws = under_gains(context, tubes, gains) if gains else _first_laws(context, tubes, limits_only)
    before = iterate.laws.envelopes if iterate.laws else ()
    if any(own.freedom or own.prices is not None for own in before):  # both are dear to find again
        kept = [own._replace(sizes=None) for own in before]
        laws = under_gains(context, tubes, laws.gains, kept)
    iterate = iterate.with_laws(laws, instance)
    if context.options.feedback == "general":  # the laws only carry the envelopes
        return iterate.with_general(range(instance.count), approximations.general(context)[-1])
    return iterate


class PricedDesign:
    """Designs in turn, each for a running mean of the prices on the widths."""

    def __init__(self, context: Context) -> None:
        self._context, self._prices, self._count = context, list[Array](), 0

    def for_prices(
        self, best: JointSolution, latest: JointSolution, caution: int
    ) -> LinearLaws | None:
        """Laws whose widths cost less than the best's, once the latest's duals are in the mean."""
        context, laws = self._context, best.start.laws
        assert laws is not None
        if not (paid := latest.paid_for(laws.widths)) > 1e-9:
            return None
        context.journal.begin("better gains")
        context.journal.report("gains")
        self._count += 1
        step = 1 / min(self._count, tuning.MEAN_OF)
        duals = [own.width_prices * (k not in laws.general) for k, own in latest.blocks.items()]
        pairs = zip(self._prices or duals, duals, strict=True)
        self._prices = [(1 - step) * old + step * new / paid for old, new in pairs]
        with context.journal.timing("gains"):
            moved = self._designed(best, laws, caution)
        return None if moved is None or moved.unbounded else moved

    def _designed(self, best: JointSolution, laws: LinearLaws, caution: int) -> LinearLaws | None:
        context, tubes, spare = self._context, best.start.approximation, None
        if best.breaching():  # the limits come first
            spare = -np.inf
        elif best.objective.unit:
            spare = best.objective.unit * min(best.levels.values(), default=0)
        is_whole = tubes.view == WHOLE_VIEW and effort.whole_view_is_cheap(context.instance)
        shares = [
            (own * widths).sum() for own, widths in zip(self._prices, laws.widths, strict=True)
        ]
        dear = {k for k, share in enumerate(shares) if share >= tuning.DEAR}
        leader = np.arange(len(shares))
        leader = leader if is_whole else cohorts.leaders(context, laws.gains, alone=dear)
        leaders, place = np.unique(leader, return_inverse=True)
        prices = [
            np.sum([self._prices[k] for k in own], axis=0) for own in grouped(place, len(leaders))
        ]
        if tubes.view and not is_whole:
            by_leader = dict(zip(leaders.tolist(), prices, strict=True))
            gains = priced_on_patches(context, best.iterate, leader, by_leader, spare, caution)
            return under_gains(context, tubes, gains, laws.envelopes) if gains else None
        before, group = picked([laws], leaders.tolist()), group_of(context, tubes, leader)
        group = replace(group, logic=[best.iterate.logic[k] for k in leaders.tolist()])
        if best.objective.purpose == "margin":  # a guard has a better use for its inputs
            guarded = {k for k, own in enumerate(group.problems) if own.model.guarded}
            group = replace(group, kept=guarded)
        moved = context.agents.call(design.laws_for_prices, group, before, prices, spare, caution)
        if moved.gains == before.gains:
            return None
        if len(leaders) == len(leader):
            return moved
        changes = zip(prices, before.widths, moved.widths, strict=True)
        saved = sum(float((price * (old - new)).sum()) for price, old, new in changes)
        if saved * best.paid_for(laws.widths) < tuning.CLOSE_ENOUGH * abs(best.value):
            return None  # a large plan is solved again only for a gain that counts
        return _shared(context, tubes, leader, moved, laws.envelopes)[0]
