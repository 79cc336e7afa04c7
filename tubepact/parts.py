"""The parts of a problem, as Python objects. Their fields are the problem file's keys."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, is_dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from common.arrays import Table
from common.errors import InputError, brief, suggest
from common.problem import values
from common.problem.outline import SET_KEYS
from tubepact.systems import is_system, law_of


@dataclass(frozen=True, eq=False)
class Box:
    """The points between two corners. A limit may use `inf`."""

    lower: ArrayLike
    upper: ArrayLike


@dataclass(frozen=True, eq=False)
class Polytope:
    """The points with `H @ x <= h`."""

    H: ArrayLike
    h: ArrayLike


@dataclass(frozen=True, eq=False)
class Zonotope:
    """The points `center + generators @ zeta` with every `abs(zeta) <= 1`."""

    center: ArrayLike
    generators: ArrayLike


Set = Box | Polytope | Zonotope


@dataclass(frozen=True, eq=False)
class Subsystem:
    """One part of a network, with a controller of its own: `x+ = A x + B u + couplings + w`.

    Give it a name, names for its `states`, the matrix `A`, and where it starts: at the point `x0`,
    or anywhere in `initial_set`. If it has a controller, name its `inputs` and give `B`. A matrix
    is an array or a list of rows, and a set is a `Box`, a `Polytope` or a `Zonotope`. Either may
    vary, as a list with one for each step.

    What it must do is `spec`, a formula such as "G[0,10] abs(x) <= 1", whatever the disturbance w
    does within `disturbance_set`. `state_set` and `input_set` are hard limits, which hold even if
    the formula cannot. So is `rate_set`, on each change of the input, from `u0` before step 0.

    Its cost is the squares of the states less `x_ref`, weighed by `Q`; those of the inputs less
    `u_ref`, by `R`; and those of the inputs' changes, by `R_rate`. `state_price` and `input_price`
    add a linear cost, with a number or a series' name for each signal.

    A real plant is less well known. The controller may be given only `y = C x + v`, with the noise
    v in `noise_set`; `outputs` names the entries of y. The true A and B may be off by `A_error` and
    `B_error`, entry by entry. `E` has a column for each known series that drives the states, such
    as a weather forecast.

    `B` may act late, by `input_delay`: a number of steps, or a time such as "0.2s".

    To have your own controller checked and not designed, give it as `law`: a gain D in `u = D y`,
    a table of `D`, `A`, `B`, `C` and `offset`, or a python-control system from y to u. If that
    labels its signals, they are wired by name.

    `state_template` and `input_template` shape what it promises its neighbours. The default, a box,
    seldom needs changing.
    """

    name: str
    _: KW_ONLY
    states: Sequence[str]
    A: ArrayLike
    inputs: Sequence[str] = ()
    B: ArrayLike | None = None
    x0: ArrayLike | None = None
    initial_set: Set | None = None
    state_set: Set | Sequence[Set] | None = None
    input_set: Set | Sequence[Set] | None = None
    disturbance_set: Set | Sequence[Set] | None = None
    spec: str | None = None
    Q: ArrayLike | None = None
    R: ArrayLike | None = None
    x_ref: ArrayLike | None = None
    u_ref: ArrayLike | None = None
    state_template: str | ArrayLike | None = None
    input_template: str | ArrayLike | None = None
    C: ArrayLike | None = None
    outputs: Sequence[str] | None = None
    noise_set: Set | Sequence[Set] | None = None
    A_error: ArrayLike | None = None
    B_error: ArrayLike | None = None
    E: Mapping[str, ArrayLike] | None = None
    state_price: Sequence[float | str] | None = None
    input_price: Sequence[float | str] | None = None
    rate_set: Set | Sequence[Set] | None = None
    u0: ArrayLike | None = None
    R_rate: ArrayLike | None = None
    input_delay: int | str | None = None
    law: Any = None
    guarded: bool | None = None


@dataclass(frozen=True, eq=False)
class Coupling:
    """`A x + B u` of the subsystem `source` enters the next state of `to`. The file says `from`."""

    _: KW_ONLY
    to: str
    source: str
    A: ArrayLike | None = None
    B: ArrayLike | None = None
    A_error: ArrayLike | None = None
    B_error: ArrayLike | None = None
    input_delay: int | str | None = None
    W: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Link:
    """The controller of `to` also hears some `signals` of `source`, as they were `delay` steps ago.

    They follow its own outputs in y. The file says `from`.
    """

    _: KW_ONLY
    to: str
    source: str
    signals: Sequence[str]
    delay: int | str | None = None
    noise_set: Set | None = None


def plain(value: Any, depth: int = 0) -> Any:
    """A copy made of tables, lists and numbers, as a file would hold it."""
    if depth > 20:
        raise InputError("the problem: its tables and lists nest too deeply")
    if isinstance(value, np.ndarray | np.generic):
        listed = (value.astype(float) if value.dtype.kind == "f" else value).tolist()
        return plain(listed, depth + 1) if value.dtype.kind == "O" else listed
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "to_numpy"):  # a pandas series or table
        return value.to_numpy().tolist()
    if hasattr(value, "toarray"):  # a sparse matrix
        return value.toarray().tolist()
    if is_system(value):
        return law_of(value)
    if is_dataclass(value):
        names = {f.name: "from" if f.name == "source" else f.name for f in fields(value)}
        value = {key: getattr(value, name) for name, key in names.items()}
    if isinstance(value, Mapping) and "name" in value and is_system(value.get("law")):
        try:
            value = {**value, "law": law_of(value["law"])}
        except InputError as error:
            raise InputError(f"subsystem {brief(value['name'])}, {error}") from None
    if isinstance(value, Mapping):
        return {key: plain(entry, depth + 1) for key, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple | range):
        return [plain(entry, depth + 1) for entry in value]
    return value


def _set(entries: Any) -> Any:
    if isinstance(entries, list):
        return list(map(_set, entries))
    if "H" in entries:
        return Polytope(**entries)
    if "center" in entries:
        return Zonotope(**entries)
    open_side = [None] * len(next(iter(entries.values())))
    lower, upper = (entries.get(side, open_side) for side in ("lower", "upper"))
    return Box(
        [-np.inf if b is None else b for b in lower], [np.inf if b is None else b for b in upper]
    )


def fields_of(entries: Table) -> Table:
    """Those of a `Subsystem`, a `Coupling` or a `Link`, from its validated table."""
    own = {"source" if key == "from" else key: value for key, value in plain(entries).items()}
    return own | {key: _set(own[key]) for key in SET_KEYS if key in own}


def position_of(subsystem: str, index: Mapping[str, int]) -> int:
    """The number of the subsystem that a user has named."""
    if (name := values.text(subsystem, "subsystem")) not in index:
        raise InputError(f"unknown subsystem {brief(name)}{suggest(name, index)}")
    return index[name]
