import importlib.util
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from common.errors import SetupError, SolverError
from common.optimization import solvers
from common.optimization.program import Columns, Program
from common.optimization.solvers import highs
from common.optimization.solvers.conic import Conic
from tests.helpers import ROOT, document, solve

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


def test_a_pinned_column_among_the_squares():
    """The least (x + a)^2 + y with y >= 3a and x >= 1, at a = 2."""
    qp = program([0, 1, 0], [1, 0, 2], [9, 9, 2], [[0, 1, -3]], [0], [np.inf])
    qp.squares = sparse.csc_array([[1.0, 0, 1]])
    found = solvers.attempt(qp, "clarabel")
    assert (found.value, *found.x) == pytest.approx((15, 1, 6, 2))
    assert [*found.column_duals, *found.row_duals] == pytest.approx([6, 0, 9, 1], abs=1e-6)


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


def test_only_true_duals_prove_a_solution_optimal():
    """The least x + 2y with x + y >= 1 and both at least 0."""
    conic = Conic(program([1, 2], [0, 0], [np.inf] * 2, [[1, 1]], [1], [np.inf]))
    assert conic.proves_optimal(np.array([1.0, 0]), np.array([1.0, 0, 1]))
    for wrong in ([-1, 0, -1], [0, 0, 0], [0, 1, 2], [2, -1, 0], [np.nan, 0, 1], [1, 0]):
        assert not conic.proves_optimal(np.array([1.0, 0]), np.array(wrong, float))


@pytest.mark.parametrize("solver", ["scip", "scipy"])
def test_whatever_duals_a_solver_gives_the_subgradients_are_true(solver):
    random = np.random.default_rng(0)
    for _ in range(15):
        rows, pinned = random.normal(size=(6, 5)), random.normal()
        lower, upper = [-9] * 4 + [pinned], [9] * 4 + [pinned]
        lp = program(random.normal(size=5), lower, upper, rows, [-np.inf] * 6, [9] * 6)
        found, expected = solvers.solve(lp, solver), solvers.solve(lp, "highs")
        assert found.column_duals[4] == pytest.approx(expected.column_duals[4], abs=1e-5)


def test_wrong_duals_are_reported(monkeypatch):
    monkeypatch.setattr(Conic, "proves_optimal", lambda *_: False)
    result = solve(document("quadruple_tank"), solver="scipy", method="distributed")
    assert (result.status, "scipy gave wrong duals" in str(result)) == ("satisfied", True)


WITHOUT = """
import sys
sys.modules.update(dict.fromkeys(["ray", "cvxpy", "ecos", "clarabel", "pyscipopt"]))
from tubepact.cli import script
script()
"""


@pytest.mark.parametrize(
    ("arguments", "missing"),
    [
        ("tests/cases/ring20.toml", None),
        ("tests/cases/slow/platoon5.toml", None),
        ("--backend ray", "ray"),
        ("--solver clarabel", "clarabel"),
        ("--solver ecos", "cvxpy"),
    ],
)
def test_without_the_packages_that_some_platforms_lack(arguments, missing):
    line = [sys.executable, "-c", WITHOUT, "run", "--backend", "serial", *arguments.split()]
    run = subprocess.run(line, cwd=ROOT, capture_output=True, text=True, check=False)
    assert (run.returncode, "Traceback" in run.stderr) == (int(bool(missing)), False), run.stderr
    assert not missing or f"needs the package {missing}" in run.stderr
