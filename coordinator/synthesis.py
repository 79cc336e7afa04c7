"""The synthesis: logic, contracts, optimum. It does not know its back end.

`coordinator.strategy.remedies` lists what step 2 tries, in order.
"""

import math
import time
from dataclasses import replace

import numpy as np

from agents.requests import UncoupledTube
from common.arrays import Table
from common.certificate.verify import read_loop
from common.errors import SolverError
from common.optimization.solvers.meter import METER
from common.problem.build import with_loop
from common.problem.model import Network
from common.results.record import Answer
from coordinator import tuning
from coordinator.context import Context
from coordinator.contracts.solving import Certified
from coordinator.logic.first import choose_logic
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate
from coordinator.options import Options
from coordinator.runtime import checkpoint
from coordinator.runtime.budget import Budget, StoppedError
from coordinator.runtime.checkpoint import Snapshot
from coordinator.runtime.journal import Journal, Watcher
from coordinator.runtime.pool import Pool
from coordinator.strategy import approximations, closing
from coordinator.strategy.answer import answer
from coordinator.strategy.attempt import Conclusion
from coordinator.strategy.gains import with_first_laws
from coordinator.strategy.margin import with_margin
from coordinator.strategy.optimizing import optimize
from coordinator.strategy.remedies import conclude


def solved(context: Context, start: Snapshot) -> Conclusion:
    """The method, from wherever a checkpoint left it."""
    journal, iterate, best = context.journal, start.iterate, start.best
    if context.instance.network.loop and (hidden := closing.hidden_modes(context.instance)):
        return Conclusion("infeasible", iterate, None, tuple(hidden))
    if iterate.approximation.linear and start.stage != "done":
        with journal.timing("gains"):
            iterate = with_first_laws(context, iterate)
    if start.stage == "logic":
        with journal.timing("logic"):
            iterate = choose_logic(context, iterate)
        journal.reach(iterate, "contracts")
    with journal.timing("contracts"):
        done = start.stage == "done"
        if best is None or not best.guarantee.satisfied:
            conclusion = conclude(context, iterate)
            if conclusion.status != "satisfied" or conclusion.certificate is None:
                return conclusion
            journal.keep(iterate := conclusion.iterate, best := conclusion.certificate)
            done = conclusion.roomy
        if context.instance.network.objective != "satisfy" and not done:
            journal.reach(iterate, "optimize")
            iterate, best = optimize(context, Certified(iterate, best))
        elif not done:
            iterate, best = with_margin(context, Certified(iterate, best))
    journal.reach(iterate, "done")
    return Conclusion("satisfied", iterate, best)


def _solve(context: Context, start: Snapshot) -> Conclusion:
    """A refusal must not rest on limits that were brought nearer, so it is tried again without."""
    context, start = prepare(context, start)
    conclusion, plant = solved(context, start), context.instance.plant
    if conclusion.status != "satisfied" and context.instance.narrowed:
        context.journal.stats.clear()
        wider = replace(context, instance=Instance.of(plant, narrow=False))
        context, start = prepare(wider, blank(plant, context.options))
        conclusion = solved(context, start)
    if conclusion.status != "satisfied" and not plant.loop:
        hidden = closing.hidden_modes(context.instance)
        conclusion = replace(conclusion, diagnosis=(*hidden, *conclusion.diagnosis))
    if closing.needs_longer(context, conclusion):
        context.journal.stats["short_transient"] = True
    return conclusion


def synthesize(
    network: Network,
    options: Options,
    pool: Pool,
    watcher: Watcher,
    saved: Table | None,
    seconds: float,
) -> Answer:
    """Solve a problem within some seconds, from a checkpoint's state if there is one.

    For ever, a longer transient is tried while the plan is short of time to reach its loop.
    """
    deadline = time.monotonic() + seconds
    network = with_loop(network, read_loop((saved or {}).get("loop")) or network.loop)
    best = latest = _with_one_loop(network, options, pool, watcher, saved, seconds)
    while best is latest and best.stats.get("short_transient") and best.loop:
        longer = best.loop._replace(start=tuning.LONGER * best.loop.start)
        if longer.start > tuning.LONGEST_TRANSIENT:
            break
        watcher.note(f"the plan needs longer to reach its loop; trying {longer.start} steps")
        given = with_loop(network, longer), options, pool, watcher, None
        latest = _with_one_loop(*given, deadline - time.monotonic())
        if _merit(latest) > _merit(best) or latest.status == best.status == "infeasible":
            best = latest
    return best


def _merit(found: Answer) -> tuple[bool, float]:
    return found.status == "satisfied", -math.inf if found.robustness is None else found.robustness


def _with_one_loop(
    network: Network,
    options: Options,
    pool: Pool,
    watcher: Watcher,
    saved: Table | None,
    seconds: float,
) -> Answer:
    reading, budget = METER.read(), Budget(seconds, watcher.interrupted)
    start = blank(network, options)
    if saved and approximations.allowed(
        kept := checkpoint.decode(saved, network), network, options
    ):
        start = kept
    elif saved:
        watcher.note("the checkpoint has other feedback, couplings or memory; negotiating again")
    journal = Journal(watcher, start, network)
    with np.errstate(all="ignore"):
        context, conclusion = Context(Instance.of(network), options, pool, budget, journal), None
        try:
            conclusion = budget.supervise(lambda: _solve(context, start))
        except StoppedError as stop:
            journal.stats["stopped"] = stop.args[0]
        except SolverError as error:
            if journal.snapshot.best is None:
                raise
            journal.note(str(error))
            journal.stats["stopped"] = "solver's failure"
        finally:
            journal.close()
        pool.charge_coordinator(METER.since(reading))
        return answer(context, conclusion)._replace(loop=network.loop)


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
        pool.deal(instance.layout.problems, instance.graph.order)
        pool.await_workers()
        if wanting := [
            k for k, model in enumerate(instance.plant.models) if model.wants_uncoupled_template
        ]:
            tubes = pool.ask(UncoupledTube(fresh.approximation), dict.fromkeys(wanting))
            instance = instance.with_templates(tubes)
            pool.deal(instance.layout.problems, instance.graph.order)
    if start.stage == "logic" or len(start.iterate.parameters) != instance.layout.size:
        zeros = replace(fresh, parameters=np.zeros(instance.layout.size))
        start = replace(start, iterate=zeros, stage="logic")
    return replace(context, instance=instance), start
