"""The memory that goes with a measurement, for a controller that has missed some steps."""

import numpy as np

from common.arrays import Array, at
from common.certificate.channels import output_generators
from common.certificate.closed_loop import closed_loop, lifted
from common.certificate.estimation import reading_of
from common.certificate.tubes import Tube, stacked
from common.problem.model import Model

_STEPS = 100
"""The closed loop is followed for so many steps."""
_STIRRED = 0.1
"""The share of its tube by which each state is pushed at a step, in place of the neighbours."""


def _covariance(model: Model, tube: Tube) -> Array:
    """Of the measurement and the memory, with each generator taken as an independent noise."""
    generators, n = stacked(tube.sections)[:, : model.n, 1:], model.n
    if tube.gain is None:
        known = np.hstack(list(generators[:, model.known]))
        return np.asarray(known @ known.T)
    radius = np.abs(generators).sum(axis=2) if tube.radius is None else tube.radius[:, :n]
    pushes = np.diag(_STIRRED * radius.max(axis=0))[:, : n - model.remembered]
    C, noise = model.sensor.C if model.sensor else None, output_generators(model)
    transition = closed_loop(model.dynamics, C, tube.gain, tube.observer).transition
    fresh = lifted(pushes, None if noise is None else noise[-1], transition.shape[1])
    total = covariance = entering = fresh @ fresh.T
    for t in model.timeline.moves(_STEPS):
        covariance = at(transition, t) @ covariance @ at(transition, t).T + entering
        if not covariance.max() < 1e100:  # it is steady only together with its neighbours
            break
        total = total + covariance
    reading = reading_of(model, tube)
    return np.asarray(reading @ total @ reading.T)


def likely_memory(model: Model, tube: Tube) -> Array:
    """The regression of the memory's deviation from the plan on that of the measurement.

    A given law's integrator holds a lasting load, of which the measurement says nothing.
    """
    covariance, p = _covariance(model, tube), len(model.outputs)
    spread = np.sqrt(covariance.diagonal()[:p].clip(min=0))
    spread = np.where(spread > 0, spread, 1.0)
    correlation = covariance[:p, :p] / spread / spread[:, None]
    # Outputs that nearly repeat each other must not make much of a small difference.
    inverse = np.linalg.inv(correlation + 1e-3 * np.eye(p))
    likely: Array = covariance[p:, :p] / spread @ inverse / spread
    likely[np.flatnonzero(np.isclose(model.recall[:, p:].diagonal(), 1))] = 0.0
    return likely
