"""The logic of a group that formulas with choices tie together, such as robots that keep apart.

A small group is one mixed-integer program. That grows far too fast, so the members of a larger one
plan in turn, each against the plans already made. Under a formula that ties most of them, such as
one on a total, each says the most that it can give.
"""

from dataclasses import replace

import numpy as np

from agents.requests import BestShares
from common import tuning
from common.arrays import Array, Indices
from common.stl.tree import Logic
from common.tubes.local import LocalObjective
from coordinator.context import Context
from coordinator.contracts.objectives import JointObjective
from coordinator.logic.joint import choose_jointly, dive_jointly
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region
from coordinator.network.spans import leaf_levels

Plan = tuple[dict[int, Logic], tuple[Indices, Array]]
"""A group's logic, and its members' parameters with their positions."""


def plan_group(
    context: Context, region: Region, start: Iterate, objective: JointObjective, work: float
) -> Plan | None:
    """In turn if the group is large and its formulas each tie few members, or else all at once."""
    instance = context.instance
    choosing = [span for span in region.spans if instance.branches(span)]
    large = sum(map(instance.branches, choosing)) > tuning.NEIGHBOURHOOD_BRANCHES
    local = all(len(instance.graph.owners[span]) <= max(2, len(region) / 2) for span in choosing)
    if large and local and len(region) > 2 and np.isfinite(work):
        order, tied = list(region.members), frozenset(region.requirements)
        widest = JointObjective("least level", "logic", objective.approximation, objective.margin)
        widest = replace(widest, tied=tied, ceiling=tuning.TURN_ROOM)
        for _ in range(tuning.ORDERS):
            found = _in_turn(context, order, start, widest, 0.0)
            if found == order[0]:  # it fails even alone, so each does what it can
                found = _in_turn(context, order, start, widest, -np.inf)
            if isinstance(found, Iterate):
                logic = {r: found.logic[r] for r in region.requirements}
                return logic, (region.positions, found.parameters[region.positions])
            if found == order[0]:
                break
            order = [found, *(k for k in order if k != found)]  # it goes first next time
    if not local and len(region) > tuning.WIDE_GROUP and np.isfinite(work):
        return _by_best_shares(context, region, start, choosing)
    solution = choose_jointly(
        context, region, start, objective, context.allowance(work), tuning.GAP
    ).solution
    return (dict(solution.logic), (region.positions, solution.parameters)) if solution else None


def _by_best_shares(context: Context, region: Region, start: Iterate, spans: list[int]) -> Plan:
    """The branches with the most room, if every member did its best for each predicate in turn."""
    instance, logic = context.instance, {}
    request = BestShares(start.approximation, LocalObjective(tuning.MARGIN, reward=1e3))
    found = context.agents.ask(request, region.views(start))
    best = start.updated({}, [(instance.layout.shares[k], own) for k, own in found.items()])
    for span in spans:
        tree = instance.tree(span)
        assert tree is not None
        logic[span] = tree.select(tree.evaluate(leaf_levels(instance, span, best.parameters)))
    return logic, (region.positions, start.parameters[region.positions])


def _in_turn(
    context: Context, order: list[int], iterate: Iterate, objective: JointObjective, floor: float
) -> Iterate | int:
    """The iterate with every member's plan in it, or else the first that stayed under the floor."""
    instance, planned = context.instance, set[int]()
    for k in order:
        context.journal.report("logic")
        planned.add(k)
        region, spans = Region(instance, [k], "free"), instance.graph.spans[k]
        waiting = [span for span in spans if planned.issuperset(instance.graph.owners[span])]
        active = [k]
        while True:  # most plans never come near each other, so a span joins only once it is broken
            context.budget.check()
            given = context, region, iterate, objective
            found = dive_jointly(*given, active, tuning.TURN_ENOUGH * objective.ceiling)
            if found is None or found.breaching():
                allowance = context.allowance(tuning.SEARCH_WORK)
                found = choose_jointly(*given, allowance, tuning.TURN_GAP, floor, active).solution
            level = min(found.levels.values(), default=objective.ceiling) if found else -np.inf
            if found is None or level < floor - found.tolerance or found.breaching():
                return k
            parameters, logic, broken = found.iterate.parameters, {}, []
            for span in waiting:
                tree = instance.tree(span)
                assert tree is not None
                values = tree.evaluate(leaf_levels(instance, span, parameters))
                logic[span] = tree.select(values)
                if values[-1] < level / 2 and span not in active:
                    broken.append(span)
            if not broken:
                break
            active += broken
        iterate = iterate.updated(
            logic | {k: found.logic[k]}, [(region.positions, found.parameters)]
        )
    return iterate
