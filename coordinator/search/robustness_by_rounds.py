"""The greatest robustness of a large network, which its weakest places decide.

A region whose members may assume what they like of the outside is a relaxation of the whole, so its
greatest robustness bounds the network's. Subgradient rounds then ask everyone for nearly that much.
Where they fail, the next bound is taken. With no joint program to give a bound, they bisect.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from agents.requests import MakeOffer
from common import tuning
from common.arrays import Array
from coordinator.context import Context
from coordinator.contracts import approximations
from coordinator.contracts.objectives import JointObjective
from coordinator.contracts.solving import Certified, solve
from coordinator.logic.offers import offer_again
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region
from coordinator.search.goals import spare_in_bands
from coordinator.search.optimizing import Optimizing
from coordinator.search.rounds import certified_with, widened
from coordinator.search.standing import Rank, Standing


class Shortcut(NamedTuple):
    """What came of the rounds."""

    is_close: bool
    """Whether they reached their bound, nearly."""
    views_may_gain: bool
    """Whether the contracts hold that bound down."""


def _bound(
    context: Context, start: Iterate, objective: JointObjective, seed: int, size: int
) -> float:
    """On the network's robustness, from the region of so many around a subsystem."""
    region = Region(context.instance, context.instance.graph.nearest([seed], size), "open")
    tied = frozenset(r for r in region.requirements if r in objective.tied and region.encloses(r))
    if not tied:
        return math.inf
    level = solve(context, region, start, replace(objective, tied=tied)).level_bound
    if level > tuning.AT_THE_CEILING * objective.ceiling:
        return math.inf
    return context.instance.network.min_robustness + (objective.unit or 1) * level


def improve(aim: Optimizing) -> Shortcut:
    """The aim keeps the best certificate that is found so. The bound goes to the journal."""
    context, first, goal = aim.kept.context, aim.kept.certificate, aim.goal
    assert first is not None
    stats, best, unhindered = context.journal.stats, Certified(aim.kept.iterate, first), 0.0
    stats["scope"] = approximations.describe(goal.approximation, context.instance)
    stats["bound_is_final"] = approximations.is_richest(context, goal.approximation)
    if context.options.has_joint_programs:
        best, unhindered = _toward_bounds(context, best, goal)
    else:
        best = _by_bisection(context, best)
    if best.certificate is not first:
        aim.kept = Standing(context, best.iterate, Rank.FEASIBLE, None, best.certificate)
        stats["improved"] = True
    if "bound" in stats and not any(map(context.instance.branches, context.instance.requirements)):
        stats["bound_over_logics"] = stats["bound"]
    reached, bound = best.certificate.guarantee.robustness, stats.get("bound", math.nan)
    is_close = bound - reached <= tuning.LARGE_GAP * max(abs(reached), abs(bound))
    return Shortcut(is_close, unhindered - bound > tuning.WORTH_VIEWS * abs(bound))


def _toward_bounds(
    context: Context, best: Certified, objective: JointObjective
) -> tuple[Certified, float]:
    """Also returns what the lowest bound would be if no contract widened a tube."""
    journal, whole = context.journal, Region.whole(context.instance)
    floor, unit = context.instance.network.min_robustness, objective.unit or 1
    iterate = replace(best.iterate, approximation=objective.approximation)
    journal.begin("bounds from regions", "robustness")

    def offers(start: Iterate, room: float) -> tuple[Iterate, Array]:
        request = MakeOffer(start.approximation, tuning.MARGIN, room, unit=unit)
        return offer_again(context, whole, start, request)

    iterate, levels = offers(iterate, objective.ceiling)
    weakest = sorted(objective.tied.intersection(whole.members), key=levels.__getitem__)
    alone = replace(objective, approximation=replace(objective.approximation, spread="own"))
    bound = unhindered = math.inf
    for size in tuning.BOUNDING:
        journal.report("robustness")
        for k in weakest[: tuning.SUSPECTS]:
            bound = min(bound, _bound(context, iterate, objective, k, size))
            unhindered = min(unhindered, _bound(context, iterate, alone, k, size))
        if math.isinf(bound):
            break
        journal.stats["bound"] = bound
        target = bound - 0.9 * tuning.LARGE_GAP * abs(bound)
        if target <= best.certificate.guarantee.robustness:
            break
        iterate, _ = offers(iterate, (bound - floor) / unit)
        found = certified_with(context, widened(context, iterate, target - floor), target - floor)
        if isinstance(found, Certified):
            if found.certificate.guarantee.robustness > best.certificate.guarantee.robustness:
                context.keep(*(best := found))
            break
        iterate, weakest = found.iterate, found.short or weakest
    return best, unhindered


def _by_bisection(context: Context, best: Certified) -> Certified:
    """Where the formulas have no band, what is asked is doubled until the rounds stall."""
    floor, most = context.instance.network.min_robustness, spare_in_bands(context, best.iterate)[1]
    for _ in range(tuning.BISECTIONS):
        reached = best.certificate.guarantee.robustness - floor
        if not reached < (1 - tuning.LARGE_GAP) * most:
            break
        asked = (reached + most) / 2 if most < math.inf else 4 * reached + tuning.NEAR
        found = certified_with(context, best.iterate, asked)
        least = floor + reached
        if isinstance(found, Certified) and found.certificate.guarantee.robustness > least:
            context.keep(*(best := found))
        else:
            most = asked
    return best
