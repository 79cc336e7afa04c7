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
from tubepact.importers.machine_data import Governor, Machine
from tubepact.importers.machine_network import reductions, synchronizes
from tubepact.importers.machine_units import Unit
from tubepact.importers.matpower_case import Case

_SECONDS, _SETTLED, _DROOP = 20.0, 15.0, 0.05
_STEP = 0.01
"""The largest load step, as a share of the ratings of the machines that have governors."""
_ROOM = 1.25
"""The bands and the inputs' limits, over what a droop of 5% needs."""
_NARROWEST = 0.1
"""The least settling band, as a share of the nadir's. An infinite bus leaves no lasting offset."""
_ROUNDING = 1e-3
"""How far a case's rounded output may put a valve past its limit, in per unit."""

_HEADING = """\
A load step on {name}, reduced to its machines. Written by `tubepact import matpower`.
delta is the angle's deviation in radians and f the frequency's in hertz. The valve, the reheater
and the input u are in per unit of the machine's rating. The step, load.dP, is in MW.
Each band leaves a quarter more than a droop of 5% needs. Edit them in [define] and [defaults].
A machine's `state_set`, if it has one, is how far its valve can move from the power flow.
"""


def _subsystem(machine: Machine, own: float, frequency: float) -> Table:
    """`own` is its stiffness against its own angle, in per unit of its rating."""
    push = frequency / (2 * machine.H)
    swing = [[0.0, 2 * math.pi], [-push * own, -push * machine.D / frequency]]
    if machine.governor is None:
        return {"states": ["delta", "f"], "inputs": [], "A": swing, "x0": [0.0, 0.0]}
    T1, T2, T3 = machine.governor[:3]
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
    settled = max(*run[round(_SETTLED / dt) - 1 :], _NARROWEST * max(run))
    return max(run), settled, max(run) / (_DROOP * frequency)


def _rounded_up(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit) * unit:.2g}")


def _names(units: list[Unit]) -> list[str]:
    counts, names = Counter[int](), []
    for bus in (unit.machine.bus for unit in units):
        counts[bus] += 1
        names.append(f"g{bus}" + f"_{counts[bus]}" * (counts[bus] > 1))
    return names


def _some(entries: list[str]) -> str:
    return ", ".join(entries[:5]) + ", ..." * (len(entries) > 5)


def _valve_sets(
    governors: dict[str, tuple[Governor, float]], most: float, notes: list[str]
) -> dict[str, Table]:
    """The limits of each valve that has any, about where it stands. `most` is the inputs' limit.

    A valve lags behind its set point, so it keeps at every instant the limits that the input keeps.
    """
    sets, outside, short = {}, [], []
    for name, (governor, opening) in governors.items():
        down, up = (round(limit - opening, 7) for limit in (governor.VMIN, governor.VMAX))
        if max(down, -up) > _ROUNDING:
            limits = f"{governor.VMIN:g} to {governor.VMAX:g}"
            outside.append(f"{name} stands at {opening:.3g} and not within {limits}")
        down, up = min(0.0, down), max(0.0, up)
        if math.isfinite(down) or math.isfinite(up):
            lower, upper = [-math.inf] * 4, [math.inf] * 4
            lower[2], upper[2] = down, up
            sets[name] = {"state_set": {"lower": lower, "upper": upper}}
        if min(-down, up) < most:
            sets[name]["input_set"] = {"lower": [max(down, -most)], "upper": [min(up, most)]}
            short.append(name)
    if outside:
        notes.append(
            f"{len(outside)} valves are past a limit in the power flow, and may go no further; "
            f"check the machines' ratings, which are MBASE unless given: {_some(outside)}"
        )
    if short:
        notes.append(
            f"{len(short)} valves have little room to move, so the bands may be out of "
            f"reach: {_some(short)}"
        )
    return sets


