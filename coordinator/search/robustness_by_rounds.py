"""The greatest robustness by subgradient rounds, which can only ask for a given one.

The weakest places decide it. A region whose members may assume what they like of the outside is a
relaxation of the whole, so its greatest robustness bounds the network's. The rounds ask everyone
for nearly that much, and where they fail, the next bound is taken. With no joint program to give a
bound, they bisect.
"""

import math
from dataclasses import replace

from agents.requests import MakeOffer
from common import tuning
from common.arrays import Array
from coordinator.context import Context
from coordinator.contracts.objectives import JointObjective, JointSolution
from coordinator.contracts.solving import Certified, solve
from coordinator.logic.offers import offer_again
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region
from coordinator.search.goals import spare_in_bands
from coordinator.search.rounds import Agreement, certified_with, widened
from coordinator.search.standing import Rank, Standing


def toward_bounds(
    context: Context, design: Iterate, goal: JointObjective, kept: Standing, rival: Standing | None
) -> Standing | None:
    """With the prices of the region that gave the bound. None if the rounds reach no bound.

    They are not run where the bound shows that the `rival`, or what is `kept`, is as good.
    """
    whole, unit = Region.whole(context.instance), goal.unit or 1
    if not (sizes := [n for n in tuning.BOUNDING if n <= tuning.REGION_SHARE * len(whole)]):
        return None
    floor, known = context.instance.network.min_robustness, kept.certificate
    context.journal.begin("bounds from regions", "robustness")

    def offers(start: Iterate, room: float) -> tuple[Iterate, Array]:
        request = MakeOffer(start.approximation, tuning.MARGIN, room, unit=unit)
        return offer_again(context, whole, start, request)

    design, levels = offers(design, goal.ceiling)
    weakest = sorted(goal.tied.intersection(whole.members), key=levels.__getitem__)
    bounds = list[JointSolution]()
    for size in sizes:
        context.journal.report("robustness")
        found = (_relaxed(context, design, goal, k, size) for k in weakest[: tuning.SUSPECTS])
        bounds += filter(None, found)
        if not bounds:
            break
        lowest = min(bounds, key=lambda solution: solution.level_bound)
        most = unit * lowest.level_bound
        asked = most - tuning.LARGE_GAP * abs(floor + most)
        hoped = Standing(context, design, Rank.FEASIBLE, _at(lowest, design, goal, asked))
        if rival and not hoped.beats(rival, by=tuning.WORTH_ANOTHER_TURN):
            return replace(hoped, rank=Rank.SHORT)
        agreed: Certified | Agreement
        if rival is None and known and known.guarantee.robustness >= floor + asked:
            agreed = Certified(kept.iterate, known)
        else:
            offered = widened(context, offers(design, lowest.level_bound)[0], asked)
            agreed = certified_with(context, offered, max(asked, 0))
        if isinstance(agreed, Certified):
            reached = agreed.certificate.guarantee.robustness - floor
            solution = _at(lowest, agreed.iterate, goal, reached)
            return Standing(context, agreed.iterate, Rank.FEASIBLE, solution, agreed.certificate)
        design, weakest = agreed.iterate, agreed.short or weakest
    return None


def _relaxed(
    context: Context, start: Iterate, goal: JointObjective, seed: int, size: int
) -> JointSolution | None:
    """The optimum of the region of so many round a subsystem, if that bounds the robustness."""
    region = Region(context.instance, context.instance.graph.nearest([seed], size), "open")
    tied = frozenset(r for r in region.requirements if r in goal.tied and region.encloses(r))
    if not tied:
        return None
    solution = solve(context, region, start, replace(goal, tied=tied))
    return solution if solution.level_bound <= tuning.AT_THE_CEILING * goal.ceiling else None


def _at(
    relaxed: JointSolution, iterate: Iterate, goal: JointObjective, spare: float
) -> JointSolution:
    """A region's prices and bound, at the network's contracts, which have this much to spare."""
    value = -goal.level_reward * spare / (goal.unit or 1)
    gap = max(value + goal.level_reward * relaxed.level_bound, 0)
    parameters = iterate.parameters[relaxed.region.positions]
    return replace(
        relaxed, objective=goal, start=iterate, parameters=parameters, value=value, gap=gap
    )


def by_bisection(best: Standing) -> Standing:
    """Where the formulas have no band, what is asked is doubled until the rounds stall."""
    context, floor = best.context, best.context.instance.network.min_robustness
    assert best.certificate is not None
    reached = best.certificate.guarantee.robustness - floor
    most = spare_in_bands(context, best.iterate)[1]
    for _ in range(tuning.BISECTIONS):
        if not reached < (1 - tuning.LARGE_GAP) * most:
            break
        asked = (reached + most) / 2 if most < math.inf else 4 * reached + tuning.NEAR
        found = certified_with(context, best.iterate, asked)
        least = floor + reached
        if isinstance(found, Certified) and found.certificate.guarantee.robustness > least:
            context.keep(*found)
            context.journal.stats["improved"] = True
            best = Standing(context, found.iterate, Rank.FEASIBLE, None, found.certificate)
            reached = found.certificate.guarantee.robustness - floor
        else:
            most = asked
    return best
