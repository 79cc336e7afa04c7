"""Large networks: who spends the time, and what that predicts."""

import json
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from benchmarks import metered
from benchmarks.networks import hub, shared_total
from benchmarks.page import table
from benchmarks.processes import ROOT
from common.arrays import Table
from common.problem.examples import mesh
from coordinator.network.partition import shard_count

SERIAL = "--backend", "serial"


class Sizes(NamedTuple):
    small: int = 100
    large: int = 100_000
    turns: int = 5
    hubs: tuple[int, ...] = (500, 1000, 2000)
    fitted: tuple[tuple[int, int], ...] = ((6400, 1), (6400, 8), (12_800, 2))
    checked: tuple[tuple[int, int], ...] = tuple((25_600, p) for p in (1, 2, 8, 32))


QUICK = Sizes(3, 6, 1, (3,), ((4, 1), (4, 2), (6, 1)), ((6, 2),))


def _on(workers: int, backend: str = "processes") -> tuple[object, ...]:
    return "--backend", backend, "--workers", workers


def _saved(folder: Path, document: Table, name: str) -> Path:
    (path := folder / f"{name}.json").write_text(json.dumps(document))
    return path


def largest(folder: Path, sizes: Sizes, quick: bool) -> str:
    """Who spends the time on the largest mesh, and what exporting one controller takes."""
    small, large = (_saved(folder, mesh(n), f"mesh{n}") for n in (sizes.small, sizes.large))
    rows: list[list[object]] = []
    for backend in ("processes",) if quick else ("processes", "ray"):
        run = metered.run(large, folder / "out.json", *_on(2, backend))
        rows.append([backend, run["wall"], run["cpu"], f"{run['coordinator'] / run['cpu']:.1%}"])
        rows[-1].append(run["gib"])
    header = f"{sizes.large:,} areas", "wall", "CPU", "the coordinator's", "GiB"
    exports = [[_export(own, folder, sizes.turns) for own in (small, large)]]
    return f"{table(header, rows)}\n\n" + table(
        ("export from the smallest", "the largest"), exports
    )


def _export(problem: Path, folder: Path, turns: int) -> float:
    """The median seconds of the whole command, from an indexed result."""
    metered.run(problem, result := folder / "out.sqlite", *_on(2))
    line = [sys.executable, "-m", "tubepact", "export", result, "--subsystem", "area2", "--out"]
    times = []
    for _ in range(turns):
        start = time.perf_counter()
        subprocess.run([*line, folder / "law.c"], cwd=ROOT, check=True, capture_output=True)
        times.append(time.perf_counter() - start)
    return median(times)


def growth(folder: Path, sizes: Sizes) -> str:
    """Networks in which one subsystem, or one formula, touches all."""
    rows = []
    for name, make in (("a hub", hub), ("`F` over a total", shared_total)):
        problems = [_saved(folder, make(count), f"wide{count}") for count in sizes.hubs]
        for objective in ("satisfy", "robustness"):
            line = folder / "out.json", *SERIAL, "--objective", objective
            runs = [metered.run(problem, *line) for problem in problems]
            assert all(run["status"] == "satisfied" for run in runs)
            rows.append([name, objective, *(run["cpu"] for run in runs)])
    return table(("network", "objective", *(f"{count:,}" for count in sizes.hubs)), rows)


def model(folder: Path, sizes: Sizes) -> dict[str, str]:
    """Each side's CPU time is fitted as a constant, a term in N and a term in P."""

    def measured(pairs: tuple[tuple[int, int], ...]) -> np.ndarray:
        runs = (
            metered.run(_saved(folder, mesh(n), "fit"), folder / "out.json", *_on(workers))
            for n, workers in pairs
        )
        return np.array([[run["coordinator"], run["workers"]] for run in runs])

    terms, times = np.array([(1, *pair) for pair in sizes.fitted], float), measured(sizes.fitted)
    fit = np.array([nnls(terms, side)[0] for side in times.T])
    checks = [
        [n, workers, found[0], expected[0], found[1], expected[1]]
        for (n, workers), found in zip(sizes.checked, measured(sizes.checked), strict=True)
        for expected in [fit @ [1, n, workers]]
    ]
    million, cores = 10**6, 1024
    assert shard_count(million) % cores == 0
    central, spread = fit @ [1, million, cores] / [1, cores]
    rows = [
        [side, f"{fixed:.2f} s", f"{1e3 * each:.3f} ms", f"{1e3 * one:.0f} ms", f"{seconds:.3g} s"]
        for side, (fixed, each, one), seconds in zip(
            ("the coordinator", "the workers"), fit, (central, spread), strict=True
        )
    ]
    rows.append(["**a whole run**", "", "", "", f"**{central + spread:.0f} s**"])
    header = "CPU time of", "constant", "a subsystem", "a worker", "a million on 1,024 cores"
    columns = "areas", "workers", "coordinator, s", "by the model", "workers, s", "by the model"
    return {"model": table(header, rows), "checked": table(columns, checks)}


def measure(folder: Path, quick: bool) -> dict[str, str]:
    sizes = QUICK if quick else Sizes()
    return {"scale": largest(folder, sizes, quick), "growth": growth(folder, sizes)}
