"""What every stage is given. Where the negotiation stands is not here: that is an `Iterate`."""

from dataclasses import dataclass

from common.optimization.program import Allowance
from coordinator import tuning
from coordinator.network.instance import Instance
from coordinator.options import Options
from coordinator.runtime.budget import Budget
from coordinator.runtime.journal import Journal
from coordinator.runtime.pool import Pool


@dataclass(frozen=True, eq=False)
class Context:
    """The problem and the options, the agents to ask, the time left, and where to report."""

    instance: Instance
    options: Options
    agents: Pool
    budget: Budget
    journal: Journal

    def allowance(self, work: float) -> Allowance:
        return allowance(self.budget, work)


def allowance(budget: Budget, work: float) -> Allowance:
    """For one mixed-integer search. The clock ends it only if it is far slower than usual."""
    return Allowance(work, min(budget.remaining, tuning.SECONDS_A_UNIT_OF_WORK * work))
