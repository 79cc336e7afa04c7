"""A design, and what came of negotiating under it."""

from dataclasses import dataclass
from enum import IntEnum

from common import tuning
from coordinator.context import Context
from coordinator.contracts.objectives import JointSolution
from coordinator.network.certificate import Certificate
from coordinator.network.iterate import Iterate


class Rank(IntEnum):
    """How far a design gets."""

    UNBOUNDED = 0
    """Its tubes grow without end."""
    BREACHING = 1
    """They cannot keep the hard limits."""
    SHORT = 2
    """They keep those, but fall short of a formula."""
    FEASIBLE = 3
    """They give all that must hold."""


@dataclass(frozen=True, eq=False)
class Standing:
    """The context goes with it, since a move may take the problem to another timeline."""

    context: Context
    iterate: Iterate
    rank: Rank
    solution: JointSolution | None = None
    """It has the prices, which say what holds the design back."""
    certificate: Certificate | None = None

    @classmethod
    def of(cls, context: Context, rank: Rank, solution: JointSolution) -> "Standing":
        return cls(context, solution.iterate, rank, solution)

    def beats(self, other: "Standing", by: float = 0.0) -> bool:
        """Whether it gets further, or as far with a value that is lower by this share."""
        if self.rank != other.rank or self.solution is None or other.solution is None:
            return self.rank > other.rank
        return self.solution.value < other.solution.value - by * abs(other.solution.value) - 1e-8

    def is_far_behind(self, best: "Standing") -> bool:
        if self.rank != best.rank or self.solution is None or best.solution is None:
            return self.rank < best.rank
        own, theirs = self.solution.value, best.solution.value
        return own - theirs > tuning.FAR_BEHIND * max(abs(own), abs(theirs))

    def displaces(self, best: "Standing", *, on_a_tie: bool) -> bool:
        """A richer design must gain to be worth its size. But if it fails as well, it shows why."""
        if on_a_tie or self.solution is None or best.solution is None:
            return not best.beats(self)
        return self.beats(best, by=tuning.WORTH_ANOTHER_TURN)
