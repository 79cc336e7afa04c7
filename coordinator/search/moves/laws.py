"""Where a subsystem's own channels hold the plan back: design its law again, for those prices."""

from collections.abc import Iterator
from dataclasses import replace

from agents.laws.widths import LinearLaws
from common import tuning
from common.errors import SolverError
from common.tubes.law_units import without_design
from coordinator.context import Context
from coordinator.contracts import effort
from coordinator.contracts.widths import under_gains
from coordinator.laws.gains import PricedDesign, with_first_laws
from coordinator.search.general_tubes import reshaped
from coordinator.search.loop import Aim, Move
from coordinator.search.standing import Rank, Standing


class BetterLaws(Move):
    """Each design is for a running mean of the duals, those of designs that lost included."""

    def __init__(self, most: int) -> None:
        self._most = most

    def __call__(self, aim: Aim, present: Standing) -> Iterator[Standing]:
        laws, most = present.iterate.laws, self._most
        if laws is None or not _may_gain(present, laws):
            return
        if laws.general:  # their programs take far longer
            most = min(most, effort.further_programs(present.context, present.iterate))
        best, (boxed, design) = present, reshaped(present.context, present.iterate, ())
        for plain in _plain_laws(replace(present, context=boxed, iterate=design), laws):
            if (found := _under(aim, best, plain)).beats(best):
                best = found
        if best.solution:
            best = self._for_prices(aim, best, boxed, most)
        if best.beats(present, by=tuning.WORTH_ANOTHER_TURN):  # or it would only void the bounds
            yield best

    def _for_prices(self, aim: Aim, best: Standing, context: Context, most: int) -> Standing:
        design, latest, failures = PricedDesign(context), best.solution, 0
        for _ in range(most):
            known = best.solution
            if known is None or latest is None or known.early or aim.is_met(best):
                break
            if failures >= tuning.GAIN_FAILURES or known.no_feedback_gains_much():
                break
            if (laws := design.for_prices(known, latest, failures)) is None:
                break
            found = _under(aim, best, laws)
            failures = 0 if found.beats(best, by=tuning.WORTH_ANOTHER_TURN) else failures + 1
            if found.beats(best) and not found.beats(best, by=tuning.SETTLED_LAWS):
                return found  # the designs have settled
            if found.rank > best.rank:  # the old prices are those of another program
                design = PricedDesign(context)
            best = found if found.beats(best) else best
            latest = found.solution if found.rank == best.rank else best.solution
        return best


def _may_gain(present: Standing, laws: LinearLaws) -> bool:
    """Whether a law is in use that can be designed; beside general tubes, one that has a price."""
    if not any(len(law.parameters) for k, law in enumerate(laws.gains) if k not in laws.general):
        return False
    if not (laws.general and (known := present.solution)):
        return True
    theirs = [widths * (k not in laws.general) for k, widths in enumerate(laws.widths)]
    return known.paid_for(theirs) > tuning.CLOSE_ENOUGH * abs(known.value)


def _plain_laws(present: Standing, laws: LinearLaws) -> Iterator[LinearLaws]:
    """Laws that no descent from the present ones need find: for the limits alone, and none."""
    context, known = present.context, present.solution
    if present.rank <= Rank.BREACHING:
        found = with_first_laws(context, present.iterate, limits_only=True).laws
        yield found or laws
    none = list(map(without_design, context.instance.problems))
    found = under_gains(context, present.iterate.approximation, none, laws.envelopes)
    if known is None or known.paid_for(found.widths) < known.paid_for(laws.widths):
        yield found
    elif any(not context.instance.network.models[k].is_ideal for k in known.dear(laws.widths)):
        yield found  # the prices can mislead, and general tubes cannot make up for that here


def _under(aim: Aim, best: Standing, laws: LinearLaws) -> Standing:
    design = best.iterate.with_other_laws(laws, best.context.instance)
    try:
        return aim.negotiate(best.context, design, best)
    except SolverError:  # a more cautious design may still gain
        return replace(best, rank=Rank.UNBOUNDED)
