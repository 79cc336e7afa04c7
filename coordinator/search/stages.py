"""What the search is used for: a certificate first, and then the problem's objective."""

from common.tubes.local import TubeApproximation
from coordinator.context import Context
from coordinator.diagnosis import closing, modes
from coordinator.network.iterate import Iterate
from coordinator.runtime.checkpoint import Snapshot
from coordinator.search import given
from coordinator.search.conclusion import Conclusion
from coordinator.search.freedom import with_freedom
from coordinator.search.general_tubes import with_general_tubes
from coordinator.search.loop import search
from coordinator.search.moves import every_move
from coordinator.search.objective import optimized
from coordinator.search.satisfying import Satisfying
from coordinator.search.standing import Rank, Standing
from coordinator.search.start import with_laws, with_logic
from coordinator.search.violation import give_up


def first_certificate(context: Context, start: Snapshot) -> Conclusion:
    """From wherever a checkpoint left it: a satisfying certificate, the least violation, or
    a proof."""
    design, aim, moves = start.iterate, Satisfying(), every_move()
    has_views = context.options.may_widen or bool(design.approximation.view)
    is_endless = context.instance.plant.timeline.is_endless
    if is_endless and (hidden := modes.hidden_modes(context.instance, alone_only=has_views)):
        return Conclusion("infeasible", Standing(context, design, Rank.UNBOUNDED), hidden)
    if start.stage != "done" and (start.stage == "logic" or design.approximation.linear):
        context, design = _as_certified(context, with_laws(context, design, start.gains), start)
        context.reach(design, start.stage)
    if start.best and start.best.guarantee.satisfied:
        found = Standing(context, design, Rank.FEASIBLE, None, start.best)
        return Conclusion("satisfied", found, is_final=start.stage == "done")
    if start.stage == "logic":
        design = with_logic(context, design)
        context.reach(design, "contracts")

    with context.journal.timing("contracts"):
        if given.leaves_no_choice(context, design):
            return _with_hidden_modes(given.checked(context, design))
        best = search(aim, aim.keep(aim.negotiate(context, design)), moves)
        if best.rank is Rank.FEASIBLE:
            return Conclusion("satisfied", best)
        if best.rank is Rank.UNBOUNDED:
            found_in = closing.why_unbounded(best.context.instance, best.iterate)
            return _with_hidden_modes(Conclusion("infeasible", best, found_in))
        return _with_hidden_modes(give_up(best, moves))


def _as_certified(context: Context, design: Iterate, start: Snapshot) -> tuple[Context, Iterate]:
    """With the general tubes that a checkpoint's certificate has among its linear laws."""
    parts = zip(start.best.parts if start.best else (), start.network.models, strict=False)
    tubes = enumerate(part.tube(model) for part, model in parts)
    general = {k: tube.reduction for k, tube in tubes if tube.gain is None}
    if not (general and design.laws):
        return context, design
    kind = TubeApproximation(next(iter(general.values())))
    return with_general_tubes(context, design, frozenset(general), kind)


def _with_hidden_modes(conclusion: Conclusion) -> Conclusion:
    """A mode that no controller can steady comes first in a diagnosis."""
    instance, rank = conclusion.standing.context.instance, conclusion.standing.rank
    if conclusion.status == "satisfied" or (
        instance.plant.timeline.is_endless and rank > Rank.UNBOUNDED
    ):
        return conclusion
    hidden = modes.hidden_modes(instance, alone_only=False)
    hidden = [e for e in hidden if e["cause"] == "unstable" and e not in conclusion.diagnosis]
    return conclusion._replace(diagnosis=[*hidden, *conclusion.diagnosis])


def best_certificate(first: Conclusion) -> Conclusion:
    """From a satisfying certificate: room for the guards, and then the objective."""
    best = first.standing
    if not first.is_final:
        with best.context.journal.timing("contracts"):
            if best.context.instance.network.has_guards and best.context.options.has_joint_programs:
                best = with_freedom(best)
            best = optimized(best, every_move())
    best.context.reach(best.iterate, "done")
    return Conclusion("satisfied", best, is_final=True)
