"""The runtime controller of one certified tube."""

import numpy as np

from common.arrays import Array
from common.certificate.law_data import law_data
from common.certificate.rounding import TubeError
from common.certificate.tubes import Tube
from common.control.law import Law
from common.control.linear import LinearSection
from common.errors import InputError, OutsideTubeError
from common.problem.model import Model


class Controller(Law):
    """One subsystem's controller. It reads only that subsystem's own sensors.

    `u = controller(y, t)` raises `OutsideTubeError` for a measurement outside the tube.
    `controller.step(y, t)` never does: it returns `u`, `inside` and `distance`. `outputs` and
    `inputs` say what y and u are; with no sensor, y is the state. t runs from 0 to `horizon - 1`,
    or without end if there is a `period`. With a sensor it has a memory: call it once for each
    step, in order. A step of 0 starts it afresh.
    """

    @property
    def gain(self) -> Array | None:
        """For a linear law, K in `u = ubar + K (x - xbar)`, with a matrix for each step.

        With a sensor, it acts on the outputs' deviation and then on the observer's memory.
        """
        linear = all(isinstance(section, LinearSection) for section in self._sections)
        return np.array([section.gain for section in self._sections]) if linear else None

    _outside = OutsideTubeError
    _misused = InputError

    def __repr__(self) -> str:
        return (
            f"<Controller of {self.name!r}: {self.outputs} -> {self.inputs}, {self.horizon} steps>"
        )


def controller_of(model: Model, tube: Tube, leeway: TubeError | None) -> Controller:
    """The controller that keeps a subsystem in its tube."""
    return law_data(model, tube, leeway).built(Controller)
