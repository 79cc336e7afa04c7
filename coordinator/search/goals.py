"""The joint objectives that stand for the problem's own."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from agents.shards.requests import RoomInBands
from common import tuning
from common.lazy import OnDemand
from common.problem.model import Cost
from common.tubes.branching import FARTHEST
from common.tubes.local import WHOLE_VIEW
from common.tubes.program import narrowest_band
from coordinator.context import Context
from coordinator.contracts import effort
from coordinator.contracts.objectives import JointObjective
from coordinator.contracts.solving import fine_margin
from coordinator.network.iterate import Iterate
from coordinator.network.spans import leaf_scales


def own_goal(context: Context, design: Iterate) -> JointObjective | None:
    """None if there is nothing to optimize. For `nominal`, it is that of the plan to be
    followed."""
    kind = context.instance.network.objective
    if kind == "satisfy":
        return roomiest(context, design)
    cost = None if kind == "robustness" else least_cost(context, design)
    return cost or (None if kind == "cost" else greatest_robustness(context, design))


def greatest_robustness(context: Context, design: Iterate) -> JointObjective | None:
    logic = {r: leaves for r, leaves in enumerate(design.logic) if leaves}
    if not logic:
        return None
    unit = min(
        float(np.maximum(*leaf_scales(context.instance, *own)).min()) for own in logic.items()
    )
    given = "robustness", design.approximation, fine_margin(context)
    return JointObjective("least level", *given, tied=frozenset(logic), unit=unit, ceiling=FARTHEST)


def roomiest(context: Context, design: Iterate) -> JointObjective | None:
    """The greatest robustness within reason. A dear program may stop once it has a fair margin."""
    if (goal := greatest_robustness(context, design)) is None:
        return None
    band = spare_in_bands(context, design)[0] / (goal.unit or 1)
    goal = replace(goal, purpose="margin", margin=tuning.MARGIN, ceiling=tuning.ROOMIEST)
    if not 0 < band < math.inf:
        return goal
    if design.approximation.view != WHOLE_VIEW and not effort.is_quick(context, design):
        goal = replace(goal, enough=tuning.ASKED * band)
    return replace(goal, ceiling=max(goal.ceiling, band))


def least_cost(context: Context, design: Iterate) -> JointObjective | None:
    costs = {k: m.cost for k, m in enumerate(context.instance.network.models) if m.cost}
    if not (typical := context.instance.typical_cost if costs else 0.0):
        return None
    given = "cost", design.approximation, fine_margin(context)
    return JointObjective("cost", *given, costs=costs, weight=10 * len(costs) / typical).under(
        design
    )


def has_prices(costs: Mapping[int, Cost]) -> bool:
    return any(cost.price.any() for cost in costs.values())


def spare_in_bands(context: Context, design: Iterate) -> tuple[float, float]:
    """Bounds on the robustness to spare under this logic: with any tubes, and with its laws'."""
    instance, plant, laws = context.instance, context.instance.plant, design.laws
    is_linear = laws is not None and not laws.general

    def told(shard: int) -> list[tuple[tuple[int, ...], np.ndarray | None]]:
        members = instance.partition.members[shard].tolist()
        return [(design.logic[k], laws.widths[k] if laws and is_linear else None) for k in members]

    found = list(
        context.agents.ask(RoomInBands(), OnDemand(range(len(instance.partition)), told)).values()
    )
    for span, logic in zip(plant.spans, design.logic[instance.count :], strict=True):
        found.append((narrowest_band(span, logic),) * 2)
    whole, left = np.min(found, axis=0) - plant.min_robustness
    return float(whole), float(left)
