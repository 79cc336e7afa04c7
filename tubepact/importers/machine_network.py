"""A grid reduced to its machines' internal voltages, and linearized at the case's operating point.

Each machine is a constant voltage behind its transient reactance, and each load a constant
impedance. Kron reduction then leaves the admittances between the machines. An infinite bus
keeps its voltage, whatever flows.
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve

from common.arrays import Array, Indices, Mask
from common.errors import InputError
from tubepact.importers.machine_data import USUAL_XD
from tubepact.importers.machine_units import Unit
from tubepact.importers.matpower_case import Case
from tubepact.importers.matpower_columns import ISOLATED, LOAD_BUS, REFERENCE
from tubepact.importers.matpower_grid import buses_of

_NEWTON_STEPS, _BALANCED = 20, 1e-8


class Reduced(NamedTuple):
    """In per unit of the case's base."""

    stiffness: Array
    """The change in each machine's electrical power with each machine's angle."""
    shares: Array
    """What each takes up at once of a step in the load at bus `loaded`."""
    loaded: int
    power: Array
    """What each gives at the operating point."""


class _Machines(NamedTuple):
    """Those that swing, in per unit of the case's base."""

    at: Indices
    reactance: Array
    output: Array


class _Network:
    """The buses that are in the machines' island."""

    def __init__(self, case: Case, numbers: list[int], notes: list[str]) -> None:
        column, count = case.columns, len(case.columns["BUS_I"])
        buses = np.flatnonzero(np.isin(column["BUS_I"], numbers))
        start, end = (buses_of(case, "branch", key) for key in ("F_BUS", "T_BUS"))
        live = column["BUS_TYPE"] != ISOLATED
        used = (column["BR_STATUS"] > 0) & live[start] & live[end]
        start, end, impedance = start[used], end[used], (column["BR_R"] + 1j * column["BR_X"])[used]
        series = 1 / np.where(impedance == 0, 1e-4j, impedance)
        ratio = np.where(column["TAP"] == 0, 1, column["TAP"])
        tap = (ratio * np.exp(1j * np.radians(column["SHIFT"])))[used]
        own = series + 0.5j * column["BR_B"][used]
        entries = np.concatenate([own / np.abs(tap) ** 2, own, -series / tap.conj(), -series / tap])
        places = np.concatenate([start, end, start, end]), np.concatenate([start, end, end, start])
        lines = sparse.coo_array((np.ones(len(start)), (start, end)), (count, count))
        island = sparse.csgraph.connected_components(lines, False)[1]
        if len(set(island[buses])) > 1:
            raise InputError(f"{case.name}: its machines are on several islands; expected one grid")
        self.kept = np.flatnonzero(island == island[buses[0]])
        if len(self.kept) < count:
            notes.append(f"{count - len(self.kept)} buses reach no machine, and are left out")
        shunts = sparse.diags_array((column["GS"] + 1j * column["BS"]) / case.base)
        whole = (sparse.csr_array((entries, places), (count, count)) + shunts).tocsr()
        self.Y = whole[self.kept][:, self.kept]
        at, running = buses_of(case, "gen", "GEN_BUS"), column["GEN_STATUS"] > 0
        real, reactive = (np.bincount(at, column[key] * running, count) for key in ("PG", "QG"))
        self.load = ((column["PD"] + 1j * column["QD"]) / case.base)[self.kept]
        self.output = ((real + 1j * reactive) / case.base)[self.kept]
        size = np.where(column["VM"] > 0, column["VM"], 1.0)
        held = running & (column["VG"] > 0) & (column["BUS_TYPE"][at] > 1)
        size[at[held]] = column["VG"][held]
        self.voltage = (size * np.exp(1j * np.radians(column["VA"])))[self.kept]
        self.is_held = np.isin(self.kept, at[held])
        self.numbers, self.kind = column["BUS_I"][self.kept], column["BUS_TYPE"][self.kept]

    def balanced(self, weights: Array) -> tuple[Array, Array] | None:
        """The voltages and the outputs, by Newton's method. The weights share the mismatch."""
        voltage, free, extra = self.voltage.copy(), np.flatnonzero(~self.is_held), 0.0
        turning = np.delete(np.arange(len(voltage)), weights.argmax())
        for _ in range(_NEWTON_STEPS):
            current = self.Y @ voltage
            missed = voltage * current.conj() - (self.output + extra * weights - self.load)
            residual = np.append(missed.real, missed.imag[free])
            if not np.abs(residual).max() < 1e6:
                break
            if np.abs(residual).max() < _BALANCED:
                return voltage, voltage * current.conj() + self.load
            V, unit = sparse.diags_array(voltage), sparse.diags_array(voltage / np.abs(voltage))
            by_angle = 1j * V @ (sparse.diags_array(current) - self.Y @ V).conj()
            by_size = V @ (self.Y @ unit).conj() + sparse.diags_array(current.conj()) @ unit
            by_angle, by_size = by_angle.tocsr()[:, turning], by_size.tocsr()[:, free]
            blocks = [
                [by_angle.real, by_size.real, sparse.csr_array(-weights[:, None])],
                [by_angle[free].imag, by_size[free].imag, None],
            ]
            with warnings.catch_warnings(action="ignore"):  # a singular step shows in the residual
                step = spsolve(sparse.block_array(blocks, format="csc"), -residual)
            angle, size = np.angle(voltage), np.abs(voltage)
            angle[turning] += step[: len(turning)]
            size[free] += step[len(turning) : -1]
            voltage, extra = size * np.exp(1j * angle), extra + step[-1]
        return None


