"""One subsystem's agent. Its public methods are the requests that a coordinator can make.

Each request carries all that its answer depends on, so any worker can take an agent over. What
an agent keeps between requests is a cache, except for a Newton block, whose loss is reported.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from agents import certify
from common import solvers
from common.arrays import Array
from common.certificate.tubes import least, stacked
from common.messages import (
    Account,
    Aim,
    Brief,
    Candidate,
    Choice,
    Finding,
    Offer,
    Piece,
    Slope,
    Style,
)
from common.program import Program, Solution
from common.solvers import highs
from common.stl.tree import Logic
from common.tubes.assumption import Assumption
from common.tubes.local import TubeProgram

if TYPE_CHECKING:
    from common.interior import Block

_THRIFT = 0.01
"""What an offer pays for each unit of its contract's size, against 1 for each unit of level."""


class Agent:
    """Owns one subsystem's programs."""

    def __init__(self, brief: Brief, solver: str) -> None:
        self.brief, self.solver = brief, solver
        self._tubes: TubeProgram | None = None
        self._basis: Any = None
        self._settled: tuple[bytes, Array] | None = None
        self._block: tuple[int, Block] | None = None

    def _program(self, choice: Choice, style: Style) -> TubeProgram:
        """The tube constraints, built again only when the logic or the style changes."""
        old = self._tubes
        if old is not None and (old.choice, old.style) == (choice, style):
            return old
        same = old is not None and old.style == style
        assumption = old.assumption if old and same else Assumption(self.brief, style)
        self._tubes = TubeProgram(self.brief, choice, style, assumption)
        self._basis = self._settled = None
        return self._tubes

    def _solve(self, program: Program) -> Solution:
        solution = solvers.solve(program, self.solver, self._basis)
        self._basis = solution.basis
        return solution

    def uncoupled(self, style: Style) -> list[Array]:
        """The generators of the narrowest tube within the limits when couplings are ignored."""
        tubes = self._program(Choice(), style)
        program = tubes.aimed(Aim(margin=0))
        program.pin(tubes.pattern.assumed, tubes.assumption.affine()[0])
        program.cost[tubes.pattern.sizes] = 1
        model, scale = self.brief.model, self.brief.scale[:, None]
        return [(s * scale)[model.seen, 1:] for s in tubes.sections(self._solve(program).x)[:-1]]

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
        from agents.logic import choose

        return choose(self.brief, style, choice, heard, aim, self.solver, seconds, gap, barred)

    def offer(
        self,
        style: Style,
        margin: float,
        room: float,
        teach: bool,
        candidates: tuple[Candidate, ...],
        shares: tuple[tuple[int, int], ...],
        heard: Array,
        anchor: Array | None,
    ) -> Offer:
        """The first candidate whose tube has room, or else the one that comes nearest.

        A level past `room` gains nothing. With an anchor, the tube also keeps near the centres
        offered before, on which the neighbours have planned. With `teach`, the basis comes back.
        """
        best: tuple[float, Logic, TubeProgram, Solution] | None = None
        for leaves, packed in candidates:
            tubes = self._program(Choice(leaves, shares), style)
            pattern = tubes.pattern
            if (
                self._basis is None
                and packed
                and tuple(map(len, packed)) == (pattern.width, pattern.height)
            ):
                self._basis = highs.unpack(packed)
            program = tubes.aimed(Aim(margin, ceiling=room, penalty=10))
            program.pin(pattern.assumed, tubes.assumption.ports(heard))
            program.cost[pattern.sizes] = _THRIFT
            if anchor is not None:
                program.pin(pattern.centers, anchor[pattern.centers])
            solution = self._solve(program)
            breach = solution.x[pattern.slacks].max(initial=0)
            level = (
                solution.x[pattern.level]
                if breach <= margin
                else -breach + min(solution.x[pattern.level], 0)
            )
            if best is None or level > best[0]:
                best = level, leaves, tubes, solution
            if level >= 0:
                break
        assert best is not None
        level, leaves, self._tubes, solution = best
        parameters = self._promise(self._tubes, solution.x, margin)
        self._basis, self._settled = solution.basis, None
        if (
            level >= 0 and not heard.size and self._tubes.settled(solution.x, margin)
        ):  # no neighbour can upset this tube, so keep its room
            self._settled = parameters.tobytes(), solution.x
        candidate = Candidate(leaves, highs.pack(solution.basis) if teach else None)
        return Offer(candidate, parameters, float(level))

    def _promise(self, tubes: TubeProgram, x: Array, margin: float) -> Array:
        """The tightest parameters that a tube keeps."""
        pattern, model = tubes.pattern, self.brief.model
        parameters = x[: pattern.own].copy()
        if self.brief.terms.template is None:
            centers = x[pattern.center_columns[:-1, model.seen]]
            slack = parameters[pattern.sizes] - np.abs(centers - parameters[pattern.centers])
            parameters[pattern.centers], parameters[pattern.sizes] = (
                centers,
                np.maximum(slack, margin),
            )
        if len(model.shares):
            rows = model.shares * self.brief.scale
            rows /= np.abs(rows).sum(axis=1, keepdims=True)
            parameters[pattern.shares] = least(rows, stacked(tubes.sections(x))) - margin
        return parameters

    def evaluate(
        self, style: Style, margin: float, choice: Choice, parameters: Array, heard: Array
    ) -> Slope:
        """The potential at these contracts, and its subgradient from the duals."""
        tubes = self._program(choice, style)
        key = parameters.tobytes() + heard.tobytes()
        if self._settled is not None and self._settled[0] == key:
            return Slope(0.0, None)
        solution = self._solve(tubes.potential(parameters, heard, margin))
        if tubes.settled(solution.x, margin):
            self._settled = key, solution.x
            return Slope(0.0, None)
        duals, pattern = solution.column_duals, tubes.pattern
        theirs = tubes.assumption.pull_back(duals[pattern.assumed])
        slacks = solution.x[pattern.slacks]
        k = slacks.argmax()
        worst = int(pattern.slack_kind[k]), int(pattern.slack_step[k]), float(slacks[k])
        return Slope(solution.value, np.concatenate([duals[: pattern.own], *theirs]), worst)

    def certify(
        self,
        style: Style,
        margin: float,
        choice: Choice,
        parameters: Array,
        heard: Array,
        x: Array | None,
    ) -> Piece:
        """Its part of the result: from a joint solution, or else from its potential's."""
        tubes = self._program(choice, style)
        if x is None:
            if self._settled and self._settled[0] == parameters.tobytes() + heard.tobytes():
                x = self._settled[1]
            else:
                x = self._solve(tubes.potential(parameters, heard, margin)).x
        return certify.certify(tubes, x, parameters, heard)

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
        self._block = run, Block(program, tubes.pattern.level + 1, tubes.pattern.slacks)
        return True

    def step_block(self, run: int, stage: str, shared: tuple[float, ...], *own: Array) -> Any:
        """One stage of a Newton round, or None if the block was lost or its system is singular."""
        if self._block is None or self._block[0] != run:
            return None
        return self._block[1].act(stage, shared, *own)

    def close_block(self, run: int) -> Account | None:
        """Its part of the joint solution."""
        if self._block is None or self._block[0] != run or self._tubes is None:
            return None
        block, self._block = self._block[1], None
        return self._tubes.account(block.point, block.y)
