"""A law between the scaled units of its design and the problem's own units of a result."""

import numpy as np

from common.arrays import Array
from common.tubes.law import Law, OutputFeedback, UsersLaw
from common.tubes.local import LocalProblem
from common.tubes.scaled import output_scale, scaled_dynamics, scaled_sensor


def memory_sizes(states: Array, outputs: Array, count: int) -> Array:
    """A memory holds an estimate of the states, and then things that are measured as outputs."""
    return np.append(states, np.resize(outputs, count))[:count]


def _units(problem: LocalProblem, observer: Array | None) -> tuple[Array, Array]:
    """The factors from scaled units on a gain's entries, and on an observer's."""
    states, inputs = np.split(problem.scale, [problem.model.n])
    outputs = output_scale(problem)
    memory = memory_sizes(states, outputs, 0 if observer is None else observer.shape[1])
    known = np.append(outputs, memory)
    return inputs[:, None] / known, memory[:, None] / np.append(known, inputs)


def unscaled_law(problem: LocalProblem, law: Law) -> tuple[Array, Array | None]:
    """The gain and the observer as a result holds them."""
    gain, observer = law.matrices(scaled_dynamics(problem), scaled_sensor(problem))
    if given := problem.plant.law:  # to the last bit
        return given.gain[None], observer
    on_gain, on_observer = _units(problem, observer)
    return gain * on_gain, None if observer is None else observer * on_observer


def scaled_law(problem: LocalProblem, gain: Array, observer: Array | None) -> Law:
    """The other way."""
    if problem.model.law:
        return without_design(problem)
    on_gain, on_observer = _units(problem, observer)
    if observer is None:
        return Law(gain / on_gain)
    return OutputFeedback(gain / on_gain, observer / on_observer)


def without_design(problem: LocalProblem) -> Law:
    """The user's own law if there is one, and otherwise no feedback."""
    model, on_gain = problem.model, _units(problem, None)[0]
    if model.law:
        return UsersLaw.of(model.law.gain / on_gain, len(model.inputs))
    if model.sensor:
        return OutputFeedback.of(0 * on_gain, len(model.inputs))
    return Law(0 * on_gain[None])
