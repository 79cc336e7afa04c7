"""A shard's part in solving for the plan; see `common.optimization.plan`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from agents.laws.group import Group
from agents.shards.shard import Shard, ShardRequest
from common.arrays import Array
from common.optimization.solvers.meter import METER
from common.tubes.local import TubeApproximation

if TYPE_CHECKING:  # they need scipy, which a worker imports only when it must
    from common.optimization.interior import Goal
    from common.optimization.plan.hub import Outcome, Totals
    from common.tubes.plan import Planned, PlanTerms


@dataclass(frozen=True)
class OpenPlan(ShardRequest[tuple[Sequence["PlanTerms"], Sequence[int]], Array]):
    """It is given each member's terms, and the members that other shards read.

    The reply is what the members' widths take from each total.
    """

    bulky = True
    token: int
    totals: "Totals"
    tubes: TubeApproximation

    def answer(self, shard: Shard, own: tuple[Sequence["PlanTerms"], Sequence[int]]) -> Array:
        from common.optimization.plan.part import PartSolver
        from common.tubes.plan import PlanOfShard

        shard.under_way, outside = {}, [contract.seen for contract in shard.outsiders]
        plan = PlanOfShard(shard.problems, self.tubes, own[0])
        part, taken = plan.part(shard.sources, outside, len(self.totals.floor), own[1])
        shard.under_way[self.token] = plan, PartSolver(part, self.totals.barrier, self.totals.level)
        return taken


@dataclass(frozen=True)
class StepPlan(ShardRequest[tuple[object, ...], Any]):
    """One method of its `PartSolver`. A reply of None says that it was lost with its worker."""

    token: int
    method: Callable[..., Any]

    def answer(self, shard: Shard, own: tuple[object, ...]) -> Any:
        return (held := shard.under_way.get(self.token)) and self.method(held[1], *own)


@dataclass(frozen=True)
class ClosePlan(ShardRequest[Array, "list[Planned] | None"]):
    """It is given the prices of the totals."""

    bulky = True
    token: int

    def answer(self, shard: Shard, own: Array) -> "list[Planned] | None":
        held, shard.under_way = shard.under_way.get(self.token), {}
        return held[0].solution(held[1], own) if held else None


def whole_plan(
    group: Group, terms: Sequence["PlanTerms"], totals: "Totals", goal: "Goal"
) -> "tuple[Outcome, list[Planned]] | None":
    """A small network's, with its couplings in the banded factor. None if it does not converge."""
    from common.optimization.interior import minimize
    from common.optimization.plan.hub import Hub, OnePart
    from common.optimization.plan.part import PartSolver
    from common.tubes.plan import PlanOfShard

    def is_late(_: object) -> bool:
        group.check_time()
        return False

    plan = PlanOfShard(group.problems, group.tubes, terms)
    part, taken = plan.part(group.sources, [], len(totals.floor), None)
    with METER:
        solver = PartSolver(part, totals.barrier, totals.level)
        hub = Hub(OnePart(solver), totals._replace(floor=totals.floor + taken))
        optimum = minimize(hub, goal, is_late)
    return optimum and (hub.outcome(optimum), plan.solution(solver, hub.rows.price))
