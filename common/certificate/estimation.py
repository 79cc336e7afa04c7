"""The best linear estimate of a closed loop's state, from what its controller knows."""

import numpy as np

from common.arrays import Array, at
from common.certificate.channels import output_generators, start_generators
from common.certificate.closed_loop import augmented, closed_loop, lifted
from common.certificate.tubes import Dynamics, Tube
from common.problem.model import Model

_STEPS = 200
"""The estimate is the best on average over so many steps."""


def reading_of(model: Model, tube: Tube) -> Array:
    """From the closed loop's state to the measurement and the memory."""
    if model.sensor is None or tube.observer is None:
        return np.eye(model.n)[model.known]
    return augmented(model.dynamics, model.sensor.C, tube.observer.shape[1]).C


def estimator_of(dynamics: Dynamics, tube: Tube) -> Array:
    """The way back, by least squares, with each generator taken as an independent noise."""
    model, reading = dynamics.model, reading_of(dynamics.model, tube)
    noise = output_generators(model)
    if (sensor := model.sensor) is None or noise is None or tube.gain is None:
        return reading.T
    transition = closed_loop(model.dynamics, sensor.C, tube.gain, tube.observer).transition
    size = transition.shape[1]
    start = lifted(start_generators(model), noise[0], size)
    total = covariance = start @ start.T
    for t in model.timeline.moves(_STEPS):
        fresh = lifted(at(dynamics.directions, t) * dynamics.radii[t], at(noise, t), size)
        covariance = at(transition, t) @ covariance @ at(transition, t).T + fresh @ fresh.T
        if not covariance.max() < 1e100:  # it is steady only together with its neighbours
            break
        total = total + covariance
    spread = np.sqrt(total.diagonal().clip(min=0))  # rounding can make a zero variance negative
    spread = np.where(spread > 0, spread, 1e-3 * (spread.max() or 1.0))
    total = total + 1e-9 * np.diag(spread**2)
    units = np.abs(reading) @ spread + 1e-150
    scaled = reading / units[:, None]
    return np.asarray(total @ scaled.T @ np.linalg.pinv(scaled @ total @ scaled.T, 1e-13) / units)
