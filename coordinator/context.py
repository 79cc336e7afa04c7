"""What every stage is given. Where the negotiation stands is not here: that is an `Iterate`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from common import memory
from common.optimization.program import Allowance
from coordinator import tuning
from coordinator.network.instance import Instance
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
    agents: Pool
    budget: Budget
    journal: Journal
    may_lengthen: bool = False
    """For ever, whether the caller will try a longer transient if this one is given up."""

    def call(self, function: Callable[..., _T], *arguments: Any) -> _T:
        """Run a solver: on a worker under the distributed method, and otherwise here."""
        if self.options.method == "distributed":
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
