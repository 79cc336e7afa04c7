"""Delays, links, rates and given laws, all as hidden states; see `common.problem.parts`.

Each is a reduction to a plain subsystem with more states and, for the last two, a sensor. So every
later step serves them without knowing of them.
"""

from dataclasses import replace

import numpy as np

from common.arrays import Array, block_diagonal
from common.problem import links, values
from common.problem.given import with_given_law
from common.problem.merging import in_a_row
from common.problem.model import Limits, Model, Sensor
from common.problem.parts import Part
from common.problem.regions import Regions
from common.sets import Zonotope


def _spread(array: Array, axis: int, part: Part) -> Array:
    """With zeros for the hidden states, along an axis that starts with the part's own."""
    return np.insert(array, [len(part.states)] * part.hidden, 0.0, axis) if part.hidden else array


def on_signals(gain: Array, source: Part, delay: int) -> Array:
    """A series of `[A B]`, as one over all of a source's signals."""
    if not source.hidden:
        return gain
    whole, n = np.zeros((*gain.shape[:2], len(source.signals))), len(source.states)
    whole[..., :n], whole[..., source.input_places(delay)] = gain[..., :n], gain[..., n:]
    return whole


def with_hidden_rows(series: Array, target: Part) -> Array:
    """With zeros for those of the target's states that its second axis lacks."""
    missing = len(target.states) + target.hidden - series.shape[1]
    return np.insert(series, [series.shape[1]] * missing, 0.0, axis=1) if missing else series


def _limits(given: Limits, part: Part, regions: Regions) -> Limits:
    if not part.has_rates:
        return replace(given, matrix=_spread(given.matrix, 1, part))
    m, h, place = len(part.inputs), regions.horizon, f"{part.place}, rate_set"
    noted = len(regions.notes)
    rows, bounds = regions.rows(part.entries.get("rate_set"), place, m, h)
    bound = np.full((h + 1, len(rows)), np.inf)
    bound[:h] = bounds
    if "u0" not in part.entries:
        bound[0] = np.inf
    rates = np.hstack([np.zeros((len(rows), len(part.signals) - 2 * m)), 0.0 - rows, rows])
    matrix = np.vstack([_spread(given.matrix, 1, part), rates])
    exact = given.is_exact and len(regions.notes) == noted
    return Limits(matrix, np.hstack([given.bound, bound]), given.state_rows, len(rows), exact)


def inputs_before(part: Part, given: Limits) -> Array:
    """Where only a rate looks back, and no `u0` is given, any value within the limits will do."""
    if "u0" in part.entries:
        return values.array(part.entries["u0"], f"{part.place}, u0", (len(part.inputs),))
    lower, upper = (bound[0, len(part.states) :] for bound in given.box())
    return np.zeros(len(lower)) if part.delays else np.clip(0.0, lower, upper)


def _sensor(model: Model, part: Part, regions: Regions) -> Sensor | None:
    """It reads the subsystem's own outputs, what has arrived, and what is remembered."""
    if not (model.sensor or part.links or "law" in part.entries):
        return None
    n, axes = model.n, np.eye(model.n + part.hidden)
    own = model.sensor or Sensor(model.outputs, np.eye(n), *regions.noise(None, "", n))
    rows = [_spread(own.C, 1, part)]
    noises = [(own.noise_center, own.noise_generators, own.rounding)]
    for link, stages in zip(part.links, links.stages_of(part), strict=True):
        rows.append(axes[stages[-1]])
        place = f"{link.place}, noise_set"
        noises.append(regions.noise(link.entries.get("noise_set"), place, len(link.names)))
    rows.append(axes[len(axes) - part.remembered :])
    noises.append(regions.noise(None, "", part.remembered))
    centers, generators, rounding = map(list, zip(*noises, strict=True))
    return Sensor(
        (*own.outputs, *(label for link in part.links for label in link.labels)),
        np.vstack(rows),
        in_a_row(centers),
        block_diagonal(generators),
        np.concatenate(rounding),
        (0,) * len(own.C) + tuple([link.delay for link in part.links for _ in link.names]),
    )


def with_hidden(model: Model, part: Part, regions: Regions) -> Model:
    """The model with those states. Its other parts have their columns already."""
    n, m, start, past = model.n, len(part.inputs), model.start, part.past * len(part.inputs)
    sensor, size = _sensor(model, part, regions), n + part.hidden
    dynamics = with_hidden_rows(model.dynamics, part).copy()
    dynamics[:, size - past :, size - past + m :] = np.eye(past)
    for stages in links.stages_of(part):
        dynamics[:, stages[1:], stages[:-1]] = 1
    before = np.tile(inputs_before(part, model.limits), part.past)
    center = np.concatenate([start.center, np.zeros(part.hidden - past), before])
    lower, upper = (bound[0, n:][list(part.held)] for bound in model.limits.box())
    center[n : n + part.between] = np.append(
        start.center[list(part.enclosed)].repeat(part.points), np.clip(0.0, lower, upper)
    )
    known = (len(sensor.C) if sensor else n + part.remembered) + m
    recall = np.zeros((part.remembered, known))
    recall[part.memory :, known - past :] = np.eye(past)
    whole = replace(
        model,
        states=part.signals[:size],
        hidden=part.hidden,
        between=part.between,
        recall=recall,
        dynamics=dynamics,
        start=Zonotope(center, _spread(start.generators, 0, part)),
        noise_center=with_hidden_rows(model.noise_center, part),
        noise_generators=with_hidden_rows(model.noise_generators, part),
        set_rounding=_spread(model.set_rounding, 1, part),
        limits=_limits(model.limits, part, regions),
        sensor=sensor,
    )
    return with_given_law(whole, part) if "law" in part.entries else whole
