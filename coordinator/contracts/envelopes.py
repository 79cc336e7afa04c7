"""Joint programs in which the plan itself widens the tubes.

Some channels grow with the plan: with its distance from zero, or with the gap in its loop. And a
general tube, which is found with the plan, widens those of the linear laws that hear it.
Through the laws' responses any of them would make the program dense. So the plan is first
found with the widths fixed; an *envelope* is drawn a little outside it; and it is found again
within that envelope, with the widths that follow from it. That may be repeated, and the best
solution that is held within an envelope is returned.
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
_LEAST_ROOM = 1e-5
"""In scaled units, what a solver needs to find the inside of an envelope."""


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
    room = tuning.ENVELOPE_ROOM * seen + tuning.ROOM_OF_RANGE * np.ptp(seen, axis=0)
    room += tuning.ROOM_OF_CHANGE * np.abs(beside[2:] - beside[:-2])
    return Envelope(seen + share * room + _LEAST_ROOM, gap, prices=before.prices)


def allowing_for(context: Context, iterate: Iterate, plans: Mapping[int, Array]) -> Iterate:
    """With the widths and the contracts that follow from these plans, which are in scaled units."""
    assert iterate.laws is not None
    problems, before = context.instance.problems, iterate.laws
    found = [_around(before.envelopes[k], problems[k], own) for k, own in plans.items()]
    laws = under_gains(context, iterate.approximation, before.gains, found)
    return iterate.with_other_laws(laws, context.instance)


def _eased(solution: JointSolution) -> list[Envelope] | None:
    """Its envelopes, widened where they made it break a limit. None if they are not to blame.

    A heater's power must stay above zero by its own width, which an envelope may not have allowed.
    """
    laws, problems = solution.start.laws, solution.region.instance.problems
    assert laws is not None
    eased, is_blamed = list(laws.envelopes), False
    for k in solution.breaching():
        block, own, seen = solution.blocks[k], eased[k], np.s_[:-1, problems[k].model.seen]
        is_broken = (block.width_prices[seen] > solution.objective.penalty / 10).any(axis=0)
        cramped = is_broken & (own.magnitudes <= tuning.EASED * laws.widths[k][seen])
        if cramped.any() and problems[k].model.plan_widens_tubes and not own.freedom:
            more = tuning.EASED * block.breach * cramped
            eased[k], is_blamed = own._replace(magnitudes=own.magnitudes + more), True
    return eased if is_blamed else None


def solve(
    context: Context,
    once: Callable[[Iterate, JointObjective], JointSolution],
    start: Iterate,
    goal: JointObjective,
) -> JointSolution:
    """A solution whose widths allow for its plan. It bounds nothing: others may do better."""
    found, heard = list[JointSolution](), start.heard_by_laws(context.instance)

    def best() -> JointSolution:
        return min(found, key=lambda solution: solution.value)

    def try_within(envelopes: list[Envelope]) -> JointSolution:
        """The solution that is held to these, which joins those that are `found`."""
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
        if not (gaps or heard or instance.network.magnitudes_widen_tubes):
            return free
        if heard and not found:  # within its law's contract, a general tube surprises nobody
            try_within(envelopes)
        for k in heard:
            sizes = free.iterate.parameters[instance.layout.sizes[k]]
            envelopes[k] = envelopes[k]._replace(sizes=sizes)
        held = try_within(envelopes)
        start, laws = held.start, held.start.laws
        assert laws is not None
        surprise = sum(
            (block.width_prices * np.abs(laws.widths[k] - used.widths[k])).sum()
            for k, block in held.blocks.items()
        )
        is_settled = surprise <= tuning.ENVELOPE_ROOM * abs(held.value) + 1e-6
        if held.early or (held.violation() <= tuning.NEAR if is_priced else is_settled):
            break
    for _ in range(tuning.EASINGS):
        if found[-1].early or (eased := _eased(best())) is None:
            break
        try_within(eased)
    is_cost_raised = goal.kind == "cost" and free.value > held.value + abs(held.value)
    if gaps and is_cost_raised and not held.early:
        # Narrowing a gap that stays open anyway was worth more to the plan than all of its cost.
        try_within([own._replace(gap=tuning.WIDER_GAP * own.gap) for own in envelopes])
    return replace(best(), objective=goal, gap=np.inf)
