"""Step 2, distributed: projected subgradient descent on the contracts.

Every subsystem's potential V_i must reach zero, so each subgradient g_i cuts off the present
parameters p by itself. Each takes Polyak's step, the distance to its own cut, so nothing is tuned:

    d = -sum_i V_i g_i / |g_i|^2        p+ = project(p + RELAXATION * shortening * d)
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from agents.requests import Evaluate
from common.arrays import Array, Indices
from common.protocol.messages import Subgradient
from common.protocol.steps import Cuts, cuts_of
from coordinator import tuning
from coordinator.context import Context
from coordinator.network import spans
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region, views
from coordinator.runtime.journal import Journal


def descend(
    context: Context,
    start: Iterate,
    spare: float = 0.0,
    most: float = np.inf,
    region: Region | None = None,
) -> tuple[Iterate, list[int]]:
    """Step until every potential is zero, or the steps stall. Also returns those left short.

    `spare` is the robustness to keep beyond `min_robustness`, and `most` limits the rounds.
    Only a region's members take part, if one is given.
    """
    instance, journal, layout = context.instance, context.journal, context.instance.layout
    journal.begin("subgradient rounds")
    region = region or Region.whole(instance)
    rows = [
        row.within(region.free, start.parameters)
        for row in spans.active_rows(instance, start, spare)
    ]
    choices = region.choices(start.logic, start.laws)
    owner = np.repeat(np.arange(instance.count), [len(places) for places in layout.owned])
    request, short = Evaluate(start.approximation, tuning.MARGIN, spare), dict[int, Subgradient]()

    def cuts(parameters: Array, before: Array | None) -> Cuts:
        """Ask those whose contracts, or whose sources' contracts, have moved."""
        nonlocal short
        asked = list(choices)
        if before is not None:
            journal.reach(replace(start, parameters=parameters))
            changed = np.unique(owner[parameters != before]).tolist()
            asked = sorted({*changed, *(j for k in changed for j in instance.graph.listeners[k])})
        found = short | context.agents.ask(request, views(instance, choices, parameters, asked))
        journal.short = short = {
            k: found[k] for k in sorted(found) if found[k].gradient is not None
        }
        return cuts_of(layout, parameters, short, region.free)

    def project(parameters: Array) -> Array:
        return spans.project(parameters, layout.is_size, rows)

    parameters, left = projected_descent(journal, start.parameters, cuts, project, most)
    return replace(start, parameters=parameters), left.tolist()


def projected_descent(
    journal: Journal,
    start: Array,
    cuts: Callable[[Array, Array | None], Cuts],
    project: Callable[[Array], Array],
    most: float = np.inf,
) -> tuple[Array, Indices]:
    """The rounds, on flat arrays. `cuts` is given the parameters, and those of the round before."""
    parameters, before, lowest = project(start), None, list[float]()
    nearest: tuple[Array, Indices] | None = None
    while True:
        short, potential, step, reach = cuts(parameters, before)
        journal.report("contracts", potential, len(short))
        if nearest is None or len(short) <= len(nearest[1]):
            nearest = parameters, short  # a stall spreads, so it ends where it was narrowest
        lowest.append(min([potential, *lowest[-1:]]))
        earlier = lowest[-1 - tuning.STALL_ROUNDS] if len(lowest) > tuning.STALL_ROUNDS else np.inf
        if not len(short) or lowest[-1] > earlier / 2 or len(lowest) >= most:
            return nearest
        # The steps add up to a cut of their own. Where they overlap, stopping at it is stable.
        shortening = min(1.0, reach / max(float((step**2).sum()), 1e-300))
        moved = project(parameters + step * (tuning.RELAXATION * shortening))
        if np.array_equal(moved, parameters) or not np.abs(moved).max() < 1e9:
            return nearest
        parameters, before = moved, parameters
