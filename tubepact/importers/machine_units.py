"""Which of a case's generators each machine is. A case gives its generators no ids."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from common.arrays import Indices
from common.errors import InputError
from tubepact.importers.machine_data import USUAL_DAMPING, USUAL_GOVERNOR, USUAL_XD, Fleet, Machine
from tubepact.importers.matpower_case import Case
from tubepact.importers.matpower_columns import ISOLATED
from tubepact.importers.matpower_grid import buses_of

_STAND_IN = USUAL_GOVERNOR._replace(VMIN=0.0, VMAX=1.0)
_STAND_IN_TEXT = "a TGOV1 of {:g}, {:g} and {:g} s, with its valve from {:g} to {:g}".format(
    *_STAND_IN
)


class Unit(NamedTuple):
    """A machine in service. Its rating and its output, as the case states it, are in MVA."""

    machine: Machine
    rating: float
    output: complex


class _Generators:
    def __init__(self, case: Case) -> None:
        column = case.columns
        live = column["BUS_TYPE"][buses_of(case, "gen", "GEN_BUS")] != ISOLATED
        self.name, self.bus = case.name, column["GEN_BUS"]
        self.output = column["PG"] + 1j * column["QG"]
        is_load = (column["PMAX"] <= 0) & (column["PMIN"] < 0)
        self.running = (column["GEN_STATUS"] > 0) & live & ~is_load
        self.base = np.where(column["MBASE"] > 0, column["MBASE"], case.base)

    def at(self, bus: int) -> Indices:
        return np.flatnonzero(self.bus == bus)

    def are_alike(self, rows: Indices) -> bool:
        return all(len(set(own[rows])) == 1 for own in (self.base, self.output, self.running))


def usual_units(case: Case, inertia: float) -> list[Unit]:
    """One for each bus's generation, with usual constants."""
    own, most = _Generators(case), case.columns["PMAX"]
    size = np.maximum(np.where(np.isfinite(most), most, 0), np.abs(own.output))
    units = []
    for bus in dict.fromkeys(map(int, own.bus[own.running])):
        rows = own.running & (own.bus == bus)
        machine = Machine("", bus, "", None, inertia, USUAL_XD, USUAL_DAMPING, USUAL_GOVERNOR)
        units.append(Unit(machine, float(size[rows].sum()), own.output[rows].sum()))
    return [unit for unit in units if unit.rating > 0]


def given_units(case: Case, fleet: Fleet, default_governor: bool, notes: list[str]) -> list[Unit]:
    """In the order of the case's generators, whatever that of the machines' file."""
    own, groups = _Generators(case), defaultdict[int, list[Machine]](list)
    for machine in fleet.machines:
        groups[machine.bus].append(machine)
    found: list[tuple[int, Unit]] = []
    left = own.running.copy()
    for bus, machines in groups.items():
        if not len(rows := own.at(bus)):
            raise InputError(f"{machines[0].place}: {case.name} has no generator at bus {bus}")
        if not own.running[rows].any():
            continue
        others = {unit for at, unit in fleet.others if at == bus}
        if paired := _by_id(own, rows, machines, others, notes) or _by_row(own, rows, machines):
            found += [
                (row, Unit(machine, machine.rating or float(own.base[row]), own.output[row]))
                for row, machine in zip(paired, machines, strict=True)
                if own.running[row]
            ]
        else:
            found += [(rows[0], unit) for unit in _sharing(own, rows, machines)]
        left[paired or rows] = False
    units = [unit for _, unit in sorted(found, key=lambda pair: pair[0])]
    guessed = sum(unit.machine.xd is None and not unit.machine.is_infinite for unit in units)
    counts = {
        "machines are out of service, and are left out": len(fleet.machines) - len(units),
        "generators have no machine's data, and count as negative loads": left.sum(),
        f"machines have no transient reactance, and get {USUAL_XD:g} per unit": guessed,
    }
    notes += [f"{count} {what}" for what, count in counts.items() if count]
    return _with_stand_ins(units, default_governor, notes)