def _power_flow(grid: _Network, totals: Array, pinned: Mask) -> tuple[Array, Array] | None:
    """The reference bus takes up the mismatch, if its machines' ratings, `totals`, allow that.

    Otherwise the infinite buses do, or with none all the machines.
    """
    if (reference := (grid.kind == REFERENCE) & (pinned | (totals > 0))).any():
        flow = grid.balanced(reference / reference.sum())
        if flow and (pinned | (np.abs(flow[1].real) <= totals))[reference].all():
            return flow
    weights = pinned if pinned.any() else totals
    return grid.balanced(weights / weights.sum())


def _largest_load(grid: _Network, at: Indices, pinned: Mask) -> int:
    """Of those that a machine feels, and at a bus with no generator if there is one."""
    free = sparse.diags_array(1.0 * ~pinned)
    part = sparse.csgraph.connected_components(free @ abs(grid.Y) @ free > 0, False)[1]
    if not (felt := np.isin(part, part[at]) & ~pinned).any():
        raise InputError("every machine is at an infinite bus; expected one that can swing")
    size = grid.load.real * ((grid.kind == LOAD_BUS) + 1e-9)
    return int(np.where(felt, size, -np.inf).argmax())


def _linearized(
    Y: sparse.csr_array, voltage: Array, drawn: Array, own: _Machines, pinned: Mask, loaded: int
) -> tuple[Array, Array]:
    """The stiffness and the shares. `drawn` is each bus's load, less what no machine gives."""
    at, count, behind = own.at, len(voltage), 1 / (1j * own.reactance)
    internal = voltage[at] + 1j * own.reactance * (own.output / voltage[at]).conj()
    ties = sparse.csc_array((behind, (at, np.arange(len(at)))), (count, len(at)))
    shunts = drawn.conj() / np.abs(voltage) ** 2 + ties.sum(axis=1)
    free, fixed = sparse.diags_array(1.0 * ~pinned), sparse.diags_array(1.0 * pinned)
    try:
        factors = splu((free @ (Y + sparse.diags_array(shunts)) + fixed).tocsc())
    except RuntimeError:
        raise InputError("the grid's admittance matrix is singular") from None

    def power(injected: Array) -> Array:
        """What the machines give more, as complex power, for these currents into the buses."""
        return np.asarray(internal * (-behind * factors.solve(injected)[at].T).conj()).T

    stiffness = power((free @ ties).toarray() * internal).imag
    stiffness -= np.diag(stiffness.sum(axis=1) + power(voltage * pinned).imag)
    step = np.zeros(count, complex)
    step[loaded] = -1 / voltage[loaded].conj()
    return stiffness, power(step).real


def synchronizes(stiffness: Array, inertia: Array, damping: Array) -> bool:
    """Whether every swing dies out. The common angle is free, and is left aside."""
    n = len(inertia)
    angles = [np.zeros((n, n)), 2 * np.pi * np.eye(n)]
    frequencies = [-stiffness / inertia[:, None], -np.diag(damping / inertia)]
    A = np.block([angles, frequencies])
    return bool(np.linalg.eigvals(A).real.max() < 1e-6)


def reductions(case: Case, units: list[Unit], notes: list[str]) -> Iterator[Reduced]:
    """At the case's power flow; and then, should that be of no use, with no flows or losses.

    The infinite buses among the units have no row in it.
    """
    grid = _Network(case, [unit.machine.bus for unit in units], notes)
    pinned = np.isin(grid.numbers, [u.machine.bus for u in units if u.machine.is_infinite])
    units = [unit for unit in units if not unit.machine.is_infinite]
    position = {number: k for k, number in enumerate(grid.numbers.tolist())}
    at = np.array([position[unit.machine.bus] for unit in units], int)
    rating = np.array([unit.rating for unit in units]) / case.base
    reactance = np.array([unit.machine.xd or USUAL_XD for unit in units]) / rating
    own = _Machines(at, reactance, np.array([unit.output for unit in units]) / case.base)
    loaded = _largest_load(grid, at, pinned)
    totals = np.bincount(at, rating, len(pinned)).astype(float)
    bus = int(grid.numbers[loaded])
    if flow := _power_flow(grid, totals, pinned):
        voltage, output = flow
        added = ((output - grid.output) * ~pinned)[at] * rating / totals[at]
        own, drawn = own._replace(output=own.output + added), grid.load - output
        np.add.at(drawn, at, own.output)
        stiffness, shares = _linearized(grid.Y, voltage, drawn, own, pinned, loaded)
        yield Reduced(stiffness, shares, bus, own.output.real)
        notes.append("its swings grow at the case's power flow, so it is linearized with no flows")
    else:
        notes.append("its power flow has no solution, so it is linearized with no flows")
    lines = 1j * (grid.Y.imag + grid.Y.imag.T) / 2
    lines -= sparse.diags_array(lines.sum(axis=1))
    flat, idle = np.ones(len(pinned), complex), own._replace(output=0 * own.output)
    yield Reduced(*_linearized(lines, flat, 0 * flat, idle, pinned, loaded), bus, own.output.real)
