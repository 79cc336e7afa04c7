"""Ordinary plants, on one core, beside the last release."""

import statistics
import time
from pathlib import Path

import tubepact
from benchmarks import plants, release
from benchmarks.page import table
from benchmarks.processes import ROOT, worker_pool
from common.arrays import Table

CAP = 60
KNOWN = {
    "building8": ("robustness", 1.335),
    "platoon5": ("robustness", 2.59),
    "power4": ("satisfy", None),
    "swap8": ("satisfy", None),
    "zone_cost": ("cost", 119.07),
    "slow_decay": ("robustness", 75.515),
    "door_puzzle": ("robustness", 0.4),
    "stepping_stones": ("cost", 0.62176),
}
"""For each case, its objective and the best value that is known."""


def _shown(run: Table, objective: str) -> str:
    figure = run.get(objective) if run["status"] == "satisfied" else None
    return f"{run['status'] if figure is None else format(figure, '.5g')} in {run['wall']:.1f} s"


def cases(folder: Path, quick: bool) -> str:
    """Each plant's first certificate and optimum; the release's, and the centralized method's."""
    given: dict[str, tuple[Table | Path, str, float | None]] = {
        name: (ROOT / "tests/cases/slow" / f"{name}.toml", *known) for name, known in KNOWN.items()
    }
    if quick:
        given = {"zone_cost": given["zone_cost"]}
    else:
        given["20 cars"] = plants.platoon(20), "satisfy", None
        given["30 zones"] = plants.building(30), "cost", None
        given["16 robots"] = plants.robots(16), "satisfy", None
    earlier, rows = None if quick else release.checkout(folder), []
    for name, (problem, objective, best) in given.items():
        line = folder, problem, "--objective", objective
        ours = release.run(ROOT, *line, cap=CAP)
        central = release.run(ROOT, *line, "--method", "centralized", cap=CAP)
        theirs = (
            _shown(release.run(earlier, *line, cap=CAP), objective) if earlier else release.SKIPPED
        )
        first = ours["stats"]["seconds"].get("first_certificate", "none")
        row = name, objective, f"{best:.5g}" if best else "", first, _shown(ours, objective)
        rows.append([*row, central["wall"], theirs])
    header = "plant", "objective", "best known", "first certificate, s", "default", "centralized, s"
    return table((*header, "the release"), rows)


def trial(seed: int) -> Table:
    """One seeded plant."""
    problem, start = tubepact.Problem.from_dict(plants.lqr_plant(seed)), time.perf_counter()
    result = tubepact.synthesize(problem, backend="serial", time_limit=CAP)
    seconds, certified = time.perf_counter() - start, result.status == "satisfied"
    first = result.stats["seconds"].get("first_certificate", seconds)
    return {
        "seed": seed,
        "certified": certified,
        "first": first,
        "seconds": seconds,
        "route": result.stats["route"],
    }


def seeded(count: int) -> str:
    """The counts and times over the first seeds, each on one core."""
    rows = []
    with worker_pool() as pool:
        for row in pool.map(trial, range(count)):
            rows.append(row)
            if not row["certified"]:
                print(row, flush=True)
    figures = [
        f(row[key] for row in rows)
        for key in ("first", "seconds")
        for f in (statistics.median, max)
    ]
    header = (
        "plants",
        "certified",
        "first certificate: median s",
        "worst",
        "whole run: median s",
        "worst",
    )
    return table(header, [[count, sum(row["certified"] for row in rows), *figures]])
