"""Tubes and enclosures as the result file holds them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from common import limits
from common.arrays import Array, Table, each
from common.certificate.channels import Contract
from common.certificate.floors import FREE
from common.certificate.tubes import Floors, Reduction, Tube
from common.errors import InputError
from common.problem import values
from common.problem.model import Model
from common.sets import Enclosure, Polytope

_KEYS = (
    "name",
    "robustness",
    "state_tube",
    "input_tube",
    "contracts",
    "reduction",
    "gain",
    "observer",
    "previous_input_tube",
    "view",
    "center",
    "radius",
    "guard",
)
_CONTRACT_KEYS = ("signals", "center", "size", "template", "multipliers")


def has_view(entry: bytes) -> bool:
    """Whether an entry's JSON may have that key. One that spells it with escapes has one too."""
    return b'"view"' in entry or b"\\u00" in entry


def to_entries(models: Sequence[Model], tube: Tube, scores: Sequence[float]) -> Iterator[Table]:
    """Entries of a result's `subsystems`, from one tube or from stacked ones."""
    contract, reduction = tube.contract, tube.reduction
    law = {}
    if (gain := tube.gain) is not None:
        named = {"gain": gain} | ({} if tube.observer is None else {"observer": tube.observer})
        law = {key: (s[0] if len(s) == 1 or not s.size else s).tolist() for key, s in named.items()}
    tubes = _sections(models, tube)
    centers, sizes = (each(array, 2).tolist() for array in (contract.center, contract.size))
    seen, witnessed = models[0].seen.tolist(), {}
    if contract.template is not None and tube.multipliers is not None:
        template = contract.template
        witnessed["template"] = (template[0] if len(template) == 1 else template).tolist()
        witnessed["multipliers"] = [witness.tolist() for witness in tube.multipliers]
    reduced = {"couplings": "boxed" if reduction.boxed else "exact", "memory": reduction.memory}
    for k, model in enumerate(models):
        signals = [model.signals[signal] for signal in seen]
        promised = {"signals": signals, "center": centers[k], "size": sizes[k]} | witnessed
        head = {"name": model.name, "robustness": scores[k]}
        head |= {"guard": floors_entry(tube.floors or Floors())} if model.guarded else {}
        yield head | tubes[k] | {"contracts": promised, "reduction": reduced} | law


def floors_entry(floors: Floors) -> Table:
    """Null stands for a share that is free."""
    shares = floors.shares
    listed = None if shares is None else np.where(shares > FREE, shares, np.nan).tolist()
    return {"level": floors.level, "shares": listed}


def _floors(model: Model, entry: Table, place: str) -> Floors | None:
    if ("guard" in entry) != model.guarded or (model.guarded and "gain" not in entry):
        raise InputError(f"{place}, guard: expected one, and a gain, if and only if it is guarded")
    if not model.guarded:
        return None
    place = f"{place}, guard"
    given = values.table(entry["guard"], place, ("level", "shares"))
    level, shares = given.get("level"), given.get("shares")
    if shares is not None:
        given_rows = values.listed(shares, place, "rows")
        rows = (values.listed(row, place, "numbers") for row in given_rows)
        listed = [[FREE if value is None else value for value in row] for row in rows]
        shares = values.array(listed, f"{place}, shares", (None, None))
    return Floors(None if level is None else values.number(level, f"{place}, level"), shares)


def _sections(models: Sequence[Model], tube: Tube) -> list[Table]:
    """The keys that hold each one's sections."""
    if tube.radius is not None:
        return [{"view": tube.view, "center": tube.center.tolist(), "radius": tube.radius.tolist()}]
    own, n = len(models[0].own_states), models[0].n
    inputs = _rows(tube, slice(n, None)) if models[0].inputs else [[]] * len(models)
    found = [
        {"state_tube": states, "input_tube": steps[:-1]}
        for states, steps in zip(_rows(tube, slice(own)), inputs, strict=True)
    ]
    for entry, steps in zip(found, _rows(tube, slice(own, n)) if own < n else (), strict=False):
        entry["previous_input_tube"] = steps
    return found


