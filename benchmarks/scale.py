"""Large networks, beside the last release: who spends the time, and what that predicts."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy.optimize import nnls

import tubepact
from benchmarks import metered, release
from benchmarks.networks import hub, shared_total
from benchmarks.page import table
from benchmarks.processes import ROOT
from common.arrays import Table
from common.problem.examples import mesh
from coordinator import tuning
from coordinator.sharded.partition import shard_count

SERIAL = "--backend", "serial"


class Sizes(NamedTuple):
    small: int = 100
    middle: int = 10_000
    large: int = 100_000
    turns: int = 5
    hubs: tuple[int, ...] = (500, 1000, 2000)
    fitted: tuple[tuple[int, int], ...] = ((6400, 1), (6400, 8), (12_800, 2))
    checked: tuple[tuple[int, int], ...] = tuple((25_600, p) for p in (1, 2, 8, 32))


QUICK = Sizes(3, 4, 6, 1, (3,), ((4, 1), (4, 2), (6, 1)), ((6, 2),))


def _on(workers: int, backend: str = "processes") -> tuple[object, ...]:
    return "--backend", backend, "--workers", workers


def _saved(folder: Path, document: Table, name: str) -> Path:
    (path := folder / f"{name}.json").write_text(json.dumps(document))
    return path


def targets(folder: Path, sizes: Sizes, quick: bool) -> str:
    roots = [ROOT, *filter(None, [None if quick else release.checkout(folder)])]
    small, middle, large = (_saved(folder, mesh(n), f"mesh{n}") for n in sizes[:3])
    out, rows = folder / "out.json", []

    def add(what: str, wanted: str, found: list[float], unit: str, detail: str = "") -> None:
        texts = [f"{value:.3g}{unit}" for value in found]
        rows.append([what, wanted, *[*texts, release.SKIPPED][:2], detail])

    def share(run: Table) -> float:
        return 100 * run["coordinator"] / run["cpu"]

    def spent(run: Table) -> str:
        return f"{run['coordinator']:.3g} s of {run['cpu']:.3g} s"

    runs, title = (
        [metered.run(large, out, *_on(2), root=root) for root in roots],
        f"{sizes.large:,}",
    )
    detail = "; ".join(map(spent, runs))
    add(f"the coordinator's share, {title}, processes", "3%", list(map(share, runs)), "%", detail)
    add(f"peak memory, {title}", "1.5 GiB", [run["gib"] for run in runs], " GiB")
    if not quick:
        on_ray = metered.run(large, out, *_on(2, "ray"))
        add(f"the coordinator's share, {title}, Ray", "3%", [share(on_ray)], "%", spent(on_ray))

    turns = [[_turn(middle, folder, root, quick) for root in roots] for _ in range(sizes.turns)]

    def ratio(what: str, wanted: str, unit: str, of: Callable[[Table, Table], float]) -> None:
        values = [[of(turn[k], turn[-1]) for turn in turns] for k in range(len(roots))]
        spread = f"{len(turns)} turns, {min(values[0]):.3g} to {max(values[0]):.3g}"
        add(f"{what}, {sizes.middle:,}", wanted, list(map(median, values)), unit, spread)

    ratio(
        "CPU time over the release's", "0.5", "", lambda t, old: t["one"]["cpu"] / old["one"]["cpu"]
    )
    ratio(
        "two workers' gain over two separate runs'",
        "95%",
        "%",
        lambda t, _: 100 * t["both"] / t["two"]["wall"] / 2,
    )
    ratio(
        "Ray over processes, logic to certificate",
        "1.15",
        "",
        lambda t, _: t["ray"]["stages"] / t["two"]["stages"],
    )

    weights = {"Q": np.eye(2).tolist(), "R": [[1.0]]}
    costly = (given := mesh(sizes.middle)) | {"defaults": given["defaults"] | weights}
    for objective, problem in (("robustness", middle), ("cost", _saved(folder, costly, "costly"))):
        first, best = (
            metered.run(problem, out, *_on(2), "--objective", kind)
            for kind in ("satisfy", objective)
        )
        gap = best["stats"].get("gap", np.inf) / abs(best[objective])
        detail = f"{best['wall']:.3g} s / {first['wall']:.3g} s; within {gap:.2%} of its bound"
        what = f"{objective} over a first certificate, {sizes.middle:,}"
        add(what, "10", [best["wall"] / first["wall"]], "", detail)

    few, many = (_export(problem, folder, sizes.turns) for problem in (small, large))
    what = f"exporting one controller of {title} over one of {sizes.small}"
    add(what, "3", [many / few], "", f"{many:.2g} s / {few:.2g} s")
    return table(("measure, and areas", "wanted", "measured", "the release", "from"), rows)


def _turn(problem: Path, folder: Path, root: Path, quick: bool) -> Table:
    def run(*options: object, name: str = "out") -> Table:
        return metered.run(problem, folder / f"{name}.json", *options, root=root)

    with ThreadPoolExecutor(2) as threads:
        both = max(threads.map(lambda name: run(*SERIAL, name=name)["wall"], "ab"))
    two = run(*_on(2))
    return {
        "one": run(*SERIAL),
        "both": both,
        "two": two,
        "ray": two if quick else run(*_on(2, "ray")),
    }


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


def heuristics(quick: bool) -> str:
    areas = 20 if quick else 6400
    changes = [
        ("bunching", mesh, {"BUNCHING": False}),
        ("the representative's offer as a guess", mesh, {"GUESSES": 0}),
        ("widening the first offers more", mesh, {"FIRST_WIDENING": tuning.WIDENING}),
    ]

    def seconds(problem: tubepact.Problem, settings: Table) -> float:
        with mock.patch.multiple(tuning, SHARDED_FROM=1, **settings):
            start = time.process_time()
            tubepact.synthesize(problem, backend="serial", time_limit=60)
            return time.process_time() - start

    rows = [
        [name, f"{make.__name__} of {areas:,}", seconds(problem, {}), seconds(problem, settings)]
        for name, make, settings in changes
        for problem in [tubepact.Problem.from_dict(make(areas))]
    ]
    return table(("heuristic", "network", "CPU seconds with it", "without"), rows)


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
    parts = {"scale": targets(folder, sizes, quick), "growth": growth(folder, sizes)}
    return parts | {"sharding": heuristics(quick)}
