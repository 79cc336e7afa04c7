"""The synthesis: logic, contracts, optimum. It does not know its back end.

`coordinator.strategy.remedies` lists what step 2 tries, in order.
"""

import contextlib
import time
from dataclasses import replace

import numpy as np

from agents.requests import UncoupledTube
from common.arrays import Array, Table
from common.errors import InputError, SolverError
from common.optimization.solvers.meter import METER
from common.problem.build import with_every_coupling, with_timeline
from common.problem.model import Network
from common.results.record import Answer
from common.timeline import Timeline
from coordinator import loops, negligible
from coordinator.context import Context
from coordinator.contracts.solving import Certified
from coordinator.logic.first import choose_logic
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate
from coordinator.options import Options
from coordinator.runtime import checkpoint
from coordinator.runtime.budget import SOLVER_FAILURE, Budget, StoppedError
from coordinator.runtime.checkpoint import Snapshot
from coordinator.runtime.journal import Journal, Unsaved, Watcher
from coordinator.runtime.pool import Pool
from coordinator.strategy import approximations, checking, closing, modes, widening
from coordinator.strategy.answer import answer
from coordinator.strategy.attempt import Conclusion
from coordinator.strategy.freedom import with_freedom
from coordinator.strategy.gains import with_first_laws
from coordinator.strategy.margin import with_margin
from coordinator.strategy.optimizing import optimize
from coordinator.strategy.remedies import conclude


def solved(context: Context, start: Snapshot) -> Conclusion:
    """The method, from wherever a checkpoint left it."""
    journal, iterate, best = context.journal, start.iterate, start.best
    has_views = context.options.may_widen or bool(iterate.approximation.view)
    if context.instance.network.timeline.is_endless and (
        hidden := modes.hidden_modes(context.instance, alone_only=has_views)
    ):
        return Conclusion("infeasible", iterate, None, tuple(hidden))
    if start.stage == "logic" and (depth := widening.first_view(context)):
        iterate = replace(iterate, approximation=approximations.viewed(depth))
    if iterate.approximation.linear and start.stage != "done":
        with journal.timing("gains"):
            iterate = with_first_laws(context, iterate, gains=start.gains)
        journal.reach(iterate, start.stage)
    if start.stage == "logic":
        with journal.timing("logic"):
            iterate = choose_logic(
                context, iterate, any_will_do=checking.is_exact(context, iterate)
            )
        journal.reach(iterate, "contracts")
    with journal.timing("contracts"):
        done = start.stage == "done"
        if best is None or not best.guarantee.satisfied:
            conclusion = conclude(context, iterate)
            if conclusion.status != "satisfied" or conclusion.certificate is None:
                return conclusion
            journal.keep(iterate := conclusion.iterate, best := conclusion.certificate)
            done = conclusion.is_final
        if context.instance.network.has_guards and start.stage != "done":
            (iterate, best), done = with_freedom(context, Certified(iterate, best)), False
        if context.instance.network.objective != "satisfy" and not done:
            journal.reach(iterate, "optimize")
            iterate, best = optimize(context, Certified(iterate, best))
        elif not done:
            iterate, best = with_margin(context, Certified(iterate, best))
    journal.reach(iterate, "done")
    return Conclusion("satisfied", iterate, best)


def _solve(context: Context, start: Snapshot) -> Conclusion:
    """No answer may rest on a loose limit that was brought nearer, so such a run is repeated."""
    context, start = prepare(context, start)
    conclusion, plant = solved(context, start), context.instance.plant

    def again(instance: Instance) -> tuple[Context, Conclusion]:
        context.journal.stats.clear()
        wider, start = prepare(replace(context, instance=instance), blank(plant, context.options))
        return wider, solved(wider, start)

    if conclusion.status in ("violated", "infeasible") and context.instance.narrowed:
        context, conclusion = again(Instance.of(plant, context.agents.backend.slots, narrow=False))
    while plant.objective != "satisfy" and (sizes := _pressing(context.instance, conclusion)):
        context.journal.note("the plan reaches far toward a loose limit; solving at that scale")
        kept = context.journal.snapshot
        try:
            context, larger = again(
                Instance.of(plant, context.agents.backend.slots, least_scales=sizes)
            )
        finally:  # what is found on the way may be worse, and a stopped run must not return that
            context.journal.snapshot = kept
        if larger.status != "satisfied" or larger.certificate is None:
            break
        context.journal.keep(larger.iterate, larger.certificate)
        conclusion = larger
    is_open = bool(conclusion.iterate.laws and conclusion.iterate.laws.unbounded)
    if conclusion.status != "satisfied" and (is_open or not plant.timeline.is_endless):
        hidden = modes.hidden_modes(context.instance, alone_only=False)
        hidden = [e for e in hidden if e["cause"] == "unstable" and e not in conclusion.diagnosis]
        conclusion = replace(conclusion, diagnosis=(*hidden, *conclusion.diagnosis))
    with contextlib.suppress(SolverError):
        if closing.needs_longer(context, conclusion):
            context.journal.stats["short_transient"] = True
    return conclusion


