"""The speed study: every comparison is made side by side, in one run."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import tubepact
from benchmarks import backends, timing
from benchmarks.backends import TWO
from benchmarks.networks import stretched, thickened
from benchmarks.page import plot_scaling, table
from common.arrays import Table
from common.problem.examples import mesh, ring

FAMILIES: dict[str, Callable[[int], Table]] = {
    "ring, input 0.1": ring,
    "ring, input 10": lambda areas: ring(areas, input_limit=10.0),
    "mesh": mesh,
}


GENERAL = "--feedback", "general"


@dataclass(frozen=True)
class Sizes:
    """The study's sizes. The quick ones only show that it runs."""

    areas: tuple[int, ...] = (10, 100, 1000, 10_000)
    pipeline: int = 20
    workers: int = 2000
    horizons: tuple[int, ...] = (9, 18, 45, 90)
    states: tuple[int, ...] = (2, 4, 8, 12)
    repeats: int = 9
    cap: float = 60.0


QUICK = Sizes((3, 6), 3, 4, (9, 14), (3,), 1, 20.0)


def scaling(folder: Path, figure: Path, sizes: Sizes) -> str:
    found, growth = _scaling(folder, sizes)
    plot_scaling(growth, figure)
    return found


def measure(folder: Path, sizes: Sizes) -> dict[str, str]:
    """The back ends, the local programs, and the paper's own pipeline."""
    return {
        "backends": backends.measure(folder, mesh(sizes.workers), sizes.repeats)[0],
        "local": _local(folder, sizes),
        "baseline": _baseline(folder, sizes),
    }


def _scaling(folder: Path, sizes: Sizes) -> tuple[str, dict[tuple[str, str], dict[int, Table]]]:
    rows, growth = [], {}
    for name, make in FAMILIES.items():
        done = growth[name, "distributed"], growth[name, "centralized"] = {}, {}
        for areas in sizes.areas:
            ours = done[0][areas] = timing.whole_run(
                folder, make(areas), *TWO, "--method", "distributed"
            )
            theirs = "not run"
            if all(run["step two"] < sizes.cap / 8 for run in done[1].values()):
                run = done[1][areas] = timing.centralized_step(make(areas), sizes.cap)
                theirs = run["step two"] if run["finished"] else f"capped at {sizes.cap:.0f}"
            stages = (ours[key] for key in ("reading", "logic", "contracts", "certificate", "wall"))
            rows.append([name, areas, ours["rounds"], *stages, ours["gib"], theirs])
    header = (
        "network",
        "areas",
        "rounds",
        "reading",
        "logic",
        "contracts",
        "certificate",
        "whole run",
        "GiB",
    )
    return table((*header, "centralized step 2"), rows), growth


def _local(folder: Path, sizes: Sizes) -> str:
    base = mesh(sizes.pipeline)
    variants = {f"horizon {h}": stretched(base, h) for h in sizes.horizons}
    variants |= {f"{n} states": thickened(base, n) for n in sizes.states}
    rows = []
    for name, document in variants.items():
        solve, run = (
            timing.local_solve(document),
            timing.whole_run(folder, document, *TWO, *GENERAL, cap=sizes.cap),
        )
        rows.append(
            [
                name,
                solve["columns"],
                solve["ms"],
                run["rounds"],
                run["wall"] if run["finished"] else "capped",
            ]
        )
    problem = tubepact.Problem.from_dict(stretched(mesh(min(6, sizes.pipeline)), sizes.horizons[1]))
    losses = [
        [memory or "all", f"{result.robustness:.7f}"]
        for memory in (1, 2, 3, 0)
        for result in [
            tubepact.synthesize(
                problem,
                objective="robustness",
                method="centralized",
                backend="serial",
                memory=memory,
            )
        ]
    ]
    text = table(
        (f"mesh of {sizes.pipeline}", "LP columns", "local solve, ms", "rounds", "whole run"), rows
    )
    text += "\n\n" + table(
        ("memory", f"greatest robustness, {len(problem.names)} areas, horizon {problem.horizon}"),
        losses,
    )
    return text


def _baseline(folder: Path, sizes: Sizes) -> str:
    """The paper's programs in CVXPY from start to end, and its controller by `linprog`."""
    solver = timing.faster_baseline(mesh(sizes.areas[0]), sizes.cap)
    theirs, finished = timing.papers_pipeline(mesh(sizes.pipeline), solver, sizes.cap)
    ours = timing.whole_run(folder, mesh(sizes.pipeline))["wall"]
    rows = [[f"a mesh of {sizes.pipeline}, s{' (capped)' * (not finished)}", theirs, ours]]
    for kind, (ours, theirs) in timing.controller_calls(4 * sizes.repeats).items():
        rows.append([f"a controller's step under {kind} disturbances, µs", theirs, ours])
    return table(("measure", "as in the paper", "tubepact"), rows)
