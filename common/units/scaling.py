"""A typical magnitude for every signal, by which all programs are scaled.

Every rule here changes with the units as the signal does, so a problem in other units gives the
solver the same numbers. A magnitude comes from what forces a signal away from zero (its start, its
disturbance, a threshold that it must cross), then from the dynamics, and only then from a limit,
which may be arbitrarily loose.
"""

import functools
import itertools
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from common.arrays import Array, Indices, Mask
from common.channels import Entry, fixed_generators, fixed_radius
from common.problem.model import Limits, Model, Network, OwnFormula
from common.problem.stacking import piled


def signal_scales(network: Network) -> list[Array]:
    """For each subsystem, the scale of each of its signals."""
    models = network.models
    starts = np.cumsum([0, *(model.dynamics.shape[2] for model in models)])
    forced, loose, limit = np.zeros((3, starts[-1]))  # `loose` is from thresholds that zero meets
    is_input = np.ones(starts[-1], bool)
    thresholds, extents = functools.cache(_thresholds), functools.cache(_extents)
    groups = alike(models)
    for members in groups:
        first, some = models[members[0]], [models[k] for k in members]
        own = starts[members, None] + np.arange(len(first.signals))
        states = own[:, : first.n]
        noise = _stacked_abs(m.noise_center for m in some)
        noise = noise + stacked_radii(some, Entry.STATES)
        start = _stacked_abs(m.start.center for m in some)
        start += stacked_radii(some, Entry.START)[:, 0]
        forced[states], is_input[states] = np.maximum(start, noise.max(axis=1)), False
        asked, limit[own] = np.array([extents(m.limits) for m in some]).swapaxes(0, 1)
        if first.formula:
            found = [thresholds(m.formula, network.min_robustness) for m in some]
            crossing, loose[own] = np.array(found).swapaxes(0, 1)
            asked = np.maximum(asked, crossing)
        if first.cost:
            references = _stacked_abs(m.cost.reference for m in some if m.cost)
            asked = np.maximum(asked, references.max(axis=1))
        forced[own] = np.maximum(forced[own], asked)
    for model, first_state in zip(models, starts.tolist(), strict=False):
        if model.remembered:  # each takes its input's scale, and sets none
            end = first_state + model.n
            forced[end - model.remembered : end] = limit[end - model.remembered : end] = 0
        if sensor := model.sensor:  # no state is known better than its sensors read it
            noise = fixed_radius(model, Entry.OUTPUTS).max(axis=0)
            states = first_state + np.arange(model.n)
            forced[states] = np.maximum(forced[states], _sizes(sensor.C, noise)[1])

    for span in network.spans:
        for atom, constant in zip(span.atoms, span.constant.tolist(), strict=True):
            for (owner, position), weight in atom.terms.items():
                size = abs(constant / weight) / len(atom.terms)
                target = forced if constant < 0 else loose
                target[starts[owner] + position] = max(target[starts[owner] + position], size)

    influence = _Influence(models, groups, starts, is_input, limit)
    scale = influence.spread(np.maximum(forced, influence.forward(forced)))
    for fallback in (loose, limit):
        scale = influence.spread(np.where(scale > 0, scale, fallback))
    scale = np.where(scale > 0, scale, 1.0)
    return [scale[start:end] for start, end in itertools.pairwise(starts.tolist())]


def alike(models: Sequence[Model]) -> list[list[int]]:
    """The subsystems in groups whose arrays have the same shapes."""
    groups: dict[Hashable, list[int]] = {}
    for k, m in enumerate(models):
        arrays: tuple[Array, ...] = m.dynamics, m.inflow, m.noise_center
        arrays += fixed_generators(m, Entry.START), fixed_generators(m, Entry.STATES)
        key = *[array.shape for array in arrays], m.formula is None, m.cost is None
        groups.setdefault(key, []).append(k)
    return list(groups.values())


