"""Step 2, distributed: projected subgradient descent on the contracts.

Every subsystem's potential V_i must reach zero, so each subgradient g_i cuts off the present
parameters p by itself. Each takes Polyak's step, the distance to its own cut, so nothing is tuned:

    d = -sum_i V_i g_i / |g_i|^2        p+ = project(p + RELAXATION * shortening * d)
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from agents.requests import Evaluate
from common.arrays import Array, Mask
from common.protocol.messages import Subgradient
from coordinator import tuning
from coordinator.context import Context
from coordinator.network import spans
from coordinator.network.iterate import Iterate
from coordinator.network.layout import ParameterLayout
from coordinator.network.region import Region, views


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
    request = Evaluate(start.approximation, tuning.MARGIN, spare)
    iterate = replace(start, parameters=spans.project(start.parameters, layout.is_size, rows))
    asked, short, lowest = list(choices), dict[int, Subgradient](), list[float]()
    nearest = iterate, asked
    while True:
        short |= context.agents.ask(request, views(instance, choices, iterate.parameters, asked))
        short = {k: short[k] for k in sorted(short) if short[k].gradient is not None}
        potential, journal.short = sum(found.value for found in short.values()), dict(short)
        journal.report("contracts", potential, len(short))
        if len(short) <= len(nearest[1]):
            nearest = iterate, list(short)
        lowest.append(min([potential, *lowest[-1:]]))
        earlier = lowest[-1 - tuning.STALL_ROUNDS] if len(lowest) > tuning.STALL_ROUNDS else np.inf
        if not short or lowest[-1] > earlier / 2 or len(lowest) >= most:
            break
        step = polyak_step(layout, iterate.parameters, short, region.free)
        moved = spans.project(iterate.parameters + step, layout.is_size, rows)
        changed = np.unique(owner[moved != iterate.parameters]).tolist()
        if not changed or not np.abs(moved).max() < 1e9:
            break
        journal.reach(iterate := replace(iterate, parameters=moved))
        asked = sorted({*changed, *(j for k in changed for j in instance.graph.listeners[k])})
    return nearest  # a stall spreads, so this goes back to where it was narrowest


def polyak_step(
    layout: ParameterLayout,
    parameters: Array,
    short: Mapping[int, Subgradient],
    free: Mask | None = None,
) -> Array:
    """The sum of the short subsystems' Polyak steps, shortened and relaxed."""
    parts = [part for k in short for part in (layout.owned[k], layout.assumed[k])]
    places = np.concatenate(parts)
    whose, assumed = np.divmod(np.repeat(np.arange(len(parts)), [len(part) for part in parts]), 2)
    gradient = np.concatenate([s.gradient for s in short.values() if s.gradient is not None])
    # A size that is already zero cannot shrink, so it takes no part of the step.
    gradient[(layout.is_size & (parameters <= 0))[places] & (assumed == 1)] = 0
    if free is not None:
        gradient[~free[places]] = 0
    values = np.array([found.value for found in short.values()])
    squares = np.bincount(whose, gradient**2, len(values))
    lengths = values / np.where(squares > 1e-18, squares, np.inf)
    step: Array = -np.bincount(places, lengths[whose] * gradient, layout.size).astype(float)
    reach = float((lengths * values).sum())
    # The steps add up to a cut of their own. Where they overlap, stopping at it keeps them stable.
    return step * (tuning.RELAXATION * min(1.0, reach / max(float((step**2).sum()), 1e-300)))
