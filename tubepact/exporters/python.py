"""A controller as a Python module: the in-process law's own source, and the tube's numbers."""

import inspect
import re

import numpy as np

from common.certificate.law_data import LawData
from common.control import backups, general, guard, law, linear

_TAIL = '''

class OutsideTubeError(ValueError):
    """The measurement lies outside its tube, where the certificate says nothing."""


# Written by tubepact. {claim}
# Call `u = control(y, t)`, or `u, inside, distance = control.step(y, t)`.{advice}
# Each section is {contents} and the magnitudes.
{gain}Law._outside = OutsideTubeError
control = {law}(
    {model.name!a},
    {model.own_states!a},
    {model.inputs!a},
    [
{sections}
    ],
    outputs={model.outputs!a},
    period={period},
    limits={limits},
    memory={memory},
    arrivals={arrivals},
){guard}
'''


def module(data: LawData, claim: str) -> str:
    """The module's text."""
    steps, gain = data.sections, ""
    listed = [[repr(array.tolist()) for array in step] for step in steps]
    source, kind, contents = inspect.getsource(general), "Section", "xbar, T, ubar, M"
    if data.linear:
        source = inspect.getsource(linear)
        kind = "LinearSection"
        contents = "xbar, ubar, the gain, the radii of x and u,"
        constant = all(np.array_equal(step[2], steps[0][2]) for step in steps)
        gain = f"GAIN = {listed[0][2] if constant else [step[2].tolist() for step in steps]}\n"
        for t, step in enumerate(listed):
            step[2] = "GAIN" if constant else f"GAIN[{t}]"
    tables = advice = ""
    if data.guard:
        source += f"\n\n{inspect.getsource(backups)}\n\n{inspect.getsource(guard)}"
        listed_tables, units, iterations = data.guard.arguments
        tables = f".with_guard({[own.tolist() for own in listed_tables]}, {units}, {iterations})"
        advice = "\n# For any other policy, call `control.guard(y, t, wanted)`."
        advice += f"\n# {data.guard.precision}"
    sections = re.sub(r"(?m)^(from|import) .*\n+", "", source)
    return f"{inspect.getsource(law)}\n\n{sections}" + _TAIL.format(
        claim=claim,
        law="GuardedLaw" if tables else "Law",
        guard=tables,
        advice=advice,
        contents=contents,
        gain=gain,
        model=data.model,
        sections="\n".join(f"        {kind}({', '.join(step)})," for step in listed),
        period=data.period,
        arrivals=data.arrivals,
        limits=[part.tolist() for part in data.limits],
        memory=[part.tolist() for part in data.memory],
    )
