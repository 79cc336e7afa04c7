"""Which solver a program's size asks for, and how much optional work it leaves time for.

The figures are rough fits to timings on one core. No clock is read, so that the same problem takes
the same route on any machine.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents.laws.views import asked_forms
from common import tuning
from common.certificate.tubes import Reduction
from common.channels import Entry, fixed_generators
from common.tubes.assumption import Assumption
from common.tubes.linear import NEGLIGIBLE
from common.tubes.local import LocalProblem, TubeApproximation
from coordinator.context import Context
from coordinator.contracts.objectives import JointObjective
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region

_NEWTON_ROUNDS = 30
"""About how many a joint program takes."""
_SPANNING_ROW = 1.5e-4
"""The seconds for each row of a formula that ties subsystems together."""
_REDESIGN = 0.02
"""The seconds to design one subsystem's law again, and to find its widths."""
_SAMPLE = 200
"""So many members stand for a larger region."""
_CLOSING, _SQUARES = 5, 20
"""How many times longer general tubes take if they must close on a loop; and then, with squares."""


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
    memory = tubes.reduction.memory
    age = memory if model.timeline.is_endless else min(h / 2, 1.5 * memory or h)
    generators = 1 + fixed_generators(model, Entry.START).shape[-1] + int(age * fresh)
    return h * len(model.signals) * generators, 2 * ports


class _Estimates(NamedTuple):
    sparse: float
    newton: float
    plan: float


def _is_large(region: Region) -> bool:
    return len(region) > tuning.SMALL_NETWORK


def solves_by_shards(instance: Instance) -> bool:
    """Whether the shards solve the network's equations together, or else one worker does."""
    return instance.count > tuning.SMALL_NETWORK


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
    if _is_large(region):
        return 0.3 + rows * (3e-5 + 2e-6 * entries)
    return 0.1 + rows * (2e-5 + 3e-9 * band**2 + 1.5e-8 * entries**2)


def one_factor_fits(instance: Instance) -> bool:
    """Whether one worker can factor the whole plan in a few seconds."""
    rows, band = _band(instance, instance.problems[:_SAMPLE])
    return rows * band**2 <= tuning.FACTOR_WORK


def _estimates(region: Region, tubes: TubeApproximation) -> _Estimates:
    problems = [region.instance.problems[k] for k in region.members[:_SAMPLE]]
    times = len(region) / len(problems)
    sizes = [_size(problem, tubes) for problem in problems]
    total = times * sum(variables for variables, _ in sizes)
    newton = times * sum(2e-3 + variables * (2e-5 + 1e-7 * ports) for variables, ports in sizes)
    fill = 0.0
    if _is_large(region):
        targets, sources = region.instance.graph.edges
        ends = np.sort([targets, sources], axis=0)[
            :, np.isin(targets, region.members) & (targets != sources)
        ]
        pairs = len(np.unique(ends[0] * region.instance.count + ends[1]))
        cycles = np.clip(pairs - len(region), 0, len(region)) / len(region)
        fill = (cycles * total / (4000 if tubes.linear else 6000)) ** 2.5  # each ties all steps
        if not tubes.linear:  # with so many ports, even a chain fills the factors
            usual = float(np.median([variables for variables, _ in sizes]))
            fill += (min(pairs, len(region)) * usual / 6000) ** 1.8
    plan = _plan_seconds(region, problems) if tubes.linear and region.is_whole else math.inf
    sparse = (total / 20_000) ** 1.6 + total / 40_000 + fill
    return _Estimates(sparse, _NEWTON_ROUNDS * newton, plan)


def seconds_for(context: Context, region: Region, tubes: TubeApproximation) -> float:
    """Of a joint program by the run's method."""
    sparse, newton, plan = _estimates(region, tubes)
    distributed = plan if plan < math.inf else newton
    chosen = {"centralized": sparse, "distributed": distributed}
    is_closing = region.instance.plant.timeline.is_endless and not tubes.linear
    return chosen.get(context.options.method, min(sparse, distributed)) * (
        _CLOSING if is_closing else 1
    )


def slowdown_by_squares(instance: Instance) -> float:
    """How many times longer general tubes take to close on a loop under a quadratic cost."""
    has_squares = any(model.cost and model.cost.weight.any() for model in instance.network.models)
    is_paid = instance.network.objective == "cost" and instance.plant.timeline.is_endless
    return _SQUARES if has_squares and is_paid else 1.0


def seconds_under(context: Context, design: Iterate) -> float:
    """Of a joint program over the whole network."""
    spanning = _SPANNING_ROW * sum(map(len, design.logic[context.instance.count :]))
    return _programs_seconds(context, design) + spanning


def _programs_seconds(context: Context, design: Iterate) -> float:
    instance, laws, tubes = context.instance, design.laws, design.approximation
    kinds: dict[TubeApproximation, list[int]] = {tubes: list(range(instance.count))}
    if laws and laws.general:
        others = [k for k in kinds[tubes] if k not in laws.general]
        kinds = {laws.general_tubes: list(laws.general), tubes: others}
    regions = {own: Region(instance, some) for own, some in kinds.items() if some}
    return sum(seconds_for(context, region, own) for own, region in regions.items())


