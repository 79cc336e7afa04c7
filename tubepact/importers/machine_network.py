"""A grid reduced to its machines' internal voltages, and linearized at the case's operating point.

Each machine is a constant voltage behind its transient reactance, and each load a constant
impedance. Kron reduction then leaves the admittances between the machines.
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve

from common.arrays import Array, Indices
from common.errors import InputError
from tubepact.importers.matpower_case import Case
from tubepact.importers.matpower_grid import buses_of

_ISOLATED = 4
_NEWTON_STEPS, _BALANCED = 20, 1e-8


class Reduced(NamedTuple):
    """In per unit of the case's base."""

    stiffness: Array
    """The change in each machine's electrical power with each machine's angle."""
    shares: Array
    """What each takes up at once of a load at the bus that is asked about."""


class _Network:
    """The buses that are in the machines' island."""

    def __init__(self, case: Case, buses: Indices, notes: list[str]) -> None:
        column, count = case.columns, len(case.columns["BUS_I"])
        start, end = (buses_of(case, "branch", key) for key in ("F_BUS", "T_BUS"))
        live = column["BUS_TYPE"] != _ISOLATED
        used = (column["BR_STATUS"] > 0) & live[start] & live[end]
        start, end, impedance = start[used], end[used], (column["BR_R"] + 1j * column["BR_X"])[used]
        series = 1 / np.where(impedance == 0, 1e-4j, impedance)
        tap = (
            np.where(column["TAP"] == 0, 1, column["TAP"])
            * np.exp(1j * np.radians(column["SHIFT"]))
        )[used]
        own = series + 0.5j * column["BR_B"][used]
        entries = np.concatenate([own / np.abs(tap) ** 2, own, -series / tap.conj(), -series / tap])
        places = np.concatenate([start, end, start, end]), np.concatenate([start, end, end, start])
        island = sparse.csgraph.connected_components(
            sparse.coo_array((np.ones(len(start)), (start, end)), (count, count)), False
        )[1]
        if len(set(island[buses])) > 1:
            raise InputError(f"{case.name}: its machines are on several islands; expected one grid")
        self.kept = np.flatnonzero(island == island[buses[0]])
        if len(self.kept) < count:
            notes.append(f"{count - len(self.kept)} buses reach no machine, and are left out")
        shunts = sparse.diags_array((column["GS"] + 1j * column["BS"]) / case.base)
        self.Y = (sparse.csr_array((entries, places), (count, count)) + shunts).tocsr()[self.kept][
            :, self.kept
        ]
        at, running = buses_of(case, "gen", "GEN_BUS"), column["GEN_STATUS"] > 0
        output = np.bincount(at, column["PG"] * running, count) + 1j * np.bincount(
            at, column["QG"] * running, count
        )
        self.load = ((column["PD"] + 1j * column["QD"]) / case.base)[self.kept]
        self.output = (output / case.base)[self.kept]
        size = np.where(column["VM"] > 0, column["VM"], 1.0)
        held = running & (column["VG"] > 0) & (column["BUS_TYPE"][at] > 1)
        size[at[held]] = column["VG"][held]
        self.voltage = (size * np.exp(1j * np.radians(column["VA"])))[self.kept]
        self.is_held = np.isin(self.kept, at[held])

    def balance(self, weights: Array) -> bool:
        """Solve the power flow by Newton's method. All share the mismatch, by these weights."""
        voltage, free, extra = self.voltage.copy(), np.flatnonzero(~self.is_held), 0.0
        turning = np.delete(np.arange(len(voltage)), weights.argmax())
        for _ in range(_NEWTON_STEPS):
            current = self.Y @ voltage
            missed = voltage * current.conj() - (self.output + extra * weights - self.load)
            residual = np.append(missed.real, missed.imag[free])
            if not np.abs(residual).max() < 1e6:
                break
            if np.abs(residual).max() < _BALANCED:
                self.voltage, self.output = voltage, voltage * current.conj() + self.load
                return True
            V, unit = sparse.diags_array(voltage), sparse.diags_array(voltage / np.abs(voltage))
            by_angle = (1j * V @ (sparse.diags_array(current) - self.Y @ V).conj()).tocsr()[
                :, turning
            ]
            by_size = (
                V @ (self.Y @ unit).conj() + sparse.diags_array(current.conj()) @ unit
            ).tocsr()[:, free]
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
        return False


def _linearized(
    grid: _Network, at: Indices, reactance: Array, share: Array, loaded: int
) -> Reduced:
    """`share` is each machine's part of its bus's output."""
    voltage, count = grid.voltage, len(grid.kept)
    power, behind = grid.output[at] * share, 1 / (1j * reactance)
    internal = voltage[at] + 1j * reactance * (power / voltage[at]).conj()
    drawn = grid.load - grid.output * ~np.isin(np.arange(count), at)
    ties = sparse.csc_array((behind, (at, np.arange(len(at)))), (count, len(at)))
    shunts = drawn.conj() / np.abs(voltage) ** 2 + ties.sum(axis=1)
    try:
        factors = splu((grid.Y + sparse.diags_array(shunts)).tocsc())
    except RuntimeError:
        raise InputError("the grid's admittance matrix is singular") from None
    Y = np.diag(behind) - ties.T @ factors.solve(ties.toarray())
    stiffness = np.imag(internal[:, None] * (Y * internal).conj())
    stiffness -= np.diag(stiffness.sum(axis=1))
    step = np.zeros(count, complex)
    step[loaded] = -1 / voltage[loaded].conj()
    return Reduced(stiffness, np.real(internal * (-behind * factors.solve(step)[at]).conj()))


def synchronizes(stiffness: Array, inertia: Array, damping: Array) -> bool:
    """Whether every swing dies out. The common angle is free, and is left aside."""
    n = len(inertia)
    A = np.block(
        [
            [np.zeros((n, n)), 2 * np.pi * np.eye(n)],
            [-stiffness / inertia[:, None], -np.diag(damping / inertia)],
        ]
    )
    return bool(np.linalg.eigvals(A).real.max() < 1e-6)


def reductions(
    case: Case, buses: Indices, rating: Array, reactance: Array, loaded: int, notes: list[str]
) -> Iterator[Reduced]:
    """At the case's power flow; and then, should that be of no use, with no flows or losses."""
    grid = _Network(case, buses, notes)
    at, loaded = np.searchsorted(grid.kept, buses), int(np.searchsorted(grid.kept, loaded))
    totals = np.bincount(at, rating, len(grid.kept)).astype(float)
    if grid.balance(totals / totals.sum()):
        yield _linearized(grid, at, reactance, rating / totals[at], loaded)
        notes.append("its swings grow at the case's power flow, so it is linearized with no flows")
    else:
        notes.append("its power flow has no solution, so it is linearized with no flows")
    lines = 1j * (grid.Y.imag + grid.Y.imag.T) / 2
    grid.Y = lines - sparse.diags_array(lines.sum(axis=1))
    grid.voltage, grid.load, grid.output = 1 + 0 * grid.voltage, 0 * grid.load, 0 * grid.output
    yield _linearized(grid, at, reactance, rating / totals[at], loaded)
