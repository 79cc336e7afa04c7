"""Tubes and enclosures as the result file holds them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from common import limits
from common.arrays import Array, Table, each
from common.certificate.tubes import Contract, Reduction, Tube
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
)
_CONTRACT_KEYS = ("signals", "center", "size", "template", "multipliers")


def to_entries(models: Sequence[Model], tube: Tube, scores: Sequence[float]) -> Iterator[Table]:
    """Entries of a result's `subsystems`, from one tube or from stacked ones."""
    n, contract, reduction = models[0].n, tube.contract, tube.reduction
    law = {}
    if (gain := tube.gain) is not None:
        named = {"gain": gain} | ({} if tube.observer is None else {"observer": tube.observer})
        law = {key: (s[0] if len(s) == 1 else s).tolist() for key, s in named.items()}
        tube = tube.outline(n) if models[0].is_ideal else tube
    sections = [each(section, 2) for section in tube.sections]
    own = len(models[0].own_states)
    states = [_listed(section[:, :own]) for section in sections]
    previous = [_listed(section[:, own:n]) for section in sections if own < n]
    inputs = [_listed(section[:, n:]) for section in sections[:-1] if models[0].inputs]
    centers, sizes = (each(array, 2).tolist() for array in (contract.center, contract.size))
    seen, witnessed = models[0].seen.tolist(), {}
    if contract.template is not None and tube.multipliers is not None:
        template = contract.template
        witnessed["template"] = (template[0] if len(template) == 1 else template).tolist()
        witnessed["multipliers"] = [witness.tolist() for witness in tube.multipliers]
    reduced = {"couplings": "boxed" if reduction.boxed else "exact", "memory": reduction.memory}
    for k, model in enumerate(models):
        signals = [model.signals[signal] for signal in seen]
        yield (
            {
                "name": model.name,
                "robustness": scores[k],
                "state_tube": [step[k] for step in states],
                "input_tube": [step[k] for step in inputs],
                "contracts": {"signals": signals, "center": centers[k], "size": sizes[k]}
                | witnessed,
                "reduction": reduced,
            }
            | law
            | ({"previous_input_tube": [step[k] for step in previous]} if previous else {})
        )


def _listed(rows: Array) -> list[Table]:
    pairs = zip(rows[..., 0].tolist(), rows[..., 1:].tolist(), strict=True)
    return [{"center": center, "generators": generators} for center, generators in pairs]


def from_entry(model: Model, entry: Any) -> Tube:
    """The tube in an entry, with every shape checked against the model."""
    place, h, m = f"subsystem '{model.name}'", model.horizon, len(model.inputs)
    entry = values.table(entry, place, _KEYS)
    if entry.get("name") != model.name:
        raise InputError(f"{place}: expected its entry here, in the problem's order")
    states = _zonotopes(
        entry.get("state_tube"), f"{place}, state_tube", len(model.own_states), h + 1
    )
    key = "previous_input_tube"
    previous = _zonotopes(
        entry.get(key, []), f"{place}, {key}", m, h + 1 if model.remembered else 0
    )
    inputs = _zonotopes(entry.get("input_tube"), f"{place}, input_tube", m, h if m else 0)
    inputs += [np.zeros((m, rows.shape[1])) for rows in states[len(inputs) :]]
    steps = list(zip(states, *[previous] * bool(previous), inputs, strict=True))
    for step, parts in enumerate(steps):
        if len({rows.shape[1] for rows in parts}) > 1:
            raise InputError(f"{place}, step {step}: the two tubes differ in their generators")
    sections = [np.concatenate(parts) for parts in steps]
    reduction = values.table(entry.get("reduction"), f"{place}, reduction", ("couplings", "memory"))
    couplings = values.choice(reduction.get("couplings"), f"{place}, couplings", ("boxed", "exact"))
    memory = values.whole(reduction.get("memory"), f"{place}, memory", 0)
    contract, multipliers = _contract(
        model, entry.get("contracts"), f"{place}, contracts", sections
    )
    if contract.template is not None and not model.is_ideal:
        raise InputError(f"{place}, contracts: expected a box")
    if "gain" in entry and (contract.template is not None or memory):
        raise InputError(f"{place}, gain: expected it only with a box contract and a memory of 0")
    reduced = Reduction(couplings == "boxed", memory)
    return Tube(sections, contract, reduced, multipliers, *_law(model, entry, place))


def _law(model: Model, entry: Table, place: str) -> tuple[Array | None, Array | None]:
    """A linear law's gain, and its observer if there is a sensor."""
    m, p, h, observer, q = (
        len(model.inputs),
        len(model.outputs) + model.remembered,
        model.horizon,
        None,
        0,
    )
    if ("observer" in entry) != (model.sensor is not None):
        raise InputError(f"{place}, observer: expected one if, and only if, it has a sensor")
    if "gain" not in entry and not model.sensor:
        return None, None
    gain = values.required(entry, "gain", place, "a linear law")
    if model.sensor:
        observer = values.series(entry["observer"], f"{place}, observer", (None, None), h)
        if observer.shape[2] != p + (q := observer.shape[1]) + m:
            raise InputError(f"{place}, observer: expected {p + q + m} columns")
        limits.SIGNALS.check(q, f"{place}, observer")
    shape = m, p + q
    return values.series(gain, f"{place}, gain", shape, h) if m else np.zeros((1, *shape)), observer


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
