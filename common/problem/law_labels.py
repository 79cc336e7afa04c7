"""Given laws that name their signals, as a python-control system can.

`reads` names the columns of a law's D and B, and `drives` the rows of its D, C and offset.
"""

import re
from collections.abc import Sequence

import numpy as np

from common.arrays import Table
from common.errors import InputError
from common.problem import values
from common.problem.outline import Outline
from common.problem.parts import Part
from common.problem.sensors import outputs_of

_AXES = {"reads": {"D": 1, "B": 1}, "drives": {"D": 0, "C": 0, "offset": 0}}


def has_labels(entries: Table) -> bool:
    """Whether a subsystem's law names its signals."""
    return not _AXES.keys().isdisjoint(entries.get("law", ()))


def wired(tables: Outline) -> Table:
    """The document with each such law in the order of its subsystem's own signals."""
    document = dict(tables.document)
    document["subsystem"] = [
        own | {"law": _wired(part)} if has_labels(part.entries) else own
        for own, part in zip(document["subsystem"], tables.parts, strict=True)
    ]
    if has_labels(defaults := document.get("defaults", {})):  # each has its own copy
        document["defaults"] = {key: value for key, value in defaults.items() if key != "law"}
    return document


def _wired(part: Part) -> Table:
    law, place = dict(part.entries["law"]), f"{part.place}, law"
    outputs, C = outputs_of(part)
    linked = [label for link in part.links for label in link.labels]
    # An output that is a state may go by its name. python-control allows no dot in a label.
    states = dict(zip(map(tuple, np.eye(len(part.states))), part.states, strict=True))
    also = [states.get(tuple(row), "") for row in C] + [own.replace(".", "_") for own in linked]
    known = {*part.states, *part.inputs, *outputs, *linked}
    if len(values.listed(law.get("D", []), f"{place}.D", "rows")) and np.isscalar(law["D"][0]):
        law["D"] = [law["D"]]
    heard = [*outputs, *linked]
    for kind, signals, aliases in (("reads", heard, also), ("drives", part.inputs, [])):
        if kind not in law:
            continue
        labels = list(values.names(law.pop(kind), f"{place}.{kind}"))
        places = _places(labels, _index(aliases) | _index(signals), len(signals), known)
        if places is None or (kind == "drives" and len(places) < len(signals)):
            raise InputError(
                f"{place}: it {kind} {', '.join(labels)}; expected "
                f"{'each' if kind == 'drives' else 'some'} of {', '.join(signals)}, once each"
            )
        for key, axis in _AXES[kind].items():
            if law.get(key):
                rows = (len(labels),) if key == "offset" else (len(labels), None)
                given = values.array(law[key], f"{place}.{key}", rows[::-1] if axis else rows)
                whole = np.zeros((len(signals), *given.swapaxes(0, axis).shape[1:]))
                whole[places] = given.swapaxes(0, axis)
                law[key] = whole.swapaxes(0, axis).tolist()
    return law


def _index(names: Sequence[str]) -> dict[str, int]:
    return {name: k for k, name in enumerate(names) if names.count(name) == 1}


def _places(
    labels: list[str], index: dict[str, int], count: int, known: set[str]
) -> list[int] | None:
    """Where each label lies among so many signals, if that is beyond doubt.

    python-control numbers a vector's entries as `x[0]`, which `split` calls `x0`.
    """
    bare = [re.sub(r"\[(\d+)]$", r"\1", label) for label in labels]
    is_whole = len(labels) == count
    for names in (labels, bare) if is_whole else (labels,):
        if len(places := {index[n]: n for n in names if n in index}) == len(names):
            return list(places)
    # One signal, or one vector, under a name that means nothing here, can go only one way.
    stem = "".join(labels[:1]).partition("[")[0]
    is_one = labels in ([stem], [f"{stem}[{k}]" for k in range(len(labels))])
    return list(range(len(labels))) if is_whole and is_one and known.isdisjoint(labels) else None
