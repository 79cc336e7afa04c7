"""The runtime controller of one certified tube."""

from typing import Any

import numpy as np

from common.arrays import Array
from common.certificate.tubes import Tube, stacked
from common.errors import InputError, OutsideTubeError
from common.law import Law, Section
from common.problem.model import Model


class Controller(Law):
    """One subsystem's controller: `u = controller(x, t)`, for t from 0 to `horizon - 1`.

    It reads only that subsystem's state, keeps no memory, and raises `OutsideTubeError` for a state
    outside the tube. `name`, `states` and `inputs` say what x and u are.
    """

    _outside = OutsideTubeError
    _misused = InputError

    def __repr__(self) -> str:
        return (
            f"<Controller of {self.name!r}: {self.states} -> {self.inputs}, {self.horizon} steps>"
        )


def law_data(model: Model, tube: Tube) -> list[tuple[Any, ...]]:
    """The arguments of each step's `Section`."""
    n = model.n
    sizes = np.abs(stacked(tube.sections)).sum(axis=2)
    terms = (np.abs(model.dynamics) @ sizes[:-1, :, None])[..., 0]
    sizes[1:, :n] = np.maximum(sizes[1:, :n], terms)
    magnitude: Array = np.maximum.accumulate(sizes[:, :n])
    overall = np.where(magnitude[-1] > 0, magnitude[-1], magnitude.max() or 1.0)
    magnitude = np.maximum(magnitude, 1e-6 * overall)
    return [
        (s[:n, 0], s[:n, 1:], s[n:, 0], s[n:, 1:], size)
        for s, size in zip(tube.sections[:-1], magnitude, strict=False)
    ]


def controller_of(model: Model, tube: Tube) -> Controller:
    """The controller that keeps a subsystem in its tube."""
    sections = [Section(*arguments) for arguments in law_data(model, tube)]
    return Controller(model.name, model.states, model.inputs, sections)
