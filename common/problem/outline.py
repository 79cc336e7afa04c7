"""A problem's tables and names, checked and spelled properly, before any number is read."""

from dataclasses import dataclass, replace
from typing import Any

from common import limits
from common.arrays import Table
from common.errors import InputError, brief, suggest
from common.problem import regions, values
from common.problem.parts import Link, Part
from common.stl.parser import seconds_of

FORMAT = 1
OBJECTIVES = ("satisfy", "robustness", "cost", "nominal")
SET_KEYS = ("initial_set", "state_set", "input_set", "disturbance_set", "noise_set", "rate_set")
_TOP_KEYS = (
    *("format", "name", "dt", "horizon", "spec", "objective", "min_robustness"),
    *("forever", "period", "series", "link", "between_steps"),
    *("discretize", "negligible", "define", "defaults", "subsystem", "coupling"),
)
_INPUT_KEYS = (
    *("B", "input_set", "R", "u_ref", "input_template", "B_error", "input_price"),
    *("rate_set", "u0", "R_rate", "input_delay", "law", "guarded"),
)
_OWN_KEYS = ("name", "states", "inputs", "A", "x0", "spec", "Q", "x_ref", "state_template")
_REAL_KEYS = ("C", "outputs", "A_error", "E", "state_price")
_SUBSYSTEM_KEYS = dict.fromkeys(_OWN_KEYS + _REAL_KEYS + SET_KEYS + _INPUT_KEYS)
_COUPLING_KEYS = ("to", "from", "A", "B", "A_error", "B_error", "input_delay", "W")
_LINK_KEYS = ("to", "from", "signals", "delay", "noise_set")
LAW_KEYS = ("D", "A", "B", "C", "offset", "dt", "reads", "drives")


@dataclass(frozen=True, eq=False)
class Outline:
    """The document, its subsystems, and each coupling's target, source and table."""

    document: Table
    parts: tuple[Part, ...]
    index: dict[str, int]
    couplings: tuple[tuple[int, int, Table], ...]
    dt: float | None
    legacy: bool = False
    """Whether it is to be read as in an earlier result; see `common.problem.legacy`."""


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


def method_of(document: Table) -> str:
    """How it is to be discretized: `euler`, `zoh` or `none`."""
    return values.choice(document.get("discretize", "none"), "discretize", ("euler", "zoh", "none"))


def is_between_steps(document: Table) -> bool:
    """Whether its guarantee holds at every instant, as it does under `zoh` unless it says not."""
    is_held = method_of(document) == "zoh"
    given = values.flag(document.get("between_steps", is_held), "between_steps")
    if given and not is_held:
        raise InputError(
            "between_steps: only a model in continuous time says what happens there; expected "
            'the matrices of continuous time, with discretize = "zoh"'
        )
    return given


def negligible_of(document: Table) -> float:
    if (given := values.number(document.get("negligible", 0), "negligible")) < 0:
        raise InputError(f"negligible: expected a number from 0 up, found {given:g}")
    return given


def outline(document: Any) -> Outline:
    """Check everything about a document that does not depend on its horizon."""
    top = head_of(document)
    dt = values.number(top["dt"], "dt") if "dt" in top else None
    if dt is not None and dt <= 0:
        raise InputError(f"dt: expected a positive number of seconds, found {dt:g}")
    tables = values.listed(top.get("subsystem", []), "subsystem", "[[subsystem]] tables")
    if not tables:
        raise InputError("the problem: 'subsystem' is missing; expected at least one [[subsystem]]")
    limits.SUBSYSTEMS.check(len(tables), "subsystem")
    top["subsystem"] = [_spelled(entry, _place(entry, k)) for k, entry in enumerate(tables)]
    parts = tuple(_part(own, top.get("defaults", {}), k) for k, own in enumerate(top["subsystem"]))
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
    if "link" in top:
        listed = enumerate(values.listed(top["link"], "link", "[[link]] tables"), 1)
        top["link"] = [_spelled_link(entry, f"link {k}") for k, entry in listed]
    parts = _with_delays(parts, couplings, _links(top.get("link", []), parts, index, dt), dt)
    for own, part in zip(top["subsystem"], parts, strict=True):
        if "u0" in own and not part.past and "input_delay" not in part.entries:
            raise InputError(
                f"{part.place}, u0: expected a 'rate_set', an 'R_rate' or an 'input_delay' "
                "that it serves"
            )
    return Outline(top, parts, index, couplings, dt)


def steps_of(given: Any, place: str, dt: float | None) -> int:
    """A delay, which is a number of steps or a time with a unit."""
    if not isinstance(given, str) or (seconds := seconds_of(given)) is None:
        if isinstance(given, str) or (isinstance(given, float) and not given.is_integer()):
            raise InputError(
                f"{place}: expected a whole number of steps, or a time with a unit such as "
                f"'0.2s'; found {brief(given)}"
            )
        steps = values.whole(given, place, 0)
    elif dt is None:
        raise InputError(f"{place}: a time with a unit needs dt, the seconds a step")
    else:
        limits.HORIZON.check(seconds / dt, place)
        if abs(seconds / dt - (steps := round(seconds / dt))) > 1e-9 * max(steps, 1):
            raise InputError(f"{place}: {given} is not a whole number of steps of dt = {dt:g}")
    limits.HORIZON.check(steps, place)
    return steps


