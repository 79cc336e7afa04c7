"""A controller as a Python module: the in-process law's own source, and the tube's numbers."""

import inspect

import numpy as np

from common.arrays import Array
from common.control import law
from common.problem.model import Model

_LINEAR_HEAD = '''"""The law `u = ubar[t] + GAIN (x - xbar[t])`. It needs only numpy."""

import operator
from typing import Any

import numpy as np

TOLERANCE = {tolerance!r}


'''
_TAIL = '''

class OutsideTubeError(ValueError):
    """The state lies outside its tube, where the certificate says nothing."""


# Written by tubepact. {claim}
# Call `u = control(x, t)`. Each section is {contents} and the states' magnitudes.
{gain}Law._outside = OutsideTubeError
control = Law(
    {name!a},
    {states!a},
    {inputs!a},
    [
{sections}
    ],
)
'''


def module(model: Model, steps: list[tuple[Array, ...]], claim: str, *, linear: bool) -> str:
    """The module's text."""
    listed, gain = [[repr(array.tolist()) for array in step] for step in steps], ""
    source, kind, contents = inspect.getsource(law), "Section", "xbar, T, ubar, M"
    if linear:
        parts = map(inspect.getsource, (law._product, law.LinearSection, law.Law))  # type: ignore[arg-type]
        source = _LINEAR_HEAD.format(tolerance=law.TOLERANCE) + "\n\n".join(parts)
        kind, contents = "LinearSection", "xbar, ubar, the gain, the radii of x and u,"
        constant = all(np.array_equal(step[2], steps[0][2]) for step in steps)
        gain = f"GAIN = {listed[0][2] if constant else [step[2].tolist() for step in steps]}\n"
        for t, step in enumerate(listed):
            step[2] = "GAIN" if constant else f"GAIN[{t}]"
    return source + _TAIL.format(
        claim=claim,
        contents=contents,
        gain=gain,
        name=model.name,
        states=model.states,
        inputs=model.inputs,
        sections="\n".join(f"        {kind}({', '.join(step)})," for step in listed),
    )
