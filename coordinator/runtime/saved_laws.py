"""A linear law in a checkpoint: its arrays by name, each as one list of numbers."""

from typing import Any

import numpy as np

from common.arrays import Array, Table
from common.errors import InputError
from common.problem import values
from common.problem.model import Model
from common.tubes.law import Law, ObserverLaw, OutputFeedback, UsersLaw


def law_table(law: Law) -> Table:
    """`reads` is the number of the gain's columns."""
    arrays = {name: array.ravel().tolist() for name, array in law.arrays().items()}
    return {"reads": law.gain.shape[2], **arrays}


def read_law(entry: Any, model: Model) -> Law:
    """The law of a subsystem."""
    try:
        return _law(_of_format_5(entry, model) if isinstance(entry, list) else entry, model)
    except (ValueError, LookupError, TypeError):
        raise InputError("its laws do not fit the problem") from None


def _law(table: Table, model: Model) -> Law:
    def numbers(key: str) -> Array:
        return values.array(table[key], "laws", (None,))

    m, reads = len(model.inputs), values.whole(table["reads"], "laws", 0)
    gain = numbers("gain").reshape(-1, m, reads) if m else np.zeros((1, 0, reads))
    if model.sensor is None:
        return Law(gain)
    if "L" in table:
        return ObserverLaw(gain, numbers("L").reshape(model.n, -1))
    memory, kind = reads - len(model.sensor.C), UsersLaw if model.law else OutputFeedback
    return kind(gain, numbers("observer").reshape(-1 if memory else 1, memory, reads + m))


def _of_format_5(numbers: list[float], model: Model) -> Table:
    """With a sensor, that had `reads`, then L or an observer, and then the gain, all in one list.

    `reads` was negated where an observer followed.
    """
    if model.sensor is None:
        return {"reads": model.n, "gain": numbers}
    reads, key, size = abs(int(numbers[0])), "L", model.sensor.C.size
    if numbers[0] < 0:
        key, size = "observer", (reads - len(model.sensor.C)) * (reads + len(model.inputs))
    return {"reads": reads, key: numbers[1 : 1 + size], "gain": numbers[1 + size :]}
