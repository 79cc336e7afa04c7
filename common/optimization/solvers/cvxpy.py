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
    constraints = [
        conic.matrix[:split] @ x - conic.bound[:split] == 0,
        conic.matrix[split:] @ x - conic.bound[split:] <= 0,
    ]
    constraints = [constraint for constraint in constraints if constraint.size]
    objective = program.cost @ x
    if program.squares is not None:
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
    duals = np.concatenate([np.atleast_1d(constraint.dual_value) for constraint in constraints])
    return conic.solution(np.asarray(x.value), duals)
