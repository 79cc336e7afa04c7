"""Large networks of real plants on two workers."""

import json
import time
import tomllib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from benchmarks import large_networks, metered
from benchmarks.page import table
from benchmarks.processes import ROOT
from common.arrays import Table
from tubepact.parts import plain

_SEED = 11
_SECONDS = 1200
_WORKERS = "--workers", 2
_HEADER = "network", "answer", "wall", "CPU", "the coordinator's", "GiB"
_NETWORKS = (
    ("rooms under a cap", large_networks.rooms, (1000, 10_000)),
    ("homes", large_networks.homes, (5000,)),
    ("a stiff mesh", large_networks.stiff_mesh, (1000, 10_000)),
    ("that mesh for ever", large_networks.rough_mesh, (300, 3000)),
    ("a chain of masses", large_networks.masses, (200, 2000)),
)
"""Each kind's name, its generator and its sizes."""


def _case(name: str) -> Table:
    return tomllib.loads((ROOT / f"tests/cases/{name}.toml").read_text())


def _sizes(make: object, sizes: tuple[int, ...], quick: bool) -> tuple[int, ...]:
    """A quick run takes one small network of homes, and no other."""
    return (12,) * (make is large_networks.homes) if quick else sizes


def _problems(quick: bool) -> Iterator[tuple[str, Table, tuple[str, ...]]]:
    """Each with its options."""
    for name, make, sizes in _NETWORKS:
        for size in _sizes(make, sizes, quick):
            yield f"{name}, {size:,}", make(size, _SEED), ()
    for steps in (12,) if quick else (876, 8760):
        room = large_networks.rooms(1, _SEED, cap=False, steps=steps)
        yield f"one room, {steps:,} steps", room, ()
    if not quick:
        office = _case("online/office")
        del office["defaults"]["guarded"]
        yield "the office, with no guards", office, ()
        yield "long_patrol", _case("slow/long_patrol"), ()
        for method in ("auto", "distributed"):
            yield f"building8, {method}", _case("slow/building8"), ("--method", method)


def deadbeat_homes(homes: Table) -> tuple[float, float]:
    """The cost and the seconds of one LP, in which each home undoes the last step's error."""
    began, parts, series = time.perf_counter(), homes["subsystem"], homes["series"]
    count, columns = (
        len(parts),
        {key: [own["E"][key][0] for own in parts] for key in ("load", "sun")},
    )
    pushed = sum(np.outer(own, series[key]["values"][:24]) for key, own in columns.items())
    width = sum(np.outer(np.abs(own), series[key]["error"][:24]) for key, own in columns.items())
    size, reserve = np.array([own["state_set"]["upper"] for own in parts]), np.zeros((count, 24))
    reserve[:, 1:], lowest = 0.999 * width[:, :-1], np.full((count, 24), 0.5)
    lowest[:, -1:] = size / 2
    pushed += 0.999 * size / 2 * np.eye(1, 24)
    steps = sparse.kron(sparse.eye_array(count), np.eye(24) - 0.999 * np.eye(24, k=-1))
    totals = sparse.kron(np.eye(1, 2, 1).repeat(count, axis=1), np.eye(24))
    found = linprog(
        np.append(np.zeros(24 * count), np.tile(series["price"][:24], count)),
        sparse.vstack([totals, -totals]),
        np.append(1.6 * count - reserve.sum(axis=0), count - reserve.sum(axis=0)),
        sparse.hstack([steps, -sparse.eye_array(24 * count)]),
        pushed.ravel(),
        np.column_stack(
            [np.append(lowest + width, reserve - 5), np.append(size - width, 7 - reserve)]
        ),
        method="highs-ipm",  # its simplex method takes many times as long
    )
    return float(found.fun), time.perf_counter() - began


def outcome(found: Table) -> str:
    stopped = found["stats"].get("stopped")
    return _answer(found) + (f" ({stopped})" if stopped else "")


def _answer(found: Table) -> str:
    if found.get("status") != "satisfied":
        return str(found.get("status", "no answer"))
    if found["cost"] is None:
        return f"robustness {found['robustness']:.3g}"
    gap = found["stats"].get("gap")
    return f"cost {found['cost']:,.1f}" + (f", {gap / abs(found['cost']):.2%} over" if gap else "")


def _times(found: Table) -> list[object]:
    """The wall time, the CPU time, and the coordinator's share of that."""
    return [found["wall"], found["cpu"], f"{found['coordinator'] / found['cpu']:.0%}"]


def _solved(problem: Table, folder: Path, backend: str, *options: str) -> Table:
    """One whole command on two workers, metered."""
    path, out = folder / "large.json", folder / "large-result.json"
    path.write_text(json.dumps(plain(problem)))
    limit = "--time-limit", _SECONDS
    found = metered.run(path, out, "--backend", backend, *_WORKERS, *limit, *options)
    out.unlink(missing_ok=True)
    return found


def _rows(
    name: str, problem: Table, options: tuple[str, ...], folder: Path
) -> Iterator[list[object]]:
    ours = _solved(problem, folder, "processes", *options)
    yield [name, outcome(ours), *_times(ours), ours["gib"]]
    if "homes" in name:
        cost, seconds = deadbeat_homes(problem)
        yield ["the same by one HiGHS LP", f"cost {cost:,.1f}", seconds, seconds, "-", "-"]


def measure(folder: Path, quick: bool) -> str:
    rows = list[list[object]]()
    for name, problem, options in _problems(quick):
        for row in _rows(name, problem, options, folder):
            print(*row, flush=True)
            rows.append(row)
    return table(_HEADER, rows)


def backends(folder: Path, quick: bool) -> str:
    """The largest network of each kind, on two processes and then on two Ray actors."""
    rows = list[list[object]]()
    for name, make, sizes in _NETWORKS:
        for size in _sizes(make, (max(sizes),), quick):
            problem = make(size, _SEED)
            for backend in ("processes",) if quick else ("processes", "ray"):
                found = _solved(problem, folder, backend)
                rows.append([f"{name}, {size:,}", backend, outcome(found), *_times(found)])
                print(*rows[-1], flush=True)
    return table(("network", "back end", *_HEADER[1:5]), rows)