def _pressing(instance: Instance, conclusion: Conclusion) -> list[Array] | None:
    """How far each signal's plan goes, if one comes near a limit that was brought nearer."""
    if not instance.narrowed or conclusion.status != "satisfied" or not conclusion.certificate:
        return None
    tubes = zip(conclusion.certificate.parts, instance.plant.models, instance.origins, strict=True)
    plans = [np.array([s[:, 0] for s in part.tube(m).sections]) - o for part, m, o in tubes]
    for k, nearer in instance.narrowed.items():
        limits = instance.network.models[k].limits
        if (plans[k] @ limits.matrix.T > limits.bound / 2)[nearer].any():
            return [np.abs(plan[:-1]).max(axis=0) for plan in plans]
    return None


def synthesize(
    network: Network,
    options: Options,
    pool: Pool,
    watcher: Watcher,
    saved: Table | None,
    seconds: float,
    read: Instance | None = None,
) -> Answer:
    """Solve a problem within some seconds, from a checkpoint's state if there is one.

    `read` is its instance, if the workers have read it.
    """
    deadline = time.monotonic() + seconds

    def run(form: Network, watcher: Watcher, saved: Table | None) -> Answer:
        def attempt(looped: Network, state: Table | None, may_lengthen: bool) -> Answer:
            given = looped, options, pool, watcher, state, deadline - time.monotonic()
            return _with_one_loop(*given, read, may_lengthen=may_lengthen)

        def on(loop: Timeline, may_lengthen: bool) -> Answer | None:
            watcher.note(f"trying a transient of {loop.start} steps and a loop of {loop.period}")
            try:
                return attempt(with_timeline(form, loop), None, may_lengthen)
            except InputError:  # it is past a limit on sizes
                return None

        form = checkpoint.network_for(saved, form) if saved else form
        return loops.best_loop(form, attempt(form, saved, True), on)._replace(legacy=form.legacy)

    def with_all() -> Answer:
        return run(with_every_coupling(network), Unsaved(watcher), None)

    if negligible.fill_a_band(network):
        watcher.note("the negligible couplings would fill a band; solving with all of them")
        return with_all()._replace(every_coupling=True)
    found = run(network, watcher, saved)
    if negligible.may_have_mattered(network, found):
        watcher.note("the negligible couplings may have mattered; solving again with all of them")
        return negligible.better(found, with_all())
    return found


def _with_one_loop(
    network: Network,
    options: Options,
    pool: Pool,
    watcher: Watcher,
    saved: Table | None,
    seconds: float,
    read: Instance | None,
    *,
    may_lengthen: bool,
) -> Answer:
    reading, budget = METER.read(), Budget(seconds, watcher.interrupted)
    start, options = blank(network, options), approximations.options_for(network, options)
    if saved and approximations.allowed(
        kept := checkpoint.decode(saved, network), network, options
    ):
        start = kept
    elif saved:
        watcher.note("the checkpoint has other feedback, couplings or memory; negotiating again")
    journal = Journal(watcher, start, network)
    with np.errstate(all="ignore"):
        instance = read or Instance.of(network, pool.backend.slots)
        context = Context(instance, options, pool, budget, journal, may_lengthen)
        conclusion = None
        try:
            conclusion = budget.supervise(lambda: _solve(context, start))
        except StoppedError as stop:
            journal.stats["stopped"] = stop.args[0]
        except SolverError as error:
            journal.note(str(error))
            journal.stats["stopped"] = SOLVER_FAILURE
        finally:
            journal.close()
        pool.charge_coordinator(METER.since(reading))
        return answer(context, conclusion)._replace(timeline=network.timeline)


def blank(network: Network, options: Options) -> Snapshot:
    """The start of a run: no logic, and no contracts."""
    logic = ((),) * (len(network.models) + len(network.spans))
    return Snapshot(Iterate(logic, np.zeros(0), approximations.first(network, options)))


def prepare(context: Context, start: Snapshot) -> tuple[Context, Snapshot]:
    """Deal out the subsystems, and fix the templates, and with them the number of parameters."""
    instance, pool = context.instance, context.agents
    fresh = blank(instance.plant, context.options).iterate
    with context.journal.timing("setup"):
        pool.check = context.budget.check
        pool.deal(instance.shards, instance.partition.shard_of)
        pool.await_workers()
        if wanting := [
            k for k, model in enumerate(instance.plant.featured) if model.wants_uncoupled_template
        ]:
            tubes = pool.ask(UncoupledTube(fresh.approximation), dict.fromkeys(wanting))
            instance = instance.with_templates(tubes)
            pool.deal(instance.shards, instance.partition.shard_of)
    if start.stage == "logic" or len(start.iterate.parameters) != instance.layout.size:
        zeros = replace(fresh, parameters=np.zeros(instance.layout.size))
        kept = start.gains if start.iterate.approximation == fresh.approximation else ()
        start = replace(start, iterate=zeros, stage="logic", gains=kept)
    return replace(context, instance=instance), start
