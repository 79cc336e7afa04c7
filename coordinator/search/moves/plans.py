"""Where a plan's own magnitudes widen the tubes, as under a model error: make it pay for them.

A joint program takes the widths as fixed, so it would not see that a gentler plan has narrower
ones. The prices on the widths are pulled back to the magnitudes, and added to its objective.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from agents.laws.magnitudes import magnitude_prices
from agents.laws.widths import LinearLaws
from common import tuning
from common.arrays import Array
from coordinator.context import Context
from coordinator.contracts import effort
from coordinator.contracts.widths import group_of
from coordinator.network.iterate import Iterate
from coordinator.search.loop import Aim, Move
from coordinator.search.standing import Standing


class GentlerPlans(Move):
    """Each plan pays a running mean of the prices, those of plans that lost included.

    The prices stay with the design, and steer all that is tried on it afterwards. So this move goes
    on from the best, and comes last: it can then only add to what the others have found.
    """

    starts_afresh = True

    def __call__(self, aim: Aim, present: Standing) -> Iterator[Standing]:
        context, known, laws = present.context, present.solution, present.iterate.laws
        if known is None or laws is None or laws.unbounded or not _applies(context):
            return
        newest = _prices(present)
        mean = [own.prices for own in laws.envelopes if own.prices is not None] or newest
        at_stake = _paid(newest, laws)
        # Prices that are left from another objective can hold the plan back too.
        if max(at_stake, _paid(mean, laws)) <= tuning.CLOSE_ENOUGH * abs(known.value):
            return
        context.journal.begin("gentler plans")
        best, failures = present, 0
        tries = min(tuning.GENTLER_PLANS, effort.further_programs(context, present.iterate))
        for count in range(tries):
            mean = _mixed(mean, newest, 1 / min(count + 2, tuning.MEAN_OF), at_stake, laws)
            found = aim.negotiate(context, _paying(best.iterate, mean), best)
            is_gain = found.beats(best, by=tuning.WORTH_ANOTHER_TURN)
            # An envelope's room blurs the values by about as much.
            has_settled = not is_gain and not best.beats(found, by=tuning.ENVELOPE_ROOM)
            failures = 0 if is_gain else failures + 1
            if is_gain:
                yield (best := found)
            if has_settled or failures >= tuning.GAIN_FAILURES or found.solution is None:
                return
            newest = _prices(found)
            if found is best:
                at_stake = _paid(newest, laws)


def _applies(context: Context) -> bool:
    """Subgradient rounds alone need no such prices, since a potential sees the magnitudes."""
    return context.instance.network.magnitudes_widen_tubes and context.options.has_joint_programs


def _prices(standing: Standing) -> list[Array]:
    """On each subsystem's magnitudes by step. A general tube's law stands in for it."""
    context, known, laws = standing.context, standing.solution, standing.iterate.laws
    assert known is not None and laws is not None
    duals = [own.width_prices for own in known.blocks.values()]
    boxed = replace(context, instance=context.instance.boxed or context.instance)
    group = group_of(boxed, standing.iterate.approximation)
    prices = context.agents.call(magnitude_prices, group, laws, duals)
    return [own + tuning.SPREAD_PRICE * own.max(axis=0) for own in prices]


def _paid(prices: Sequence[Array], laws: LinearLaws) -> float:
    pairs = zip(prices, laws.envelopes, strict=True)
    return sum(float((own * envelope.magnitudes).sum()) for own, envelope in pairs)


def _mixed(
    old: Sequence[Array], new: Sequence[Array], share: float, total: float, laws: LinearLaws
) -> list[Array]:
    """Prices that come to this total, of which the new ones make this share.

    Each is scaled first, since those of a plan that breaks a limit are as steep as the penalty.
    """
    on_old = total * (1 - share) / (_paid(old, laws) or 1)
    on_new = total * share / (_paid(new, laws) or 1)
    return [on_old * before + on_new * now for before, now in zip(old, new, strict=True)]


def _paying(design: Iterate, prices: Sequence[Array]) -> Iterate:
    assert design.laws is not None
    pairs = zip(design.laws.envelopes, prices, strict=True)
    envelopes = [envelope._replace(prices=own) for envelope, own in pairs]
    return replace(design, laws=replace(design.laws, envelopes=envelopes))