def _couplings(names: list[str], tables: list[Table], pulls: Array, load: Array) -> list[Table]:
    couplings = []
    for k, name in enumerate(names):
        into = np.eye(len(tables[k]["A"]))[:, 1:2]
        for j in np.flatnonzero(pulls[k]).tolist():
            A = pulls[k, j] * into * np.eye(len(tables[j]["A"]))[0] + 0.0
            couplings.append({"to": name, "from": names[j], "A": A.tolist()})
        couplings.append({"to": name, "from": "load", "A": (load[k] * into + 0.0).tolist()})
    return couplings


def _legend(name: str, unit: Unit, power: float) -> str:
    machine = unit.machine
    which = f"unit {machine.unit} " * bool(machine.unit)
    return (
        f"{name}: {which}at bus {machine.bus}, {power:.6g} MW of {unit.rating:g} MVA, "
        f"inertia {machine.H * unit.rating:g} MW s"
    )


def _check_finite(values: Array, case: Case) -> None:
    if not np.isfinite(values).all():
        raise InputError(
            f"{case.name}: its machines' response overflows; check the units of the ratings, the "
            "reactances, the voltages and the times"
        )


@np.errstate(all="ignore")
def machines_document(
    case: Case, units: list[Unit], dt: float, frequency: float, notes: list[str]
) -> tuple[Table, str]:
    """The problem's plain data, and a heading for its file."""
    if not dt <= 1:
        raise InputError(f"dt: expected at most 1 s for a grid of machines, found {dt:g}")
    if not (swinging := [unit for unit in units if not unit.machine.is_infinite]):
        raise InputError(f"{case.name}, mpc.gen: expected a machine in service that has inertia")
    if infinite := [str(unit.machine.bus) for unit in units if unit.machine.is_infinite]:
        notes.append(f"a GENCLS with no inertia is an infinite bus: {_some(infinite)}")
    machines, names = [unit.machine for unit in swinging], _names(swinging)
    rating = np.array([unit.rating for unit in swinging]) / case.base
    H, D = np.array([(own.H, own.D) for own in machines]).T
    mass = 2 * H * rating / frequency
    for grid in reductions(case, units, notes):
        _check_finite(grid.stiffness / mass[:, None], case)
        if synchronizes(grid.stiffness, mass, np.maximum(D, 1.0) * rating / frequency):
            break
    else:
        notes.append("its swings grow even so")
    governed = np.array([machine.governor is not None for machine in machines])
    if not governed.any():
        notes.append("no machine has a governor, so the problem has no input and nothing to design")
    step = _rounded_up(_STEP * case.base * (rating[governed].sum() or rating.sum() / 20))
    own = grid.stiffness.diagonal()
    tables = [
        _subsystem(machine, stiffness, frequency)
        for machine, stiffness in zip(machines, (own / rating).tolist(), strict=True)
    ]
    pulls, load = -(grid.stiffness - np.diag(own)) / mass[:, None], -grid.shares / mass / case.base
    needs = _droop_needs(tables, pulls, load, dt, frequency)
    _check_finite(np.log(needs), case)
    nadir, settled, valve = (_rounded_up(_ROOM * step * need) for need in needs)
    openings = zip(names, machines, (grid.power / rating).tolist(), strict=True)
    governors = {name: (each.governor, at) for name, each, at in openings if each.governor}
    for name, limits in _valve_sets(governors, valve, notes).items():
        tables[names.index(name)] |= limits
    notes.append(f"the load step is up to {step:g} MW, at bus {grid.loaded}")
    horizon = round(_SECONDS / dt)
    source = {"name": "load", "states": ["dP"], "inputs": [], "A": [[0.0]], "spec": "true"}
    legend = map(_legend, names, swinging, case.base * grid.power)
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
            *({"name": name} | table for name, table in zip(names, tables, strict=True)),
            source | {"initial_set": {"lower": [-step], "upper": [step]}},
        ],
        "coupling": _couplings(names, tables, pulls, load),
    }, "\n".join([_HEADING.format(name=case.name), *legend])
