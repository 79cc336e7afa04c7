"""What a joint program is likely to cost, from the problem's sizes alone.

The figures are rough fits to timings on one core. No clock is read, so that the same problem takes
the same route on any machine.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from common.certificate.tubes import Reduction
from common.tubes.assumption import Assumption
from common.tubes.linear import NEGLIGIBLE
from common.tubes.local import LocalProblem, TubeApproximation
from coordinator import tuning
from coordinator.contracts.objectives import JointObjective
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region
from coordinator.options import Options

_NEWTON_ROUNDS = 30
_SAMPLE = 200
"""So many members stand for a larger region."""
_FEW, _LARGE_BLOCK = 8, 800
"""In so few subsystems, with so many variables in one, a round costs much of a joint program."""


def fresh_generators(problem: LocalProblem, boxed: bool) -> int:
    """How many generators enter a subsystem's tube at each step."""
    return int(Assumption(problem, TubeApproximation(Reduction(boxed))).radius_base.shape[-1])


def _size(problem: LocalProblem, tubes: TubeApproximation) -> tuple[int, int]:
    """The variables in a subsystem's block, and the ports among them."""
    model, h = problem.model, problem.model.horizon
    ports = h * (len(model.seen) + model.n * bool(model.sources) + len(model.shares))
    if tubes.linear or tubes.spread == "none":
        theirs = np.concatenate([[], *(source.scale for source in problem.sources)])
        gains = np.abs(model.inflow).max(axis=0) * theirs / problem.scale[: model.n, None]
        return h * (2 * len(model.signals) + int((gains > NEGLIGIBLE).sum()) // 6), ports
    fresh = fresh_generators(problem, tubes.reduction.boxed)
    age = (
        tubes.reduction.memory
        if model.timeline.is_endless
        else min(h / 2, 1.5 * tubes.reduction.memory or h)
    )
    generators = 1 + model.start.generators.shape[1] + int(age * fresh)
    return h * len(model.signals) * generators, 2 * ports


class _Estimates(NamedTuple):
    sparse: float
    newton: float
    plan: float


def _band(instance: Instance, sample: Sequence[LocalProblem]) -> tuple[float, float]:
    """The rows of the whole plan's banded factor, and their length."""
    states = instance.count * float(np.mean([problem.model.n for problem in sample]))
    return states * instance.network.horizon, 2 * states * (
        2 if instance.network.timeline.is_endless else 1
    )


def _plan_seconds(region: Region, sample: Sequence[LocalProblem]) -> float:
    rows, band = _band(region.instance, sample)
    entries = float(
        np.mean([len(p.scale) + np.count_nonzero(p.model.inflow[0]) / p.model.n for p in sample])
    )
    if len(region) > tuning.SMALL_NETWORK:
        return 0.3 + rows * (3e-5 + 2e-6 * entries)
    return 0.1 + rows * (2e-5 + 3e-9 * band**2 + 3e-7 * entries**2)


def one_factor_fits(instance: Instance) -> bool:
    """Whether one worker can factor the whole plan in a few seconds."""
    rows, band = _band(instance, instance.problems[:_SAMPLE])
    return rows * band**2 <= 5e10


def _estimates(region: Region, tubes: TubeApproximation) -> _Estimates:
    problems = [region.instance.problems[k] for k in region.members[:_SAMPLE]]
    times = len(region) / len(problems)
    sizes = [_size(problem, tubes) for problem in problems]
    total = times * sum(variables for variables, _ in sizes)
    newton = times * sum(2e-3 + variables * (2e-5 + 1e-7 * ports) for variables, ports in sizes)
    fill = 0.0
    if len(region) > tuning.SMALL_NETWORK:  # each cycle of couplings ties all steps
        targets, sources = region.instance.graph.edges
        ends = np.sort([targets, sources], axis=0)[
            :, np.isin(targets, region.members) & (targets != sources)
        ]
        pairs = len(np.unique(ends[0] * region.instance.count + ends[1]))
        cycles = np.clip(pairs - len(region), 0, len(region)) / len(region)
        fill = (cycles * total / (4000 if tubes.linear else 6000)) ** 2.5
    return _Estimates(
        (total / 20_000) ** 1.6 + total / 40_000 + fill,
        _NEWTON_ROUNDS * newton,
        _plan_seconds(region, problems) if tubes.linear and region.is_whole else math.inf,
    )


def seconds(region: Region, tubes: TubeApproximation) -> tuple[float, float]:
    """For one centralized program, and for the workers."""
    sparse, newton, plan = _estimates(region, tubes)
    return sparse, plan if plan < math.inf else newton


def bytes_needed(region: Region, tubes: TubeApproximation) -> float:
    """For Newton rounds or one program: the variables, and each block's dense response."""
    sizes = [_size(region.instance.problems[k], tubes) for k in region.members[:_SAMPLE]]
    return len(region) * float(np.mean([1500 * size + 50 * ports**2 for size, ports in sizes]))


def route(region: Region, start: Iterate, objective: JointObjective, method: str) -> str:
    """How a joint program is solved: as a `plan`, by `newton` rounds, or as one `program`."""
    if method == "centralized" or not objective.margin:  # tubes with no room need a vertex
        return "program"
    sparse, newton, plan = _estimates(region, objective.approximation)
    whole, is_large = sparse, len(region) > tuning.SMALL_NETWORK
    is_worth_it = method != "auto" or 2 * plan < whole or bool(objective.approximation.view)
    # The plan's solver counts a shortfall at every step, which blurs who is short by how much.
    suits = is_large or (objective.kind != "shortfall" and is_worth_it)
    if suits and plan < math.inf and start.laws and not start.laws.general:
        return "plan"
    return (
        "program" if method == "auto" and not objective.interior and whole <= newton else "newton"
    )


def subgradient_rounds(options: Options, whole: Region, tubes: TubeApproximation) -> float:
    """How many to allow. One joint program can be cheaper than a few rounds of large programs."""
    if options.method == "centralized" or tubes.view:  # the plans in a view must agree exactly
        return 0
    if len(whole) > tuning.SMALL_NETWORK:
        return 0 if tubes.linear else math.inf
    if options.method == "distributed" or not (tubes.linear or len(whole) <= _FEW):
        return tuning.BRIEF_ROUNDS if tubes.linear else math.inf
    central, rounds = seconds(whole, tubes)
    if not tubes.linear:
        if central > rounds:
            return math.inf
        largest = max(_size(whole.instance.problems[k], tubes)[0] for k in whole.members)
        return tuning.BRIEF_ROUNDS if largest > _LARGE_BLOCK else math.inf
    network = whole.instance.network
    entries = network.horizon * sum(len(model.signals) for model in network.models)
    return tuning.BRIEF_ROUNDS if entries <= tuning.BRIEF_ENTRIES else 0
