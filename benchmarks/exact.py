"""A second checker, in rational arithmetic. It shares only the file readers with the first.

It believes nothing of a result's state tubes. It takes the inputs and the contracts, propagates
every tube exactly, and lets whatever leaves a contract act on the neighbours with no feedback.
Those that have views are followed together, in their one closed loop.
"""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from common.arrays import Table, at
from common.certificate.verify import read_tubes, stored_network
from common.stl.robustness import robustness


class Exact(NamedTuple):
    """What a result's controllers truly guarantee."""

    robustness: float
    breach: float
    """The most by which a hard limit is exceeded."""


def _exact(array: Any) -> Any:
    return np.frompyfunc(Fraction, 1, 1)(np.asarray(array, float).astype(object))


def _least(row: Any, section: Any, stray: Any) -> Any:
    image = row @ section
    return image[0] - np.abs(image[1:]).sum() - np.abs(row[: len(stray)] @ stray).sum()


def _entering(network: Any, tubes: Any, k: int) -> list[Any]:
    """Each step's fresh generators, in the order of the result format."""
    model, h = network.models[k], network.horizon
    units, sizes = [], []
    for t in range(h):
        parts, start = [_exact(at(model.noise_generators, t))], 0
        sizes.append([Fraction(1)] * parts[0].shape[1])
        for j in model.sources:
            contract, seen = tubes[j].contract, len(network.models[j].seen)
            gain, start = _exact(at(model.inflow, t)[:, start : start + seen]), start + seen
            shape = np.eye(seen) if contract.template is None else at(contract.template, t)
            parts.append(gain @ _exact(shape))
            sizes[t] += list(_exact(contract.size[t]))
        units.append(np.hstack(parts))
    used = np.array(units) != 0
    kept = (used.sum(axis=1) > 1).any(axis=0)
    if tubes[k].reduction.boxed:
        kept[model.noise_generators.shape[-1] :] = False
    touched = used[:, :, ~kept].any(axis=(0, 2))
    scaled = [unit * np.array(size, object) for unit, size in zip(units, sizes, strict=True)]
    return [
        np.hstack([g[:, kept], np.diag(np.abs(g[:, ~kept]).sum(axis=1))[:, touched]])
        for g in scaled
    ]


def _excess(model: Any, tube: Any, t: int, section: Any, stray: Any) -> Any:
    """How far each seen signal can be outside the contract."""
    contract, offsets = tube.contract, section[model.seen]
    offsets[:, 0] -= _exact(contract.center[t])
    loose = np.concatenate([np.abs(stray).sum(axis=1), [0] * len(model.inputs)])[model.seen]
    size = _exact(contract.size[t])
    if contract.template is None:
        return np.maximum(np.abs(offsets).sum(axis=1) + loose - size, 0)
    shape, witness = at(contract.template, t), _exact(tube.multipliers[t])
    template, unit = _exact(shape), np.abs(shape).max(axis=1) + 1e-300
    offsets = np.hstack([offsets, np.diag(loose)])
    witness = np.hstack([witness, np.zeros((len(witness), len(loose)), int)])
    inverse = _exact(np.linalg.pinv(shape / unit[:, None]) / unit)
    bounds = [  # any witness gives a bound: the stored one, or that corrected for its residual
        np.abs(template @ w - offsets).sum(axis=1)
        + np.abs(template) @ np.maximum(np.abs(w).sum(axis=1) - size, 0)
        for w in (witness, witness + inverse @ (offsets - template @ witness))
    ]
    return min(bounds, key=lambda b: (b / unit).sum())