def delay_of(entries: Table, dt: float | None) -> int:
    """That of a coupling's B."""
    place = f"coupling to '{entries['to']}' from '{entries['from']}', input_delay"
    return steps_of(entries["input_delay"], place, dt) if "input_delay" in entries else 0


def _spelled_link(entry: Any, place: str) -> Table:
    entries = values.table(entry, place, _LINK_KEYS)
    if isinstance(entries.get("noise_set"), list):
        raise InputError(f"{place}, noise_set: expected one set, found a list")
    if "noise_set" in entries:
        entries["noise_set"] = regions.spelled(entries["noise_set"], f"{place}, noise_set")
    return entries


def _links(
    tables: list[Table], parts: tuple[Part, ...], index: dict[str, int], dt: float | None
) -> dict[int, list[Link]]:
    found: dict[int, list[Link]] = {}
    for number, entries in enumerate(tables, 1):
        target, source = _ends(entries, f"link {number}", index)
        place = f"link to '{parts[target].name}' from '{parts[source].name}'"
        if target == source or not parts[target].inputs:
            why = "it has its own signals" if target == source else "it has no controller"
            raise InputError(f"{place}: '{parts[target].name}' hears nothing by it, since {why}")
        names = _names(entries, "signals", place)
        if not names:
            raise InputError(f"{place}, signals: expected at least one name")
        labels = tuple([f"{parts[source].name}.{name}" for name in names])
        delay = steps_of(entries.get("delay", 1), f"{place}, delay", dt)
        found.setdefault(target, []).append(Link(source, names, labels, delay, entries, place))
    return found


def _with_delays(
    parts: tuple[Part, ...],
    couplings: tuple[tuple[int, int, Table], ...],
    links: dict[int, list[Link]],
    dt: float | None,
) -> tuple[Part, ...]:
    """The parts, with what their hidden states depend on."""
    delays, found = dict[int, set[int]](), list(parts)
    for _, source, entries in couplings:
        if "input_delay" in entries:
            delays.setdefault(source, set()).add(delay_of(entries, dt))
    for k, part in enumerate(parts):
        if k in delays or k in links or "input_delay" in part.entries:
            own = steps_of(part.entries.get("input_delay", 0), f"{part.place}, input_delay", dt)
            every = tuple(sorted({own, *delays.get(k, ())} - {0}))
            part = found[k] = replace(part, delay=own, delays=every, links=tuple(links.get(k, ())))
        if part.hidden:
            count = len(part.states) + part.hidden + len(part.inputs)
            limits.SIGNALS.check(count, f"{part.place}, with its delays")
    return tuple(found)


def _place(entry: Any, position: int) -> str:
    name = entry.get("name") if isinstance(entry, dict) else None
    return f"subsystem {brief(name)}" if isinstance(name, str) else f"subsystem {position + 1}"


def _spelled(entry: Any, place: str) -> Table:
    entries = values.table(entry, place, _SUBSYSTEM_KEYS)
    for key in SET_KEYS:
        if key in entries:
            entries[key] = regions.spelled(entries[key], f"{place}, {key}")
    if "law" in entries:
        law = entries["law"] if isinstance(entries["law"], dict) else {"D": entries["law"]}
        entries["law"] = values.table(law, f"{place}, law", LAW_KEYS)
    return entries


def _part(own: Table, defaults: Table, position: int) -> Part:
    entries = defaults | own
    place = _place(entries, position)
    name = values.name(values.required(entries, "name", place, "a name"), f"{place}, name")
    states = _names(entries, "states", place)
    inputs = _names(entries, "inputs", place) if "inputs" in entries else ()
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
    return Part(name, states, inputs, entries)


def _names(entries: Table, key: str, place: str) -> tuple[str, ...]:
    return values.names(values.required(entries, key, place, "a list of names"), f"{place}, {key}")


def _ends(entries: Table, place: str, index: dict[str, int]) -> list[int]:
    ends = []
    for key in ("to", "from"):
        name = values.text(values.required(entries, key, place, "a subsystem's name"), place)
        if name not in index:
            raise InputError(
                f"{place}, {key}: unknown subsystem {brief(name)}{suggest(name, index)}"
            )
        ends.append(index[name])
    return ends


def _coupling(entry: Any, place: str, index: dict[str, int]) -> tuple[int, int, Table]:
    entries = values.table(entry, place, _COUPLING_KEYS)
    (target, source), name = _ends(entries, place, index), entries["from"]
    is_delayed = "input_delay" in entries
    if target == source and not (is_delayed and entries.keys().isdisjoint(("A", "A_error", "W"))):
        raise InputError(f"{place}: '{name}' is coupled to itself; add that to its own A or B")
    place = f"{place}, to '{entries['to']}' from '{name}'"
    if is_delayed and entries.keys().isdisjoint(("B", "B_error")):
        raise InputError(f"{place}, input_delay: expected a 'B' that it delays")
    if len(entries) == 2:
        raise InputError(f"{place}: expected 'A', 'B' or both")
    return target, source, entries
