"""Where each subsystem's parameters lie in the one vector that the coordinator keeps."""

import itertools

import numpy as np

from common.arrays import Array, Indices, over
from common.problem.model import Model, Network
from common.tubes.local import ContractShape, LocalProblem


class ParameterLayout:
    """The problems, and for each subsystem the positions of what it owns and of what it assumes."""

    def __init__(
        self,
        network: Network,
        plant: Network,
        origins: list[Array],
        scales: list[Array],
        uncoupled: dict[int, list[Array]],
    ) -> None:
        """`network` is the `plant` centred on the origins.

        `uncoupled` has the tubes behind that template; one that is missing counts as a box.
        """
        h, models = network.horizon, network.models
        contracts = [
            ContractShape(
                scale[model.seen],
                _template(model, scale[model.seen], uncoupled.get(k)),
                origins[k][model.seen],
            )
            for k, (model, scale) in enumerate(zip(models, scales, strict=True))
        ]
        self.problems = [
            LocalProblem(
                model,
                given,
                origin,
                scale,
                own,
                tuple([contracts[j] for j in model.sources]),
                network.min_robustness,
            )
            for model, given, origin, scale, own in zip(
                models, plant.models, origins, scales, contracts, strict=True
            )
        ]
        shapes = [
            ((h, own.seen), (h, own.sizes), (h + 1, len(model.shares)))
            for model, own in zip(models, contracts, strict=True)
        ]
        ends = [0, *itertools.accumulate(a * b for three in shapes for a, b in three)]
        self.size = ends[-1]
        places = np.arange(self.size)
        self.starts = np.array(ends[::3])
        self.own = [slice(*pair) for pair in itertools.pairwise(ends[::3])]
        self.owned = [places[own] for own in self.own]
        """The same, as positions."""
        self.centers, self.sizes, self.shares = (
            [
                places[ends[3 * k + kind] : ends[3 * k + kind + 1]].reshape(three[kind])
                for k, three in enumerate(shapes)
            ]
            for kind in range(3)
        )
        self.is_size = np.zeros(self.size, bool)
        self.is_size[np.concatenate(self.sizes, axis=None)] = True
        self.assumed = [self._assumed(model.sources) for model in models]

    def _assumed(self, sources: tuple[int, ...]) -> Indices:
        if not sources:
            return np.zeros(0, np.intp)
        parts = [
            np.concatenate([kind[j] for j in sources], axis=1)
            for kind in (self.centers, self.sizes)
        ]
        return np.concatenate(parts, axis=None)

    def resting(self, count: int) -> Array:
        """The parameters of the first so many subsystems, if all stay where they start."""
        parameters = np.zeros(self.own[count - 1].stop)
        for problem, centers in zip(self.problems[:count], self.centers, strict=False):
            model, start = problem.model, np.zeros(len(problem.scale))
            start[: model.n] = model.start.center
            parameters[centers] = (start / problem.scale)[model.seen]
        return parameters

    def forget_but_for_steps(self, count: int) -> None:
        """Free all but what the subgradient steps of the first so many subsystems need."""
        self.problems, self.centers, self.sizes, self.shares = [], [], [], []
        del self.own[count:], self.owned[count:], self.assumed[count:]

    def promise(self, k: int) -> slice:
        """The positions of a subsystem's centres and sizes."""
        return slice(self.own[k].start, self.own[k].stop - self.shares[k].size)


def _template(model: Model, scale: Array, uncoupled: list[Array] | None) -> Array | None:
    """The contract's G over the seen signals, or None for a box.

    Axes are added where the columns do not span the signals, since no tube with a disturbance
    across them could keep such a contract. Columns have unit length in scaled units.
    """
    if all(isinstance(kind, str) and (kind == "box" or not uncoupled) for kind in model.templates):
        return None
    if not len(model.seen):
        return None
    h, blocks = model.horizon, []
    is_state = model.seen < model.n
    for kind, mine, offset in zip(
        model.templates, (is_state, ~is_state), (0, model.n), strict=True
    ):
        steps: list[Array] = [np.zeros((int(mine.sum()), 0))] * h
        if not isinstance(kind, str):
            steps = list(over(kind, h)[:, model.seen[mine] - offset])
        elif kind == "uncoupled" and uncoupled:
            steps = [generators[mine] for generators in uncoupled]
        spanning = [_spanning(columns / scale[mine, None]) for columns in steps]
        block = np.zeros((h, len(scale), max(columns.shape[1] for columns in spanning)))
        for t, columns in enumerate(spanning):
            block[t, mine, : columns.shape[1]] = columns * scale[mine, None]
        blocks.append(block)
    template = np.concatenate(blocks, axis=2)
    return template[:1] if (template == template[0]).all() else template


def _spanning(columns: Array) -> Array:
    """Distinct unit columns along the given ones, and the axes if those leave a direction out."""
    length = np.abs(columns).max(axis=0, initial=0)
    real = length > 1e-12 * length.max(initial=0)
    unit: Array = columns[:, real] / length[real]
    if not unit.size or np.linalg.matrix_rank(unit, tol=1e-6) < len(unit):
        unit = np.hstack([unit, np.eye(len(unit))])
    if not unit.size:
        return unit
    unit *= np.sign(unit[np.abs(unit).argmax(axis=0), np.arange(unit.shape[1])])
    distinct: Array = unit[:, np.sort(np.unique(unit.round(9) + 0.0, axis=1, return_index=True)[1])]
    return distinct
