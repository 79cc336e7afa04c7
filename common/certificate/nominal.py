"""The cost that the controllers pay from the centre of the start, under central disturbances."""

import math
from collections.abc import Sequence

import numpy as np

from common.arrays import Array, at
from common.certificate.rounding import TubeError
from common.certificate.tubes import Tube, stacked
from common.control.law import TOLERANCE, LinearSection, Section
from common.problem.model import Model, Network


def law_data(model: Model, tube: Tube, leeway: TubeError | None) -> list[tuple[Array, ...]]:
    """The arguments of each step's section, with the leeway that the check relied on."""
    n = model.n
    stack = stacked(tube.sections)
    sizes = np.abs(stack).sum(axis=2)
    terms = (np.abs(model.dynamics) @ sizes[:-1, :, None])[..., 0]
    sizes[1:, :n] = np.maximum(sizes[1:, :n], terms)
    magnitude: Array = np.maximum.accumulate(sizes[:, :n])
    overall = np.where(magnitude[-1] > 0, magnitude[-1], magnitude.max() or 1.0)
    magnitude = np.maximum(magnitude, 1e-6 * overall)
    # Far from the origin, a state's distance from zero must not blunt the law.
    travel = np.ptp(stack[:, :n, 0], axis=0) + np.abs(stack[:, :n, 1:]).sum(axis=2).max(axis=0)
    magnitude = np.clip(1e3 * travel, 1e-3 * magnitude, magnitude)
    factors = np.ones(len(sizes))
    if leeway is not None:
        factors += leeway.inflation
        magnitude = np.maximum(magnitude, 10 * leeway.signals[:, :n] / TOLERANCE)
    if tube.gain is not None:
        radius = np.abs(stack[..., 1:]).sum(axis=2)
        return [
            (stack[t, :n, 0], stack[t, n:, 0], at(tube.gain, t), radius[t], magnitude[t])
            for t in range(model.horizon)
        ]
    return [
        (s[:n, 0], factor * s[:n, 1:], s[n:, 0], factor * s[n:, 1:], size)
        for s, size, factor in zip(tube.sections[:-1], magnitude, factors, strict=False)
    ]


def section_type(tube: Tube) -> type[Section | LinearSection]:
    return Section if tube.gain is None else LinearSection


def nominal_cost(network: Network, tubes: Sequence[tuple[Tube, TubeError | None]]) -> float:
    """Run the true coupled system under its controllers. Each tube comes with its leeway."""
    models, h = network.models, network.horizon
    laws = [law_data(m, *tube) if m.inputs else [] for m, tube in zip(models, tubes, strict=True)]
    signals = [np.zeros((h + 1, len(model.signals))) for model in models]
    for model, own in zip(models, signals, strict=True):
        own[0, : model.n] = model.start.center
    for t in range(h):
        for model, own, law, (tube, _) in zip(models, signals, laws, tubes, strict=True):
            if law:
                section = section_type(tube)(*law[t])
                own[t, model.n :] = section.input(section.locate(own[t, : model.n])[0])
        for model, own in zip(models, signals, strict=True):
            heard = np.concatenate([[], *(signals[j][t, models[j].seen] for j in model.sources)])
            own[t + 1, : model.n] = (
                at(model.dynamics, t) @ own[t] + at(model.inflow, t) @ heard
            ) + at(model.noise_center, t)
    return math.fsum(m.cost.of(own) for m, own in zip(models, signals, strict=True) if m.cost)
