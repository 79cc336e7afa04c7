"""Like models as one, so that their arithmetic is done in one pass; see `common.arrays`."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from common.arrays import Array
from common.problem.model import Model
from common.sets import Zonotope


def model_likeness(model: Model) -> Hashable:
    """A key that is equal for models which differ only in the numbers that are stacked."""
    if not model.is_ideal or model.plan_widens_tubes:
        return model
    limits, sparse = model.limits, (model.dynamics, model.inflow, model.noise_generators)
    exact = limits.matrix, limits.bound < np.inf, model.seen, model.shares
    return (
        *[(matrices.shape, matrices.astype(bool).tobytes()) for matrices in sparse],
        *[(array.shape, array.tobytes()) for array in exact],
        model.noise_center.shape,
        model.start.generators.shape,
        (limits.state_rows, limits.rate_rows, model.remembered, model.hidden),
    )


def stacked_models(models: Sequence[Model]) -> Model:
    """Its names are the first one's."""
    first = models[0]
    center = piled(m.start.center for m in models)
    return replace(
        first,  # with a sensor, a model error or a given law it is stacked alone
        dynamics=piled(m.dynamics for m in models),
        start=Zonotope(center, piled(m.start.generators for m in models)),
        noise_center=piled(m.noise_center for m in models),
        noise_generators=piled(m.noise_generators for m in models),
        set_rounding=piled(m.set_rounding for m in models),
        limits=replace(first.limits, bound=piled(m.limits.bound for m in models)),
        inflow=piled(m.inflow for m in models),
        cost=None,  # stacked programs have no cost
        state_outputs=(),
        copies=(),
        shared=(),
        guarded=False,
    )


def piled(arrays: Iterable[Array]) -> Array:
    return np.array(list(arrays))
