"""Optimizing without a program over the whole, against that program where it is small."""

import numpy as np

from benchmarks.networks import shared_total
from common import tuning
from common.problem.examples import mesh, ring
from tests.helpers import assert_sound, solve


def priced_mesh():
    given = mesh(24, seed=3)
    given["defaults"] |= {"Q": np.eye(2).tolist(), "R": [[1.0]]}
    # One logic only, since a bound is for the logic that it was found under.
    given["defaults"]["spec"] = "G[3,5] psi1 and G[9,9] psi2"
    return given


def test_the_greatest_robustness_lies_between_the_answer_and_its_bound(monkeypatch):
    best = solve(given := priced_mesh(), objective="robustness", method="centralized").robustness
    monkeypatch.setattr(tuning, "LONG_SECONDS", 0)
    result = solve(given, objective="robustness")
    assert ("bounds from regions" in result.stats["route"], result.stats["close"]) == (True, True)
    assert 0.98 * result.stats["bound"] <= result.robustness <= best * (1 + 1e-5)
    assert best <= result.stats["bound"] * (1 + 1e-5)
    assert_sound(given, result, runs=2)


def test_linear_laws_come_near_the_least_cost_of_general_tubes(monkeypatch):
    best = solve(given := priced_mesh(), objective="cost", method="centralized").cost
    monkeypatch.setattr(tuning, "LONG_SECONDS", 0)
    monkeypatch.setattr(tuning, "AFFORDABLE_SECONDS", 0)  # so that general tubes cannot follow
    result = solve(given, objective="cost", view=0)
    assert ("linear laws" in result.stats["route"], result.stats["improved"]) == (True, True)
    assert 0.98 * result.cost <= best <= result.cost * (1 + 1e-5)
    assert_sound(given, result, runs=2)


def test_a_formula_on_a_wide_total_needs_no_search_over_all(monkeypatch):
    monkeypatch.setattr("coordinator.logic.groups.choose_jointly", None)
    result = solve(given := shared_total(120))
    assert (result.status, result.stats["route"][-1]) == ("satisfied", "subgradient rounds")
    assert_sound(given, result, runs=2)


def test_a_network_of_middling_size_is_spared_a_program_over_all_its_tubes():
    result = solve(given := ring(200), objective="robustness")
    assert "bounds from regions" in result.stats["route"]
    assert result.robustness >= 0.99 * result.stats["bound"]
    assert_sound(given, result, runs=1)
