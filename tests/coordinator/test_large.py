"""Optimizing without a program over the whole, against that program where it is small."""

import numpy as np
import pytest

from benchmarks.networks import shared_total
from common import tuning
from common.problem.examples import mesh
from tests.helpers import assert_sound, solve


@pytest.mark.parametrize(
    ("objective", "step"), [("robustness", "bounds from regions"), ("cost", "price rounds")]
)
def test_the_optimum_lies_between_the_answer_and_its_bound(monkeypatch, objective, step):
    given = mesh(24, seed=3)
    given["defaults"] |= {"Q": np.eye(2).tolist(), "R": [[1.0]]}
    # One logic only, since a bound is for the logic that it was found under.
    given["defaults"]["spec"] = "G[3,5] psi1 and G[9,9] psi2"
    best = getattr(solve(given, objective=objective, method="centralized"), objective)
    monkeypatch.setattr(tuning, "LARGE_NETWORK", 10)
    result = solve(given, objective=objective)
    assert (step in result.stats["route"], result.stats["close"]) == (True, True)
    low, high = sorted([getattr(result, objective), result.stats["bound"]])
    assert 0.98 * high <= low <= best * (1 + 1e-5)
    assert best <= high * (1 + 1e-5)
    assert_sound(given, result, runs=2)


def test_a_formula_on_a_wide_total_needs_no_search_over_all(monkeypatch):
    monkeypatch.setattr("coordinator.logic.groups.choose_jointly", None)
    result = solve(given := shared_total(120))
    assert (result.status, result.stats["route"][-1]) == ("satisfied", "subgradient rounds")
    assert_sound(given, result, runs=2)
