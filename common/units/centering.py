"""The problem about its own operating point, so that the origin does not matter to a solver.

With `signals = origin + z`, z has the same A and B. The disturbance's centre takes up the drift
at the origin, and every threshold, limit and reference moves with it. Programs are built from the
centred problem. Tubes are always checked against the given one.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from common.arithmetic import accurate_dot
from common.arrays import Array, Mask, apply, side_by_side
from common.channels import Entry
from common.problem.model import Cost, GivenLaw, Limits, Model, Network, OwnFormula, Span
from common.units.scaling import alike, stacked_radii

_FAR = 10.0
"""A signal is centred when it starts this many times further from zero than it has to move."""
_LAST_DIGITS = 2e-15
"""A drift or a distance under this share of its terms is rounding, and must set no scale."""
_LOOSE = 1e5
"""In scales, how far away a limit is too loose for the programs. The check still holds it."""


def origins(network: Network) -> list[Array]:
    """For each subsystem, each signal's origin: its operating point if that is far, or else 0."""
    models, result, moves = network.models, dict[int, Array](), dict[int, Array]()
    ranges, drifting = functools.cache(_input_range), False
    for members in alike(models):
        some, n = [models[k] for k in members], models[members[0]].n
        lower, upper = np.array([ranges(m.limits, n) for m in some]).swapaxes(0, 1)
        wanted = np.array([m.cost.reference[0, n:] for m in some if m.cost] or 0.0)
        point = np.hstack([[m.start.center for m in some], np.clip(wanted, lower, upper)])
        travel = np.zeros(point.shape)
        start, noise = stacked_radii(some, Entry.START), stacked_radii(some, Entry.STATES)
        travel[:, :n] = np.maximum(start[:, 0], noise.max(axis=1))
        travel[:, n:] = np.where(wanted == 0, (upper - lower) / 2, 0)
        travel = np.maximum(travel, _distances(some, point))
        for row, model in enumerate(some):
            travel[row, n - model.remembered : n] = 1e100  # past inputs get their origins below
        origin = np.where(np.abs(point) > _FAR * travel, point, 0.0)
        travel = np.maximum(travel, np.abs(point - origin))[:, :n]
        pushed = np.abs([m.noise_center[0] for m in some]) > _FAR * travel
        drifting |= bool(origin.any() or pushed.any())
        result |= zip(members, origin, strict=True)
        moves |= zip(members, travel, strict=True)
    found = [result[k] for k in range(len(models))]
    found = _balanced(models, found, [moves[k] for k in range(len(models))]) if drifting else found
    for own, model in zip(found, models, strict=True):
        for row in reversed(range(model.n - model.remembered, model.n)):
            if len(shifted := np.flatnonzero(model.dynamics[0, row])) == 1 and shifted[0] > row:
                own[row] = own[shifted[0]]
    return found


def _input_range(limits: Limits, n: int) -> Array:
    """The widest bounds on each input alone."""
    lower, upper = (bound[:-1, n:] for bound in limits.box())
    return np.array([lower.min(axis=0), upper.max(axis=0)])


