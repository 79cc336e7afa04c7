"""A problem's tables and names, checked and spelled properly, before any number is read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from common import limits
from common.arrays import Table
from common.errors import InputError, brief, suggest
from common.problem import regions, values

FORMAT = 1
OBJECTIVES = ("satisfy", "robustness", "cost", "nominal")
SET_KEYS = ("initial_set", "state_set", "input_set", "disturbance_set", "noise_set", "rate_set")
_TOP_KEYS = (
    *("format", "name", "dt", "horizon", "spec", "objective", "min_robustness"),
    *("forever", "period", "series"),
    *("discretize", "negligible", "define", "defaults", "subsystem", "coupling"),
)
_INPUT_KEYS = (
    "B",
    "input_set",
    "R",
    "u_ref",
    "input_template",
    "B_error",
    "input_price",
    "rate_set",
    "u0",
    "R_rate",
)
_OWN_KEYS = ("name", "states", "inputs", "A", "x0", "spec", "Q", "x_ref", "state_template")
_REAL_KEYS = ("C", "outputs", "A_error", "E", "state_price")
_SUBSYSTEM_KEYS = dict.fromkeys(_OWN_KEYS + _REAL_KEYS + SET_KEYS + _INPUT_KEYS)
_COUPLING_KEYS = ("to", "from", "A", "B", "A_error", "B_error")


@dataclass(frozen=True, eq=False)
class Part:
    """One subsystem's table, with the defaults filled in."""

    name: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    entries: Table

    @property
    def place(self) -> str:
        return f"subsystem '{self.name}'"

    @property
    def remembered(self) -> int:
        """How many further states hold the inputs before; see `common.problem.rates`."""
        return len(self.inputs) * ("rate_set" in self.entries or "R_rate" in self.entries)

    @property
    def signals(self) -> tuple[str, ...]:
        """The states, any remembered inputs, and the inputs. No formula can write the second."""
        before = [f"previous `{name}`" for name in self.inputs[: self.remembered]]
        return (*self.states, *before, *self.inputs)


@dataclass(frozen=True, eq=False)
class Outline:
    """The document, its subsystems, and each coupling's target, source and table."""

    document: Table
    parts: tuple[Part, ...]
    index: dict[str, int]
    couplings: tuple[tuple[int, int, Table], ...]
    dt: float | None
    outsiders: int = 0
    """So many parts at the end are only names, which couplings may come from."""

    @property
    def members(self) -> tuple[Part, ...]:
        return self.parts[: len(self.parts) - self.outsiders]


def head_of(document: Any) -> Table:
    """The document with its top keys and its defaults spelled properly."""
    top = values.table(document, "the problem", _TOP_KEYS)
    version = values.whole(top.get("format", FORMAT), "format", 1)
    if version != FORMAT:
        raise InputError(f"format: this version of tubepact reads format 1, not {brief(version)}")
    values.text(top.get("name", ""), "name")
    if "defaults" in top:
        top["defaults"] = _spelled(top["defaults"], "defaults")
    return {"format": FORMAT} | top


def spelled_subsystems(tables: list[Any]) -> list[Table]:
    return [_spelled(entry, _place(entry, k)) for k, entry in enumerate(tables)]


def spelled_coupling(entry: Any, place: str) -> Table:
    return values.table(entry, place, _COUPLING_KEYS)


def outline(document: Any, outsiders: Sequence[Part] = ()) -> Outline:
    """Check everything about a document that does not depend on its horizon.

    It may be a part of a larger one, with couplings from some `outsiders`.
    """
    top = head_of(document)
    dt = values.number(top["dt"], "dt") if "dt" in top else None
    if dt is not None and dt <= 0:
        raise InputError(f"dt: expected a positive number of seconds, found {dt:g}")
    tables = values.listed(top.get("subsystem", []), "subsystem", "[[subsystem]] tables")
    if not tables:
        raise InputError("the problem: 'subsystem' is missing; expected at least one [[subsystem]]")
    limits.SUBSYSTEMS.check(len(tables), "subsystem")
    top["subsystem"] = spelled_subsystems(tables)
    parts = tuple(_part(own, top.get("defaults", {}), k) for k, own in enumerate(top["subsystem"]))
    parts += tuple(outsiders)
    index: dict[str, int] = {}
    for k, part in enumerate(parts):
        if index.setdefault(part.name, k) != k:
            raise InputError(f"{part.place}, name: used twice; expected a name of its own")
    tables = values.listed(top.get("coupling", []), "coupling", "[[coupling]] tables")
    couplings = tuple(
        _coupling(entry, f"coupling {k + 1}", index) for k, entry in enumerate(tables)
    )
    if tables:
        top["coupling"] = [entries for _, _, entries in couplings]
    return Outline(top, parts, index, couplings, dt, len(outsiders))


def _place(entry: Any, position: int) -> str:
    name = entry.get("name") if isinstance(entry, dict) else None
    return f"subsystem {brief(name)}" if isinstance(name, str) else f"subsystem {position + 1}"


def _spelled(entry: Any, place: str) -> Table:
    entries = values.table(entry, place, _SUBSYSTEM_KEYS)
    for key in SET_KEYS:
        if key in entries:
            entries[key] = regions.spelled(entries[key], f"{place}, {key}")
    return entries


def _part(own: Table, defaults: Table, position: int) -> Part:
    entries = defaults | own
    place = _place(entries, position)
    name = values.name(values.required(entries, "name", place, "a name"), f"{place}, name")
    states = _names(values.required(entries, "states", place, "a list of names"), place, "states")
    inputs = _names(entries.get("inputs", []), place, "inputs")
    if not states:
        raise InputError(f"{place}, states: expected at least one name")
    limits.SIGNALS.check(len(states) + len(inputs), place)
    if len({*states, *inputs}) < len(states) + len(inputs):
        twice = next(s for s in states + inputs if (states + inputs).count(s) > 1)
        raise InputError(f"{place}: '{twice}' is in states and inputs twice; expected it once")
    for given, other in (("x0", "initial_set"), ("initial_set", "x0")):
        if given in own and other not in own:
            entries.pop(other, None)
    if ("x0" in entries) == ("initial_set" in entries):
        raise InputError(f"{place}: expected either 'x0' or 'initial_set'")
    for key in () if inputs else _INPUT_KEYS:
        if key in own:
            raise InputError(f"{place}, {key}: there are no inputs; expected 'inputs' to name them")
        entries.pop(key, None)
    if "u0" in own and entries.keys().isdisjoint(("rate_set", "R_rate")):
        raise InputError(f"{place}, u0: expected a 'rate_set' or an 'R_rate' that it serves")
    return Part(name, states, inputs, entries)


def _names(value: Any, place: str, key: str) -> tuple[str, ...]:
    place = f"{place}, {key}"
    return tuple([values.name(entry, place) for entry in values.listed(value, place, "names")])


def _coupling(entry: Any, place: str, index: dict[str, int]) -> tuple[int, int, Table]:
    entries = spelled_coupling(entry, place)
    ends = []
    for key in ("to", "from"):
        name = values.text(values.required(entries, key, place, "a subsystem's name"), place)
        if name not in index:
            raise InputError(
                f"{place}, {key}: unknown subsystem {brief(name)}{suggest(name, index)}"
            )
        ends.append(index[name])
    if ends[0] == ends[1]:
        raise InputError(f"{place}: '{name}' is coupled to itself; add that to its own A or B")
    if len(entries) == 2:
        raise InputError(f"{place}, to '{entries['to']}' from '{name}': expected 'A', 'B' or both")
    return ends[0], ends[1], entries
