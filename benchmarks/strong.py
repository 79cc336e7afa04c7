"""Strongly coupled plants, given laws, delays and links: known cases, and seeded networks."""

import copy
import itertools
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

import tubepact
from benchmarks import plants, serial
from benchmarks.corners import at_corners
from benchmarks.mixed_problems import box
from benchmarks.page import table
from benchmarks.processes import ROOT, worker_pool
from common.arrays import Array, Table
from tubepact.parts import plain

TEXTBOOK = {
    "strong/kundur_droop": 0.014429,
    "strong/kundur": 0.014429,
    "strong/new_england": 0.010238,
    "strong/stiff_masses": 0.00014939,
    "strong/pendulums": 0.38677,
    "strong/hycon2_five_measured": 0.00149,
    "strong/canal_pi": 0.052857,
    "wired/canal": 0.052857,
    "wired/trucks_cacc": 0.23250,
    "wired/trucks": 0.23250,
    "wired/hidden_swing": -0.5,
}
"""The exact worst case of a textbook law on the whole closed loop."""
_SPARE = 1.15


def case(name: str) -> Table:
    return tomllib.loads((ROOT / f"tests/cases/{name}.toml").read_text())


def trucks(count: int, limit: float) -> Table:
    """The platoon whose laws are designed, at another length and with another input limit."""
    given = case("wired/trucks")
    leader, truck = given["subsystem"][:2]
    longer: Table = {"subsystem": [leader], "coupling": [], "link": []}
    for k in range(1, count + 1):
        longer["subsystem"].append(truck | {"name": f"truck{k}", "input_set": box([limit])})
        for key in ("coupling", "link"):
            like = [own for own in given[key] if own["to"] == f"truck{min(k, 2)}"]
            ends = {"to": f"truck{k}"} | ({"from": f"truck{k - 1}"} if k > 1 else {})
            longer[key] += [own | ends for own in like]
    return given | longer


def seeded_network(seed: int) -> tuple[Table, Table, float]:
    """Masses on stiff springs: with a damping law given, with none, and that law's exact margin."""
    random = np.random.default_rng(seed)
    count, h, dt = int(random.integers(3, 8)), int(random.integers(30, 80)), 0.02
    edges = [(k, k + 1) for k in range(count - 1)] + [(0, count - 1)] * int(random.integers(2))
    springs, mass = np.diag(random.uniform(0, 20, count)), random.uniform(0.5, 2, count)
    for a, b in edges:
        springs[np.ix_([a, b], [a, b])] += random.uniform(50, 300) * np.array([[1, -1], [-1, 1]])
    B = np.kron(np.diag(dt / mass), [[dt], [1]])
    A = np.kron(np.eye(count), [[1, dt], [0, 1]]) - B @ np.kron(springs, [[1, 0]])
    gains = -random.uniform([2, 2], [30, 12], (count, 2))
    K, pushes = (
        np.kron(np.eye(count), np.ones((1, 2))) * gains.ravel(),
        random.uniform(0.3, 1, count),
    )
    noise = random.choice([0, 0.01]) * np.tile([0.3, 1], count)
    entering, widths = np.hstack([B * pushes, B @ K * noise]), np.zeros(2 * count)
    for _ in range(h):
        widths += np.abs(np.vstack([entering[::2], K @ entering])).sum(axis=1)
        entering = (A + B @ K) @ entering
    widths[count:] += np.abs(K) @ noise
    parts, own = [], [slice(2 * k, 2 * k + 2) for k in range(count)]
    for k, rows in enumerate(own):
        part = {"name": f"m{k}", "A": A[rows, rows], "B": B[rows, k : k + 1]}
        part["disturbance_set"] = {"center": [0, 0], "generators": part["B"] * pushes[k]}
        part |= {"input_set": box([_SPARE * widths[count + k]])}
        part |= {"spec": f"G (abs(x) <= {_SPARE * widths[k]:.12f})"}
        parts.append(part | ({"noise_set": box(noise[rows])} if noise.any() else {}))
    free: Table = {"horizon": h, "defaults": {"states": ["x", "v"], "inputs": ["u"], "x0": [0, 0]}}
    free["subsystem"] = parts
    free["coupling"] = [
        {"to": f"m{a}", "from": f"m{b}", "A": A[own[a], own[b]]}
        for a, b in itertools.permutations(range(count), 2)
        if springs[a, b]
    ]
    given = copy.deepcopy(free)
    for part, gain in zip(given["subsystem"], gains, strict=True):
        part["law"] = {"D": [gain]}
    return plain(given), plain(free), (_SPARE - 1) * float(widths[:count].min())


