"""What every stage is given. Where the negotiation stands is not here: that is an `Iterate`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from common import memory, tuning
from common.optimization.program import Allowance
from coordinator.network.certificate import Certificate
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate
from coordinator.options import Options
from coordinator.runtime.budget import MEMORY, Budget, StoppedError
from coordinator.runtime.journal import Journal
from coordinator.runtime.pool import Pool

_T = TypeVar("_T")


@dataclass(frozen=True, eq=False)
class Context:
    """The problem and the options, the agents to ask, the time left, and where to report."""

    instance: Instance
    options: Options
    pool: Pool
    budget: Budget
    journal: Journal
    may_lengthen: bool = True
    """For ever, whether the timeline is still of our choosing."""

    @property
    def agents(self) -> Pool:
        """The workers, holding this instance's shards."""
        self.pool.deal(self.instance.shards, self.instance.partition.shard_of)
        return self.pool

    def view_of(self, k: int, depth: int) -> tuple[int, ...]:
        """The subsystems in its view. A depth that the user asked for is never cut short."""
        return self.instance.views.of(k, depth, is_bounded=self.options.view == "auto")

    def reach(self, iterate: Iterate, stage: str | None = None) -> None:
        """Record an iterate to carry on from, and the stage that it opens if it opens one."""
        self.journal.reach(self.instance, iterate, stage)

    def keep(self, iterate: Iterate, certificate: Certificate) -> None:
        """Record the best certificate so far."""
        self.journal.keep(self.instance, iterate, certificate)

    def call(self, function: Callable[..., _T], *arguments: Any) -> _T:
        """Run a solver: on a worker if the method asks for that, and otherwise here."""
        if self.options.method in ("distributed", "subgradient"):
            return self.agents.call(function, *arguments)
        return function(*arguments)

    def foresee(self, needed: float) -> None:
        """Stop the run before a step that would take more bytes than there are."""
        if needed > (free := memory.available()):
            self.journal.note(
                f"the next step needs about {needed / 2**30:.3g} GiB; {free / 2**30:.3g} are free"
            )
            raise StoppedError(MEMORY)

    def allowance(self, work: float) -> Allowance:
        return allowance(self.budget, work)


def allowance(budget: Budget, work: float) -> Allowance:
    """For one mixed-integer search. The clock ends it only if it is far slower than usual."""
    return Allowance(work, min(budget.remaining, tuning.SECONDS_A_UNIT_OF_WORK * work))
