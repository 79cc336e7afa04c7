"""The plan's solver on shards, against one program and against an LP that is written apart."""

import pytest

import tubepact
from benchmarks import engine, large_networks
from benchmarks.corners import at_corners
from tests.helpers import solve
from tubepact.parts import plain


def test_homes_cost_what_one_lp_finds():
    given = large_networks.homes(60, 3)
    result = solve(given, method="distributed", feedback="linear")
    assert ("plan" in result.stats["route"], "centralized_solves" in result.stats) == (True, False)
    assert result.cost <= 1.01 * engine.deadbeat_homes(given)[0]
    controllers = {name: result.controller(name) for name in result.problem.names}
    run = at_corners(plain(given), controllers, 24, 0)
    assert sum(run[f"{name}.g"] for name in controllers).max() <= 1.6 * 60
    assert tubepact.monitor(result.problem, run).robustness >= result.robustness


@pytest.mark.slow
def test_rooms_under_a_cap_come_within_their_gap_of_one_program():
    given = large_networks.rooms(52, 3, steps=40)
    ours, whole = (solve(given, method=method) for method in ("distributed", "centralized"))
    assert ours.stats["products"] > 0
    assert ours.cost == pytest.approx(whole.cost, rel=1e-2)
    assert tubepact.verify(ours)


@pytest.mark.slow
def test_the_last_steps_spare_products_and_lose_nothing(monkeypatch):
    monkeypatch.setattr("common.tuning.BETTER_GAINS", 0)  # so that each solves one plan
    given = large_networks.rooms(52, 4, steps=36)
    projected = solve(given, method="distributed", feedback="linear")
    monkeypatch.setattr("common.optimization.plan.hub._PROJECTIONS", 0)
    newton = solve(given, method="distributed", feedback="linear")
    assert projected.stats["products"] < newton.stats["products"]
    assert projected.cost == pytest.approx(newton.cost, rel=2e-3)
    assert tubepact.verify(projected)


def test_a_step_that_would_not_fit_is_not_started(monkeypatch):
    monkeypatch.setattr("common.memory.available", lambda: 1000)
    result = solve("ring20", objective="robustness", method="distributed")
    assert (result.status, result.stats["stopped"]) == ("satisfied", "lack of memory")


def test_a_checkpoint_keeps_the_laws(tmp_path, monkeypatch):
    given, path = large_networks.rooms(3, 0, steps=30), tmp_path / "c"
    first = solve(given, checkpoint=path)
    monkeypatch.delattr("agents.laws.design.first_laws")
    assert solve(given, checkpoint=path).cost == first.cost


def test_a_sum_is_its_terms():
    given = large_networks.rooms(3, 0, steps=8) | {"spec": "G (2 * sum(q) <= 1)"}
    spelled = given | {"spec": "G (2 * (z0.q + z1.q + z2.q) <= 1)"}
    assert solve(given).cost == solve(spelled).cost
    with pytest.raises(tubepact.InputError, match="heat"):
        tubepact.Problem.from_dict(given | {"spec": "G (sum(heat) <= 9)"})
