"""A joint program as one program: the paper's centralized LP."""

import operator
from collections.abc import Callable

import numpy as np
from scipy import sparse

from common import tuning
from common.arrays import Array
from common.optimization import solvers
from common.optimization.program import Columns, Program, Solution, extend, stack
from common.tubes.program import LocalProgram
from coordinator.contracts.joint import JointProgram
from coordinator.contracts.objectives import JointSolution

_SOLVER_GAP = 1e-9


class CentralizedProgram:
    """The members' blocks down the diagonal, and the links under them."""

    def __init__(self, joint: JointProgram) -> None:
        self.joint, approximation = joint, joint.tubes
        problems = joint.region.instance.problems
        self.tubes = {
            k: LocalProgram(problems[k], joint.choices[k], approximation, assumption)
            for k, assumption in joint.assumptions.items()
        }
        blocks = stack([tubes.as_block(*joint.terms(k)[1:]) for k, tubes in self.tubes.items()])
        sizes = np.array([(t.pattern.height, t.pattern.width) for t in self.tubes.values()])
        corners = (np.cumsum(sizes, axis=0) - sizes).tolist()
        self.corner = dict(zip(self.tubes, corners, strict=True))
        """The first row and the first column of each member's block."""
        self.first_link = len(blocks.row_lower)
        hub = len(blocks.cost) + np.arange(joint.width - joint.first_hub)
        ports = [self.corner[k][1] + np.arange(t.pattern.level + 1) for k, t in self.tubes.items()]
        self.column = np.concatenate([*ports, hub])
        """Of each port and hub column."""
        links, shape = joint.links.tocoo(), (joint.height, len(blocks.cost) + len(hub))
        placed = sparse.csc_array((links.data, (links.row, self.column[links.col])), shape)
        added = Program(*joint.hub(), Columns.of(placed), joint.lower, joint.upper)
        self.program = extend(blocks, added)

    def solve(
        self, solver: str, seconds: float, call: Callable[..., Solution] = operator.call
    ) -> JointSolution:
        """The optimum. With no margin it is a vertex, since nothing else is exact enough.

        `call` runs a solver, here or on a worker.
        """
        exact = not self.joint.objective.margin
        if not exact and self._suits_simplex():
            found = call(solvers.solve, self.program, solver, None, seconds)
        elif not exact:
            found = call(solvers.solve_large, self.program, solver, seconds)
        else:
            found = call(solvers.solve, self.program, "highs", None, seconds)
        if exact and self.program.squares is not None:
            found = call(solvers.at_vertex, self.program, found, seconds)
        return self.solution(found.x, found.row_duals)

    def _suits_simplex(self) -> bool:
        """Interior points are many times slower on a local stall, and on general tubes' loops."""
        region, is_shortfall = self.joint.region, self.joint.objective.kind == "shortfall"
        if is_shortfall and not region.is_whole and len(region) <= tuning.SETTLED_REGION[-1]:
            return True
        shapes = (tubes.pattern.shape for tubes in self.tubes.values())
        return any(
            shape.timeline.is_endless and shape.radii and not shape.linear for shape in shapes
        )

    def solution(self, x: Array, row_duals: Array) -> JointSolution:
        """From a point of the program."""
        blocks, margin = {}, self.joint.objective.margin
        for k, tubes in self.tubes.items():
            row, column = self.corner[k]
            own = x[column : column + tubes.pattern.width]
            blocks[k] = tubes.block_solution(own, row_duals[row:], margin)
        # A slack that a solver leaves just under zero must earn nothing from a steep penalty.
        value = self.program.value(np.clip(x, self.program.lower, self.program.upper))
        gap = _SOLVER_GAP * (1 + abs(value))
        return self.joint.solution(x[self.column], blocks, value, gap)
