"""The runtime controller of one certified tube."""

from common.certificate.nominal import law_data
from common.certificate.rounding import TubeError
from common.certificate.tubes import Tube
from common.control.law import Law, Section
from common.errors import InputError, OutsideTubeError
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


def controller_of(model: Model, tube: Tube, leeway: TubeError | None) -> Controller:
    """The controller that keeps a subsystem in its tube."""
    sections = [Section(*arguments) for arguments in law_data(model, tube, leeway)]
    return Controller(model.name, model.states, model.inputs, sections)
