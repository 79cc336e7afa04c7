"""Where a guard's contract holds the robustness back: take from it what the guard will not use."""

from collections.abc import Iterator, Mapping

import numpy as np

from agents.laws.bands import guard_room
from common import tuning
from common.tubes.local import Freedom
from coordinator.contracts.widths import under_gains
from coordinator.network.iterate import Iterate
from coordinator.search.loop import Aim, Move
from coordinator.search.standing import Standing


def _within(before: Freedom, room: Freedom) -> Freedom:
    """What both contracts allow. The certified tube is in each."""
    lower = np.maximum(before.center - before.size, room.center - room.size)
    upper = np.minimum(before.center + before.size, room.center + room.size)
    return room._replace(center=(upper + lower) / 2, size=np.maximum(upper - lower, 0) / 2)


def with_offers(standing: Standing, shares: Mapping[int, float], spare: float = 0.0) -> Iterate:
    """A certified design, in which some guards' contracts take these shares of their bands."""
    context, start, laws = standing.context, standing.iterate, standing.iterate.laws
    assert laws is not None and standing.certificate is not None
    envelopes = list(laws.envelopes)
    for k, share in shares.items():
        problem = context.instance.problems[k]
        centers = standing.certificate.parts[k].tube(problem.plant).center
        plan = (centers[:-1] - problem.origin) / problem.scale
        if before := envelopes[k].freedom:
            widths = laws.widths[k] - before.reserve
            room = _within(before, guard_room(problem, plan, widths, share, spare))
        else:
            room = guard_room(problem, plan, laws.widths[k], share, spare)
        magnitudes = np.abs(room.center + problem.contract.offset) + 1e-5
        envelopes[k] = envelopes[k]._replace(magnitudes=magnitudes, freedom=room)
    found = under_gains(context, start.approximation, laws.gains, envelopes)
    return start.with_other_laws(found, context.instance)


class NarrowerOffers(Move):
    """A guard keeps the robustness that is reached, so it cannot use its bands' edges anyway."""

    def __call__(self, aim: Aim, present: Standing) -> Iterator[Standing]:
        context, laws, known = present.context, present.iterate.laws, present.solution
        if laws is None or known is None or known.objective.purpose != "robustness":
            return
        shares = {k: own.freedom.share for k, own in enumerate(laws.envelopes) if own.freedom}
        is_gaining = any(len(context.instance.graph.listeners[k]) for k in shares)
        while is_gaining and (best := aim.keep(present)) and best.certificate:
            spare = best.certificate.guarantee.robustness - context.instance.network.min_robustness
            found = aim.negotiate(context, with_offers(best, shares, spare), best)
            is_gaining = found.beats(best, by=tuning.WORTH_ANOTHER_TURN)
            if found.beats(best, by=tuning.TIE):
                yield (present := found)
