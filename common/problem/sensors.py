"""What a subsystem's controller is given: `y = C x + v`."""

import numpy as np

from common.arrays import Array
from common.errors import InputError
from common.problem import values
from common.problem.model import Sensor
from common.problem.parts import Part
from common.problem.regions import Regions


def outputs_of(part: Part) -> tuple[tuple[str, ...], Array]:
    """The outputs' names, and C."""
    entries, place, n = part.entries, part.place, len(part.states)
    C = values.array(entries["C"], f"{place}, C", (None, n)) if "C" in entries else np.eye(n)
    if "outputs" not in entries:
        return (tuple(f"y{k + 1}" for k in range(len(C))) if "C" in entries else part.states), C
    place = f"{place}, outputs"
    names = values.names(entries["outputs"], place)
    if len(names) != len(C) or len(set(names)) < len(names):
        raise InputError(f"{place}: expected {len(C)} different names, one for each row of C")
    for name, row in zip(names, C, strict=True):
        itself = name in part.states and (row == np.eye(n)[part.states.index(name)]).all()
        if name in part.states + part.inputs and not itself:
            raise InputError(f"{place}: '{name}' names another signal; expected a name of its own")
    return names, C


def read_sensor(part: Part, regions: Regions, *, legacy: bool) -> Sensor | None:
    """None where the controller is given the exact state, or there is no controller."""
    if part.entries.keys().isdisjoint(("C", "noise_set", "outputs")):
        return None
    names, C = outputs_of(part)
    noise = regions.noise(part.entries.get("noise_set"), f"{part.place}, noise_set", len(C))
    measured = not np.array_equal(C, np.eye(len(part.states))) or any(map(np.any, noise))
    if legacy:
        measured = "C" in part.entries or "noise_set" in part.entries
    return Sensor(names, C, *noise) if measured and part.inputs else None
