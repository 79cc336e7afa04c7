"""Any other solver, through CVXPY. Importing it takes a second, so only this module does."""

import warnings

import cvxpy as cp
import numpy as np

from common.errors import SolverError
from common.optimization.program import Program, Solution
from common.optimization.solvers.conic import Conic
from common.optimization.solvers.meter import METER

_ACCURATE = {
    "ecos": {"abstol": 1e-10, "reltol": 1e-10, "feastol": 1e-10},
    "scs": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000},
    "osqp": {"eps_abs": 1e-9, "eps_rel": 1e-9},
}


def installed() -> list[str]:
    """The solvers that CVXPY finds."""
    return [name.lower() for name in cp.installed_solvers()]


def solve(program: Program, solver: str) -> Solution:
    """Solve a linear or convex quadratic program."""
    conic, x = Conic(program), cp.Variable(len(program.cost))
    split = conic.equalities
    # A dual's sign follows the order of the operands, so each is written `expression op 0`.
    constraints = []
    if split:  # CVXPY 1.6 rejects a matrix with no rows
        constraints.append(conic.matrix[:split] @ x - conic.bound[:split] == 0)
    if split < len(conic.bound):
        constraints.append(conic.matrix[split:] @ x - conic.bound[split:] <= 0)
    objective = program.cost @ x
    if program.squares is not None and program.squares.shape[0]:
        objective = objective + cp.sum_squares(program.squares @ x)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    try:
        with METER, warnings.catch_warnings(action="ignore"):
            problem.solve(solver=solver.upper(), **_ACCURATE.get(solver, {}))
    except cp.SolverError as error:
        raise SolverError(str(error)) from None
    accepted = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) if solver == "ecos" else (cp.OPTIMAL,)
    if problem.status not in accepted or any(c.dual_value is None for c in constraints):
        raise SolverError(f"{problem.status}, without usable duals")
    point = np.asarray(x.value)
    duals = np.concatenate([[], *(np.ravel(constraint.dual_value) for constraint in constraints)])
    if not conic.proves_optimal(point, duals):
        METER.wrong_duals += 1
        raise SolverError("its duals do not prove its solution optimal")
    return conic.solution(point, duals)
