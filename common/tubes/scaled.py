"""A subsystem's matrices in scaled units."""

import numpy as np

from common.arrays import Array
from common.channels import Entry, fixed_generators
from common.tubes.local import LocalProblem


def scaled_dynamics(problem: LocalProblem) -> Array:
    """The series of `[A B]`."""
    units = problem.scale[..., None, None, :]
    states = problem.scale[..., None, : problem.model.n, None]
    return np.asarray(problem.model.dynamics * units / states)


def output_scale(problem: LocalProblem) -> Array:
    """Of what its law reads. With no sensor, that is its states."""
    states = problem.scale[: problem.model.n]
    if (sensor := problem.model.sensor) is None:
        return states
    scale = np.abs(sensor.C) @ states
    return np.where(scale > 0, scale, 1.0)


def scaled_sensor(problem: LocalProblem) -> Array:
    """C. With no sensor, it is the identity."""
    n = problem.model.n
    if (sensor := problem.model.sensor) is None:
        return np.eye(n)
    return np.asarray(sensor.C * problem.scale[:n] / output_scale(problem)[:, None])


def scaled_generators(problem: LocalProblem, entry: Entry) -> Array:
    """The series of those at one entry whose radii are fixed."""
    scale = output_scale(problem) if entry is Entry.OUTPUTS else problem.scale[: problem.model.n]
    return np.asarray(fixed_generators(problem.model, entry) / scale[:, None])


def law_equations(problem: LocalProblem) -> tuple[Array, Array]:
    """`rows @ signals = target`, which a plan must obey under a given law."""
    model, n = problem.model, problem.model.n
    if model.law is None or model.sensor is None:
        return np.zeros((*problem.scale.shape[:-1], 0, len(model.signals))), np.zeros(0)
    scale = problem.scale.ravel()  # it is stacked alone, if at all
    rows = np.hstack([-model.law.gain @ model.sensor.C, np.eye(len(model.inputs))])
    rows = rows * scale / scale[n:, None]
    return rows.reshape(*problem.scale.shape[:-1], *rows.shape), model.law.offset / scale[n:]
