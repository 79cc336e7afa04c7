"""A second checker for results that run for ever, or have sensors or model error.

Its arithmetic is exact, and it shares only the file readers with the first. Each subsystem meets
the worst that its neighbours' contracts allow, over the horizon and some further laps.
"""

import decimal
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.exact import Exact
from common.arrays import Table, at
from common.certificate.verify import read_tubes, stored_network
from common.stl.robustness import robustness

_EXACT = decimal.Context(decimal.MAX_PREC, Emin=decimal.MIN_EMIN, traps=[decimal.Inexact])


def _exact(array: Any) -> Any:
    return np.frompyfunc(decimal.Decimal, 1, 1)(np.asarray(array, float).astype(object))


def _least(rows: Any, section: Any) -> Any:
    image = _exact(rows) @ section
    return image[:, 0] - np.abs(image[:, 1:]).sum(axis=1)


def _disturbance(model: Any, tubes: Any, t: int) -> Any:
    """Its centre, then its generators: its own, its neighbours', and the model error's."""
    center, size = (
        _exact(np.concatenate([[], *(getattr(tubes[j].contract, key)[t] for j in model.sources)]))
        for key in ("center", "size")
    )
    gain = _exact(at(model.inflow, t))
    parts = [
        _exact(at(model.noise_center, t)) + gain @ center,
        _exact(at(model.noise_generators, t)),
    ]
    parts.append(gain * size)
    if model.inflow_error is not None:
        parts.append(
            np.diag(
                _exact(at(model.inflow_error, t))
                @ (np.abs(center - _exact(np.zeros(len(center)) + model.inflow_origin)) + size)
            )
        )
    return np.column_stack(parts)


def _under_law(model: Any, tubes: Any, tube: Any, places: list[int]) -> Iterator[Any]:
    """The exact sections of a linear law, which acts on what is measured."""
    x, n = _exact(np.column_stack([model.start.center, model.start.generators])), model.n
    memory = np.zeros((0 if tube.observer is None else tube.observer.shape[1], x.shape[1]), object)
    for t in places:
        planned, read = _exact(tube.sections[t][:, 0]), x.copy()
        read[:, 0] -= planned[:n]
        if sensor := model.sensor:
            noise = _exact(at(sensor.noise_generators, t))
            read = np.hstack([_exact(sensor.C) @ read, noise])
            x, memory = (np.hstack([a, 0 * noise[:1].repeat(len(a), 0)]) for a in (x, memory))
        u = _exact(at(tube.gain, t)) @ np.vstack([read, memory])
        if sensor:
            memory = _exact(at(tube.observer, t)) @ np.vstack([read, memory, u])
        u[:, 0] += planned[n:]
        yield (section := np.vstack([x, u]))
        x, w = _exact(at(model.dynamics, t)) @ section, _disturbance(model, tubes, t)
        x[:, 0] += w[:, 0]
        fresh = w[:, 1:][:, (w[:, 1:] != 0).any(axis=0)]
        x = np.hstack([x, fresh])
        memory = np.hstack([memory, np.zeros((len(memory), fresh.shape[1]), object)])


def _escape(model: Any, tubes: Any, tube: Any, t: int) -> float:
    """How far a general tube's next state can be outside its next section, along some normals."""
    after = tube.sections[model.timeline.wrap(t + 1)][: model.n]
    normals = list(np.eye(model.n))
    for (i, j), generator in itertools.product(
        itertools.combinations(range(model.n), 2), after.T[1:]
    ):
        normals.append(np.zeros(model.n))
        normals[-1][[i, j]] = np.array([generator[j], -generator[i]]) / (abs(generator).max() or 1)
    rows = np.vstack([normals, np.negative(normals)])
    image = _exact(at(model.dynamics, t)) @ _exact(tube.sections[t])
    reached = _least(rows, image) + _least(rows, _disturbance(model, tubes, t))
    return float((_least(rows, _exact(after)) - reached).max())


def check(result: Table, further: int = 8) -> Exact:
    """The robustness of own formulas, and the most by which a limit, tube or contract is left."""
    network = stored_network(result)
    tubes, h, loop = read_tubes(network, result["subsystems"]), network.horizon, network.timeline
    places = (
        loop.steps(h + loop.period + further).tolist() if loop.is_endless else [*range(h), h - 1]
    )
    lowest, breach = np.inf, 0.0
    with decimal.localcontext(_EXACT):
        for model, tube in zip(network.models, tubes, strict=True):
            steps = places if loop.is_endless else range(h + 1)
            if tube.gain is None:
                sections = [_exact(tube.sections[t]) for t in steps]
                breach = max(breach, *(_escape(model, tubes, tube, t) for t in range(h)))
            else:
                sections = list(_under_law(model, tubes, tube, places))
            for t, section in zip(steps, sections, strict=True):
                excess = -_least(-model.limits.matrix, section) - _exact(model.limits.bound[t])
                breach = max([breach, *map(float, excess)])
                if t < h:
                    offsets = section[model.seen]
                    offsets[:, 0] -= _exact(tube.contract.center[t])
                    excess = np.abs(offsets).sum(axis=1) - _exact(tube.contract.size[t])
                    breach = max([breach, *map(float, excess)])
            if formula := model.formula:
                constants = np.broadcast_to(formula.by_step, (h + 1, len(formula.atoms)))[steps]
                values = np.array([_least(formula.matrix, s) for s in sections]) + _exact(constants)
                values = values.astype(float).T
                lowest = min(lowest, robustness(formula.on_traces, formula.atoms, values))
    return Exact(lowest, breach)
