"""A shard's part in solving for the plan; see `common.optimization.plan`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

from agents.laws.group import Group
from agents.shards.shard import Shard, ShardRequest
from common.arrays import Array
from common.optimization.solvers.meter import METER

if TYPE_CHECKING:  # they need scipy, which a worker imports only when it must
    from common.optimization.plan.hub import Goal, Outcome, Totals
    from common.optimization.plan.part import PartSolver
    from common.tubes.plan import Planned, PlanOfShard, PlanTerms


@dataclass(frozen=True)
class OpenPlan(ShardRequest[tuple[Sequence["PlanTerms"], Sequence[int]], Array]):
    """It is given each member's terms, and the members that other shards read.

    The reply is what the members' widths take from each total.
    """

    bulky = True
    token: int
    totals: "Totals"

    def answer(self, shard: Shard, own: tuple[Sequence["PlanTerms"], Sequence[int]]) -> Array:
        from common.optimization.plan.part import PartSolver
        from common.tubes.plan import PlanOfShard

        count, shard.under_way = len(self.totals.floor), {}
        plan = PlanOfShard(shard.problems, shard.sources, [c.seen for c in shard.outsiders], own[0])
        solver = PartSolver(plan.part(count, own[1]), self.totals.barrier, self.totals.level)
        shard.under_way[self.token] = plan, solver
        return plan.taken(count)


def _under_way(shard: Shard, token: int) -> tuple["PlanOfShard", "PartSolver"] | None:
    return cast(Any, shard.under_way.get(token))  # type: ignore[no-any-return]


@dataclass(frozen=True)
class StepPlan(ShardRequest[tuple[object, ...], Any]):
    """One method of its `PartSolver`. A reply of None says that it was lost with its worker."""

    token: int
    method: Callable[..., Any]

    def answer(self, shard: Shard, own: tuple[object, ...]) -> Any:
        return (held := _under_way(shard, self.token)) and self.method(held[1], *own)


@dataclass(frozen=True)
class ClosePlan(ShardRequest[Array, "list[Planned] | None"]):
    """It is given the prices of the totals."""

    bulky = True
    token: int

    def answer(self, shard: Shard, own: Array) -> "list[Planned] | None":
        held, shard.under_way = _under_way(shard, self.token), {}
        return held[0].solution(held[1], own) if held else None


def whole_plan(
    group: Group, terms: Sequence["PlanTerms"], totals: "Totals", goal: "Goal"
) -> "tuple[Outcome, list[Planned]] | None":
    """A small network's, with its couplings in the banded factor. None if it does not converge."""
    from common.optimization.plan.hub import Hub, OnePart
    from common.optimization.plan.part import PartSolver
    from common.tubes.plan import PlanOfShard

    def is_late(_: float) -> bool:
        group.check_time()
        return False

    plan, count = PlanOfShard(group.problems, group.sources, [], terms), len(totals.floor)
    with METER:
        solver = PartSolver(plan.part(count, None), totals.barrier, totals.level)
        hub = Hub(OnePart(solver), totals._replace(floor=totals.floor + plan.taken(count)))
        outcome = hub.solve(goal, is_late)
    return outcome and (outcome, plan.solution(solver, outcome.prices))
