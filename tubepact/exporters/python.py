"""A controller as a Python module: the in-process law's own source, and the tube's numbers."""

import inspect

from common.arrays import Array
from common.control import law
from common.problem.model import Model

_TAIL = '''

class OutsideTubeError(ValueError):
    """The state lies outside its tube, where the certificate says nothing."""


# Written by tubepact. {claim}
# Call `u = control(x, t)`. Each section is xbar, T, ubar, M and the states' magnitudes.
Law._outside = OutsideTubeError
control = Law(
    {name!a},
    {states!a},
    {inputs!a},
    [
{sections}
    ],
)
'''


def module(model: Model, steps: list[tuple[Array, ...]], claim: str) -> str:
    """The module's text."""
    sections = "\n".join(
        f"        Section{tuple(array.tolist() for array in arguments)!r}," for arguments in steps
    )
    return inspect.getsource(law) + _TAIL.format(
        claim=claim, name=model.name, states=model.states, inputs=model.inputs, sections=sections
    )
