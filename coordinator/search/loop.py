"""The search: negotiate under a design, ask the prices what holds it back, and change that.

A *design* is an iterate's laws, views, kind of tube, logic and timeline. An *aim* says what is
wanted of it. A *move* changes one thing in it, and knows of no other move.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar, Protocol

from common import tuning
from common.errors import SolverError
from coordinator.context import Context
from coordinator.network.iterate import Iterate
from coordinator.search.standing import Standing


class Aim(Protocol):
    @property
    def is_decisive(self) -> bool:
        """Whether the status depends on it, so that dear moves are worth their time."""

    def negotiate(
        self, context: Context, design: Iterate, rival: Standing | None = None
    ) -> Standing:
        """The plan and the contracts. A design that loses to its `rival` is not looked into."""

    def keep(self, standing: Standing) -> Standing | None:
        """Certify a standing that is to be the best so far. None if it does not pass."""

    def is_met(self, best: Standing) -> bool: ...


class Move(ABC):
    starts_afresh: ClassVar[bool] = False
    """Whether its design may lose at first, and pay only after the other moves' turns."""

    @abstractmethod
    def __call__(self, aim: Aim, present: Standing) -> Iterator[Standing]:
        """Ever better standings; or one fresh start, which it never gives again."""


def search(aim: Aim, first: Standing, moves: Sequence[Move]) -> Standing:
    """The best standing, once the aim is met or no move gains.

    Moves work on the `present` standing, which is mostly the best. A fresh start may put it behind
    the best, to give the other moves a chance to improve on it. A step on from the best itself
    replaces that even on a tie, since it may have a better bound; any other must gain.
    """
    best = present = first
    turns = list(moves)
    while turns and not aim.is_met(best):
        move = turns.pop(0)
        before = best if move.starts_afresh else present
        for found in _tried(move, aim, before):
            is_successor = present is best and not move.starts_afresh
            if found.displaces(best, on_a_tie=is_successor or aim.is_decisive) and (
                kept := aim.keep(found)
            ):
                best = found = kept
            if not move.starts_afresh:
                present = found
                if found.beats(before, by=tuning.WORTH_ANOTHER_TURN):
                    turns = [other for other in moves if other is not move]
            elif aim.is_decisive or not found.is_far_behind(best):
                present, turns = found, list(moves)
            if aim.is_met(best):
                break
    return best


def _tried(move: Move, aim: Aim, standing: Standing) -> Iterator[Standing]:
    """A move ends where a solver fails on it, since the best so far still stands."""
    try:
        yield from move(aim, standing)
    except SolverError as error:
        standing.context.journal.note(f"a move was given up: {error}")
