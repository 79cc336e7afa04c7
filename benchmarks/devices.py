"""Seeded chargers, heaters and batteries with nothing uncertain, each beside the user's own
MILP."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from common.arrays import Array, Table


class Device(NamedTuple):
    subsystem: Table
    power: str
    """What it draws, as a formula has it."""
    drawn: Any
    constraints: list[Any]
    """These two are the MILP's."""


def _device(
    name: str, A: float, B: list[float], x0: float, inputs: dict[str, float], spec: str
) -> Table:
    limits = {"lower": [0.0] * len(inputs), "upper": list(inputs.values())}
    own = {"name": name, "states": ["x"], "inputs": list(inputs), "input_set": limits}
    return own | {"A": [[A]], "B": [B], "x0": [x0], "spec": spec}


def _course(A: float, x0: float, added: Any, steps: int) -> tuple[Any, list[Any]]:
    x = cp.Variable(steps + 1)
    return x, [x[0] == x0, x[1:] == A * x[:-1] + added]


def charger(random: np.random.Generator, steps: int) -> Device:
    """It is off, or gives at least some power."""
    least, most = np.round(random.uniform([1, 7], [5, 22]), 2).tolist()
    due, gain = int(random.integers(steps // 2, steps + 1)), 22 / steps
    wanted = round(random.uniform(0.1, 0.5) * due * gain * most, 1)
    spec = f"G (p <= 0 or p >= {least}) and G[{due},{due}] (x >= {wanted})"
    p, is_on = cp.Variable(steps), cp.Variable(steps, boolean=True)
    x, rows = _course(1.0, 0.0, gain * p, steps)
    rows += [p >= least * is_on, p <= most * is_on, x[due] >= wanted]
    return Device(_device("car", 1.0, [gain], 0.0, {"p": most}, spec), "car.p", p, rows)


def heater(random: np.random.Generator, steps: int) -> Device:
    """It is on or off, and stays on for some steps. Its tank holds about a day's heat."""
    run, power = int(random.integers(2, 5)), round(random.uniform(1, 4), 1)
    A, heat = 1 - 0.2 / steps, round(random.uniform(40, 60) / steps, 3)
    spec = "G (u <= 0 or u >= 1) and G (45 <= x <= 60) and "
    spec += f"G[0,{steps - run - 1}] ((u <= 0 and next (u >= 1)) -> G[1,{run}] (u >= 1))"
    u = cp.Variable(steps, boolean=True)
    x, rows = _course(A, 48.0, heat * u, steps)
    starts = u[1 : steps - run + 1] - u[: steps - run]
    rows += [x >= 45, x <= 60, *(u[k : steps - run + k] >= starts for k in range(2, run + 1))]
    return Device(
        _device("tank", A, [heat], 48.0, {"u": 1.0}, spec), f"{power}*tank.u", power * u, rows
    )


def battery(random: np.random.Generator, steps: int) -> Device:
    """It may not charge and discharge at once, which would pay while the price is negative."""
    size, most, kept = np.round(random.uniform([8, 3, 0.85], [15, 6, 0.97]), 2).tolist()
    gains, half = [24 / steps * kept, -24 / steps / kept], size / 2
    spec = f"G (1 <= x <= {size}) and G[{steps},{steps}] (x >= {half}) and G (ch <= 0 or dis <= 0)"
    flows, charges = cp.Variable((2, steps), nonneg=True), cp.Variable(steps, boolean=True)
    x, rows = _course(1.0, half, np.array(gains) @ flows, steps)
    rows += [flows[0] <= most * charges, flows[1] <= most * (1 - charges)]
    rows += [x >= 1, x <= size, x[steps] >= half]
    own = _device("bat", 1.0, gains, half, {"ch": most, "dis": most}, spec)
    return Device(own, "bat.ch - bat.dis", flows[0] - flows[1], rows)


KINDS: tuple[Callable[[np.random.Generator, int], Device], ...] = (charger, heater, battery)


def problem_and_least_cost(seed: int) -> tuple[Table, float, float]:
    """One or two devices behind a meter, the MILP's cost, and its bound when it stops.

    With an odd seed, the power must balance exactly.
    """
    random = np.random.default_rng(seed)
    steps = int(random.choice([24, 48, 96]))
    kinds = dict.fromkeys([KINDS[seed % 3], KINDS[random.integers(3)]])
    devices, hour = [kind(random, steps) for kind in kinds], np.arange(steps) * 24 / steps
    load: Array = np.round(random.uniform(0.3, 1.5, steps) - 3 * np.exp(-((hour - 13) ** 2) / 8), 2)
    buy = 0.22 + 0.1 * np.cos((hour - 19) * np.pi / 6) + random.normal(0, 0.03, steps)
    buy, sell = (
        np.round(buy, 3),
        np.round(np.minimum(buy, random.normal(0.03, 0.04, steps)) - 0.01, 3),
    )
    meter = _device("grid", 0.0, [0.0, 0.0], 0.0, {"imp": 40.0, "exp": 40.0}, "true")
    drawn = " + ".join(["load", *(own.power for own in devices)])
    document = {
        "horizon": steps,
        "series": {"load": load, "buy": buy, "sell": -sell},
        "spec": f"G (grid.imp - grid.exp {'==' if seed % 2 else '>='} {drawn})",
        "subsystem": [
            meter | {"input_price": ["buy", "sell"]},
            *(own.subsystem for own in devices),
        ],
    }
    flows = cp.Variable((2, steps), bounds=[0, 40])
    surplus = flows[0] - flows[1] - load - sum(own.drawn for own in devices)
    rows = [
        surplus == 0 if seed % 2 else surplus >= 0,
        *(row for own in devices for row in own.constraints),
    ]
    milp = cp.Problem(cp.Minimize(buy @ flows[0] - sell @ flows[1]), rows)
    with warnings.catch_warnings(action="ignore"):  # it may stop at its limit
        cost = float(milp.solve(cp.HIGHS, mip_rel_gap=1e-3, mip_max_nodes=3000))
    solved = milp.solver_stats.extra_stats
    return document, cost, cost - (solved.objective_function_value - solved.mip_dual_bound)