def _balanced(models: Sequence[Model], origin: list[Array], travel: list[Array]) -> list[Array]:
    """The origins, with the inputs moved to where they cancel any drift that dwarfs the travel."""
    from scipy import sparse
    from scipy.sparse.linalg import lsmr

    def drifts(point: list[Array]) -> Array:
        pairs = zip(models, point, strict=True)
        return np.concatenate([_drift(m, own, _theirs(m, models, point))[0] for m, own in pairs])

    ends = np.cumsum([0, *(len(m.signals) for m in models)])
    bounds, entries, row = np.tile(np.concatenate(origin), (2, 1)), [], 0
    for k, model in enumerate(models):
        bounds[:, ends[k] + model.n : ends[k + 1]] = _input_range(model.limits, model.n)
        theirs = (ends[j] + models[j].seen for j in model.sources)
        columns = np.concatenate([np.arange(ends[k], ends[k + 1]), *theirs])
        gains = np.hstack([model.dynamics[0], model.inflow[0]])
        i, j = gains.nonzero()
        entries.append((row + i, columns[j], gains[i, j]))
        row += model.n
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    drift, usual = drifts(origin), _FAR * np.concatenate(travel)
    able = np.abs(values) * np.ptp(bounds, axis=0)[columns] >= np.abs(drift[rows])
    free = np.unique(columns[able & (np.abs(drift) > usual)[rows]])
    if not len(free):
        return origin
    B = sparse.csc_array((values, (rows, columns)), (row, ends[-1]))[:, free]
    unit = np.where(usual > 0, usual, abs(B).max(axis=1).toarray().ravel())
    unit[abs(B).sum(axis=1) == 0] = np.inf  # no input can help these
    B = sparse.diags_array(1 / unit) @ B
    lengths, point = abs(B).max(axis=0).toarray().ravel(), np.concatenate(origin)
    for _ in range(3):  # each pass gains about eight digits
        step = lsmr(B / lengths, -drift / unit, atol=1e-12, btol=1e-12, maxiter=500)[0] / lengths
        point[free] = np.clip(point[free] + step, *bounds[:, free])
        drift = drifts(np.split(point, ends[1:-1]))
    return np.split(point, ends[1:-1])


def _distances(some: Sequence[Model], point: Array) -> Array:
    """How far each signal must go, to its reference or to a threshold that its start fails."""
    distances = np.zeros(point.shape)
    by_formula: dict[OwnFormula, list[int]] = {}
    for row, model in enumerate(some):
        if model.formula:
            by_formula.setdefault(model.formula, []).append(row)
        if cost := model.cost:
            weighed = _weighed(cost)
            distances[row] = (np.abs(cost.reference - point[row]) * weighed).max(axis=0)
    for formula, rows in by_formula.items():
        single = np.count_nonzero(formula.matrix, axis=1) == 1
        matrix = formula.matrix[single]
        short = np.maximum(-(point[rows] @ matrix.T + formula.constant[single]), 0)
        reach = np.divide(1, np.abs(matrix), out=np.zeros(matrix.shape), where=matrix != 0)
        distances[rows] = np.maximum(distances[rows], (short[..., None] * reach).max(1, initial=0))
    return distances


def _theirs(model: Model, models: Sequence[Model], origin: Sequence[Array]) -> Array:
    return np.concatenate([[], *(origin[j][models[j].seen] for j in model.sources)])


def _moved(matrix: Array, origin: Array, *constants: Array) -> Array:
    """`matrix @ origin` plus constants, of which the first may be infinite."""
    finite = np.isfinite(constants[0])
    terms = np.where(finite, constants[0], 0.0), *constants[1:]
    matrix = np.broadcast_to(matrix, (*np.broadcast(matrix[..., 0], finite).shape, len(origin)))
    value = accurate_dot(matrix, origin, *terms)[0]
    value[np.abs(value) <= _LAST_DIGITS * apply(np.abs(matrix), np.abs(origin))] = 0
    return np.where(finite, value, constants[0])


def _drift(model: Model, origin: Array, theirs: Array) -> Array:
    gains, signals = side_by_side([model.dynamics, model.inflow]), np.concatenate([origin, theirs])
    return _moved(gains, signals, model.noise_center, -origin[: model.n])


