"""Agreeing on contracts in a large network, with no program over the whole of it."""

from coordinator import tuning
from coordinator.context import Context
from coordinator.contracts.descent import descend
from coordinator.contracts.objectives import JointObjective, JointSolution
from coordinator.contracts.solving import solve
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region


def agree(context: Context, start: Iterate, spare: float) -> tuple[Iterate, list[int]]:
    """Subgradient rounds, and then a joint program around each that they leave short.

    Returns those that are still short of this much robustness to spare, the worst first.
    """
    return mend(context, *descend(context, start, spare), spare)


def mend(
    context: Context, iterate: Iterate, short: list[int], spare: float
) -> tuple[Iterate, list[int]]:
    """The second half of `agree`."""
    if not short or len(short) > max(tuning.SMALL_NETWORK, context.instance.count / 50):
        return iterate, _worst_first(context, short)
    rewards = dict.fromkeys(context.instance.requirements, 1.0)
    given = "contracts", iterate.approximation, 3 * tuning.MARGIN, rewards
    objective, pending = (
        JointObjective("shortfall", *given, spare=spare),
        _worst_first(context, short),
    )
    while pending:
        if (solution := _settled(context, pending[0], iterate, objective)) is None:
            return iterate, pending
        iterate, pending = solution.iterate, [k for k in pending if k not in solution.region]
    iterate, short = descend(context, iterate, spare)
    return iterate, _worst_first(context, short)


def _settled(
    context: Context, seed: int, start: Iterate, objective: JointObjective
) -> JointSolution | None:
    """Contracts that leave none short, in a region that grows round whoever still is."""
    graph, (first, most) = context.instance.graph, tuning.MENDED
    members = set(graph.nearest([seed], first))
    while True:
        solution = solve(context, Region(context.instance, members), start, objective)
        if not (failing := sorted(set(solution.failing()))):
            return solution
        added = graph.nearest(failing, min(len(members) // 2, most - len(members)), members)
        if not added:
            return None
        members.update(added)


def _worst_first(context: Context, short: list[int]) -> list[int]:
    last = context.journal.short
    return sorted(short, key=lambda k: -last[k].value if k in last else 0.0)
