"""One subsystem's agent: its basis, its last solution, and its block of a joint program.

Each request carries all that its answer depends on, so any worker can take an agent over. What
an agent keeps between requests is a cache, except for a Newton block, whose loss is reported.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from agents.batching.stacking import likeness
from common.arrays import Array
from common.errors import TubepactError
from common.optimization import solvers
from common.optimization.program import Program, Solution
from common.tubes.local import LocalChoice, LocalProblem, TubeApproximation
from common.tubes.program import LocalProgram

if TYPE_CHECKING:
    from common.optimization.block import Block


class Agent:
    """Owns one subsystem's programs."""

    def __init__(self, problem: LocalProblem, solver: str, *, bunched: bool = False) -> None:
        self.bunched = bunched
        """Whether its cohort is the same in every run, so that it can share its bases."""
        self.problem, self.solver, self.likeness = problem, solver, likeness(problem)
        self.topic: tuple[LocalChoice, TubeApproximation] | None = None
        """What the program, the basis and the settled point below are about."""
        self.stacked: tuple[LocalProgram, int] | None = None
        """The stacked programs of its cohort, and its place among them."""
        self.basis: Any = None
        self.settled: tuple[bytes, Array] | None = None
        """Contracts under which its potential is zero, and the solution that shows it."""
        self.newton: tuple[int, LocalProgram, Block] | None = None
        """The token of a joint program under Newton's method, and its own block of that."""

    def turn_to(self, choice: LocalChoice, approximation: TubeApproximation) -> None:
        """Forget the program if the logic or the approximation has changed."""
        if self.topic != (choice, approximation):
            self.topic = choice, approximation
            self.stacked = self.basis = self.settled = None

    def solve(self, program: Program) -> Solution:
        """Solve from the basis of the last solve."""
        try:
            solution = solvers.solve(program, self.solver, self.basis)
        except TubepactError as error:
            raise self.blamed(error) from None
        self.basis = solution.basis
        return solution

    def blamed(self, error: TubepactError) -> TubepactError:
        """The error with this subsystem's name, unless it has one already."""
        if str(error).startswith("subsystem '"):
            return error
        return type(error)(f"{self.problem.title}: {error}")

    def program(self, choice: LocalChoice, approximation: TubeApproximation) -> LocalProgram:
        """Its own program, stacked with no other."""
        self.turn_to(choice, approximation)
        return LocalProgram(self.problem, choice, approximation)
