"""The runtime controller of one certified tube."""

import numpy as np

from common.arrays import Array
from common.certificate.nominal import law_data, section_type
from common.certificate.rounding import TubeError
from common.certificate.tubes import Tube
from common.control.law import Law, LinearSection
from common.errors import InputError, OutsideTubeError
from common.problem.model import Model


class Controller(Law):
    """One subsystem's controller: `u = controller(x, t)`, for t from 0 to `horizon - 1`.

    It reads only that subsystem's state, keeps no memory, and raises `OutsideTubeError` for a state
    outside the tube. `name`, `states` and `inputs` say what x and u are.
    """

    @property
    def gain(self) -> Array | None:
        """For a linear law, K in `u = ubar + K (x - xbar)`, with a matrix for each step."""
        linear = all(isinstance(section, LinearSection) for section in self._sections)
        return np.array([section.gain for section in self._sections]) if linear else None

    _outside = OutsideTubeError
    _misused = InputError

    def __repr__(self) -> str:
        return (
            f"<Controller of {self.name!r}: {self.states} -> {self.inputs}, {self.horizon} steps>"
        )


def controller_of(model: Model, tube: Tube, leeway: TubeError | None) -> Controller:
    """The controller that keeps a subsystem in its tube."""
    sections = [section_type(tube)(*arguments) for arguments in law_data(model, tube, leeway)]
    return Controller(model.name, model.states, model.inputs, sections)
