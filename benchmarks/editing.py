"""Plugging one area into a large mesh, beside a cold run; and `tolerance` beside a bisection."""

import copy
import shutil
import statistics
import time
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

import tubepact
from benchmarks import serial
from benchmarks.page import table
from benchmarks.processes import ROOT
from common.arrays import Table
from common.problem.examples import mesh

CASES = "ring20", "hycon2_four_areas", "quadruple_tank", "platoon3", "misleading_nominal"


def plugged(given: Table, seed: int) -> Table:
    """A mesh with one more area, on lines to two others. A line stiffens both of its ends."""
    changed, pull = copy.deepcopy(given), given["coupling"][0]["A"][1][0]
    areas = changed["subsystem"]
    new = copy.deepcopy(areas[0]) | {"name": "plugged"}
    new["A"][1][0] = 0.0
    for k in np.random.default_rng(seed).choice(len(areas), 2, replace=False):
        for to, source in ((new, areas[k]), (areas[k], new)):
            to["A"][1][0] -= pull
            line = {"to": to["name"], "from": source["name"], "A": [[0, 0], [pull, 0]]}
            changed["coupling"].append(line)
    areas.append(new)
    return changed


def plugging(folder: Path, quick: bool) -> str:
    """Whole commands in one process, at three places in turn."""
    given, old, rows = mesh(60 if quick else 10_000), folder / "old.json", []
    serial.run(folder, given)
    shutil.move(next(folder.glob("result-*.json")), old)
    for seed in range(1 if quick else 3):
        warm, cold = (
            serial.run(folder, plugged(given, seed), *more) for more in (("--from", old), ())
        )
        assert warm["status"] == cold["status"] == "satisfied"
        solving = [
            run["stats"]["seconds"]["total"] - run["stats"]["seconds"]["reading"]
            for run in (warm, cold)
        ]
        rows.append(
            [
                len(warm["stats"]["redeploy"]),
                warm["wall"],
                cold["wall"],
                warm["wall"] / cold["wall"],
                solving[0] / solving[1],
            ]
        )
    header = "most controllers changed", "seconds", "cold", "ratio", "ratio, reading aside"
    counts, *figures = zip(*rows, strict=True)
    return table(header, [[max(counts), *map(statistics.median, figures)]])


def bisected(given: Table, low: float, high: float, **options: Any) -> float:
    """The largest certified factor on boxes and zonotopes, by halving alone."""

    def scaled(region: Any, factor: float) -> Any:
        if isinstance(region, list):
            return [scaled(each, factor) for each in region]
        if "generators" in region:
            return region | {"generators": factor * np.array(region["generators"])}
        lower, upper = np.array(region["lower"]), np.array(region["upper"])
        return {"center": (upper + lower) / 2, "generators": factor * np.diag(upper - lower) / 2}

    while high > 1.004 * low:
        middle, parts = (
            (low + high) / 2,
            [given.get("defaults", {}) | p for p in given["subsystem"]],
        )
        parts = [
            p | {"disturbance_set": scaled(p["disturbance_set"], middle)}
            if "disturbance_set" in p
            else p
            for p in parts
        ]
        problem = tubepact.Problem.from_dict(given | {"subsystem": parts})
        holds = tubepact.synthesize(problem, objective="satisfy", **options).status == "satisfied"
        low, high = (middle, high) if holds else (low, middle)
    return low


def tolerances(quick: bool) -> str:
    rows = []
    for name in CASES[-1:] if quick else CASES:
        given = tomllib.loads((ROOT / "tests/cases" / f"{name}.toml").read_text())
        options, start = {"backend": "serial", "time_limit": 20}, time.perf_counter()
        factor = tubepact.tolerance(tubepact.Problem.from_dict(given), **options).factor or 0
        seconds = time.perf_counter() - start
        other = bisected(given, 0.83 * factor, 1.2 * factor, method="centralized", **options)
        rows.append([name, f"{factor:.4g}", f"{other:.4g}", seconds])
    return table(("case", "`tolerance`", "bisection", "seconds for `tolerance`"), rows)
