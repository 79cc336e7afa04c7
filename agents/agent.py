"""One subsystem's agent: its program, its basis, and its block of a joint program.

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
from common.tubes.local import (
    BlockSolution,
    GivenByLaws,
    LocalChoice,
    LocalObjective,
    LocalProblem,
    TubeApproximation,
)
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
        self._tubes: LocalProgram | None = None
        self._block: tuple[int, LocalProgram, Block] | None = None

    def turn_to(self, choice: LocalChoice, approximation: TubeApproximation) -> None:
        """Forget the program if the logic or the approximation has changed."""
        if self.topic != (choice, approximation):
            self.topic = choice, approximation
            self.stacked = self.basis = self.settled = self._tubes = None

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
        return type(error)(f"subsystem '{self.problem.model.name}': {error}")

    def program(self, choice: LocalChoice, approximation: TubeApproximation) -> LocalProgram:
        """Its own program, stacked with no other."""
        self.turn_to(choice, approximation)
        if self._tubes is None:
            self._tubes = LocalProgram(self.problem, choice, approximation)
        return self._tubes

    def uncoupled(self, approximation: TubeApproximation) -> list[Array]:
        """The generators of the narrowest tube within the limits when couplings are ignored."""
        tubes = self.program(LocalChoice(), approximation)
        program = tubes.with_objective(LocalObjective(margin=0))
        program.pin(tubes.pattern.assumed, tubes.assumption.affine()[0])
        program.cost[tubes.pattern.sizes] = 1
        model, scale = self.problem.model, self.problem.scale[:, None]
        return [(s * scale)[model.seen, 1:] for s in tubes.sections(self.solve(program).x)[:-1]]

    def open_block(
        self,
        token: int,
        approximation: TubeApproximation,
        choice: LocalChoice,
        objective: LocalObjective,
        promise: Array | None,
        laws: GivenByLaws | None,
    ) -> None:
        """Start on a joint program by Newton's method."""
        from common.optimization.block import Block

        tubes = self.program(choice, approximation)
        program = tubes.as_block(objective, promise, laws)
        self._block = token, tubes, Block(program, tubes.pattern.level + 1, tubes.pattern.slacks)

    def block(self, token: int) -> Block | None:
        """Its block of that joint program, unless that was lost with an earlier worker."""
        return self._block[2] if self._block and self._block[0] == token else None

    def close_block(self, token: int, margin: float) -> BlockSolution | None:
        """Its part of the joint solution."""
        if self._block is None or self._block[0] != token:
            return None
        (_, tubes, block), self._block = self._block, None
        return tubes.block_solution(block.point, block.y, margin)
