"""The speed study: every comparison is made side by side, in one run."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import tubepact
from benchmarks import backends, timing
from benchmarks.backends import TOGETHER, TWO, Turn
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
    baseline: int = 200
    centralized: int = 500
    workers: int = 2000
    horizons: tuple[int, ...] = (9, 18, 45, 90)
    states: tuple[int, ...] = (2, 4, 8, 12)
    repeats: int = 9
    cap: float = 60.0


QUICK = Sizes((3, 6), 3, 3, 3, 4, (9, 14), (3,), 1, 20.0)


def measure(folder: Path, figure: Path, sizes: Sizes) -> dict[str, str]:
    """The sections of the page, by name."""
    scaling, growth = _scaling(folder, sizes)
    plot_scaling(growth, figure)
    back_ends, turns = backends.measure(folder, mesh(sizes.workers), sizes.repeats)
    local, horizon = _local(folder, sizes)
    targets = _targets(folder, sizes, growth["mesh", "distributed"], turns, horizon)
    return {
        "targets": targets,
        "scaling": scaling,
        "backends": back_ends,
        "local": local,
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


def _local(folder: Path, sizes: Sizes) -> tuple[str, float]:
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
    return text, rows[len(sizes.horizons) - 1][2] / rows[0][2]


def _targets(
    folder: Path, sizes: Sizes, meshes: dict[int, Table], turns: list[Turn], horizon: float
) -> str:
    rows: list[list[object]] = []

    def add(
        what: str,
        value: float,
        target: float,
        at_least: bool,
        detail: str = "",
        unit: str = " times",
    ) -> None:
        met = value >= target if at_least else value <= target
        wanted = f"at {'least' if at_least else 'most'} {target:g}{unit}"
        rows.append([what, wanted, f"{value:.3g}{unit}", "yes" if met else "**no**", detail])

    def pair(
        what: str, theirs: float, ours: float, target: float, at_least: bool, finished: bool = True
    ) -> None:
        add(
            what,
            theirs / ours,
            target,
            at_least,
            f"{theirs:.3g} s{' (capped)' * (not finished)} / {ours:.3g} s",
        )

    solver = timing.faster_baseline(mesh(sizes.areas[0]), sizes.cap)
    ours, theirs, finished = timing.contract_steps(mesh(sizes.baseline), solver, 3 * sizes.cap)
    pair(
        f"CVXPY baseline ({solver}) over our contract step, {sizes.baseline} areas",
        theirs,
        ours,
        15,
        True,
        finished,
    )
    ours = timing.whole_run(folder, mesh(sizes.centralized), *TWO, "--method", "distributed")
    whole = timing.centralized_step(mesh(sizes.centralized), 3 * sizes.cap)
    pair(
        f"centralized LP over the contract step on 2 workers, {sizes.centralized} areas",
        whole["step two"],
        ours["step two"],
        8,
        True,
        whole["finished"],
    )
    theirs, finished = timing.papers_pipeline(mesh(sizes.pipeline), solver, sizes.cap)
    ours = timing.whole_run(folder, mesh(sizes.pipeline))["wall"]
    pair(
        f"the paper's pipeline over our whole run, {sizes.pipeline} areas",
        theirs,
        ours,
        8,
        True,
        finished,
    )
    small, large = sizes.areas[-2:]
    pair(
        f"whole run, {large:,} areas over {small:,}",
        meshes[large]["wall"],
        meshes[small]["wall"],
        12,
        False,
    )

    def ratios(over: str, under: str, key: str = "wall") -> list[float]:
        return [turn[over][key] / turn[under][key] for turn in turns]

    def spread(values: list[float]) -> str:
        return f"{len(values)} turns, {min(values):.3g} to {max(values):.3g}"

    gains, ceiling = ratios("1 process", "2 processes"), 2 * median(ratios("serial", TOGETHER))
    add(
        f"1 worker over 2, whole run, {sizes.workers:,} areas",
        median(gains),
        1.7,
        True,
        f"{spread(gains)}; two separate runs gain {ceiling:.3g}",
    )
    losses = ratios("2 Ray actors", "2 processes", "stages")
    add("Ray over processes, start-up aside", median(losses), 1.15, False, spread(losses))
    shares = [100 * turn["2 processes"]["share"] for turn in turns]
    add("share of CPU time inside the solver", median(shares), 60, True, spread(shares), "%")
    add(f"peak memory, {large:,} areas", meshes[large]["gib"], 3, False, unit=" GiB")
    add(f"local solve, horizon {sizes.horizons[-1]} over {sizes.horizons[0]}", horizon, 30, False)
    for kind, (ours, theirs) in timing.controller_calls(4 * sizes.repeats).items():
        add(
            f"`linprog` over the controller, {kind} disturbances",
            theirs / ours,
            10,
            True,
            f"{theirs:.0f} µs / {ours:.0f} µs",
        )
    return table(("measure", "target", "measured", "met", "from"), rows)
