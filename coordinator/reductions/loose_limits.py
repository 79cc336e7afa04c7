"""Very loose limits are brought nearer for the solvers' sake, and no answer may rest on that."""

import numpy as np

from common.arrays import Array
from coordinator.network.instance import Instance
from coordinator.search.conclusion import Conclusion


def with_true_limits(conclusion: Conclusion, workers: int) -> Instance | None:
    """The instance on which to go on, if the search failed within limits that were brought
    nearer."""
    instance = conclusion.standing.context.instance
    if conclusion.status == "satisfied" or not instance.narrowed:
        return None
    return Instance.of(instance.plant, workers, narrow=False)


def at_larger_scale(conclusion: Conclusion, workers: int) -> Instance | None:
    """The instance whose scales are those of an optimum that comes near such a limit."""
    instance, certificate = conclusion.standing.context.instance, conclusion.standing.certificate
    if not instance.narrowed or instance.plant.objective == "satisfy" or certificate is None:
        return None
    tubes = zip(certificate.parts, instance.plant.models, instance.origins, strict=True)
    plans: list[Array] = [
        np.array([s[:, 0] for s in part.tube(m).sections]) - o for part, m, o in tubes
    ]
    for k, nearer in instance.narrowed.items():
        limits = instance.network.models[k].limits
        if (plans[k] @ limits.matrix.T > limits.bound / 2)[nearer].any():
            sizes = [np.abs(plan[:-1]).max(axis=0) for plan in plans]
            return Instance.of(instance.plant, workers, least_scales=sizes)
    return None
