"""The search loses to no plain method: known answers, and its five laws on seeded problems."""

import pytest

import tubepact
from benchmarks import devices, search_laws
from benchmarks.mixed_problems import problem_and_edit
from tests.helpers import assert_sound, document, solve
from tubepact.parts import plain


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("charger", 2.5028),
        ("battery", 40.066),
        pytest.param("heater", 3.355, marks=pytest.mark.slow),
    ],
)
def test_the_cost_is_that_of_one_milp(name, cost):
    result = solve(f"best/{name}")
    assert (result.status, tubepact.verify(result).failures) == ("satisfied", ())
    assert result.cost == pytest.approx(cost, rel=2e-3)
    assert result.cost - result.stats["gap_over_logics"] <= cost * (1 + 1e-4)
    assert result.stats["gap_over_logics"] <= 0.01 * cost
    assert "of the best over all logics, with these linear laws" in str(result)


@pytest.mark.parametrize(
    ("name", "margin"),
    [("dock", 0.287), ("patrol", 0.2999), ("round_the_square", 0.262), ("tanks", 0.5)],
)
@pytest.mark.slow
def test_the_margin_is_that_of_a_plain_law_or_better(name, margin):
    result = solve(f"best/{name}", objective="robustness")
    assert (result.status, tubepact.verify(result).failures) == ("satisfied", ())
    assert margin <= result.robustness <= tubepact.simulate(result, "worst", runs=4).robustness


def test_a_truck_joins_and_no_other_is_deployed_again():
    three = solve("best/three_trucks")
    four = solve("best/four_trucks", start_from=three)
    assert (four.status, four.stats["redeploy"], tubepact.verify(four).failures) == (
        "satisfied",
        ["t4"],
        (),
    )
    assert (four.controller("t3").gain == three.controller("t3").gain).all()
    assert 0 < four.robustness <= tubepact.simulate(four, "worst", runs=2).robustness


def test_the_summary_says_when_the_distance_to_the_best_is_not_known(monkeypatch):
    monkeypatch.setattr("common.tuning.POLISH_NONZEROS", 0)
    result = solve("best/charger")
    assert result.stats["gap_over_logics"] is None
    assert "from the best over all logics is not known" in str(result)


def test_chargers_too_many_for_one_search_take_turns(monkeypatch):
    given = document("best/charger")
    (car,) = given["subsystem"]
    given |= {"subsystem": [car | {"name": name} for name in "abc"], "spec": "G (sum(p) <= 33)"}
    monkeypatch.setattr("common.tuning.WHOLE_BRANCHES", 50)
    result = solve(given)
    assert result.cost == pytest.approx(3 * 2.5028, rel=2e-3)
    assert tubepact.verify(result).failures == ()


@pytest.mark.parametrize(
    "seed", [0, 1, 2, 3, 5, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 10))]
)
def test_the_five_laws(seed):
    misses = dict(zip(search_laws.LAWS, search_laws.trial(seed), strict=True))
    assert {law: miss for law, miss in misses.items() if miss > search_laws.TOLERANCE} == {}


@pytest.mark.parametrize(
    ("law", "seed"),
    [
        pytest.param(search_laws.in_other_units, 35, id="a guard with a state that has no band"),
        pytest.param(search_laws.when_easier, 152, id="a cost on a loop that cannot close"),
    ],
)
@pytest.mark.slow
def test_a_law_holds_for(law, seed):
    base = search_laws.merit(plain(problem_and_edit(seed)[0].document))
    assert law(seed, base) <= search_laws.TOLERANCE


def test_an_exact_balance_holds_where_its_load_is_zero():
    assert 0.0 in devices.problem_and_least_cost(51)[0]["series"]["load"]
    assert search_laws.beside_a_milp(51) <= search_laws.TOLERANCE


def test_a_law_that_is_broken_is_found_out(monkeypatch):
    monkeypatch.setattr("common.tuning.POLISH_NONZEROS", 0)
    assert search_laws.beside_a_milp(0) > search_laws.TOLERANCE


def test_a_least_run_time_holds_in_the_closed_loop():
    given = document("best/heater") | {"horizon": 48}
    del given["series"], given["subsystem"][0]["input_price"]
    assert_sound(given, solve(given), runs=1)
