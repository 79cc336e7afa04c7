"""The cost that the controllers pay from the centre of the start, under central disturbances."""

import math
from collections.abc import Sequence

import numpy as np

from common.arrays import at
from common.certificate.law_data import law_data
from common.certificate.rounding import TubeError
from common.certificate.tubes import Tube
from common.control.law import Law
from common.problem.model import Network


def nominal_cost(network: Network, tubes: Sequence[tuple[Tube, TubeError | None]]) -> float:
    """Run the true coupled system under its controllers. Each tube comes with its leeway."""
    models, h = network.models, network.horizon
    pairs = zip(models, tubes, strict=True)
    laws = [law_data(m, *tube).built(Law) if m.inputs else None for m, tube in pairs]
    signals = [np.zeros((h + 1, len(model.signals))) for model in models]
    for model, own in zip(models, signals, strict=True):
        own[0, : model.n] = model.start.center
    for t in range(h):
        for model, own, law in zip(models, signals, laws, strict=True):
            if law:
                noise = at(model.sensor.noise_center, t) if model.sensor else 0.0
                own[t, model.n :] = law._follow(model.measured(own[t, : model.n], noise), t)
        for model, own in zip(models, signals, strict=True):
            heard = np.concatenate([[], *(signals[j][t, models[j].seen] for j in model.sources)])
            own[t + 1, : model.n] = (
                at(model.dynamics, t) @ own[t] + at(model.inflow, t) @ heard
            ) + at(model.noise_center, t)
    return math.fsum(m.cost.of(own) for m, own in zip(models, signals, strict=True) if m.cost)
