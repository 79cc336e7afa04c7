"""Splitting one large linear system into subsystems."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from common.arrays import Array, Table
from common.errors import InputError, brief, suggest
from common.problem import values
from tubepact.parts import plain
from tubepact.problem import Problem
from tubepact.systems import is_continuous_in_scipy


def split(
    system: Any,
    partition: Mapping[str, Mapping[str, Any]],
    *,
    x0: ArrayLike | None = None,
    **keys: Any,
) -> Problem:
    """A problem from one large system, cut up. Every nonzero between subsystems is a coupling.

    Args:
        system: a pair `(A, B)`, or a python-control `StateSpace`. A pair is in discrete time unless
            `discretize` is given. A continuous `StateSpace` needs `dt`, and is held exactly.
            One with `dt=None` has no timebase, and is refused unless `discretize` is given.
        partition: for each subsystem's name, its `states` and `inputs`, and any other keys of a
            subsystem. States and inputs are lists of positions or of the system's labels, or
            tables from a new name to either. Each must be in exactly one subsystem.
            `outputs` picks rows of a StateSpace's C in the same way, as its sensors. With a
            `noise_set` alone it gets all that read its states, and with neither its exact state.
            An `input_delay` holds for every way in which that subsystem's inputs act.
        x0: the whole system's initial state, for subsystems that give no start of their own.
        keys: the problem's top-level keys, such as `dt`, `spec`, `discretize` and `links`.
    """
    A, B = _matrices(system)
    keys = _timed(system, {key: value for key, value in keys.items() if value is not None})
    parts: Table = plain(partition)
    if not isinstance(parts, dict) or not all(isinstance(part, dict) for part in parts.values()):
        raise InputError("partition: expected a table of `states` and `inputs` for each subsystem")
    states = _places(parts, "states", _labels(system, "state", "x", A.shape[-1]))
    inputs = _places(parts, "inputs", _labels(system, "input", "u", B.shape[-1]))
    start = None if x0 is None else values.array(plain(x0), "x0", (A.shape[-1],))
    subsystems, couplings, sensors = [], [], _sensors(system, parts, states)
    for name, part in parts.items():
        rows = list(states[name].values())
        own: Table = {"name": name, "states": list(states[name]), "inputs": list(inputs[name])}
        if start is not None and "x0" not in part and "initial_set" not in part:
            own["x0"] = start[rows]
        strips = A[..., rows, :], B[..., rows, :]
        for source in parts:
            blocks = {
                key: strip[..., list(places[source].values())]
                for key, strip, places in zip("AB", strips, (states, inputs), strict=True)
            }
            if source == name:
                own |= {key: block for key, block in blocks.items() if block.size}
            elif nonzero := {key: block for key, block in blocks.items() if block.any()}:
                delay = parts[source].get("input_delay") if "B" in nonzero else None
                couplings.append({"to": name, "from": source, "input_delay": delay} | nonzero)
        subsystems.append(sensors.get(name, {}) | part | own)
    if "links" in keys:
        keys["link"] = keys.pop("links")
    return Problem.from_dict(keys | {"subsystem": subsystems, "coupling": couplings})


def _labels(system: Any, kind: str, letter: str, count: int) -> list[str]:
    return list(getattr(system, f"{kind}_labels", None) or (f"{letter}{k}" for k in range(count)))


def _matrices(system: Any) -> tuple[Array, Array]:
    pair = (system.A, system.B) if hasattr(system, "A") and hasattr(system, "B") else system
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"system: expected a pair (A, B) or a StateSpace, found {brief(system)}")
    A, B = map(plain, pair)
    varying = [(None,) * _varies(matrix) for matrix in (A, B)]
    n = values.array(A, "A", (*varying[0], None, None)).shape[-2]
    return values.array(A, "A", (*varying[0], n, n)), values.array(B, "B", (*varying[1], n, None))


def _sensors(system: Any, parts: Table, states: dict[str, dict[str, int]]) -> dict[str, Table]:
    """Each subsystem's rows of a StateSpace's C, if the partition asks for them or for noise."""
    asked = {k: p for k, p in parts.items() if "C" not in p and p.keys() & {"outputs", "noise_set"}}
    if not asked or not hasattr(system, "C"):
        return {}
    C = values.array(plain(system.C), "C", (None, np.shape(system.A)[-1]))
    if np.any(getattr(system, "D", 0)):
        raise InputError("system: its D is not zero; expected outputs of the states alone")
    labels, sensors = _labels(system, "output", "y", len(C)), {}
    for name, part in asked.items():
        columns, place = list(states[name].values()), f"partition, '{name}', outputs"
        own = np.flatnonzero(C[:, columns].any(axis=1)).tolist()
        if not (rows := _positions(part.pop("outputs", own), place, labels)):
            raise InputError(f"{place}: no output reads its states; expected at least one")
        for row in rows.values():
            if np.delete(C[row], columns).any():
                raise InputError(
                    f"{place}: '{labels[row]}' reads another subsystem's states; expected each "
                    "controller to have sensors of its own"
                )
        sensors[name] = {"C": C[np.ix_(list(rows.values()), columns)], "outputs": list(rows)}
    return sensors


def _varies(matrix: Any) -> bool:
    try:
        return np.ndim(matrix) == 3
    except ValueError:  # ragged, which is reported with its place later
        return False


def _timed(system: Any, keys: Table) -> Table:
    """The keys, with what a StateSpace says of its own time base."""
    if not hasattr(system, "dt"):
        return keys
    if system.dt is None and "discretize" not in keys and not is_continuous_in_scipy(system):
        raise InputError(
            "system: its dt is None, so it may be in continuous or in discrete time; which is it? "
            "Build it with dt=0 if it is continuous, or else with its step or dt=True"
        )
    if not system.dt:
        return {"discretize": "zoh"} | keys
    if "discretize" in keys:
        raise InputError("discretize: the system is in discrete time already")
    own = values.native(system.dt)
    if own is not True and not np.isclose(values.number(keys.setdefault("dt", own), "dt"), own):
        raise InputError(f"dt: the system's own is {system.dt:g}, not {keys['dt']:g}")
    return keys


def _positions(given: Any, place: str, labels: list[str]) -> dict[str, int]:
    """The name and the position of each of some signals."""
    is_renamed = isinstance(given, dict)
    entries = list(given.values()) if is_renamed else values.listed(given, place, "signals")
    position = {label: k for k, label in enumerate(labels)}
    for entry in entries:
        if isinstance(entry, str) and entry not in position:
            raise InputError(f"{place}: unknown label '{entry}'{suggest(entry, labels)}")
        if not isinstance(entry, str) and values.whole(entry, place, 0) >= len(labels):
            raise InputError(f"{place}: expected a position under {len(labels)}, found {entry}")
    found = [position[entry] if isinstance(entry, str) else int(entry) for entry in entries]
    names = given if is_renamed else [re.sub(r"\[(\d+)]", r"\1", labels[k]) for k in found]
    if len(set(names)) < len(found):
        raise InputError(f"{place}: expected each signal once")
    return dict(zip(names, found, strict=True))


def _places(parts: Table, kind: str, labels: list[str]) -> dict[str, dict[str, int]]:
    """For each subsystem, the name and the position of each of its states or inputs."""
    result, used = {}, Counter[int]()
    for name, part in parts.items():
        result[name] = _positions(part.get(kind, []), f"partition, '{name}', {kind}", labels)
        used.update(result[name].values())
    for k, label in enumerate(labels):
        if used[k] != 1:
            raise InputError(
                f"partition: '{label}' is in {used[k]} subsystems' {kind}; expected in one"
            )
    return result
