"""For ever, sensors and model error: known cases, seeded plants, and a large mesh."""

import itertools
from typing import Any
from unittest import mock

import numpy as np

import tubepact
from benchmarks import exact_real
from benchmarks.corners import at_corners
from benchmarks.mixed_problems import box
from benchmarks.page import table
from benchmarks.processes import ROOT, worker_pool
from common import tuning
from common.arrays import Table
from common.problem.examples import mesh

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
            "initial_set": box(np.full(n, 0.05), random.uniform(-0.5, 0.5, n)),
            "input_set": box([8 * unit]),
            "disturbance_set": [box(np.full(n, 0.02), drift) for drift in drifts],
            "spec": f"F[0,3] G[0,1] x0 >= -0.2 and G[6,{'inf' if forever else 12}] abs(x0) <= 1.5",
        }
        if measured:
            C = random.normal(size=(random.integers(1, n + 1), n))
            own |= {"C": C, "noise_set": box(np.full(len(C), 0.02), 0.01)}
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
    steps = steps if result._network.timeline.is_endless else result.problem.horizon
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
    given["defaults"] |= {"noise_set": box([1e-4, 1e-4])}
    given["defaults"]["spec"] = "G[12,inf] psi2" if forever else "G[12,18] psi2"
    for own in given["subsystem"] + given["coupling"]:
        own["A_error"] = (0.05 * np.abs(own["A"] - np.eye(2) * ("name" in own))).tolist()
        if "B" in own:
            own["B_error"] = (0.05 * np.abs(own["B"])).tolist()
    return {key: value for key, value in given.items() if key != "horizon"}


def heuristics(quick: bool) -> str:
    """Each with and without, under a limit of 60 s."""
    platoon = tubepact.load_problem(ROOT / "tests/cases/real/platoon_radar.toml")
    trials = [("designing laws together", "JOINT_DESIGN", "platoon_radar", platoon, "robustness")]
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
