"""What a joint program optimizes, and what comes of it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np

from common import tuning
from common.arrays import Array
from common.problem.model import Cost
from common.stl.tree import Logic
from common.tubes.local import BlockSolution, LocalObjective, TubeApproximation
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region


@dataclass(frozen=True, eq=False)
class JointObjective:
    """An objective over the requirements' levels (see `LocalObjective`) and the subsystems' costs.

    A requirement that it does not mention must hold, on a penalty, as the hard limits must.
    """

    kind: Literal["shortfall", "least level", "cost"]
    """Minimize the weighted sum of the levels under zero; maximize the least; or minimize costs."""
    purpose: str
    """For the display."""
    approximation: TubeApproximation
    margin: float
    rewards: Mapping[int, float] = field(default_factory=dict)
    """The weight of each requirement's shortfall."""
    tied: frozenset[int] = frozenset()
    """The requirements whose least level counts."""
    unit: float | None = None
    """The robustness that one level of a tied requirement stands for."""
    ceiling: float = 0.0
    """The level past which a tied requirement gains nothing."""
    costs: Mapping[int, Cost] = field(default_factory=dict)
    weight: float = 0.0
    penalty: float = 1e3
    spare: float = 0.0
    smoothing: float = 0.0
    """See `LocalObjective` for these two. Smoothing is a cost."""
    closes: bool = True
    """See `LocalObjective`. It serves only to see what closing the loop costs."""
    held: bool = False
    """Whether plans must keep within the envelopes that the linear laws' widths allow for."""
    interior: bool = False
    """Whether a point well inside the solutions is wanted. Newton rounds end at one."""
    enough: float = np.inf
    """The least level at which Newton rounds may stop short of the optimum."""

    @classmethod
    def for_contracts(
        cls, approximation: TubeApproximation, requirements: Iterable[int]
    ) -> "JointObjective":
        """The least total shortfall of these requirements, each of equal weight."""
        rewards = dict.fromkeys(requirements, 1.0)
        return cls("shortfall", "contracts", approximation, tuning.MARGIN, rewards)

    def under(self, design: Iterate) -> "JointObjective":
        """The same with a design's tubes. A cost is paid on the contracts' centres."""
        tubes = replace(design.approximation, concentric=self.kind == "cost")
        return self if tubes == self.approximation else replace(self, approximation=tubes)

    @property
    def tie_weight(self) -> float:
        """The reward for the least level. It grows with their number, so that duals stay large."""
        return float(min(len(self.tied), 30))

    @property
    def _own_reward(self) -> float:
        """A little for each tied level, so that none is worse than it must be."""
        return 1e-4 * self.tie_weight / min(len(self.tied), 1000)

    @property
    def level_reward(self) -> float:
        """For a rise in all tied levels."""
        return self.tie_weight + self._own_reward * len(self.tied)

    @property
    def any_point_helps(self) -> bool:
        """Whether a feasible point short of the optimum is of use."""
        return self.kind == "cost" or self.ceiling > 0

    def local(self, requirement: int) -> LocalObjective:
        """One requirement's part."""
        own = partial(LocalObjective, self.margin, penalty=self.penalty, closes=self.closes)
        if requirement in self.tied:
            return own(reward=self._own_reward, ceiling=self.ceiling, unit=self.unit, is_tied=True)
        reward, cost = self.rewards.get(requirement, self.penalty), self.costs.get(requirement)
        spare, smoothing = self.spare, self.smoothing
        return own(reward=reward, cost=cost, weight=self.weight, spare=spare, smoothing=smoothing)


@dataclass(frozen=True, eq=False)
class JointSolution:
    """A joint program's solution, over one region."""

    objective: JointObjective
    region: Region
    start: Iterate
    """What held outside the region."""
    logic: Mapping[int, Logic]
    """Of the region's requirements."""
    parameters: Array
    """Of its members."""
    levels: dict[int, float]
    blocks: dict[int, BlockSolution]
    value: float
    gap: float
    """How far the value may be above the optimum; infinite when that is not known."""
    early: bool = False
    """Whether the time limit ended the solve before the optimum."""
    bound_over_logics: float = -np.inf
    """A lower bound on the value under any logic, with these laws and this kind of tube."""

    @cached_property
    def iterate(self) -> Iterate:
        """The whole network's, with this solution in it."""
        return self.start.updated(self.logic, [(self.region.positions, self.parameters)])

    @property
    def points(self) -> dict[int, Array]:
        """Each member's point of its own program, from which its agent builds the tube."""
        return {k: block.x for k, block in self.blocks.items()}

    @property
    def breach(self) -> float:
        return max(block.breach for block in self.blocks.values())

    @property
    def bound(self) -> float:
        """A lower bound on the optimum of the same program with no margins."""
        for k, nearer in self.region.instance.narrowed.items():
            if k in self.blocks and any(nearer[place] for place in self.blocks[k].binding):
                return -np.inf  # the true limit allows more
        return self.value - self.gap - sum(block.tightening for block in self.blocks.values())

    def paid_for(self, widths: Sequence[Array]) -> float:
        """What these widths, by subsystem, would add to the objective at its prices."""
        return sum(float((own.width_prices * widths[k]).sum()) for k, own in self.blocks.items())

    def dear(self, widths: Sequence[Array]) -> list[int]:
        """The members whose widths make a good share of what all cost, the dearest first."""
        paid = {k: (own.width_prices * widths[k]).sum() for k, own in self.blocks.items()}
        least = tuning.DEAR * sum(paid.values())
        return sorted((k for k in paid if paid[k] >= least), key=lambda k: -paid[k])

    @property
    def level_bound(self) -> float:
        """For the least level: an upper bound on it."""
        return -self.bound / self.objective.level_reward

    @property
    def bound_on_any_feedback(self) -> float:
        """`bound`, less what the duals would pay for the least widths in place of linear laws'."""
        laws = self.start.laws
        assert laws is not None
        return self.bound - self.paid_for(laws.widths) + self.paid_for(laws.least_widths)

    @property
    def tolerance(self) -> float:
        return 1.01 * self.objective.margin + 1e-11

    def no_feedback_gains_much(self) -> bool:
        """Whether the linear laws are about as good as any feedback could be."""
        return self.value - self.bound_on_any_feedback <= tuning.CLOSE_ENOUGH * abs(self.value)

    def breaching(self) -> list[int]:
        """The members that leave a hard limit or a fixed contract."""
        return [k for k, block in self.blocks.items() if block.breach > self.tolerance]

    def short(self) -> list[int]:
        """The requirements under their threshold, worst first."""
        under = [r for r, level in self.levels.items() if level < -self.tolerance]
        return sorted(under, key=lambda r: (np.round(self.levels[r], 7), r))

    def failing(self) -> list[int]:
        """Those that breach, then the owners of each requirement that is short. One may repeat."""
        owners = self.region.instance.graph.owners
        return [*self.breaching(), *(k for r in self.short() for k in owners[r])]

    def violation(self) -> float:
        """The most by which something that must hold does not."""
        rewards, tied = self.objective.rewards, self.objective.tied
        held = [level for r, level in self.levels.items() if r not in rewards and r not in tied]
        return max(self.breach, -min(held, default=0))
