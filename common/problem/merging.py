"""Several subsystems as one, so that their closed loop can be followed exactly."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from common.arrays import Array, Indices, block_diagonal, over, runs_of, side_by_side
from common.problem.model import Limits, Model, Sensor
from common.sets import Zonotope


class Merged(NamedTuple):
    """The members' states in a row, and then their inputs.

    Its sources are those outside, and any member whose signals multiply a model error.
    """

    model: Model
    signals: dict[int, Indices]
    """Where each member's signals lie among the model's."""

    def placed(self, k: int, rows: Array) -> Array:
        """Linear forms in one member's signals, as forms in the model's."""
        whole = np.zeros((len(rows), len(self.model.signals)))
        whole[:, self.signals[k]] = rows
        return whole

    def joined(self, parts: Sequence[Array]) -> Array:
        """One array over the model's signals, from one for each member. They are its last axis."""
        whole = np.empty((*parts[0].shape[:-1], len(self.model.signals)))
        for places, part in zip(self.signals.values(), parts, strict=True):
            whole[..., places] = part
        return whole


def in_a_row(series: list[Array]) -> Array:
    """Series of vectors, joined."""
    return side_by_side([own[:, None] for own in series])[:, 0]


def _sensor(model: Model) -> Sensor:
    """What its law reads."""
    count = model.n * bool(model.inputs)
    nothing = np.zeros((1, count)), np.zeros((1, count, 0)), np.zeros(count)
    return model.sensor or Sensor((), np.eye(count, model.n), *nothing)


def _merged_sensor(models: list[Model]) -> Sensor | None:
    if not any(model.sensor for model in models):
        return None
    sensors = list(map(_sensor, models))
    return Sensor(
        (),
        block_diagonal([own.C for own in sensors]),
        in_a_row([own.noise_center for own in sensors]),
        block_diagonal([own.noise_generators for own in sensors]),
        np.concatenate([own.rounding for own in sensors]),
    )


def _couplings(
    models: Sequence[Model], signals: dict[int, Indices], n: int
) -> tuple[Array, tuple[int, ...], Array, Array | None]:
    """`[A B]`, the sources, the inflow and its error."""
    own = [models[k] for k in signals]
    errors = [model.inflow_error for model in own if model.inflow_error is not None]
    steps = max(max(len(model.dynamics), len(model.inflow)) for model in own)
    dynamics = np.zeros((steps, n, sum(map(len, signals.values()))))
    sources = sorted(
        {j for m in own for j in m.sources if j not in signals or models[j].plan_widens_tubes}
    )
    widths = [len(models[j].seen) for j in sources]
    columns = dict(zip(sources, runs_of(widths), strict=False))
    inflow = np.zeros((steps, n, sum(widths)))
    error = np.zeros((max(map(len, errors), default=1), n, sum(widths)))
    for places, model in zip(signals.values(), own, strict=True):
        rows = places[: model.n, None]
        dynamics[:, rows, places] = model.dynamics
        theirs = runs_of([len(models[j].seen) for j in model.sources])
        for j, some in zip(model.sources, theirs, strict=False):
            if j in signals:
                dynamics[:, rows, signals[j][models[j].seen]] += model.inflow[..., some]
            else:
                inflow[:, rows, columns[j]] = model.inflow[..., some]
            if model.inflow_error is not None and j in columns:
                error[:, rows, columns[j]] = model.inflow_error[..., some]
    return dynamics, tuple(sources), inflow, error if errors else None


def merged(models: Sequence[Model], members: Sequence[int]) -> Merged:
    """The result has no limits, no formula and no cost. Those stay with the members."""
    own = [models[k] for k in members]
    n, h = sum(model.n for model in own), own[0].horizon
    states, inputs = runs_of([m.n for m in own]), runs_of([len(m.inputs) for m in own], n)
    signals = dict(zip(members, map(np.append, states, inputs), strict=True))
    dynamics, sources, inflow, error = _couplings(models, signals, n)
    start = block_diagonal([model.start.generators for model in own])
    noise = block_diagonal([model.noise_generators for model in own])
    columns = dict(zip(members, runs_of([m.noise_generators.shape[2] for m in own]), strict=True))
    for k, rows, model in zip(members, states, own, strict=True):
        for source, _, some in model.shared:
            if (j := model.sources[source]) in signals:
                apart, together = columns[k][some], columns[j][: len(some)]
                noise[:, rows[:, None], together] += noise[:, rows[:, None], apart]
                noise[:, :, apart] = 0
    for rows, model in zip(states, own, strict=True):
        for state, source, weights in model.copies:
            if (j := model.sources[source]) in signals:  # it is disturbed just as its original is
                original = signals[j][: len(weights)]
                start[rows[state]] = weights @ start[original]
                noise[:, rows[state]] = weights @ noise[:, original]
    width = dynamics.shape[2]
    model = Model(
        name=own[0].name,
        states=tuple(name for model in own for name in model.states),
        inputs=tuple(name for model in own for name in model.inputs),
        timeline=own[0].timeline,
        dynamics=dynamics,
        start=Zonotope(np.concatenate([model.start.center for model in own]), start),
        noise_center=in_a_row([model.noise_center for model in own]),
        noise_generators=noise,
        set_rounding=np.hstack([model.set_rounding for model in own]),
        limits=Limits(np.zeros((0, width)), np.zeros((h + 1, 0)), 0),
        seen=np.zeros(0, np.intp),
        sources=sources,
        inflow=inflow,
        formula=None,
        shares=np.zeros((0, width)),
        cost=None,
        templates=("box", "box"),
        sensor=_merged_sensor(own),
        inflow_error=error,
        inflow_origin=np.concatenate(
            [[], *(np.zeros(len(models[j].seen)) + models[j].magnitude_origin for j in sources)]
        ),
    )
    return Merged(model, signals)


def merged_law(
    models: Sequence[Model], laws: Sequence[tuple[Array, Array | None]]
) -> tuple[Array, Array | None]:
    """The gain and the observer of merged models; see `common.certificate.closed_loop`."""
    if not any(model.sensor for model in models):
        return block_diagonal([gain for gain, _ in laws]), None
    gains, observers = [], []
    for model, (gain, observer) in zip(models, laws, strict=True):
        p, known = len(_sensor(model).C), gain.shape[2] * bool(model.inputs)
        observer = np.zeros((1, 0, known + len(model.inputs))) if observer is None else observer
        gains.append(np.split(gain[..., :known], [p], axis=2))
        observers.append(np.split(observer, [p, known], axis=2))
    gain, observer = (
        side_by_side([block_diagonal(list(same)) for same in zip(*parts, strict=True)])
        for parts in (gains, observers)
    )
    return gain, over(observer, max(len(gain), len(observer)))