def _rows(tube: Tube, some: slice) -> Sequence[Sequence[Table]]:
    """Some rows of a tube, by subsystem and step."""
    if tube.gain is not None:  # it is not stacked, and its sections have one shape
        return [_listed(np.array(tube.sections)[:, some])]
    by_step = (_listed(each(section, 2)[:, some]) for section in tube.sections)
    return list(map(list, zip(*by_step, strict=True)))


def _listed(rows: Array) -> list[Table]:
    pairs = zip(rows[..., 0].tolist(), rows[..., 1:].tolist(), strict=True)
    return [{"center": center, "generators": generators} for center, generators in pairs]


def from_entry(model: Model, entry: Any) -> Tube:
    """The tube in an entry, with every shape checked against the model."""
    place = f"subsystem '{model.name}'"
    entry = values.table(entry, place, _KEYS)
    if entry.get("name") != model.name:
        raise InputError(f"{place}: expected its entry here, in the problem's order")
    view, radius = tuple[str, ...](), None
    if "view" in entry:
        view, sections, radius = _viewed(model, entry, place)
    else:
        sections = _read_sections(model, entry, place)
    reduction = values.table(entry.get("reduction"), f"{place}, reduction", ("couplings", "memory"))
    couplings = values.choice(reduction.get("couplings"), f"{place}, couplings", ("boxed", "exact"))
    memory = values.whole(reduction.get("memory"), f"{place}, memory", 0)
    contract, multipliers = _contract(model, entry.get("contracts"), place, sections)
    if contract.template is not None and not model.is_ideal:
        raise InputError(f"{place}, contracts: expected a box")
    if "gain" in entry and (contract.template is not None or memory):
        raise InputError(f"{place}, gain: expected it only with a box contract and a memory of 0")
    reduced = Reduction(couplings == "boxed", memory)
    law, floors = _law(model, entry, place), _floors(model, entry, place)
    return Tube(sections, contract, reduced, multipliers, *law, view, radius, floors)


def _viewed(model: Model, entry: Table, place: str) -> tuple[tuple[str, ...], list[Array], Array]:
    listed = values.listed(entry["view"], f"{place}, view", "names")
    view = tuple([values.text(name, f"{place}, view") for name in listed])
    if model.name not in view or "gain" not in entry:
        raise InputError(f"{place}, view: expected its own name in it, and a gain beside it")
    shape = model.horizon + 1, len(model.signals)
    center = values.array(entry.get("center"), f"{place}, center", shape)
    radius = values.array(entry.get("radius"), f"{place}, radius", shape)
    return view, list(center[..., None]), radius


def _read_sections(model: Model, entry: Table, place: str) -> list[Array]:
    h, m, own = model.horizon, len(model.inputs), len(model.own_states)
    states = _zonotopes(entry.get("state_tube"), f"{place}, state_tube", own, h + 1)
    key, hidden = "previous_input_tube", model.n - own
    previous = _zonotopes(entry.get(key, []), f"{place}, {key}", hidden, h + 1 if hidden else 0)
    inputs = _zonotopes(entry.get("input_tube"), f"{place}, input_tube", m, h if m else 0)
    inputs += [np.zeros((m, rows.shape[1])) for rows in states[len(inputs) :]]
    steps = list(zip(states, *[previous] * bool(previous), inputs, strict=True))
    for step, parts in enumerate(steps):
        if len({rows.shape[1] for rows in parts}) > 1:
            raise InputError(f"{place}, step {step}: the two tubes differ in their generators")
    return [np.concatenate(parts) for parts in steps]


