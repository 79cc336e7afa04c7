"""Limits and costs on an input's steps, through further states that hold the inputs before.

Those states follow the user's own. The controller remembers them, and the user never meets them.
"""

from dataclasses import replace

import numpy as np

from common.arrays import Array
from common.problem import values
from common.problem.model import Limits, Model, Sensor
from common.problem.outline import Part
from common.problem.regions import Regions
from common.sets import Zonotope


def _spread(array: Array, axis: int, part: Part) -> Array:
    """With zeros for the remembered inputs, along an axis that starts with the part's states."""
    return np.insert(array, [len(part.states)] * part.remembered, 0.0, axis=axis)


def between(gain: Array, target: Part, source: Part) -> Array:
    """A coupling's series, over all of both subsystems' states."""
    if not target.remembered and not source.remembered:
        return gain
    return _spread(_spread(gain, 1, target), 2, source)


def _limits(given: Limits, part: Part, regions: Regions) -> Limits:
    m, h, place = part.remembered, regions.horizon, f"{part.place}, rate_set"
    rows, bounds = regions.rows(part.entries.get("rate_set"), place, m, h)
    bound = np.full((h + 1, len(rows)), np.inf)
    bound[:h] = bounds
    if "u0" not in part.entries:
        bound[0] = np.inf
    rates = np.hstack([np.zeros((len(rows), len(part.states))), 0.0 - rows, rows])
    matrix = np.vstack([_spread(given.matrix, 1, part), rates])
    return Limits(matrix, np.hstack([given.bound, bound]), given.state_rows, len(rows))


def _sensor(given: Sensor, part: Part) -> Sensor:
    m, n, more = part.remembered, len(part.states), (0, part.remembered)
    return Sensor(
        given.outputs,
        np.vstack([_spread(given.C, 1, part), np.eye(m, n + m, n)]),
        np.pad(given.noise_center, ((0, 0), more)),
        np.pad(given.noise_generators, ((0, 0), more, (0, 0))),
        np.pad(given.rounding, more),
    )


def remembering(model: Model, part: Part, regions: Regions) -> Model:
    """The model with those states. Its couplings, formulas and cost have them already."""
    n, m, start = len(part.states), part.remembered, model.start
    lower, upper = (bound[0, n:] for bound in model.limits.box())
    before = np.clip(0.0, lower, upper)
    if "u0" in part.entries:
        before = values.array(part.entries["u0"], f"{part.place}, u0", (m,))
    dynamics = between(model.dynamics, part, part)
    dynamics[:, n:, n + m :] = np.eye(m)
    return replace(
        model,
        states=part.signals[: n + m],
        remembered=m,
        dynamics=dynamics,
        start=Zonotope(np.append(start.center, before), _spread(start.generators, 0, part)),
        noise_center=_spread(model.noise_center, 1, part),
        noise_generators=_spread(model.noise_generators, 1, part),
        set_rounding=_spread(model.set_rounding, 1, part),
        limits=_limits(model.limits, part, regions),
        sensor=model.sensor and _sensor(model.sensor, part),
    )