def is_quick(context: Context, design: Iterate) -> bool:
    """Whether laws and plan may be found many times over, for a margin that nobody asked for."""
    seconds = seconds_under(context, design) + _REDESIGN * context.instance.count
    return seconds <= tuning.QUICK_SECONDS


def further_programs(context: Context, design: Iterate) -> int:
    """How many joint programs one move may solve for a gain that is not needed."""
    tries = 2 * tuning.AFFORDABLE_SECONDS / _programs_seconds(context, design)
    return max(int(tries), tuning.FEWEST_TRIES)


def whole_view_is_cheap(instance: Instance) -> bool:
    """Whether laws can be designed on the whole network's closed loop."""
    if instance.count**2 > tuning.WHOLE_VIEW_WORK / tuning.FEWEST_PRODUCTS:
        return False
    models = instance.network.models
    forms = sum(len(asked_forms(problem)) for problem in instance.problems)
    channels = sum(fixed_generators(m, entry).shape[2] for m in models for entry in Entry)
    ages = tuning.USUAL_AGES if instance.network.timeline.is_endless else instance.network.horizon
    return ages * sum(m.n for m in models) ** 2 * min(forms, channels) <= tuning.WHOLE_VIEW_WORK


def is_dense(instance: Instance) -> bool:
    """Whether the couplings are so many that one program over the plan would take minutes."""
    couplings = len(instance.graph.edges[0])
    return 4 * couplings > instance.count**2 and couplings * instance.network.horizon > tuning.DENSE


def general_tubes_take_long(context: Context, design: Iterate) -> bool:
    """Whether their joint program over the whole network is to be the last resort."""
    if context.options.method == "centralized" or design.laws:
        return False
    return seconds_under(context, design) > tuning.LONG_SECONDS


def settles_stalls(context: Context, design: Iterate, stalled: int) -> bool:
    """Whether a small program round each stalled subsystem is cheaper than one over them all."""
    is_allowed = context.options.has_joint_programs and not design.laws
    covered = stalled * tuning.SETTLED_REGION[0]
    return is_allowed and covered <= tuning.SETTLED_SHARE * context.instance.count


def largest_settled(instance: Instance) -> int:
    """The most members in the region of one such program."""
    return min(tuning.SETTLED_REGION[1], int(tuning.SETTLED_SHARE * instance.count))


def needs_the_plans_solver(region: Region) -> bool:
    """Whether a plan is so large that no other solver would end."""
    return len(region) > tuning.LARGE_NETWORK


def bytes_needed(region: Region, tubes: TubeApproximation) -> float:
    """For Newton rounds or one program: the variables, and each block's dense response."""
    sizes = [_size(region.instance.problems[k], tubes) for k in region.members[:_SAMPLE]]
    return len(region) * float(np.mean([1500 * size + 50 * ports**2 for size, ports in sizes]))


def route(region: Region, start: Iterate, objective: JointObjective, method: str) -> str:
    """How a joint program is solved: as a `plan`, by `newton` rounds, or as one `program`."""
    if method == "centralized" or not objective.margin:  # tubes with no room need a vertex
        return "program"
    sparse, newton, plan = _estimates(region, objective.approximation)
    is_quick = sparse <= tuning.QUICK_SECONDS
    lead = tuning.LEAD_ON_A_VIEW if objective.approximation.view else tuning.LEAD
    lead = lead if is_quick else min(lead, 1)  # the fit is then too hopeful
    is_worth_it = method != "auto" or lead * plan < sparse
    is_needed = _is_large(region) and not (method == "auto" and is_quick)
    # The plan's solver counts a shortfall at every step, which blurs who is short by how much.
    suits = is_needed or (objective.kind != "shortfall" and is_worth_it)
    if suits and plan < math.inf and start.laws and not start.laws.general:
        return "plan"
    return (
        "program" if method == "auto" and not objective.interior and sparse <= newton else "newton"
    )


def subgradient_rounds(context: Context, design: Iterate) -> float:
    """How many to allow before the joint program. That depends on a subsystem's own program."""
    instance, method, laws = context.instance, context.options.method, design.laws
    if method == "centralized" or (instance.plant.timeline.is_endless and laws and laws.general):
        return 0  # on a loop, a general tube has a potential only under contracts that close
    if method == "subgradient":
        return math.inf
    largest = max(_size(own, design.approximation)[0] for own in instance.problems[:_SAMPLE])
    if not design.approximation.linear:
        is_dear = largest > tuning.BRIEF_BLOCK and instance.count <= tuning.FEW_SUBSYSTEMS
        if not is_dear or method != "auto":
            return math.inf
        sparse, newton, _ = _estimates(Region.whole(instance), design.approximation)
        return tuning.BRIEF_ROUNDS if sparse <= newton else math.inf
    is_wanted = instance.network.objective == "satisfy" and largest <= tuning.BRIEF_BLOCK
    return tuning.BRIEF_ROUNDS if is_wanted or method == "distributed" or is_dense(instance) else 0
