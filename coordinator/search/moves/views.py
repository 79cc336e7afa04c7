"""Where the contracts on a subsystem's border hold the plan back: widen its view."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from agents.laws.bands import fullness_of
from agents.laws.widths import LinearLaws
from common import tuning
from common.errors import SolverError
from common.tubes.local import TubeApproximation
from coordinator.context import Context
from coordinator.contracts import approximations
from coordinator.contracts.solving import solve_again
from coordinator.laws.gains import with_first_laws
from coordinator.network.iterate import Iterate
from coordinator.search.general_tubes import reshaped
from coordinator.search.loop import Aim, Move
from coordinator.search.standing import Rank, Standing
from coordinator.search.start import on_wider_views


class WiderViews(Move):
    """Each is tried once, with laws that are designed on it. If all fail, so is having none."""

    starts_afresh = True

    def __init__(self) -> None:
        self._seen: set[int] = set()

    def __call__(self, aim: Aim, present: Standing) -> Iterator[Standing]:
        self._seen.add(present.iterate.approximation.view)
        if present.context.options.may_widen and (found := self._next(aim, present)):
            context, design = found
            self._seen.add(design.approximation.view)
            yield aim.negotiate(context, design)

    def _next(self, aim: Aim, present: Standing) -> tuple[Context, Iterate] | None:
        context, design, widest = present.context, present.iterate, max(self._seen)
        is_left = any(depth > widest for depth in context.instance.views.depths())
        if is_left and _border_matters(present):
            context, design = reshaped(context, design, ())
            start = replace(design, approximation=replace(design.approximation, view=widest))
            return next(((context, wider) for wider in on_wider_views(context, start)), None)
        if aim.is_decisive and 0 not in self._seen and not context.instance.network.is_determined:
            tubes = approximations.linear(context.instance.network, context.options)
            return context, with_first_laws(context, replace(design, approximation=tubes))
        return None


def _border_matters(present: Standing) -> bool:
    """By the prices on the widths; and a view cannot help what fails with no disturbance too."""
    context, known, laws = present.context, present.solution, present.iterate.laws
    if known is None or not context.instance.graph.has_neighbours:
        return known is None
    if not context.options.has_joint_programs:
        return True
    # Where only a region falls short, views for all pay only if the contracts are to blame.
    alone = replace(known.objective.approximation, spread="own")
    tubes = TubeApproximation(spread="none") if known.region.is_whole else alone
    bare = replace(known.objective, approximation=tubes)
    if laws and not laws.general and present.rank is Rank.FEASIBLE:
        paid = known.paid_for(laws.widths) - known.paid_for(laws.own_widths)
        is_paid = paid > tuning.CLOSE_ENOUGH * abs(known.value)
        # A robustness has prices only where it is least, but a full tube elsewhere holds it too.
        return is_paid or (bool(known.objective.tied) and _border_fills_a_band(context, laws))
    with contextlib.suppress(SolverError):
        undisturbed = solve_again(context, known, bare)
        if present.rank is not Rank.FEASIBLE:
            return not undisturbed.failing()
        share = tuning.CLOSE_ENOUGH if known.region.is_whole else tuning.WORTH_VIEWS
        return known.value - undisturbed.value > share * abs(known.value)
    return True


def _border_fills_a_band(context: Context, laws: LinearLaws) -> bool:
    problems = context.instance.problems
    whole, own = fullness_of(problems, laws.widths), fullness_of(problems, laws.own_widths)
    return bool(((whole > tuning.ROOMY) & (whole > tuning.WIDENED * own)).any())
