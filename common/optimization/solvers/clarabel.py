"""Clarabel, called directly: linear and quadratic programs."""

import clarabel
import numpy as np
from scipy import sparse

from common.errors import SolverError
from common.optimization.program import Program, Solution
from common.optimization.solvers.conic import Conic
from common.optimization.solvers.meter import METER


def solve(program: Program, seconds: float) -> Solution:
    """Solve a linear or convex quadratic program."""
    conic, count = Conic(program), len(program.cost)
    squares = sparse.csc_array((0, count)) if program.squares is None else program.squares
    hessian = sparse.triu(2 * squares.T @ squares, format="csc")
    cones = [
        clarabel.ZeroConeT(conic.equalities),
        clarabel.NonnegativeConeT(len(conic.bound) - conic.equalities),
    ]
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
