"""The one loop: logic, contracts, certificate. It does not know its back end.

The escalations are imported when first needed: most runs never use them.
"""

import math
from concurrent.futures import wait

import numpy as np

from common.arrays import Table
from common.errors import SolverError
from common.problem.model import Network
from common.record import Answer
from common.solvers.meter import METER
from coordinator import diagnosis, styles
from coordinator.backends.base import in_background
from coordinator.context import Run
from coordinator.descent import descend
from coordinator.logic import choose_logic
from coordinator.options import Options
from coordinator.pool import Pool
from coordinator.state import Detached, StoppedError, Watcher

_GRACE = 0.2
"""Seconds that the work gets to stop by itself, before it is left behind."""


def synthesize(
    network: Network,
    options: Options,
    pool: Pool,
    watcher: Watcher,
    saved: Table | None,
    seconds: float,
) -> Answer:
    """Solve a problem within some seconds, from a checkpoint's state if there is one."""
    reading = METER.read()
    run = Run(network, options, pool, watcher, saved, seconds)
    status, findings = None, list[Table]()
    work = in_background(lambda: _solve(run))
    try:
        while not wait([work], 0.05).done:  # the work may be deep in a solver, and not see a stop
            try:
                run.check()
            except StoppedError:
                if not wait([work], _GRACE).done:
                    raise
        status, findings = work.result()
    except StoppedError as stop:
        run.stats["stopped"] = stop.args[0]
    except SolverError as error:
        if run.state.best is None:
            raise
        watcher.note(str(error))
        run.stats["stopped"] = "solver's failure"
    finally:
        run.deadline = -math.inf
        run.save(now=True)
        run.watcher = Detached()
    pool.usage.update(METER.since(reading))
    return _answer(run, status, findings)


@np.errstate(all="ignore")
def _solve(run: Run) -> tuple[str | None, list[Table]]:
    with run.timing("setup"):
        run.prepare()
    if run.state.stage == "logic":
        with run.timing("logic"):
            choose_logic(run)
        _reach(run, "contracts")
    with run.timing("contracts"):
        return _agree(run)


def _reach(run: Run, stage: str) -> None:
    run.state.stage = stage
    run.save(now=True)


def _agree(run: Run) -> tuple[str | None, list[Table]]:
    """Step 2. Returns a status and its diagnosis, unless the certificate speaks for itself."""
    state = run.state
    if state.best is None or not state.best.guarantee.satisfied:
        found = None
        if run.options.method == "distributed" and descend(run):
            found = run.certify(state.parameters, {})
        if found is not None and found.guarantee.satisfied:
            state.best = found
        elif (failure := _escalate(run)) is not None:
            return failure
        state.stage = "optimize"
    if run.network.objective != "satisfy" and state.stage != "done":
        from coordinator.optimizing import optimize

        _reach(run, "optimize")
        first, run.stats["improved"] = state.best, False
        try:
            optimize(run)
        finally:
            run.stats["improved"] = state.best is not first
    if not run.stats.get("stopped"):
        state.stage = "done"
    return None, []


def _escalate(run: Run) -> tuple[str, list[Table]] | None:
    from coordinator.feasibility import InfeasibleError, satisfy
    from coordinator.optimizing import least_violation

    try:
        shortfall = satisfy(run)
    except InfeasibleError as proof:
        with run.timing("diagnosis"):
            return "infeasible", diagnosis.infeasible(run, proof.outcome)
    if shortfall is None:
        return None
    outcome = least_violation(run, shortfall)
    assert run.state.best is not None
    if run.state.best.guarantee.satisfied:
        return None
    with run.timing("diagnosis"):
        return "violated", diagnosis.violated(run, outcome)


def _advice(run: Run) -> str:
    """What is most likely to bring an answer."""
    options = ["a longer --time-limit, with --checkpoint to keep the progress"]
    if "logic" in run.activity:
        options.append("--logic local" if run.options.logic == "network" else "narrower windows")
    elif "Newton" in run.activity and run.count <= 50:
        options.append("--method centralized")
    elif run.options.memory is None and run.network.horizon > 12:
        options.append("--memory 3")
    return "; or ".join(options)


def _answer(run: Run, status: str | None, findings: list[Table]) -> Answer:
    best, options, pool = run.state.best, run.options, run.pool
    if status is None and best is None:
        status, findings = "unfinished", diagnosis.unfinished(run)
    elif status is None and best is not None:
        status = "satisfied" if best.guarantee.satisfied else "violated"
        findings = diagnosis.violated(run, None)
    assert status is not None
    stats: Table = {
        "method": options.method,
        "backend": pool.backend.name,
        "workers": pool.backend.slots,
        "solver": options.solver,
        "rounds": len(run.state.potentials),
        "potentials": list(run.state.potentials),
        "seconds": {"logic": 0.0, "contracts": 0.0, **run.seconds},
        "usage": dict(pool.usage),
        "workers_lost": pool.lost,
    } | {key: value for key, value in list(run.stats.items()) if value is not None}
    if pool.usage["cut_short"]:
        stats["logic_cut_short"] = True
    if "stopped" in stats:
        stats["trying"] = run.activity
    if status == "unfinished":
        stats["advice"] = _advice(run)
    if best is None:
        return Answer(status, None, None, [], findings, stats)
    guarantee = best.guarantee
    if math.isfinite(stats.get("bound", math.inf)):
        reached = guarantee.robustness if run.network.objective == "robustness" else guarantee.cost
        gap = (stats["bound"] - reached) * (1 if run.network.objective == "robustness" else -1)
        stats["gap"] = abs(gap)
        richer = styles.richer(run.state.style, run.ledger.briefs, options)
        if gap < 0 or richer or "logic_cut_short" in stats:  # something else could beat it
            del stats["bound"]
    entries = [piece.entry for piece in best.pieces]
    leeways = {
        k: piece.verdict.leeway
        for k, piece in enumerate(best.pieces)
        if piece.verdict.leeway is not None
    }
    figures = guarantee.robustness, guarantee.cost
    return Answer(status, *figures, entries, findings, stats, guarantee.forgiven, leeways)
