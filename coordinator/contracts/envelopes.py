"""Joint programs in which the plan itself widens the tubes.

Some channels grow with the plan: with its distance from zero, or with the gap in its loop. And a
general tube, which is found with the plan, widens those of the linear laws that hear it.
Through the laws' responses any of them would make the program dense. So the plan is first
found with the widths fixed; an *envelope* is drawn a little outside it; and it is found again
within that envelope, with the widths that follow from it. Only that second solution is returned.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from common import tuning
from common.arrays import Array
from common.tubes.local import Envelope, LocalProblem
from coordinator.context import Context
from coordinator.contracts.objectives import JointObjective, JointSolution
from coordinator.contracts.widths import under_gains
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate

_CLOSED = 1e-8
"""In scaled units, a gap that the margins absorb."""


def are_needed(instance: Instance, design: Iterate) -> bool:
    return instance.network.plan_widens_tubes or bool(design.heard_by_laws(instance))


def _around(before: Envelope, problem: LocalProblem, centers: Array, share: float = 1) -> Envelope:
    """Outside a plan in scaled units, by a share of the usual room. A guard's contract stays."""
    model = problem.model
    gap = np.abs(centers[-1] - centers[model.timeline.start])[: model.n]
    gap = (gap * (1 + tuning.ENVELOPE_ROOM) + _CLOSED) * (gap.max() > _CLOSED)
    if before.freedom:
        return before._replace(gap=gap)
    seen = np.abs(centers[:-1, model.seen] + problem.contract.offset)
    beside = np.pad(seen, ((1, 1), (0, 0)), "edge")
    room = tuning.ENVELOPE_ROOM * (seen + np.ptp(seen, axis=0) / 4)
    room += np.abs(beside[2:] - beside[:-2]) / 10
    return Envelope(seen + share * room + 1e-5, gap, prices=before.prices)


def allowing_for(context: Context, iterate: Iterate, plans: Mapping[int, Array]) -> Iterate:
    """With the widths and the contracts that follow from these plans, which are in scaled units."""
    assert iterate.laws is not None
    problems, before = context.instance.problems, iterate.laws
    found = [_around(before.envelopes[k], problems[k], own) for k, own in plans.items()]
    laws = under_gains(context, iterate.approximation, before.gains, found)
    return iterate.with_other_laws(laws, context.instance)


def solve(
    context: Context,
    once: Callable[[Iterate, JointObjective], JointSolution],
    start: Iterate,
    goal: JointObjective,
) -> JointSolution:
    """A solution whose widths allow for its plan. It bounds nothing: others may do better."""
    found, heard = list[JointSolution](), start.heard_by_laws(context.instance)

    def held_to(envelopes: list[Envelope]) -> JointSolution:
        assert start.laws is not None
        laws = under_gains(context, start.approximation, start.laws.gains, envelopes)
        within = start.with_other_laws(laws, context.instance)
        found.append(once(within, replace(goal, held=True)))
        return found[-1]

    for _ in range(tuning.ENVELOPE_PASSES):
        free, used = once(start, goal), start.laws
        instance = free.region.instance
        assert used is not None
        envelopes = list(used.envelopes)
        # A plan that pays for the widths that it causes has little reason to move again.
        is_priced = any(own.prices is not None for own in envelopes)
        share = tuning.ROOM_WHEN_PRICED if is_priced and not found else 1
        for k, own in free.blocks.items():
            problem = instance.problems[k]
            envelopes[k] = _around(envelopes[k], problem, own.centers / problem.scale, share)
        if not goal.closes:
            envelopes = [own._replace(gap=0 * own.gap) for own in envelopes]
        gaps = any(envelope.gap.any() for envelope in (*envelopes, *used.envelopes))
        if not (gaps or heard or any(own.plan_widens_tubes for own in instance.network.models)):
            return free
        if heard and not found:  # within its law's contract, a general tube surprises nobody
            held_to(envelopes)
        for k in heard:
            sizes = free.iterate.parameters[instance.layout.sizes[k]]
            envelopes[k] = envelopes[k]._replace(sizes=sizes)
        held = held_to(envelopes)
        start, laws = held.start, held.start.laws
        assert laws is not None
        surprise = sum(
            (block.width_prices * np.abs(laws.widths[k] - used.widths[k])).sum()
            for k, block in held.blocks.items()
        )
        is_settled = surprise <= tuning.ENVELOPE_ROOM * abs(held.value) + 1e-6
        if held.early or (held.violation() <= tuning.NEAR if is_priced else is_settled):
            break
    is_cost_raised = goal.kind == "cost" and free.value > held.value + abs(held.value)
    if gaps and is_cost_raised and not held.early:
        # Narrowing a gap that stays open anyway was worth more to the plan than all of its cost.
        held_to([own._replace(gap=tuning.WIDER_GAP * own.gap) for own in envelopes])
    return replace(min(found, key=lambda solution: solution.value), objective=goal, gap=np.inf)
