"""The aim of bettering a design that has a certificate, by one joint objective."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from common import tuning
from coordinator.context import Context
from coordinator.contracts import effort
from coordinator.contracts.approximations import describe, is_richest
from coordinator.contracts.objectives import JointObjective, JointSolution
from coordinator.contracts.solving import certify_with_retries, is_satisfied, raise_penalty, solve
from coordinator.network.certificate import Certificate
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region
from coordinator.runtime.budget import StoppedError
from coordinator.search.goals import has_prices
from coordinator.search.robustness_by_rounds import toward_bounds
from coordinator.search.standing import Rank, Standing


@dataclass(eq=False)
class Optimizing:
    """`kept` is the standing with the best certificate, which the journal has too."""

    goal: JointObjective
    kept: Standing
    is_good: Callable[[Certificate], bool] = is_satisfied
    enough: float = -math.inf
    """A value of the goal that will do."""
    region: Region | None = None
    """The part of the network that may move, where that is not all of it."""
    is_decisive = False

    def is_met(self, best: Standing) -> bool:
        return best.solution is not None and best.solution.value <= self.enough

    def negotiate(
        self, context: Context, design: Iterate, rival: Standing | None = None
    ) -> Standing:
        """By a joint program; or by rounds if that is dear, unless they failed for the rival."""
        if design.is_unbounded:
            return Standing(context, design, Rank.UNBOUNDED)
        region, goal = Region.whole(context.instance), self.goal.under(design)
        is_dear = goal.purpose == "robustness" and effort.general_tubes_take_long(context, design)
        have_failed = rival and rival.solution and rival.solution.region.is_whole
        if is_dear and not have_failed:
            if found := toward_bounds(context, design, goal, self.kept, rival):
                return found
            if rival:  # the joint program is the last resort, and not for a mere try
                return Standing(context, design, Rank.SHORT)
        if self.region and self.region.instance is context.instance and not design.laws:
            region = self.region
        solution = solve(context, region, design, goal)
        if not (rival and rival.solution and solution.value >= rival.solution.value):
            solution = raise_penalty(context, solution)
        return self.judged(context, solution)

    def judged(self, context: Context, solution: JointSolution) -> Standing:
        rank = Rank.FEASIBLE if solution.violation() <= tuning.NEAR else Rank.SHORT
        return Standing.of(context, rank, solution)

    def keep(self, standing: Standing) -> Standing | None:
        context, solution = standing.context, standing.solution
        if solution is None or standing.rank is not Rank.FEASIBLE:
            return None
        if standing.certificate is None:
            if (found := certify_with_retries(context, solution, self.is_good)) is None:
                return None
            standing = replace(standing, iterate=found.iterate, certificate=found.certificate)
        assert standing.certificate is not None and self.kept.certificate is not None
        merit, before = self.merit(standing.certificate), self.merit(self.kept.certificate)
        if merit >= before - tuning.TIE * abs(before) - tuning.MARGIN:
            # Otherwise the bound is that of a design that lost.
            record_bound(context, solution)
        if merit > before:
            self.kept = standing
            if "improved" in context.journal.stats:
                context.journal.stats["improved"] = True
            context.keep(standing.iterate, standing.certificate)
        if solution.early:
            raise StoppedError("time limit")
        return standing

    def merit(self, certificate: Certificate) -> float:
        guarantee = certificate.guarantee
        return -(guarantee.cost or 0.0) if self.goal.kind == "cost" else guarantee.robustness


def record_bound(context: Context, solution: JointSolution) -> None:
    """In the objective's own units: the best for this logic, and the best over all logics."""
    goal, instance = solution.objective, context.instance
    if goal.purpose not in ("cost", "robustness"):
        return

    def in_own_units(bound: float) -> float | None:
        if goal.kind == "cost":
            best = max(bound, -math.inf if has_prices(goal.costs) else 0.0) / goal.weight
        elif (level := -bound / goal.level_reward) <= tuning.AT_THE_CEILING * goal.ceiling:
            best = instance.network.min_robustness + (goal.unit or 1) * level
        else:
            return None
        return best if math.isfinite(best + solution.gap) else None

    highest = tuning.AT_THE_CEILING * goal.ceiling
    if goal.kind != "cost" and highest < solution.level_bound < math.inf:
        context.journal.note("nothing bounds the robustness; give the inputs limits")
    chooses = any(map(instance.branches, instance.requirements))
    over_logics = min(solution.bound_over_logics if chooses else math.inf, solution.bound)
    context.journal.stats |= {
        "bound": in_own_units(solution.bound),
        "bound_over_logics": in_own_units(over_logics),
        "bound_is_final": is_richest(context, goal.approximation),
        "scope": describe(goal.approximation, instance),
        "close": not solution.region.is_whole or None,
    }