def _trajectory(network: Any, tubes: Any) -> list[list[tuple[Any, Any]]]:
    """For each step and subsystem: the exact section, and the generators that have no feedback."""
    models, steps = network.models, []
    fresh = [_entering(network, tubes, k) for k in range(len(models))]
    states = [_exact(np.column_stack([m.start.center, m.start.generators])) for m in models]
    strays = [np.zeros((m.n, 0), object) for m in models]
    for t in range(network.horizon + 1):
        inputs = [_exact(tube.sections[t][m.n :]) for m, tube in zip(models, tubes, strict=True)]
        for k, tube in enumerate(tubes):
            if tube.gain is not None:  # u = ubar + K (x - xbar), and nothing after the horizon
                gain = _exact(at(tube.gain, t % network.horizon)) * (t < network.horizon)
                planned, inputs[k] = inputs[k][:, 0], gain @ states[k]
                inputs[k][:, 0] += planned - gain @ _exact(tube.sections[t][: models[k].n, 0])
        now = [(np.vstack([x, u]), e) for x, u, e in zip(states, inputs, strays, strict=True)]
        steps.append(now)
        if t == network.horizon:
            break
        excess = [_excess(m, tubes[k], t, *now[k]) for k, m in enumerate(models)]
        for k, model in enumerate(models):
            matrix, gain = _exact(at(model.dynamics, t)), _exact(at(model.inflow, t))
            image = matrix @ now[k][0]
            image[:, 0] += _exact(at(model.noise_center, t))
            strays[k] = matrix[:, : model.n] @ strays[k]
            if model.sources:
                image[:, 0] += gain @ _exact(
                    np.concatenate([tubes[j].contract.center[t] for j in model.sources])
                )
                extra = gain * np.concatenate([excess[j] for j in model.sources])
                strays[k] = np.hstack([strays[k], extra[:, (extra != 0).any(axis=0)]])
            memory = tubes[k].reduction.memory
            if memory and (t + 1) % memory == 0 and t + 1 >= 2 * memory:
                young = image.shape[1] - (memory - 1) * fresh[k][t].shape[1]
                old = np.diag(np.abs(image[:, 1:young]).sum(axis=1))
                image = np.hstack([image[:, :1], image[:, young:], old])
            states[k] = np.hstack([image, fresh[k][t]])
            if tubes[k].gain is not None:  # a linear law acts on these too
                states[k], strays[k] = np.hstack([states[k], strays[k]]), strays[k][:, :0]
    return steps


def _together(network: Any, tubes: Any, members: list[int]) -> list[dict[int, Any]]:
    """By step, the exact sections of some with linear laws. Their columns mean the same in each."""
    models, steps = network.models, []

    def widened(states: dict[int, Any], generators: dict[int, Any]) -> dict[int, Any]:
        blocks = {
            k: [
                own if j == k else np.zeros((models[k].n, own.shape[1]))
                for j, own in generators.items()
            ]
            for k in members
        }
        return {k: np.hstack([states[k], _exact(np.hstack(blocks[k]))]) for k in members}

    states = {k: _exact(models[k].start.center[:, None]) for k in members}
    states = widened(states, {k: models[k].start.generators for k in members})
    for t in range(network.horizon + 1):
        now = {}
        for k in members:
            gain = _exact(at(tubes[k].gain, t % network.horizon)) * (t < network.horizon)
            plan, inputs = _exact(tubes[k].center[t]), gain @ states[k]
            inputs[:, 0] += plan[models[k].n :] - gain @ plan[: models[k].n]
            now[k] = np.vstack([states[k], inputs])
        steps.append(now)
        if t < network.horizon:
            for k, model in ((k, models[k]) for k in members):
                signals = np.vstack([now[k], *(now[j][models[j].seen] for j in model.sources)])
                states[k] = (
                    _exact(np.hstack([at(model.dynamics, t), at(model.inflow, t)])) @ signals
                )
                states[k][:, 0] += _exact(at(model.noise_center, t))
            states = widened(states, {k: at(models[k].noise_generators, t) for k in members})
    return steps


def check(result: Table) -> Exact:
    """The guarantee of a result, given as its plain data."""
    network = stored_network(result)
    tubes = read_tubes(network, result["subsystems"])
    steps, viewed = _trajectory(network, tubes), [k for k, own in enumerate(tubes) if own.view]
    for now, sections in zip(steps, _together(network, tubes, viewed), strict=True):
        for k, section in sections.items():
            now[k] = section, now[k][1][:, :0]

    def least(owners: list[tuple[int, Any]], now: list[Any]) -> Any:
        if not owners or not all(k in viewed for k, _ in owners):
            return sum(_least(_exact(row), *now[k]) for k, row in owners)
        image = sum(_exact(row) @ now[k][0] for k, row in owners)
        return image[0] - np.abs(image[1:]).sum()

    lowest, breach = np.inf, 0.0
    formulas = [
        (m.formula, [[(k, row)] for row in m.formula.matrix])
        for k, m in enumerate(network.models)
        if m.formula
    ] + [
        (span, [[(k, network.models[k].shares[row]) for k, row in own] for own in span.shares])
        for span in network.spans
    ]
    for formula, terms in formulas:
        values = [
            [
                float(least(owners, now) + Fraction(constant))
                if np.isfinite(constant)
                else constant
                for now, constant in zip(steps, own, strict=True)
            ]
            for owners, own in zip(
                terms, (formula.by_step + np.zeros((len(steps), 1))).T, strict=True
            )
        ]
        lowest = min(lowest, robustness(formula.root, formula.atoms, np.array(values)))
    for k, model in enumerate(network.models):
        for t, row in np.argwhere(np.isfinite(model.limits.bound)):
            most = -_least(_exact(-model.limits.matrix[row]), *steps[t][k])
            breach = max(breach, float(most - Fraction(model.limits.bound[t, row])))
    return Exact(lowest, breach)