def stacked_radii(models: Sequence[Model], entry: Entry) -> Array:
    """Of models that are `alike`: by model, step and state, the radius of what enters there."""
    return np.asarray(_stacked_abs(fixed_generators(m, entry) for m in models).sum(axis=3))


def _stacked_abs(arrays: Iterable[Array]) -> Array:
    return np.abs(piled(arrays))


def _thresholds(formula: OwnFormula, level: float) -> tuple[Array, Array]:
    """For each signal, the largest threshold that zero fails, and the smallest that it meets."""
    finite = np.isfinite(formula.constant)
    return _sizes(formula.matrix[finite], formula.constant[finite] - level)


def _extents(limits: Limits) -> tuple[Array, Array]:
    """For each signal, how far its limits force it from zero, and the furthest that they allow."""
    step, row = np.nonzero(limits.bound < np.inf)
    forced, nearest = _sizes(-limits.matrix[row], limits.bound[step, row])
    ends = np.abs(limits.box())
    furthest = np.where(np.isfinite(ends), ends, 0).max(axis=(0, 1))
    return forced, np.where(np.isfinite(ends).all(axis=0).any(axis=0), furthest, nearest)


def _sizes(matrix: Array, constant: Array) -> tuple[Array, Array]:
    terms = np.count_nonzero(matrix, axis=1)[:, None]
    with np.errstate(all="ignore"):
        sizes = np.where(matrix != 0, np.abs(constant[:, None] / matrix), 0)
    forced = (sizes / np.maximum(terms, 1))[constant < 0]
    forced = np.where(terms[constant < 0] == 1, forced, 0).max(axis=0, initial=0)
    nearest = np.where(sizes > 0, sizes, np.inf).min(axis=0, initial=np.inf)
    return forced, np.where(np.isfinite(nearest), nearest, 0)


class _Influence:
    """How strongly each signal moves each other state in one step, over the whole network."""

    def __init__(
        self,
        models: Sequence[Model],
        groups: list[list[int]],
        starts: Indices,
        is_input: Mask,
        limit: Array,
    ) -> None:
        seen = [(model.seen + starts[k]).tolist() for k, model in enumerate(models)]
        targets, sources, gains = [], [], []
        for members in groups:
            some = [models[k] for k in members]
            own = starts[members, None] + np.arange(len(some[0].signals))
            theirs = [[signal for j in m.sources for signal in seen[j]] for m in some]
            columns = np.hstack([own, np.array(theirs, np.intp)])
            blocks = _stacked_abs(m.dynamics for m in some), _stacked_abs(m.inflow for m in some)
            gain = np.concatenate([block.max(axis=1) for block in blocks], axis=2)
            member, row, column = gain.nonzero()
            targets.append(own[member, row])
            sources.append(columns[member, column])
            gains.append(gain[member, row, column])
        target, source = np.concatenate(targets), np.concatenate(sources)
        other = target != source
        self.target, self.source = target[other], source[other]
        self.gain = np.concatenate(gains)[other]
        self.cap = np.where(is_input & (limit > 0), limit, np.inf)
        self.is_input = is_input

    def forward(self, scale: Array) -> Array:
        """How far the other signals, at their scales, move each state."""
        moved = np.zeros(len(scale))
        np.maximum.at(moved, self.target, self.gain * scale[self.source])
        return moved

    def backward(self, scale: Array) -> Array:
        """How large each signal must be to move some state by that state's scale."""
        needed, known = np.full(len(scale), np.inf), scale[self.target] > 0
        np.minimum.at(needed, self.source[known], (scale[self.target] / self.gain)[known])
        return np.where(np.isfinite(needed), np.minimum(needed, self.cap), 0)

    def spread(self, scale: Array) -> Array:
        """Fill in the scales that are still zero, from those that are not."""
        for _ in range(50):
            before = np.count_nonzero(scale)
            scale = np.where(scale > 0, scale, self.backward(scale))
            scale = np.where(scale > 0, scale, self.forward(scale))
            if np.count_nonzero(scale) == before:
                break
        return scale
