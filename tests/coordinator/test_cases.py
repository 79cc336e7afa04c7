"""The cases with known answers. A better logic or tighter tubes may beat a reference."""

import importlib.util

import pytest

from common.problem import examples
from tests.helpers import assert_sound, document, solve, solved

METHODS = {"centralized": 0.001, "distributed": 0.05}
GREATEST = {
    "ring20": 0.0095397,
    "ring20_as_printed": -0.0086468,
    "mesh20_tight": 0.00019991,
    "hycon2_four_areas": 0.0023722,
    "quadruple_tank": 0.48,
    "platoon3": 0.49912,
    "reach_avoid": 0.5,
    "time_varying": 0.28237,
    "misleading_nominal": 0.15,
}


@pytest.mark.parametrize("name", [name for name, best in GREATEST.items() if best > 0])
def test_satisfied_by_negotiation(name):
    result = solved(name)
    assert (result.status, result.diagnosis) == ("satisfied", [])
    assert "centralized_solves" not in result.stats
    assert_sound(name, result)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", GREATEST)
@pytest.mark.slow
def test_greatest_robustness(name, method):
    result, reference = solve(name, objective="robustness", method=method), GREATEST[name]
    assert result.status == ("satisfied" if reference > 0 else "violated")
    assert result.robustness >= reference - METHODS[method] * abs(reference)
    assert "centralized_solves" not in result.stats
    assert_sound(name, result, runs=4)


@pytest.mark.parametrize("method", METHODS)
def test_least_cost(method):
    result = solve("quadruple_tank", method=method)
    assert result.status == "satisfied"
    assert result.cost == pytest.approx(9.6628, rel=0.001)
    assert result.stats["gap"] < 1e-3
    assert_sound("quadruple_tank", result)


@pytest.mark.parametrize("method", METHODS)
def test_no_controller(method):
    result = solve("no_controller", method=method)
    assert (result.status, result.robustness) == ("infeasible", None)
    worst = result.diagnosis[0]
    assert [worst[key] for key in ("subsystem", "constraint", "step", "cause")] == [
        "area2",
        "state_set",
        2,
        "limits",
    ]
    assert result.stats["shortfall_bound"] > 0.1
    assert "even without disturbances" in str(result)


@pytest.mark.parametrize(
    "solver", ["clarabel", "scipy", *["ecos"] * bool(importlib.util.find_spec("ecos"))]
)
@pytest.mark.parametrize("method", METHODS)
def test_other_solvers(method, solver):
    result = solve("time_varying", method=method, solver=solver, objective="robustness", view=0)
    assert result.robustness == pytest.approx(GREATEST["time_varying"], rel=1e-3)
    assert_sound("time_varying", result, runs=2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["quadruple_tank", "platoon3", "misleading_nominal"])
def test_one_program_for_the_whole_networks_logic(name, method):
    result = solve(name, method=method, logic="network")
    assert result.status == "satisfied"
    assert_sound(name, result, runs=2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "templates"),
    [
        ("ring20", {"state_template": "uncoupled"}),
        ("platoon3", {"state_template": "uncoupled", "input_template": "uncoupled"}),
        (
            "platoon3",
            {"state_template": [[1, 0, 1], [0, 1, 1], [0, 0, 0]], "input_template": [[2]]},
        ),
    ],
)
def test_templates(name, templates, method):
    given = document(name)
    given["defaults"] |= templates
    result = solve(given, method=method)
    assert result.status == "satisfied"
    assert "template" in result.to_dict()["subsystems"][0]["contracts"]
    assert_sound(given, result, runs=4)


@pytest.mark.parametrize("name", ["ring20", "mesh"])
def test_subgradient_rounds_alone_certify_the_ring_and_the_mesh(name, monkeypatch):
    given = examples.mesh(40) if name == "mesh" else name
    assert solve(given).stats["route"] == ["local logic", "subgradient rounds"]
    monkeypatch.setattr("common.tuning.WIDENING", 1.0)  # so that the steps have work to do
    result = solve(given)
    assert result.stats["route"] == ["local logic", "subgradient rounds"]
    assert result.stats["potentials"][0] > result.stats["potentials"][-1] == 0


def test_a_misleading_logic_is_replaced():
    assert "other logic" in solve("misleading_nominal", objective="robustness").stats["route"]
