"""Single timed measurements."""

import contextlib
import json
import time
from pathlib import Path

import numpy as np
import psutil
from scipy.optimize import linprog

import tubepact
from agents.requests import Evaluate
from benchmarks.baseline import after_step_one, contract_step
from benchmarks.processes import Command
from common.arrays import Table
from common.optimization import solvers
from common.problem.build import build
from common.problem.file import to_toml
from common.tuning import MARGIN
from coordinator.contracts.centralized import CentralizedProgram
from coordinator.contracts.joint import JointProgram
from coordinator.contracts.objectives import JointObjective
from coordinator.contracts.solving import certify
from coordinator.network.region import Region
from coordinator.options import Options


def whole_run(folder: Path, document: Table, *options: object, cap: float = 600) -> Table:
    """The command, from its start to its written result: seconds, CPU time and peak memory."""
    problem, result = folder / "problem.toml", folder / "result.json"
    problem.write_text(to_toml(document))
    start, peak = time.perf_counter(), 0
    run = Command(problem, "--out", result, "--quiet", "--time-limit", cap, *options)
    while run.process.poll() is None:
        with contextlib.suppress(psutil.Error):
            family = [psutil.Process(run.process.pid), *run.descendants()]
            peak = max(peak, sum(process.memory_info().rss for process in family))
        with contextlib.suppress(Exception):
            run.process.wait(0.25)
    wall = time.perf_counter() - start
    if run.finish()[0] not in (0, 5):
        raise RuntimeError(f"the run failed:\n{run.log}")
    with result.open() as file:
        stats = json.loads(next(line for line in file if line.startswith('"stats"'))[9:-2])
    seconds, usage = stats["seconds"], stats["usage"]
    step_two = seconds["contracts"] + seconds.get("certificate", 0)
    return seconds | {
        "wall": wall,
        "step two": step_two,
        "stages": seconds["logic"] + step_two,
        "finished": "stopped" not in stats,
        "rounds": stats["rounds"],
        "share": usage["solver"] / (usage["cpu"] + seconds["reading"]),
        "gib": peak / 2**30,
    }


def faster_baseline(document: Table, cap: float) -> str:
    """ECOS or Clarabel, whichever does this problem sooner."""
    import cvxpy

    run = after_step_one(build(document), Options())
    solvers = sorted({"ECOS", "CLARABEL"} & set(cvxpy.installed_solvers()))
    return min(solvers, key=lambda solver: contract_step(*run, solver, cap)[0])


def centralized_step(document: Table, cap: float) -> Table:
    """The centralized LP by the simplex method, with its certificate.

    `--method centralized` also seeks a margin, which is slower and would flatter a comparison.
    """
    context, iterate = after_step_one(build(document), Options(method="centralized"))
    start = time.perf_counter()
    objective = JointObjective.for_contracts(iterate.approximation, context.instance.requirements)
    whole = CentralizedProgram(JointProgram(Region.whole(context.instance), iterate, objective, {}))
    try:
        found = solvers.solve(whole.program, "highs", seconds=cap)
    except TimeoutError:
        return {"step two": cap, "finished": False}
    solution = whole.solution(found.x, found.row_duals)
    certificate = certify(context, solution.iterate, solution.points)
    assert certificate and certificate.guarantee.satisfied
    return {"step two": time.perf_counter() - start, "finished": True}


def papers_pipeline(document: Table, solver: str, cap: float) -> tuple[float, bool]:
    """One MILP over the whole network, then the baseline. Start-up and imports are not counted."""
    from coordinator.runtime.budget import StoppedError

    start = time.perf_counter()
    try:
        run = after_step_one(
            build(document), Options(method="centralized", logic="network", time_limit=cap)
        )
    except StoppedError:
        return cap, False
    if time.perf_counter() - start >= cap:
        # The MILP was cut short, and the baseline may never converge from an unfinished plan.
        return cap, False
    finished = contract_step(*run, solver, cap)[2]
    return time.perf_counter() - start, finished


def local_solve(document: Table) -> Table:
    """Milliseconds for a local solve in the first round, with its assembly and subgradient."""
    context, iterate = after_step_one(build(document), Options(feedback="general"))
    views, start = Region.whole(context.instance).views(iterate), time.perf_counter()
    context.agents.ask(Evaluate(iterate.approximation, MARGIN), views)
    seconds = time.perf_counter() - start
    tubes, _ = context.agents._slots[0].worker._host.agents[0].stacked
    return {"ms": 1e3 * seconds / len(views), "columns": tubes.pattern.width}


def controller_calls(runs: int) -> Table:
    """Microseconds for the ring's controller and for `linprog`, on the same closed-loop states."""
    result = tubepact.synthesize(tubepact.example("ring"), backend="serial")
    controller, tube, row = result.controller("area1"), result.state_tube("area1"), {}
    for kind in ("random", "extreme"):
        traces = tubepact.simulate(result, kind, runs=runs).traces  # type: ignore[arg-type]
        states = [
            (np.array([trace["area1.delta"][t], trace["area1.f"][t]]), t)
            for trace in traces
            for t in range(1, 9)
        ]
        start = time.perf_counter()
        for x, t in states:
            controller(x, t)
        middle = time.perf_counter()
        for x, t in states:
            T = np.asarray(tube[t].generators)
            linprog(np.zeros(T.shape[1]), A_eq=T, b_eq=x - tube[t].center, bounds=(-1, 1))
        row[kind] = (
            1e6 * (middle - start) / len(states),
            1e6 * (time.perf_counter() - middle) / len(states),
        )
    return row