def exact_worst(problem: Table, result: Any) -> float:
    """The least margin under a result's linear controllers, from their responses to impulses.

    A limit that can be broken gives minus infinity.
    """
    parts, h = problem["subsystem"], problem["horizon"]
    controllers = {own["name"]: result.controller(own["name"]) for own in parts}
    laws = {name: own._follow for name, own in controllers.items()}

    def run(key: str = "", k: int = 0, push: Array | None = None) -> Array:
        quiet = [{n: v for n, v in own.items() if not n.endswith("_set")} for own in parts]
        if push is not None:
            quiet[k][key] = [box(0 * push, push * (t == 0)) for t in range(h)]
        trace = at_corners(problem | {"subsystem": quiet}, laws, h, None)
        return np.array([np.resize(trace[f"{name}.{s}"], h + 1) for s in "xu" for name in laws])

    center = run()
    reach = np.abs(center)
    assert all(np.ptp(own.gain, axis=0).max() == 0 for own in controllers.values())
    for k, own in enumerate(parts):
        pushes = [("disturbance_set", np.ravel(own["disturbance_set"]["generators"]))]
        pushes += [("noise_set", row) for row in np.diag(own.get("noise_set", {}).get("upper", []))]
        for key, push in pushes:
            reach += np.abs(run(key, k, push) - center).cumsum(axis=1)
    if (
        reach[len(parts) :, :h].max(axis=1) > [own["input_set"]["upper"][0] for own in parts]
    ).any():
        return -np.inf
    bands = [float(own["spec"].split()[-1][:-1]) for own in parts]
    return float((bands - reach[: len(parts)].max(axis=1)).min())


def trial(seed: int) -> tuple[bool, bool, bool, bool]:
    """Whether the given law certifies, and exactly; whether a design does; and any fault."""
    given, free, margin = seeded_network(seed)
    checked, designed = (
        tubepact.synthesize(tubepact.Problem.from_dict(own), backend="serial", time_limit=60)
        for own in (given, free)
    )
    is_false = (checked.robustness or 0) > margin * (1 + 1e-9)
    if designed.robustness is not None:
        if designed.controller("m0").gain is None:
            lowest = tubepact.simulate(designed, "worst").robustness
        else:
            lowest = exact_worst(free, designed)
        is_false |= lowest < designed.robustness - 1e-12
    is_exact = bool(np.isclose(checked.robustness or 0, margin, 1e-4, 0))
    return checked.status == "satisfied", is_exact, designed.status == "satisfied", is_false


def seeded(count: int) -> str:
    with worker_pool() as pool:
        counts = np.sum(list(pool.map(trial, range(count))), axis=0).tolist()
    header = "networks", "law given: certified", "at its exact margin", "no law: certified"
    return table((*header, "refuted"), [[count, *counts]])


def cases(folder: Path, quick: bool) -> str:
    rows = []
    for name in ["wired/hidden_swing"] if quick else TEXTBOOK:
        found = serial.run(folder, case(name), "--objective", "robustness")
        rows.append([name, f"{TEXTBOOK[name]:.5g}", f"{found['robustness']:.5g}", found["wall"]])
    return table(("case", "a textbook law", "guaranteed", "seconds"), rows)


def growth(folder: Path, quick: bool) -> str:
    robots = plain(plants.continuous_robots(2 if quick else 16))
    problems = {f"{n} trucks": trucks(n, 12.0) for n in ((2,) if quick else (10, 50))}
    problems |= {"robots": robots | {"between_steps": False}, "the same, between steps too": robots}
    runs = {name: serial.run(folder, own, cap=300) for name, own in problems.items()}
    rows = [[name, own["status"], own["robustness"], own["wall"]] for name, own in runs.items()]
    return table(("network", "status", "robustness", "seconds"), rows)
