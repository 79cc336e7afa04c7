"""A load step on a grid of machines. `docs/grids.md` gives the model and its defaults.

    delta' = 2 pi f        M f' = -D f - K delta + rating (mechanical power) - (its share of dP)

The mechanical power follows the input through a TGOV1 governor's valve and reheater.
"""

import math
from collections import Counter

import numpy as np

from common.arrays import Array, Table, block_diagonal
from common.errors import InputError
from common.problem.exponential import exponential
from tubepact.importers.machine_data import USUAL_DAMPING, USUAL_GOVERNOR, USUAL_XD, Machine
from tubepact.importers.machine_network import reductions, synchronizes
from tubepact.importers.matpower_case import Case

_SECONDS, _SETTLED, _DROOP = 20.0, 15.0, 0.05
_STEP = 0.01
"""The largest load step, as a share of the ratings of the machines that have governors."""
_ROOM = 1.25
"""The bands and the inputs' limits, over what a droop of 5% needs."""

HEADING = """\
A load step on {name}, reduced to its machines. Written by `tubepact import matpower`.
delta is the angle's deviation in radians and f the frequency's in hertz. The valve, the reheater
and the input u are in per unit of the machine's rating. The step, load.dP, is in MW.
Each band leaves a quarter more than a droop of 5% needs. Edit them in [define] and [defaults]."""


def _rated(
    case: Case, machines: list[Machine] | None, inertia: float, notes: list[str]
) -> list[Machine]:
    """Each machine that is in service, with a rating. Those at one bus take its units in order."""
    column = case.columns
    running = (column["GEN_STATUS"] > 0) & ((column["PMAX"] > 0) | (column["PMIN"] >= 0))
    base = np.where(column["MBASE"] > 0, column["MBASE"], case.base)
    most = np.where(np.isfinite(column["PMAX"]), column["PMAX"], 0)
    size = np.maximum(most, np.hypot(column["PG"], column["QG"]))
    if machines is None:
        usual = USUAL_XD, USUAL_DAMPING, USUAL_GOVERNOR
        totals = {
            int(bus): size[running & (column["GEN_BUS"] == bus)].sum()
            for bus in column["GEN_BUS"][running]
        }
        return [
            Machine(bus, float(total), inertia, *usual)
            for bus, total in totals.items()
            if total > 0
        ]
    found, used, left = [], Counter[int](), running.copy()
    for machine in machines:
        units = np.flatnonzero(column["GEN_BUS"] == machine.bus)
        if not len(units):
            raise InputError(
                f"the machine at bus {machine.bus}: {case.name} has no generator there"
            )
        unit = units[min(used[machine.bus], len(units) - 1)]
        used[machine.bus] += 1
        if running[unit if machine.rating is None else units].any():
            found.append(machine._replace(rating=machine.rating or float(base[unit])))
            left[units] = False
    if len(found) < len(machines):
        notes.append(f"{len(machines) - len(found)} machines are out of service, and are left out")
    if left.any():
        notes.append(f"{left.sum()} generators have no dynamic data, and count as negative loads")
    if guessed := sum(machine.xd is None for machine in found):
        notes.append(
            f"{guessed} machines have no transient reactance, and get {USUAL_XD:g} per unit"
        )
    return found


def _subsystem(machine: Machine, own: float, frequency: float) -> Table:
    """`own` is its stiffness against its own angle, in per unit of its rating."""
    push = frequency / (2 * machine.H)
    swing = [[0.0, 2 * math.pi], [-push * own, -push * machine.D / frequency]]
    if machine.governor is None:
        return {"states": ["delta", "f"], "inputs": [], "A": swing, "x0": [0.0, 0.0]}
    T1, T2, T3 = machine.governor
    A = np.pad(swing, (0, 2))
    A[1, 2:], A[2, 2], A[3, 2:] = (push * T2 / T3, push * (1 - T2 / T3)), -1 / T1, (1 / T3, -1 / T3)
    return {"A": A.tolist(), "B": [[0.0], [0.0], [1 / T1], [0.0]]}