def _by_id(
    own: _Generators, rows: Indices, machines: list[Machine], others: set[str], notes: list[str]
) -> list[int]:
    """Id k is the bus's kth generator. Ids of other kinds take them in order, if none is left."""
    named = [machine.unit for machine in machines]
    if not any(named):
        return []
    for k, machine in enumerate(machines):
        if not machine.unit or machine.unit in named[:k]:
            raise InputError(
                f"{machine.place}: expected an id that no other machine at bus {machine.bus} has"
            )
    ids = sorted({*named, *others}, key=lambda unit: unit.zfill(9) if unit.isdecimal() else unit)
    if set(ids) <= set(numbers := [str(k + 1) for k in range(len(rows))]):
        ids = numbers
    elif len(ids) > len(rows) or (len(ids) < len(rows) and not own.are_alike(rows)):
        return []
    elif not own.are_alike(rows) and not all(machine.rating for machine in machines):
        notes.append(
            f"the generators at bus {machines[0].bus} are taken to be the units "
            f"{', '.join(ids)}, in that order"
        )
    elif by_rating := _by_rating(own, rows, machines):
        return by_rating
    return [int(rows[ids.index(unit)]) for unit in named]


def _by_rating(own: _Generators, rows: Indices, machines: list[Machine]) -> list[int]:
    """Each machine's generator, if its rating is the MBASE of that one alone."""
    fitting = [rows[own.base[rows] == machine.rating] for machine in machines]
    found = [int(each[0]) for each in fitting if len(each) == 1]
    return found if len(set(found)) == len(machines) else []


def _by_row(own: _Generators, rows: Indices, machines: list[Machine]) -> list[int]:
    """With no ids, there may be a machine for each generator, or for each that is in service."""
    choices = () if machines[0].unit else (rows, rows[own.running[rows]])
    in_order = (each.tolist() for each in choices if len(each) == len(machines))
    return _by_rating(own, rows, machines) or next(in_order, [])


def _sharing(own: _Generators, rows: Indices, machines: list[Machine]) -> list[Unit]:
    """Machines with ratings of their own may stand for a bus's generation as a whole."""
    ratings, first = [machine.rating or 0.0 for machine in machines], machines[0]
    if not all(ratings):
        ids = ", ".join(f"'{machine.unit}'" for machine in machines)
        raise InputError(
            f"{first.place}: {own.name} has {len(rows)} generators at bus {first.bus}, and "
            + (
                f"the ids {ids} do not say which is which; expected ids from 1 to {len(rows)}, "
                "in the case's order, for all the bus's units"
                if first.unit
                else f"there are {len(machines)} rows for them; expected a row for each, or a "
                "column `id` or `rating`"
            )
        )
    loading = own.output[rows[own.running[rows]]].sum() / sum(ratings)
    return [Unit(each, size, loading * size) for each, size in zip(machines, ratings, strict=True)]


def _with_stand_ins(units: list[Unit], allowed: bool, notes: list[str]) -> list[Unit]:
    if not (foreign := [unit.machine.foreign for unit in units if unit.machine.foreign]):
        return units
    models = ", ".join(sorted({model for _, model in foreign}))
    if not allowed:
        place, model = foreign[0]
        rest = f" ({len(foreign)} machines have such models: {models})" * (len(foreign) > 1)
        raise InputError(
            f"{place}: {model} is not a governor model that is known{rest}; expected TGOV1. "
            f"Give --default-governor (default_governor=True) to use in its place {_STAND_IN_TEXT}"
        )
    notes.append(f"{len(foreign)} governors ({models}) are each replaced by {_STAND_IN_TEXT}")
    return [
        unit._replace(machine=unit.machine._replace(governor=_STAND_IN))
        if unit.machine.foreign
        else unit
        for unit in units
    ]
