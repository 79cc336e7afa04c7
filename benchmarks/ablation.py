"""Each heuristic switched off in turn: what is lost, over the cases and some harder networks."""

import contextlib
import math
import time
import tomllib
import warnings
from unittest import mock

import tubepact
from benchmarks import large_networks, plants
from benchmarks.networks import random_network
from benchmarks.page import table
from benchmarks.processes import ROOT, worker_pool
from common import tuning
from common.arrays import Table
from common.optimization.plan import hub
from common.problem import examples

OFF: dict[str, Table] = {
    "nothing": {},
    "the second sweep of offers": {"OFFER_SWEEPS": 1},
    "room in offers": {"OFFER_ROOM": 0.0},
    "the tube in the first search": {"SMALL_TUBE": 0},
    "the joint plan": {"FEW_SHORT": math.inf},
    "widening the offers": {"WIDENING": 1.0},
    "the relaxation": {"RELAXATION": 1.0},
    "settling a stall in a region": {"SETTLED_REGION": (math.inf, 100)},
    "tightening before a search": {"TIGHTENING_SWEEPS": 0},
    "changing logic in step": {"IN_STEP": False},
    "searching neighbourhoods": {"NEIGHBOURHOODS": 0},
    "redesigning the first gains": {"REDESIGNS": 0},
    "better gains": {"BETTER_GAINS": 0},
    "gentler plans": {"GENTLER_PLANS": 0},
    "passing prices to neighbours": {"PRICE_HOPS": 0},
    "diving": {"MANY_BRANCHES": math.inf},
    "planning a group in turn": {"ORDERS": 0},
    "projecting a plan at the end": {"_PROJECTIONS": 0},
}
_CAP = 15
_NEGOTIATED = {"method": "distributed", "feedback": "general"}


def _problems(quick: bool) -> dict[str, tuple[Table, Table]]:
    cases = {p.stem: tomllib.loads(p.read_text()) for p in sorted(ROOT.glob("tests/cases/*.toml"))}
    if quick:
        return {"time_varying": (cases["time_varying"], {"objective": "satisfy"})}
    larger = {name: examples.mesh(200) for name in ("mesh", "stalling mesh")}
    spec = "F[0,6] G[0,2] psi1 and F[0,9] psi2 and F[9,9] abs(f) <= 0.00045"
    larger["stalling mesh"]["subsystem"][7]["spec"] = spec
    larger |= {"robots": plants.robots(6), "chain": plants.lqr_plant(11)}
    larger["power4"] = tomllib.loads((ROOT / "tests/cases/slow/power4.toml").read_text())
    larger["patrol"] = tomllib.loads((ROOT / "tests/cases/slow/long_patrol.toml").read_text())
    with warnings.catch_warnings(action="ignore"):
        cases["case39"] = tubepact.import_matpower("case39").to_dict()
    del cases["ring20_as_printed"], cases["no_controller"]
    first = {"objective": "satisfy"}
    problems = {name: (given, first | _NEGOTIATED) for name, given in cases.items()}
    problems |= {name: (given, first) for name, given in larger.items()}
    problems |= {f"random {seed}": (random_network(seed, 9), first) for seed in range(4)}
    cheapest = {"objective": "cost", "method": "distributed"}
    problems["rooms"] = large_networks.rooms(60, 1, steps=48), cheapest
    optimized = {"mesh": cases["mesh20_tight"], "cars": plants.platoon(5)}
    optimized["tanks"] = tomllib.loads((ROOT / "tests/cases/best/tanks.toml").read_text())
    optimized |= {f"random {seed}": random_network(seed, 3) for seed in range(6)}
    best = {"objective": "robustness"}
    return problems | {f"best {name}": (given, best) for name, given in optimized.items()}


def _trial(settings: Table, quick: bool) -> dict[str, tuple[str, float, float]]:
    found = {}
    for name, (given, options) in _problems(quick).items():
        problem = tubepact.Problem.from_dict(given)
        with contextlib.ExitStack() as stack:
            for constant, value in settings.items():
                home = next(module for module in (tuning, hub) if hasattr(module, constant))
                stack.enter_context(mock.patch.object(home, constant, value))
            start = time.process_time()
            result = tubepact.synthesize(problem, backend="serial", time_limit=_CAP, **options)
        best = (result.robustness or 0) if options["objective"] == "robustness" else 0
        found[name] = result.status, best, time.process_time() - start
    return found


def measure(quick: bool) -> str:
    """The table. A heuristic that loses nothing in any column does not belong in the product."""
    switches = dict(list(OFF.items())[: 2 if quick else None])
    with worker_pool() as pool:
        usual, *others = pool.map(_trial, switches.values(), [quick] * len(switches))
    rows = []
    for name, found in zip(list(switches)[1:], others, strict=True):
        slowdown = {case: (found[case][2] + 0.2) / (usual[case][2] + 0.2) for case in usual}
        worst = max(slowdown, key=slowdown.__getitem__)
        rows.append(
            [
                name,
                sum(usual[case][0] == "satisfied" != found[case][0] for case in usual),
                sum(found[case][1] < usual[case][1] - 1e-3 * abs(usual[case][1]) for case in usual),
                sum(row[2] for row in found.values()) / sum(row[2] for row in usual.values()),
                f"{slowdown[worst]:.2g} ({worst})",
            ]
        )
    header = (
        "switched off",
        "certificates lost",
        "optima worse",
        "CPU time, ratio",
        "the worst ratio",
    )
    return table(header, rows)
