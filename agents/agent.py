"""One subsystem's agent: its program, its basis, and the requests that it answers alone.

Each request carries all that its answer depends on, so any worker can take an agent over. What
an agent keeps between requests is a cache, except for a Newton block, whose loss is reported.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from agents import certify
from agents.logic import choose
from agents.stacking import likeness
from common import solvers
from common.arrays import Array
from common.errors import TubepactError
from common.messages import Account, Aim, Brief, Choice, Finding, Style
from common.program import Program, Solution
from common.stl.tree import Logic
from common.tubes.assumption import Assumption
from common.tubes.local import TubeProgram

if TYPE_CHECKING:
    from common.interior import Block


class Agent:
    """Owns one subsystem's programs."""

    def __init__(self, brief: Brief, solver: str) -> None:
        self.brief, self.solver, self.likeness = brief, solver, likeness(brief)
        self.topic: tuple[Choice, Style] | None = None
        """What the program, the basis and the settled point below are about."""
        self.seat: tuple[TubeProgram, int] | None = None
        """The stacked programs of its cohort, and its place among them."""
        self.basis: Any = None
        self.settled: tuple[bytes, Array] | None = None
        """Contracts under which its potential is zero, and the solution that shows it."""
        self._tubes: TubeProgram | None = None
        self._block: tuple[int, TubeProgram, Block] | None = None

    def turn_to(self, choice: Choice, style: Style) -> None:
        """Forget the program if the logic or the style has changed."""
        if self.topic != (choice, style):
            self.topic = choice, style
            self.seat = self.basis = self.settled = self._tubes = None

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
        return type(error)(f"subsystem '{self.brief.model.name}': {error}")

    def _program(self, choice: Choice, style: Style) -> TubeProgram:
        self.turn_to(choice, style)
        if self._tubes is None:
            self._tubes = TubeProgram(self.brief, choice, style, Assumption(self.brief, style))
        return self._tubes

    def uncoupled(self, style: Style) -> list[Array]:
        """The generators of the narrowest tube within the limits when couplings are ignored."""
        tubes = self._program(Choice(), style)
        program = tubes.aimed(Aim(margin=0))
        program.pin(tubes.pattern.assumed, tubes.assumption.affine()[0])
        program.cost[tubes.pattern.sizes] = 1
        model, scale = self.brief.model, self.brief.scale[:, None]
        return [(s * scale)[model.seen, 1:] for s in tubes.sections(self.solve(program).x)[:-1]]

    def choose(
        self,
        style: Style,
        seconds: float,
        gap: float,
        choice: Choice,
        heard: Array,
        aim: Aim,
        barred: tuple[Logic, ...] = (),
    ) -> Logic:
        """The best logic against these contracts that is not barred. The present one wins a tie."""
        return choose(self.brief, style, choice, heard, aim, self.solver, seconds, gap, barred)

    def breaches(self, style: Style, tolerance: float, choice: Choice, x: Array) -> list[Finding]:
        """The hard limits that its part of a joint solution leaves."""
        return certify.breaches(self._program(choice, style), x, tolerance)

    def open_block(
        self, run: int, style: Style, choice: Choice, aim: Aim, promise: Array | None
    ) -> bool:
        """Start on a joint program by Newton's method."""
        from common.interior import Block

        tubes = self._program(choice, style)
        program = tubes.joined(aim, promise)
        self._block = run, tubes, Block(program, tubes.pattern.level + 1, tubes.pattern.slacks)
        return True

    def step_block(self, run: int, stage: str, shared: tuple[float, ...], *own: Array) -> Any:
        """One stage of a Newton round, or None if the block was lost or its system is singular."""
        if self._block is None or self._block[0] != run:
            return None
        return self._block[2].act(stage, shared, *own)

    def close_block(self, run: int, margin: float) -> Account | None:
        """Its part of the joint solution."""
        if self._block is None or self._block[0] != run:
            return None
        (_, tubes, block), self._block = self._block, None
        return tubes.account(block.point, block.y, margin)
