"""Step 2 under linear laws: the whole network's plan, by `common.optimization.plan`.

Shards hold their subsystems' rows. The coordinator holds the totals, and passes on the borders.
"""

import itertools
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from agents.shards.plan import ClosePlan, OpenPlan, StepPlan, whole_plan
from common import tuning
from common.arrays import Array
from common.optimization.interior import Goal, Progress, minimize
from common.optimization.plan.hub import FEASIBLE, Hub, Outcome, Totals
from common.stl.tree import Logic
from common.tubes.plan import Planned, PlanTerms, Share
from common.tubes.program import STEEPEST, level_weights
from coordinator.context import Context
from coordinator.contracts import effort
from coordinator.contracts.joint import JointBlocks
from coordinator.contracts.objectives import JointObjective, JointSolution
from coordinator.contracts.widths import group_of
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region
from coordinator.network.spans import shared_rows
from coordinator.runtime.pool import LostError, present

_T = TypeVar("_T")
_RESTARTS = 5
_tokens = itertools.count()
_LEEWAY = 5.0
_BARRIER = 0.1
"""Where the barrier starts, for an objective of about 1 for each subsystem."""


class _Shards:
    """The parts of a plan, one in each shard."""

    def __init__(self, context: Context) -> None:
        self._ask, self.token = context.agents.ask, next(_tokens)
        self.border = context.instance.partition.border(context.instance.layout.lengths[:, 0])

    def __len__(self) -> int:
        return len(self.border.shown)

    def each(self, method: Callable[..., _T], arguments: Sequence[tuple[object, ...]]) -> list[_T]:
        return present(self._ask(StepPlan(self.token, method), dict(enumerate(arguments))).values())

    def exchanged(self, borders: Sequence[Array]) -> list[Array]:
        return self.border.exchanged(borders)

    def returned(self, outsides: Sequence[Array]) -> list[Array]:
        return self.border.returned(outsides)


class _Plan(JointBlocks):
    """A joint objective over the whole network, as the hub's rows and each subsystem's terms."""

    def __init__(
        self,
        context: Context,
        start: Iterate,
        objective: JointObjective,
        logic: Mapping[int, Logic],
    ) -> None:
        self.context, instance = context, context.instance
        super().__init__(Region.whole(instance), start, objective, logic)
        self._shares: list[list[Share]] = [[] for _ in range(instance.count)]
        self._rows: list[tuple[float, float, float, float]] = []
        self._spans: dict[int, tuple[slice, Array]] = {}
        for span in instance.requirements[instance.count :]:
            self._add_span(span)
        self.totals = self._totals()
        self._terms = [PlanTerms(self.terms(k), own) for k, own in enumerate(self._shares)]

    def _add_span(self, requirement: int) -> None:
        instance = self.context.instance
        local = self.objective.local(requirement)
        first = len(self._rows)
        leaves, laws = self.logic[requirement], self.start.laws
        rows = list(shared_rows(instance, requirement, leaves, local.spare, laws))
        weights = level_weights(np.array([row.scale for row in rows]), local.unit)
        alike = dict[int, list[int]]()
        is_tied = requirement in self.objective.tied
        for place, (row, weight) in enumerate(zip(rows, weights.tolist(), strict=True)):
            penalty = STEEPEST / weight if is_tied else local.reward
            self._rows.append((row.bound, weight * is_tied, penalty, max(1, len(row.owners))))
            alike.setdefault(id(row.owners), []).append(place)
        for places in alike.values():
            steps, row = np.array([rows[at].step for at in places]), rows[places[0]]
            totals = first + np.array(places)
            for k, slot in row.owners:
                self._shares[k].append(Share(slot, steps, totals, row.scale))
        self._spans[requirement] = slice(first, len(self._rows)), weights

    def _totals(self) -> Totals:
        objective, count = self.objective, self.context.instance.count
        reward = objective.level_reward if any(self.logic[r] for r in objective.tied) else 0.0
        ceiling = [(-objective.ceiling, 1.0, 10 * reward, 1.0)] if reward else []
        floor, weight, penalty, counts = np.array(self._rows + ceiling).reshape(-1, 4).T
        squares = objective.smoothing > 0 or any(c.weight.any() for c in objective.costs.values())
        level, barrier = min(0.0, objective.ceiling - 1), _BARRIER * (reward / count or 1)
        return Totals(
            floor, weight, penalty, counts, reward, level, barrier, squares, objective.enough
        )

    def _goal(self, relative: float) -> Goal:
        """A shortfall that is zero is known only by an absolute gap."""
        count = self.context.instance.count
        absolute = 1e-3 * relative * (self.totals.reward or count)
        return Goal(relative, absolute, FEASIBLE, _LEEWAY)

    def on_one_worker(self) -> JointSolution | None:
        group = group_of(self.context, replace(self.tubes, view=0))
        self.context.journal.report(self.objective.purpose)
        found = self.context.agents.call(
            whole_plan, group, self._terms, self.totals, self._goal(tuning.EXACT_GAP)
        )
        return found and self._solution(*found)

    def on_shards(self) -> JointSolution | None:
        context, shards, began = self.context, _Shards(self.context), time.monotonic()
        members = context.instance.partition.members
        opening = {
            shard: ([self._terms[k] for k in own.tolist()], shards.border.shown[shard])
            for shard, own in enumerate(members)
        }
        taken = context.agents.ask(
            OpenPlan(shards.token, self.totals, self.tubes), opening
        ).values()
        reserve = min(10 * (time.monotonic() - began), context.options.seconds / 3)

        def is_late(now: Progress) -> bool:
            """Whether to settle for the next feasible plan, while there is time to certify it."""
            context.journal.report(self.objective.purpose, now.gap)
            return self.objective.any_point_helps and context.budget.remaining < reserve

        hub = Hub(shards, self.totals._replace(floor=self.totals.floor + sum(taken)))
        if (optimum := minimize(hub, self._goal(tuning.SHARDED_GAP), is_late)) is None:
            return None
        outcome = hub.outcome(optimum)
        context.journal.stats["products"] = context.journal.stats.get("products", 0) + hub.products
        closing = dict.fromkeys(range(len(members)), outcome.prices)
        found = present(context.agents.ask(ClosePlan(shards.token), closing).values())
        planned = list(itertools.chain.from_iterable(found))
        return self._solution(outcome, [planned[at] for at in np.argsort(np.concatenate(members))])

    def _solution(self, outcome: Outcome, planned: list[Planned]) -> JointSolution:
        levels = {k: own.level for k, own in enumerate(planned) if self.logic[k]}
        for span, (rows, weights) in self._spans.items():
            if self.logic[span]:
                cleared = outcome.cleared[rows] / weights
                levels[span] = float(cleared.min(initial=self.objective.local(span).ceiling))
        given = self.objective, self.region, self.start, self.logic
        parameters = np.concatenate([own.parameters for own in planned])
        blocks = dict(enumerate(own.block for own in planned))
        return JointSolution(
            *given, parameters, levels, blocks, outcome.value, outcome.gap, outcome.is_early
        )


def best_plan(
    context: Context, start: Iterate, objective: JointObjective, logic: Mapping[int, Logic]
) -> JointSolution | None:
    """The optimum over the whole network, or None if the method does not converge.

    `logic` replaces the start's for some requirements.
    """
    plan = _Plan(context, start, objective, logic)
    for _ in range(_RESTARTS if effort.solves_by_shards(context.instance) else 0):
        try:
            if (found := plan.on_shards()) or not effort.one_factor_fits(context.instance):
                return found
            break
        except LostError:
            continue
    return plan.on_one_worker()