def centered(network: Network, origin: Sequence[Array]) -> Network:
    """The problem in the signals less their origins."""
    far = {k for k, own in enumerate(origin) if own.any()}
    if not far:
        return network

    @functools.cache
    def formula(given: OwnFormula, point: bytes) -> OwnFormula:
        return replace(given, constant=_moved(given.matrix, np.frombuffer(point), given.constant))

    models = list(network.models)
    for k, model in enumerate(network.models):
        own, limits, cost = origin[k], model.limits, model.cost
        if k in far or not far.isdisjoint(model.sources):
            models[k] = replace(
                model,
                start=replace(model.start, center=model.start.center - own[: model.n]),
                noise_center=_drift(model, own, _theirs(model, network.models, origin)),
                limits=replace(limits, bound=_moved(-limits.matrix, own, limits.bound)),
                formula=model.formula and formula(model.formula, own.tobytes()),
                law=_centered_law(model, own),
                cost=cost and _centered_cost(cost, own),
            )
    spans = tuple(_centered_span(span, network, origin) for span in network.spans)
    return replace(network, models=tuple(models), spans=spans)


def _centered_law(model: Model, origin: Array) -> GivenLaw | None:
    if model.law is None or model.sensor is None:
        return None
    form = np.hstack([model.law.gain @ model.sensor.C, -np.eye(len(model.inputs))])
    return replace(model.law, offset=_moved(form, origin, model.law.offset))


def _centered_cost(cost: Cost, origin: Array) -> Cost:
    reference = (cost.reference - origin) * _weighed(cost)
    return Cost(cost.weight, reference, cost.price, float((cost.price @ origin).sum()))


def _weighed(cost: Cost) -> Array:
    return (cost.weight.diagonal(0, 1, 2) > 0).astype(float)


def _centered_span(span: Span, network: Network, origin: Sequence[Array]) -> Span:
    constant = span.constant.copy()
    for atom, owners in enumerate(span.shares):
        if owners:
            row = np.concatenate([network.models[k].shares[slot] for k, slot in owners])
            point = np.concatenate([origin[k] for k, _ in owners])
            constant[atom] = _moved(row[None], point, span.constant[atom, None])[0]
    return replace(span, constant=constant)


def without_loose_limits(network: Network, scales: Sequence[Array], narrow: bool) -> Network:
    """The problem without limits so far away that their size alone would upset a solver.

    One on an input is brought nearer, since a solution is otherwise free to use any input at all;
    unless some predicate is that far away too, or `narrow` is false. One on a state is left out.
    But prices can drive a plan to any limit, so with them none is left out.
    """
    models = list(network.models)
    priced = network.objective != "satisfy" and any(m.cost and m.cost.price.any() for m in models)

    @functools.cache
    def far_to_go() -> bool:
        own = [
            (model.formula.constant, np.abs(model.formula.matrix) @ scale)
            for model, scale in zip(network.models, scales, strict=True)
            if model.formula
        ]
        for span in network.spans:
            sizes = [
                sum(np.abs(network.models[k].shares[row]) @ scales[k] for k, row in owners)
                for owners in span.shares
            ]
            own.append((span.constant, np.array(sizes)))
        return any((-constant > _LOOSE / 1000 * size).any() for constant, size in own)

    loosest = functools.cache(
        lambda limits: np.where(limits.bound < np.inf, limits.bound, 0).max(axis=0)
    )
    for k, (model, scale) in enumerate(zip(models, scales, strict=True)):
        limits = model.limits
        if (loosest(limits) > (most := _LOOSE * np.abs(limits.matrix) @ scale)).any():
            nearer = narrow and not far_to_go()
            moved = nearer & (priced | (np.arange(len(most)) >= limits.state_rows))
            stand_in = np.where(moved, most / 10, limits.bound if priced else np.inf)
            is_loose = (most < limits.bound) & (limits.bound < np.inf)
            bound = np.where(is_loose, stand_in, limits.bound)
            models[k] = replace(model, limits=replace(limits, bound=bound))
    return replace(network, models=tuple(models))


def narrowed(model: Model, given: Model) -> Mask | None:
    """By step and row, the limits that `without_loose_limits` has brought nearer, if any."""
    nearer = model.limits.bound < given.limits.bound if model is not given else None
    return nearer if nearer is not None and nearer.any() else None