def _droop_needs(
    tables: list[Table], pulls: Array, load: Array, dt: float, frequency: float
) -> tuple[float, float, float]:
    """The greatest frequency, the same once it has settled, and the greatest input."""
    firsts = np.cumsum([0, *(len(own["A"]) for own in tables)])[:-1]
    A = block_diagonal([*(np.array(own["A"]) for own in tables), np.zeros((1, 1))])
    A[firsts[:, None] + 1, firsts] += pulls
    A[firsts + 1, -1] = load
    B = block_diagonal([np.array(own.get("B", [[]] * 2)) for own in tables] + [np.zeros((1, 0))])
    held = exponential(dt * np.pad(np.hstack([A, B]), ((0, B.shape[1]), (0, 0)))[None])[0, : len(A)]
    governed = firsts[["B" in own for own in tables]] + 1
    state, run = np.eye(len(A))[-1], []
    for _ in range(round(_SECONDS / dt)):
        state = held @ np.append(state, -state[governed] / (_DROOP * frequency))
        run.append(np.abs(state[firsts + 1]).max())
    return max(run), max(run[round(_SETTLED / dt) - 1 :]), max(run) / (_DROOP * frequency)


def _rounded_up(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit) * unit:.2g}")


def machines_document(
    case: Case,
    given: list[Machine] | None,
    dt: float,
    inertia: float,
    frequency: float,
    notes: list[str],
) -> Table:
    """With no machines given, each bus's generation is one, with usual constants."""
    if not (machines := _rated(case, given, inertia, notes)):
        raise InputError(f"{case.name}, mpc.gen: expected a generator in service")
    if not dt <= 1:
        raise InputError(f"dt: expected at most 1 s for a grid of machines, found {dt:g}")
    rating = np.array([machine.rating for machine in machines], float) / case.base
    H, D, xd = np.array([(own.H, own.D, own.xd or USUAL_XD) for own in machines]).T
    number = {bus: k for k, bus in enumerate(case.columns["BUS_I"].tolist())}
    buses, mass = (
        np.array([number[machine.bus] for machine in machines]),
        2 * H * rating / frequency,
    )
    loaded = int(
        (case.columns["PD"] * (case.columns["BUS_TYPE"] == 1) + 1e-9 * case.columns["PD"]).argmax()
    )
    for stiffness, shares in reductions(case, buses, rating, xd / rating, loaded, notes):  # noqa: B007
        if synchronizes(stiffness, mass, np.maximum(D, 1.0) * rating / frequency):
            break
    else:
        notes.append("its swings grow even so")
    governed = np.array([machine.governor is not None for machine in machines])
    step = _rounded_up(_STEP * case.base * (rating[governed].sum() or rating.sum() / 20))
    tables = [
        _subsystem(own, stiffness[k, k] / rating[k], frequency) for k, own in enumerate(machines)
    ]
    pulls, load = (
        -(stiffness - np.diag(stiffness.diagonal())) / mass[:, None],
        -shares / mass / case.base,
    )
    nadir, settled, valve = (
        _rounded_up(_ROOM * step * need)
        for need in _droop_needs(tables, pulls, load, dt, frequency)
    )
    counts, names = Counter[int](), []
    for machine in machines:
        counts[machine.bus] += 1
        names.append(f"g{machine.bus}" + f"_{counts[machine.bus]}" * (counts[machine.bus] > 1))
    couplings = []
    for k, name in enumerate(names):
        into = np.eye(len(tables[k]["A"]))[:, 1:2]
        couplings += [
            {
                "to": name,
                "from": names[j],
                "A": (pulls[k, j] * into * np.eye(len(tables[j]["A"]))[0] + 0.0).tolist(),
            }
            for j in np.flatnonzero(pulls[k]).tolist()
        ]
        couplings.append({"to": name, "from": "load", "A": (load[k] * into + 0.0).tolist()})
    horizon, bus = round(_SECONDS / dt), case.columns["BUS_I"][loaded]
    notes.append(f"the load step is up to {step:g} MW, at bus {bus:.0f}")
    source = {"name": "load", "states": ["dP"], "inputs": [], "A": [[0.0]], "spec": "true"}
    return {
        "format": 1,
        "name": case.name,
        "dt": dt,
        "horizon": horizon,
        "discretize": "zoh",
        "define": {"nadir": f"abs(f) <= {nadir:g}", "settled": f"abs(f) <= {settled:g}"},
        "defaults": {
            "states": ["delta", "f", "valve", "reheat"],
            "inputs": ["u"],
            "x0": [0.0] * 4,
            "input_set": {"lower": [-valve], "upper": [valve]},
            "spec": f"G nadir and G[{round(_SETTLED / dt)},{horizon}] settled",
        },
        "subsystem": [
            *({"name": name} | own for name, own in zip(names, tables, strict=True)),
            source | {"initial_set": {"lower": [-step], "upper": [step]}},
        ],
        "coupling": couplings,
    }
