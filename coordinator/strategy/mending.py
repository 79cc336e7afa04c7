"""Agreeing on contracts in a large network, with no program over the whole of it."""

from coordinator import tuning
from coordinator.context import Context
from coordinator.contracts.descent import descend
from coordinator.contracts.objectives import JointObjective
from coordinator.contracts.solving import solve
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region


def nearby(context: Context, seed: int, most: int) -> list[int]:
    """So many subsystems, the nearest first."""
    members: list[int] = []
    for ring in context.instance.graph.rings([seed]):
        members += ring[: most - len(members)]
        if len(members) == most:
            break
    return members


def agree(context: Context, start: Iterate, spare: float) -> tuple[Iterate, list[int]]:
    """Subgradient rounds, and then a joint program around each that they leave short.

    Returns those that are still short of this much robustness to spare, the worst first.
    """
    iterate, short = descend(context, start, spare)
    if not short or len(short) > max(tuning.SMALL_NETWORK, context.instance.count / 50):
        return iterate, _worst_first(context, short)
    rewards = dict.fromkeys(context.instance.requirements, 1.0)
    given = "contracts", iterate.approximation, 3 * tuning.MARGIN, rewards
    objective, pending = (
        JointObjective("shortfall", *given, spare=spare),
        _worst_first(context, short),
    )
    while pending:
        for size in tuning.MENDED:
            region = Region(context.instance, nearby(context, pending[0], size))
            solution = solve(context, region, iterate, objective)
            if not solution.short() and not solution.breaching():
                break
        else:
            return iterate, pending
        iterate, pending = solution.iterate, [k for k in pending if k not in region]
    iterate, short = descend(context, iterate, spare)
    return iterate, _worst_first(context, short)


def _worst_first(context: Context, short: list[int]) -> list[int]:
    last = context.journal.short
    return sorted(short, key=lambda k: -last[k].value if k in last else 0.0)
