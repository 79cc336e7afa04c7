"""Every key at once, then an edit and `--from`: is anything false, and does anything crash?"""

import re
import tempfile
import time
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import tubepact
from benchmarks.corners import at_corners, hostile
from benchmarks.mixed_problems import Mixed, problem_and_edit, robustness
from benchmarks.page import table
from benchmarks.processes import worker_pool
from common.arrays import Array, Table
from common.results.summary import is_proved
from tubepact.parts import plain

FAULTS = ("false certificate", "false cause", "crash", "wrong cost", "stale controller")
_STEPS = 60


def _paid(dense: Table, trace: dict[str, Array], steps: int) -> float:
    """What a run costs, from the problem's plain data."""
    paid, states = 0.0, dense["defaults"]["states"]
    for own in dense["subsystem"]:
        x = np.transpose([trace[f"{own['name']}.{state}"] for state in states])
        x, u = x[: steps + ("period" not in dense)], trace[f"{own['name']}.u"][:steps]
        if "Q" in own:
            paid += np.sum((x - own["x_ref"]) ** 2) + own["R"][0][0] * np.sum(u**2)
        if "R_rate" in own:
            paid += own["R_rate"][0][0] * np.sum(np.diff(u) ** 2)
        if "input_price" in own:
            price = dense.get("series", {}).get(own["input_price"][0], own["input_price"])
            paid += np.resize(price, steps) @ u + np.sum(x @ own["state_price"])
    return float(paid)


def _faults(mixed: Mixed, result: Any, controllers: Mapping[str, Callable[..., Any]]) -> list[str]:
    """What the true plant, with every coupling, shows against a result."""
    found = ["false cause"] * is_proved(result.diagnosis)
    if result.robustness is None:
        return found
    dense, h = mixed.dense(), result.problem.horizon
    try:
        steps = max(_STEPS, h) if "forever" in mixed.features else h
        runs = [at_corners(dense, controllers, steps, None)]
        for seed in range(3):
            guarded = {own["name"] for own in dense["subsystem"] if own.get("guarded")}
            acting = {k: hostile(c, seed) if k in guarded else c for k, c in controllers.items()}
            if mixed.document.get("between_steps"):
                runs.append(at_corners(plain(mixed.document), acting, steps, seed, instants=8))
            else:
                runs.append(at_corners(dense, acting, steps, seed))
    except (AssertionError, tubepact.OutsideTubeError):
        return [*found, "false certificate"]
    lowest = min(robustness(mixed, run) for run in runs)
    if lowest < result.robustness - 1e-9 or not tubepact.verify(result):
        found.append("false certificate")
    if result.cost is not None and not np.isclose(
        result.cost, _paid(dense, runs[0], h), 1e-7, 1e-7
    ):
        found.append("wrong cost")
    return found


def _exported(result: Any, name: str) -> str:
    """A controller's source, without the line that gives the result's robustness."""
    with tempfile.TemporaryDirectory() as folder:
        (path,) = tubepact.export(result, name, Path(folder, "law.py"))
        return re.sub("# Written by.*", "", path.read_text())


def _controllers(result: Any) -> dict[str, Any]:
    certified = result.robustness is not None
    return {name: result.controller(name) for name in result.problem.names if certified}


def trial(seed: int) -> tuple[list[str], list[str], float]:
    """The statuses before and after the edit, the faults, and the seconds."""
    (first, edited), started = problem_and_edit(seed), time.monotonic()
    options = {
        "backend": "serial",
        "time_limit": 60,
        "method": ("auto", "distributed")[seed % 5 == 4],
    }
    try:
        before = tubepact.synthesize(tubepact.Problem.from_dict(first.document), **options)
        faults = _faults(first, before, old := _controllers(before))
        problem = tubepact.Problem.from_dict(edited.document)
        after = tubepact.synthesize(problem, start_from=before, **options)
        stay = [name for name in _controllers(after) if name not in after.stats["redeploy"]]
        faults += _faults(edited, after, _controllers(after) | {name: old[name] for name in stay})
        faults += [
            "stale controller" for name in stay if _exported(before, name) != _exported(after, name)
        ]
        faults += ["crash"] * any("solver" in r.stats.get("stopped", "") for r in (before, after))
    except Exception:  # noqa: BLE001 - any is a finding
        traceback.print_exc()
        return [], ["crash"], time.monotonic() - started
    return [before.status, after.status], sorted(set(faults)), time.monotonic() - started


def measure(count: int) -> str:
    with worker_pool() as pool:
        trials = list(pool.map(trial, range(count)))
    satisfied = [sum(found[k : k + 1] == ["satisfied"] for found, _, _ in trials) for k in (0, 1)]
    seeds = [[k for k, (_, faults, _) in enumerate(trials) if fault in faults] for fault in FAULTS]
    unmet = [k for k, (found, _, _) in enumerate(trials) if found != ["satisfied"] * 2]
    print("seeds that are not satisfied both times:", unmet)
    header = "problems", "satisfied", "satisfied after the edit", *FAULTS
    return table(header, [[count, *satisfied, *(listed or 0 for listed in seeds)]])
