"""What each agent is told of a network."""

from collections.abc import Mapping, Sequence

import numpy as np

from common.arrays import Array, over
from common.problem.model import Model, Network
from common.tubes.local import ContractShape, LocalProblem


def local_problems(
    network: Network,
    plant: Network,
    origins: Sequence[Array],
    scales: Sequence[Array],
    templated: Mapping[int, list[Array] | None],
) -> list[LocalProblem]:
    """`network` is the `plant` centred on the origins.

    Only the `templated` have their templates. With each comes its uncoupled tube, if it needs that.
    """
    contracts, problems = [], []
    for k, model in enumerate(network.models):
        scale, origin = scales[k][model.seen], origins[k][model.seen]
        template = _template(model, scale, templated[k]) if k in templated else None
        offset = (origin - model.magnitude_origin) / scale
        contracts.append(ContractShape(scale, template, origin, offset))
    for k, model in enumerate(network.models):
        sources = tuple([contracts[j] for j in model.sources])
        own = model, plant.models[k], origins[k], scales[k], contracts[k]
        problems.append(LocalProblem(*own, sources, network.min_robustness))
    return problems


def _template(model: Model, scale: Array, uncoupled: list[Array] | None) -> Array:
    """The contract's G over the seen signals.

    Axes are added where the columns do not span the signals, since no tube with a disturbance
    across them could keep such a contract. Columns have unit length in scaled units.
    """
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
