"""The Riccati interior-point solver, against general solvers on the same joint programs."""

import numpy as np
import pytest

from benchmarks import plants
from common.optimization import solvers
from common.optimization.staged import solver as staged
from coordinator.contracts import effort
from tests.helpers import assert_sound, document, solve


@pytest.mark.parametrize("name", ["chain", "slow/zone_cost", "slow/platoon5", "quadruple_tank"])
def test_every_joint_program_has_the_optimum_of_a_general_solver(monkeypatch, name):
    compared = []

    def both(program, steps, solver, seconds):
        ours, theirs = staged.solve(program, steps, seconds), solvers.solve(program, "clarabel")
        assert ours.value == pytest.approx(theirs.value, abs=1e-6, rel=1e-5)
        assert ours.value - ours.gap <= theirs.value + 1e-7
        rows = program.matrix @ ours.x
        assert (np.maximum(program.row_lower - rows, rows - program.row_upper) < 1e-8).all()
        assert (np.maximum(program.lower - ours.x, ours.x - program.upper) < 1e-8).all()
        compared.append(program)
        return ours

    monkeypatch.setattr(solvers, "solve_staged", both)
    monkeypatch.setattr(effort, "staged_is_cheaper", lambda *_: True)
    given = plants.lqr_plant(34) if name == "chain" else document(name)
    result = solve(given, feedback="linear", method="centralized")
    assert result.status == "satisfied"
    assert {program.squares is None for program in compared} == {True, False}
    assert_sound(given, result, runs=1)


def test_a_dense_hold_is_solved_by_steps_with_no_retry():
    result = solve(plants.lqr_plant(3))
    assert (result.status, result.stats["usage"]["retries"]) == ("satisfied", 0)
    assert result.stats["route"][-1] in ("centralized program", "margin")
