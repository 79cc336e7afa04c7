"""For ever, sensors and model error: known cases, seeded plants, and a large mesh."""

import itertools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import tubepact
from benchmarks import exact_real, release
from benchmarks.page import table
from benchmarks.processes import ROOT, worker_pool
from common.arrays import Array, Table
from common.problem.examples import mesh
from coordinator import tuning

KNOWN = {
    "ring_forever": 0.0090795,
    "hycon2_forever": 0.0087575,
    "microgrid_uncertain": 0.49205,
    "one_sensor": 0.35,
    "hycon2_measured": 0.005816,
    "platoon_radar": 1.2062,
    "building_daily": 0.9279,
}
"""The robustness that other methods reached."""
MIXES = [mix for mix in itertools.product((False, True), repeat=3) if any(mix)]


def _box(radii: Any, center: Any = 0.0) -> Table:
    return {
        "lower": (center - np.array(radii)).tolist(),
        "upper": (center + np.array(radii)).tolist(),
    }


def at_corners(
    problem: Table, controllers: Mapping[str, Callable[..., Any]], steps: int, seed: int
) -> dict[str, Array]:
    """A run at the corners of the start, the disturbance, the noise and the model error.

    It is written from the problem's plain data alone. Each corner is kept for a random while, since
    the worst disturbances are slow. A limit that is broken raises an AssertionError.
    """
    random, period, signs = (
        np.random.default_rng(seed),
        problem.get("period", 1),
        dict[Any, Array](),
    )
    parts = {own["name"]: problem.get("defaults", {}) | own for own in problem["subsystem"]}
    links = [part | {"to": name, "from": name} for name, part in parts.items()]
    links += problem.get("coupling", [])

    def entry(value: Any, t: int, varies: bool) -> Any:
        while varies and t >= len(value):
            t -= period * max(1, (t - len(value)) // period)
        return value[t] if varies else value

    def corner(key: Any, shape: Any) -> Array:
        if key not in signs or random.random() < 0.15:
            signs[key] = random.choice([-1.0, 1.0], shape)
        return signs[key]

    def point(name: str, key: str, t: int) -> Any:
        if (region := parts[name].get(key)) is None:
            return 0.0
        region = entry(region, t, isinstance(region, list))
        if "lower" in region:
            up = corner((name, key), len(region["lower"])) > 0
            return np.where(up, region["upper"], region["lower"])
        generators = np.array(region["generators"])
        return region["center"] + generators @ corner(
            (name, key, generators.shape), generators.shape[1]
        )

    x = {
        k: np.array(p["x0"]) if "x0" in p else point(k, "initial_set", 0) for k, p in parts.items()
    }
    matrices = [{k: np.array(v) for k, v in link.items() if k[0] in "ABC"} for link in links]
    runs: dict[str, list[Array]] = {name: [] for name in parts}
    for t in range(steps):
        u = {}
        for (name, part), own in zip(parts.items(), matrices, strict=False):
            y = (own["C"] @ x[name] if "C" in own else x[name]) + point(name, "noise_set", t)
            u[name] = controllers[name](y, t)
            runs[name].append(np.append(x[name], u[name]))
            for key, signals in (("state_set", x[name]), ("input_set", u[name])):
                if key in part:
                    limit = entry(part[key], t, isinstance(part[key], list))
                    lower, upper = (np.array(limit[side], float) for side in ("lower", "upper"))
                    assert not ((signals < lower - 1e-12) | (signals > upper + 1e-12)).any(), (
                        name,
                        t,
                    )
        after = {name: np.zeros(len(x[name])) + point(name, "disturbance_set", t) for name in parts}
        for k, (link, own) in enumerate(zip(links, matrices, strict=True)):
            for key in own.keys() - {"C"}:
                matrix = entry(own[key], t, own[key].ndim == 3)
                matrix = matrix * corner((k, key), matrix.shape) if "error" in key else matrix
                after[link["to"]] += matrix @ (x if key[0] == "A" else u)[link["from"]]
        x = after
    trace = {}
    for name, part in parts.items():
        for k, signal in enumerate([*part["states"], *part.get("inputs", [])]):
            trace[f"{name}.{signal}"] = np.append(np.array(runs[name])[:, k], x[name][k : k + 1])
    return trace


def random_plant(seed: int) -> Table:
    """One to three subsystems. The seeds take each mix of the three features in turn."""
    random, (forever, measured, rough) = np.random.default_rng(seed), MIXES[seed % len(MIXES)]
    sizes, period = (
        random.integers(1, 4, random.integers(1, 4)).tolist(),
        int(random.choice([1, 1, 3])),
    )
    steps, subsystems, couplings = period if forever else 12, [], []
    for k, n in enumerate(sizes):
        A, B, unit = (
            random.normal(size=(n, n)),
            random.normal(size=(n, 1)),
            10 ** random.uniform(-2, 2),
        )
        A *= random.uniform(0.5, 1.1) / np.abs(np.linalg.eigvals(A)).max()
        drifts = random.uniform(-0.03, 0.03, (steps, n))
        own = {
            "name": f"s{k}",
            "states": [f"x{i}" for i in range(n)],
            "inputs": ["u"],
            "A": [A * random.uniform(0.9, 1) for _ in range(steps)]
            if random.random() < 0.25
            else A,
            "B": B / unit,
            "initial_set": _box(np.full(n, 0.05), random.uniform(-0.5, 0.5, n)),
            "input_set": _box([8 * unit]),
            "disturbance_set": [_box(np.full(n, 0.02), drift) for drift in drifts],
            "spec": f"F[0,3] G[0,1] x0 >= -0.2 and G[6,{'inf' if forever else 12}] abs(x0) <= 1.5",
        }
        if measured:
            C = random.normal(size=(random.integers(1, n + 1), n))
            own |= {"C": C, "noise_set": _box(np.full(len(C), 0.02), 0.01)}
        if rough:
            own |= {"A_error": 0.02 * np.abs(A), "B_error": 0.03 * np.abs(B) / unit}
        subsystems.append(own)
        for j in (j for j in range(len(sizes)) if j != k):
            gain = 0.03 * random.normal(size=(n, sizes[j]))
            error = {"A_error": 0.2 * np.abs(gain)} if rough else {}
            couplings.append({"to": f"s{k}", "from": f"s{j}", "A": gain} | error)
    top = {"period": period} if forever else {}
    problem = tubepact.Problem.from_dict(top | {"subsystem": subsystems, "coupling": couplings})
    return problem.to_dict()


def refutations(given: Table, result: tubepact.Result, steps: int) -> list[str]:
    """What `verify`, two simulators and the exact checker find against a certificate."""
    claimed, found = result.robustness or 0.0, list(tubepact.verify(result).failures)
    controllers = {name: result.controller(name) for name in result.problem.names}
    steps = steps if result._network.loop else result.problem.horizon
    trace, exact = at_corners(given, controllers, steps, 0), exact_real.check(result.to_dict())
    lowest = {
        "a run at the corners": tubepact.monitor(result.problem, trace).robustness,
        "the search": tubepact.simulate(result, "worst", runs=6).robustness,
        "the exact checker": exact.robustness,
    }
    found += [f"{by} has {value}" for by, value in lowest.items() if value < claimed - 1e-12]
    return found + [f"a set is left by {exact.breach}"] * (exact.breach > 1e-12)


def trial(seed: int, **options: Any) -> tuple[str, list[str]]:
    """One seeded plant's status, and its refutations."""
    given = random_plant(seed)
    options = {"method": ("auto", "distributed", "centralized")[seed % 3]} | options
    options |= {"objective": ("satisfy", "robustness")[seed % 2], "time_limit": 60}
    result = tubepact.synthesize(tubepact.Problem.from_dict(given), backend="serial", **options)
    return result.status, [] if result.robustness is None else refutations(given, result, 300)


def seeded(count: int) -> str:
    with worker_pool() as pool:
        trials = list(pool.map(trial, range(count)))
    statuses = "satisfied", "violated", "infeasible", "unfinished"
    counts = [sum(found == status for found, _ in trials) for status in statuses]
    refuted = [seed for seed, (_, against) in enumerate(trials) if against]
    return table(("plants", *statuses, "refuted"), [[count, *counts, refuted or 0]])


def cases(quick: bool) -> str:
    """Each case's robustness, and the lowest in 10,000 steps at the corners."""
    rows = []
    for name in ["one_sensor"] if quick else KNOWN:
        problem = tubepact.load_problem(ROOT / "tests/cases/real" / f"{name}.toml")
        result = tubepact.synthesize(problem, objective="robustness", backend="serial")
        controllers = {own: result.controller(own) for own in problem.names}
        trace = at_corners(problem.to_dict(), controllers, 100 if quick else 10_000, 0)
        figures = KNOWN[name], result.robustness, tubepact.monitor(result.problem, trace).robustness
        rows.append([name, *(f"{f:.5g}" for f in figures), result.stats["seconds"]["total"]])
    return table(("case", "other methods", "guaranteed", "lowest in the run", "seconds"), rows)


def rough_mesh(areas: int, *, forever: bool) -> Table:
    """The mesh, with noise on both states and 5% error in every rate. It must settle and stay."""
    given = mesh(areas)
    given["defaults"] |= {"noise_set": _box([1e-4, 1e-4])}
    given["defaults"]["spec"] = "G[12,inf] psi2" if forever else "G[12,18] psi2"
    for own in given["subsystem"] + given["coupling"]:
        own["A_error"] = (0.05 * np.abs(own["A"] - np.eye(2) * ("name" in own))).tolist()
        if "B" in own:
            own["B_error"] = (0.05 * np.abs(own["B"])).tolist()
    return {key: value for key, value in given.items() if key != "horizon"}


def large(folder: Path, quick: bool) -> str:
    """Whole runs in one process."""
    areas = 6 if quick else 1000
    problems = {
        "for ever, with noise and model error": rough_mesh(areas, forever=True),
        "18 steps, with noise and model error": rough_mesh(areas, forever=False),
        "the paper's task over 9 steps, with neither": mesh(areas),
    }
    runs = {name: release.run(ROOT, folder, given) for name, given in problems.items()}
    first = next(iter(runs.values()))["wall"]
    rows = [[name, run["status"], run["wall"], first / run["wall"]] for name, run in runs.items()]
    return table((f"a mesh of {areas:,}", "status", "seconds", "for ever over this"), rows)


def heuristics(quick: bool) -> str:
    """Each with and without, under a limit of 60 s."""
    platoon = tubepact.load_problem(ROOT / "tests/cases/real/platoon_radar.toml")
    grid = tubepact.Problem.from_dict(rough_mesh(3 if quick else 100, forever=True))
    trials = [("tracked plans", "TRACKING_SWEEPS", "a rough mesh of 100", grid, "satisfy")]
    trials += [("designing laws together", "JOINT_DESIGN", "platoon_radar", platoon, "robustness")]
    rows = []
    for name, constant, label, problem, objective in trials[: 1 if quick else None]:
        rows.append([name, label])
        for value in (getattr(tuning, constant), 0):
            with mock.patch.object(tuning, constant, value):
                run = tubepact.synthesize(
                    problem, objective=objective, backend="serial", time_limit=60
                )
            figure = run.status if run.robustness is None else f"{run.robustness:.3g}"
            rows[-1].append(f"{figure} in {run.stats['seconds']['total']:.0f} s")
    return table(("heuristic", "problem", "robustness with it", "without"), rows)
