"""What a remedy is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from common.arrays import Table
from coordinator.context import Context
from coordinator.contracts.objectives import JointSolution
from coordinator.network.certificate import Certificate
from coordinator.network.iterate import Iterate


@dataclass(frozen=True, eq=False)
class Attempt:
    """An iterate that has no satisfying certificate yet, and what is known of why."""

    iterate: Iterate
    stalled: tuple[int, ...] = ()
    """The subsystems that subgradient rounds left short."""
    shortfall: JointSolution | None = None
    """The least shortfall of the formulas that was found."""
    breach: JointSolution | None = None
    """The least breach of the hard limits alone, if that is not zero."""
    spent: frozenset[str] = frozenset()
    """The names of the remedies that have nothing more to give."""
    viewed: "Attempt | None" = None
    """How far the widest view that was tried has come."""


@dataclass(frozen=True, eq=False)
class Conclusion:
    """The end of the search for a first certificate."""

    status: str
    iterate: Iterate
    certificate: Certificate | None = None
    diagnosis: tuple[Table, ...] = ()
    is_final: bool = False
    """Whether no more is to be spent on improving this certificate."""


class Remedy(NamedTuple):
    """One thing to try."""

    name: str
    applies: Callable[[Context, Attempt], bool]
    run: Callable[[Context, Attempt], Attempt | Conclusion]
