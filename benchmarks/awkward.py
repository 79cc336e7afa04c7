"""Awkward problems: is any answer false, late or missing?"""

import statistics
import time
from collections import Counter

import numpy as np

import tubepact
from benchmarks import exact
from benchmarks.awkward_problems import awkward
from benchmarks.processes import worker_pool
from common.arrays import Array, Table

FAULTS = ("false certificate", "false refusal", "hang", "crash", "wrong cost", "false bound")
_SECONDS = 60
_METHODS = (
    ("distributed", "centralized"),
    ("centralized", "auto"),
    ("auto", "centralized"),
    ("centralized", "auto"),
    ("auto", "centralized"),
)
"""For the problem, and for its plain form."""


def _center(region: Table) -> Array:
    if "H" in region:  # a parallelotope, with its faces in opposite pairs
        H, h = np.array(region["H"]), np.array(region["h"])
        half, columns = len(h) // 2, np.abs(H).max(axis=0)
        return np.linalg.solve(H[:half] / columns, (h[:half] - h[half:]) / 2) / columns
    if "lower" in region:
        return (np.array(region["lower"]) + region["upper"]) / 2
    return np.array(region["center"])


def paid(document: Table, result: tubepact.Result) -> float:
    """The cost of the closed loop under central disturbances, from the problem's plain data."""
    parts = {s["name"]: document.get("defaults", {}) | s for s in document["subsystem"]}
    x = {k: np.array(p["x0"]) if "x0" in p else _center(p["initial_set"]) for k, p in parts.items()}
    laws, h, total = {k: result.controller(k) for k in parts}, result.problem.horizon, 0.0
    links = [p | {"to": k, "from": k} for k, p in parts.items()] + document.get("coupling", [])
    for t in range(h + 1):
        u = {k: laws[k](x[k], t) for k in parts if t < h}
        for k, p in parts.items():
            for weight, reference, signals in (("Q", "x_ref", x), ("R", "u_ref", u)):
                if weight in p and k in signals:
                    error = signals[k] - p.get(reference, 0)
                    total += error @ p[weight] @ error
        after = {
            k: _center(p["disturbance_set"]) if "disturbance_set" in p else 0 * x[k]
            for k, p in parts.items()
        }
        for link in links if t < h else ():
            for key, signals in (("A", x), ("B", u)):
                if key in link:
                    matrix = np.array(link[key])
                    matrix = matrix[t] if matrix.ndim == 3 else matrix
                    after[link["to"]] = after[link["to"]] + matrix @ signals[link["from"]]
        x = after
    return float(total)


def _is_sound(result: tubepact.Result) -> bool:
    """By `verify`, by a search for the worst disturbance, and by the exact checker."""
    checked = tubepact.verify(result)
    if not checked:
        return False
    worst = tubepact.simulate(result, "worst", runs=6)
    if worst.robustness < worst.guarantee - 1e-6:  # the simulation rounds too, 1e7 from the origin
        return False
    if any(leeway.inflation.any() for leeway in result._answer.leeways.values()):
        return True  # the exact checker has no feedback on rounding
    truth = exact.check(result.to_dict())
    return (
        truth.robustness >= worst.guarantee - checked.forgiven and truth.breach <= checked.forgiven
    )


def _figure(result: tubepact.Result, objective: str) -> float | None:
    return {"robustness": result.robustness, "cost": result.cost}.get(objective)


def trial(seed: int) -> Table:
    """One problem's faults, and its optimum's distance from that of its plain form."""
    document, faults = awkward(seed), []
    methods = _METHODS[seed // 4 % len(_METHODS)]
    start = time.monotonic()
    try:
        problem = tubepact.Problem.from_dict(document)
        result = tubepact.synthesize(
            problem, method=methods[0], backend="serial", time_limit=_SECONDS
        )
        seconds = time.monotonic() - start
        if "stopped" in result.stats:
            faults.append("hang" if result.stats["stopped"] == "time limit" else "crash")
        elif result.status != "satisfied":
            faults.append("false refusal")
        if result.robustness is not None and not _is_sound(result):
            faults.append("false certificate")
        if result.cost is not None and not np.isclose(paid(document, result), result.cost, 1e-6):
            faults.append("wrong cost")
    except Exception as error:  # noqa: BLE001 - any of them is what is being counted
        return {
            "seed": seed,
            "faults": ["crash"],
            "error": repr(error),
            "seconds": 0,
            "apart": None,
        }
    objective, apart = document["objective"], None
    if (reached := _figure(result, objective)) is not None:
        plain = tubepact.Problem.from_dict(awkward(seed, plain=True))
        other = tubepact.synthesize(plain, method=methods[1], backend="serial", time_limit=_SECONDS)
        best = _figure(other, objective) or np.nan
        apart, sign = abs(reached / best - 1), 1 if objective == "robustness" else -1
        if sign * (best - result.stats.get("bound", sign * np.inf)) > 1e-6 * abs(best):
            faults.append("false bound")
    return {"seed": seed, "faults": faults, "seconds": seconds, "apart": apart}


def measure(problems: int, first: int = 0) -> Table:
    """The counts over consecutive seeds."""
    rows = []
    with worker_pool() as pool:
        for row in pool.map(trial, range(first, first + problems)):
            rows.append(row)
            if row["faults"] or not (row["apart"] or 0) <= 1e-3:
                print(row, flush=True)
    counts = Counter(fault for row in rows for fault in row["faults"])
    apart = [row["apart"] for row in rows if row["apart"] is not None]
    return {
        "problems": problems,
        **{fault: counts[fault] for fault in FAULTS},
        "same optimum to 0.1%": f"{sum(a <= 1e-3 for a in apart)} of {len(apart)}",
        "median seconds": statistics.median(row["seconds"] for row in rows),
        "worst seconds": max(row["seconds"] for row in rows),
    }
