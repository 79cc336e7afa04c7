"""What a joint program optimizes, and what comes of it."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from common.arrays import Array
from common.messages import Account, Aim, Style
from common.problem.model import Cost


@dataclass(frozen=True, eq=False)
class Goal:
    """An objective over the requirements' levels (see `Aim`) and the subsystems' costs.

    A requirement is of one of three sorts. One in `rewards` earns that much for each level up to
    zero. Those in `tied` have their least level maximized. Any other must hold, on a penalty.
    """

    name: str
    style: Style
    margin: float
    rewards: dict[int, float] = field(default_factory=dict)
    tied: frozenset[int] = frozenset()
    unit: float | None = None
    """The robustness that one level of a tied requirement stands for; see `Aim`."""
    ceiling: float = 0.0
    costs: dict[int, Cost] = field(default_factory=dict)
    weight: float = 0.0
    penalty: float = 1e3

    @property
    def tie_weight(self) -> float:
        """The reward for the least level, enough that each subsystem's share of it is no speck."""
        return float(min(len(self.tied), 30))

    def aim(self, requirement: int) -> Aim:
        """One requirement's part of the goal."""
        if requirement in self.tied:  # a little for each, so that none is worse than it must be
            reward = 1e-4 * self.tie_weight / min(len(self.tied), 1000)
            return Aim(self.margin, reward, self.ceiling, self.unit, self.penalty)
        reward = self.rewards.get(requirement, self.penalty)
        return Aim(
            self.margin, reward, 0.0, None, self.penalty, self.costs.get(requirement), self.weight
        )

    def but(self, **changes: object) -> Self:
        """The same goal with some fields changed."""
        return replace(self, **changes)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Outcome:
    """A joint program's solution."""

    goal: Goal
    parameters: Array
    levels: dict[int, float]
    accounts: dict[int, Account]
    """For each member."""
    value: float
    gap: float
    """How far the value may be above the optimum; infinite when that is not known."""

    @property
    def members(self) -> list[int]:
        return list(self.accounts)

    @property
    def breach(self) -> float:
        return max(account.breach for account in self.accounts.values())

    @property
    def bound(self) -> float:
        """A lower bound on the optimum of the same program with no margins."""
        return self.value - self.gap - sum(a.tightening for a in self.accounts.values())

    @property
    def tolerance(self) -> float:
        return 1.01 * self.goal.margin + 1e-11

    def short(self) -> list[int]:
        """The requirements under their threshold, worst first."""
        under = [r for r, level in self.levels.items() if level < -self.tolerance]
        return sorted(under, key=lambda r: (np.round(self.levels[r], 7), r))

    def unpaid(self) -> float:
        """The most by which something that must hold does not."""
        goal = self.goal
        held = [v for r, v in self.levels.items() if r not in goal.rewards and r not in goal.tied]
        return max(self.breach, -min(held, default=0))
