"""Clarabel, called directly: linear and quadratic programs."""

import clarabel
import numpy as np
from scipy import sparse

from common.errors import SolverError
from common.optimization.program import Columns, Duals, Program, Solution
from common.optimization.solvers.conic import Conic
from common.optimization.solvers.meter import METER


def solve(program: Program, seconds: float) -> Solution:
    """Solve a linear or convex quadratic program.

    Clarabel would keep a pinned column as an equality, which can double the time of a factor.
    """
    free = program.lower < program.upper
    if free.all() or not free.any():
        return _solve(program, seconds)
    x, matrix, squares = np.where(free, 0.0, program.lower), program.matrix, program.squares
    pinned_part = matrix @ x
    reduced = Program(
        program.gradient(x)[free],
        program.lower[free],
        program.upper[free],
        Columns.of(matrix[:, free]),
        program.row_lower - pinned_part,
        program.row_upper - pinned_part,
        None if squares is None else squares[:, free],
    )
    found = _solve(reduced, seconds)
    x[free] = found.x
    reduced_costs = program.gradient(x) - matrix.T @ found.row_duals
    reduced_costs[free] = found.column_duals
    return Solution(program.value(x), x, Duals(reduced_costs, found.row_duals))


def _solve(program: Program, seconds: float) -> Solution:
    conic, count = Conic(program), len(program.cost)
    squares = sparse.csc_array((0, count)) if program.squares is None else program.squares
    hessian = sparse.triu(2 * squares.T @ squares, format="csc")
    inequalities = len(conic.bound) - conic.equalities
    cones = [clarabel.ZeroConeT(conic.equalities), clarabel.NonnegativeConeT(inequalities)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.time_limit = False, 1, max(seconds, 0.0)
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-10
    # Programs arrive scaled. Equilibrating them again, by their penalties, can end 2% off the
    # optimum, so that is only a last resort. Without it, a steep penalty can look unbounded.
    for equilibrate in (False, True):
        settings.equilibrate_enable = equilibrate
        with METER:
            answer = clarabel.DefaultSolver(
                hessian, program.cost, conic.matrix, conic.bound, cones, settings
            ).solve()
        if str(answer.status) not in ("NumericalError", "InsufficientProgress", "DualInfeasible"):
            break
    if str(answer.status) not in ("Solved", "AlmostSolved"):
        raise SolverError(str(answer.status))
    return conic.solution(np.array(answer.x), np.array(answer.z))
