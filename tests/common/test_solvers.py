import importlib.util

import numpy as np
import pytest
from scipy import sparse

from common.errors import SetupError, SolverError
from common.optimization import solvers
from common.optimization.program import Columns, Program
from common.optimization.solvers import highs

ECOS = pytest.param(
    "ecos", marks=pytest.mark.skipif(not importlib.util.find_spec("ecos"), reason="no ECOS")
)
SOLVERS = ["highs", "clarabel", ECOS]


def program(cost, lower, upper, rows, row_lower, row_upper):
    cost, lower, upper, rows, *bounds = (
        np.array(a, float) for a in (cost, lower, upper, rows, row_lower, row_upper)
    )
    return Program(cost, lower, upper, Columns.of(sparse.csc_array(rows)), *bounds)


@pytest.mark.parametrize("solver", [*SOLVERS, "scipy"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_pinned_columns_dual_is_the_sensitivity(solver, sign):
    """The least 3x with x = a, in either order of the operands."""
    lp = program([3, 0], [-np.inf, 2], [np.inf, 2], [[sign, -sign]], [0], [0])
    solution = solvers.attempt(lp, solver)
    assert (solution.value, solution.column_duals[1]) == pytest.approx((6, 3))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_constraint_stated_twice_still_gives_a_subgradient(solver):
    def at(a):
        return solvers.attempt(
            program([1, 0], [0, a], [np.inf, a], [[1, -1]] * 2, [0, 0], [np.inf] * 2), solver
        )

    for a in (-1.0, 0.0, 1.0):
        for b in (-2.0, 0.5, 3.0):
            assert at(b).value >= at(a).value + at(a).column_duals[1] * (b - a) - 1e-7


def test_a_bound_lifted_to_infinity_in_a_warm_solve():
    lp = program([-2, -1], [0, 0], [1, np.inf], [[-1, -1]], [-5], [np.inf])
    basis = highs.unpack(highs.pack(solvers.attempt(lp, "highs").basis))
    lp.upper[0] = np.inf
    assert solvers.attempt(lp, "highs", basis).value == solvers.attempt(lp, "highs").value == -10


def test_a_failure_is_retried_cold_and_then_on_another_solver(monkeypatch):
    lp, starts = program([1], [2], [5], [[1]], [0], [np.inf]), []

    def failing(_, basis, seconds):
        starts.append(basis)
        raise SolverError("numerical trouble")

    monkeypatch.setattr(highs, "solve", failing)
    assert solvers.solve(lp, "highs", basis="warm").value == pytest.approx(2)
    assert starts == ["warm", None]


def test_every_solver_failing_is_one_error():
    with pytest.raises(SolverError, match=r"every solver failed.*highs.*clarabel"):
        solvers.solve(program([1], [0], [1], [[1]], [2], [np.inf]), "highs")


def test_an_unknown_solver_is_a_broken_environment():
    with pytest.raises(SetupError, match="'hihgs' is not installed; did you mean 'highs'"):
        solvers.check_installed("hihgs")