def _law(model: Model, entry: Table, place: str) -> tuple[Array | None, Array | None]:
    """A linear law's gain, and its observer if there is a sensor."""
    m = len(model.inputs)
    p = len(model.sensor.C) if model.sensor else model.n
    h = model.horizon
    observer = None
    q = 0
    if ("observer" in entry) != (model.sensor is not None):
        raise InputError(f"{place}, observer: expected one if, and only if, it has a sensor")
    if "gain" not in entry and not model.sensor:
        return None, None
    gain = values.required(entry, "gain", place, "a linear law")
    if model.sensor:
        observer = np.zeros((1, 0, p + m))
        if entry["observer"] != []:  # the law has a memory
            observer = values.series(entry["observer"], f"{place}, observer", (None, None), h)
        if observer.shape[2] != p + (q := observer.shape[1]) + m:
            raise InputError(f"{place}, observer: expected {p + q + m} columns")
        limits.SIGNALS.check(q, f"{place}, observer")
    shape = m, p + q
    gain = values.series(gain, f"{place}, gain", shape, h) if m else np.zeros((1, *shape))
    if not model.sensor and np.delete(gain, model.known, axis=2).any():
        raise InputError(f"{place}, gain: expected zeros for the points between steps")
    if model.law and (q or (gain != model.law.gain).any()):
        raise InputError(f"{place}, gain: expected that of the law which the problem gives")
    return gain, observer


def _counted(value: Any, place: str, count: int) -> list[Any]:
    if len(values.listed(value, place, "entries")) != count:
        raise InputError(f"{place}: expected {count} entries, found {len(value)}")
    return list(value)


def _zonotopes(value: Any, place: str, rows: int, count: int) -> list[Array]:
    result = []
    for step, entry in enumerate(_counted(value, place, count)):
        here = f"{place}, step {step}"
        entries = values.table(entry, here, ("center", "generators"))
        center = values.array(entries.get("center"), f"{here}, center", (rows,))
        generators = values.array(entries.get("generators"), f"{here}, generators", (rows, None))
        result.append(np.concatenate([center[:, None], generators], axis=1))
    return result


def _contract(
    model: Model, value: Any, place: str, sections: list[Array]
) -> tuple[Contract, list[Array] | None]:
    place = f"{place}, contracts"
    entries = values.table(value, place, _CONTRACT_KEYS)
    h, seen = model.horizon, [model.signals[k] for k in model.seen]
    if entries.get("signals") != seen:
        raise InputError(f"{place}, signals: expected {seen}, which its neighbours see")
    center = values.array(entries.get("center"), f"{place}, center", (h, len(seen)))
    if "template" not in entries:
        size = values.array(entries.get("size"), f"{place}, size", center.shape)
        return Contract(center, size, None), None
    template = values.series(entries["template"], f"{place}, template", (len(seen), None), h)
    size = values.array(entries.get("size"), f"{place}, size", (h, template.shape[2]))
    listed = _counted(entries.get("multipliers"), f"{place}, multipliers", h)
    multipliers = [
        values.array(witness, f"{place}, multipliers", (size.shape[1], section.shape[1]))
        for witness, section in zip(listed, sections, strict=False)
    ]
    return Contract(center, size, template), multipliers


def enclosure_entry(polytope: Polytope, enclosure: Enclosure) -> Table:
    """One entry of a result's `enclosures`."""
    arrays = vars(polytope) | vars(enclosure)
    return {key: array.tolist() for key, array in arrays.items()}


class StoredGeometry:
    """Answers `regions.Geometry` from a result's witnesses, checking each."""

    def __init__(self, entries: Any) -> None:
        keys = ("H", "h", "basis", "multipliers")
        listed = values.listed(entries, "enclosures", "tables")
        tables = [values.table(entry, "enclosures", keys) for entry in listed]
        self.stored = {repr((entry.get("H"), entry.get("h"))): entry for entry in tables}

    def check_nonempty(self, polytope: Polytope, place: str) -> None:
        """Nothing to do: a tube inside a limit shows that it has a point."""

    def enclose(self, polytope: Polytope, place: str) -> Enclosure:
        """The stored enclosure of this polytope."""
        entry = self.stored.get(repr((polytope.H.tolist(), polytope.h.tolist())))
        if entry is not None:
            parts = (entry.get("basis"), entry.get("multipliers"))
            enclosure = Enclosure(*(values.array(p, "enclosures", (None, None)) for p in parts))
            if enclosure.proves(polytope):
                return enclosure
        raise InputError(f"{place}: the result holds no proof of a parallelotope around this set")
