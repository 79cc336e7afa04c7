"""What a joint program is likely to cost, from the problem's sizes alone.

The figures are rough fits to timings on one core. No clock is read, so that the same problem takes
the same route on any machine.
"""

import math
from typing import NamedTuple

import numpy as np

from common.certificate.tubes import Inflow
from common.tubes.linear import NEGLIGIBLE
from common.tubes.local import LocalProblem, TubeApproximation
from coordinator import tuning
from coordinator.network.region import Region
from coordinator.options import Options

_NEWTON_ROUNDS = 30
_FEW, _LARGE_BLOCK = 8, 800
"""In so few subsystems, with so many variables in one, a round costs much of a joint program."""


def fresh_generators(problem: LocalProblem, boxed: bool) -> int:
    """How many generators enter a subsystem's tube at each step."""
    inflow = Inflow(problem.model, [source.shape for source in problem.sources], boxed)
    return int(inflow.kept.sum() + inflow.touched.sum())


def _size(problem: LocalProblem, tubes: TubeApproximation) -> tuple[int, int]:
    """The variables in a subsystem's block, and the ports among them."""
    model, h = problem.model, problem.model.horizon
    ports = h * (len(model.seen) + model.n * bool(model.sources) + len(model.shares))
    if tubes.linear or tubes.spread == "none":
        theirs = np.concatenate([[], *(source.scale for source in problem.sources)])
        gains = np.abs(model.inflow).max(axis=0) * theirs / problem.scale[: model.n, None]
        return h * (2 * len(model.signals) + int((gains > NEGLIGIBLE).sum()) // 6), ports
    fresh = fresh_generators(problem, tubes.reduction.boxed)
    age = tubes.reduction.memory if model.loop else min(h / 2, 1.5 * tubes.reduction.memory or h)
    generators = 1 + model.start.generators.shape[1] + int(age * fresh)
    return h * len(model.signals) * generators, 2 * ports


class _Estimates(NamedTuple):
    sparse: float
    staged: float
    newton: float


def _estimates(region: Region, tubes: TubeApproximation) -> _Estimates:
    problems = [region.instance.layout.problems[k] for k in region.members]
    sizes = [_size(problem, tubes) for problem in problems]
    total = sum(variables for variables, _ in sizes)
    newton = sum(2e-3 + variables * (2e-5 + 1e-7 * ports) for variables, ports in sizes)
    width = sum(len(p.scale) + len(p.model.shares) + 2 for p in problems)
    step = 4e-3 + 7e-7 * width**2 + 1e-9 * width**3 if tubes.linear else math.inf
    fill = 0.0
    if len(region) > tuning.SMALL_NETWORK:  # each cycle of couplings ties all steps
        pairs = {
            frozenset((k, j))
            for k, p in zip(region.members, problems, strict=True)
            for j in p.model.sources
            if j != k
        }
        cycles = np.clip(len(pairs) - len(region), 0, len(region)) / len(region)
        fill = (cycles * total / (4000 if tubes.linear else 6000)) ** 2.5
    return _Estimates(
        (total / 20_000) ** 1.6 + total / 40_000 + fill,
        step * region.instance.network.horizon,
        _NEWTON_ROUNDS * newton,
    )


def seconds(region: Region, tubes: TubeApproximation) -> tuple[float, float]:
    """For one centralized program, and for Newton rounds."""
    sparse, staged, newton = _estimates(region, tubes)
    return min(sparse, staged), newton


def staged_is_cheaper(region: Region, tubes: TubeApproximation) -> bool:
    """Whether a Riccati recursion over the steps beats a general sparse solver."""
    sparse, staged, _ = _estimates(region, tubes)
    return staged < sparse


def centralized_is_cheaper(region: Region, tubes: TubeApproximation) -> bool:
    whole, rounds = seconds(region, tubes)
    return whole <= rounds


def subgradient_rounds(options: Options, whole: Region, tubes: TubeApproximation) -> float:
    """How many to allow. One joint program can be cheaper than a few rounds of large programs."""
    if options.method == "centralized":
        return 0
    if options.method == "distributed" or not (tubes.linear or len(whole) <= _FEW):
        return math.inf
    if len(whole) > tuning.SMALL_NETWORK:
        return math.inf
    central, rounds = seconds(whole, tubes)
    if central > min(rounds, tuning.GENERAL_SECONDS if tubes.linear else rounds):
        return math.inf
    if not tubes.linear:
        largest = max(_size(whole.instance.layout.problems[k], tubes)[0] for k in whole.members)
        return tuning.BRIEF_ROUNDS if largest > _LARGE_BLOCK else math.inf
    network = whole.instance.network
    entries = network.horizon * sum(len(model.signals) for model in network.models)
    return tuning.BRIEF_ROUNDS if entries <= tuning.BRIEF_ENTRIES else 0
