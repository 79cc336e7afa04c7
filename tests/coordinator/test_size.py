"""What a subsystem gets does not depend on how many others there are."""

import pytest

import tubepact
from benchmarks.large_networks import masses, rooms
from common import tuning
from tests.helpers import assert_sound, box, document, solve
from tubepact.parts import plain


def with_a_crowd(case, count, *, coupled):
    """Easy subsystems. If they are `coupled`, they are a chain that hangs on the case's first."""
    given = document(case) if isinstance(case, str) else case
    defaults = given.pop("defaults", {})
    given["subsystem"] = [defaults | own for own in given["subsystem"]]
    first, is_continuous = given["subsystem"][0], "discretize" in given
    easy = {"states": ["z"], "inputs": ["v"], "A": [[-20 if is_continuous else 0.5]], "B": [[1]]}
    easy |= {"x0": [0], "disturbance_set": box(0.01), "input_set": box(10)}
    given["subsystem"] += [easy | {"name": f"c{k}", "spec": "G z <= 100"} for k in range(count)]
    if coupled:
        chain = [{"to": "c0", "from": first["name"], "A": [[0.01] * len(first["states"])]}]
        chain += [{"to": f"c{k}", "from": f"c{k - 1}", "A": [[0.1]]} for k in range(1, count)]
        given["coupling"] = given.get("coupling", []) + chain
    return given


@pytest.mark.filterwarnings("ignore:puck")
@pytest.mark.parametrize(
    ("case", "count", "coupled"),
    [
        ("best/dock", 120, False),
        ("strong/pendulums", 120, False),
        ("strong/hycon2_five_measured", 200, True),
        pytest.param("strong/hycon2_five_measured", 60, True, marks=pytest.mark.slow),
        pytest.param("strong/pendulums", 200, True, marks=pytest.mark.slow),
        pytest.param("time_varying", 500, True, marks=pytest.mark.slow),
        pytest.param("best/patrol", 60, True, marks=pytest.mark.slow),
        pytest.param("misleading_nominal", 500, True, marks=pytest.mark.slow),
        pytest.param("best/dock", 60, True, marks=pytest.mark.slow),
    ],
)
def test_a_crowd_that_it_does_not_hear_takes_nothing_from_a_plant(case, count, coupled):
    alone = solve(document(case), objective="robustness")
    result = solve(with_a_crowd(case, count, coupled=coupled), objective="robustness")
    assert result.robustness >= 0.99 * alone.robustness > 0
    assert tubepact.verify(result).failures == ()
    assert tubepact.simulate(result, "extreme", runs=1).robustness >= result.robustness


@pytest.mark.slow
def test_laws_on_a_partial_view_are_designed_for_the_prices(monkeypatch):
    result = solve(given := plain(masses(80, 1)), objective="robustness", view=8)
    monkeypatch.setattr(tuning, "BETTER_GAINS", 0)
    assert result.robustness > 1.5 * solve(given, objective="robustness", view=8).robustness > 0
    assert_sound(given, result, runs=1)


def test_like_subsystems_lose_little_by_sharing_a_design(monkeypatch):
    given = plain(rooms(60, 1, steps=48))
    shared = solve(given)
    monkeypatch.setattr(tuning, "FEW_ALIKE", 60)
    assert shared.cost <= 1.01 * solve(given).cost


def test_listeners_stay_out_of_a_plants_view():
    alone = document("strong/stiff_masses")
    given = with_a_crowd("strong/stiff_masses", 24, coupled=False)
    given["coupling"] += [{"to": f"c{k}", "from": "m1", "A": [[0.01, 0]]} for k in range(24)]
    result = solve(given, objective="robustness")
    assert len(result.to_dict()["subsystems"][0]["view"]) == 3
    assert result.robustness >= 0.99 * solve(alone, objective="robustness").robustness > 0
    assert tubepact.verify(result).failures == ()


@pytest.mark.slow
def test_one_that_hears_all_takes_no_views_from_the_others():
    given = plain(masses(140, 1))
    defaults = given.pop("defaults")
    heard = [defaults | own for own in given["subsystem"]]
    hub = {"name": "hub", "states": ["z"], "A": [[0.5]], "x0": [0], "spec": "G z <= 100"}
    given["subsystem"] = [*heard, hub]
    given["coupling"] += [{"to": "hub", "from": own["name"], "A": [[0.1, 0]]} for own in heard]
    result = solve(given)
    *theirs, own = (len(entry["view"]) for entry in result.to_dict()["subsystems"])
    assert (result.status, own) == ("satisfied", 1)
    assert 2 < min(theirs) <= max(theirs) < 140
    assert tubepact.verify(result).failures == ()


@pytest.mark.parametrize(("count", "by_rounds"), [(30, False), (200, True)])
def test_a_large_network_gets_other_logic_for_its_robustness(count, by_rounds, monkeypatch):
    """Among 30 the rounds stall, and the joint program takes over."""
    alone = solve(document("platoon3"), objective="robustness", view=0)
    monkeypatch.setattr(tuning, "LONG_SECONDS", 0)
    result = solve(with_a_crowd("platoon3", count, coupled=True), objective="robustness", view=0)
    assert (result.stats.get("close", False), result.stats["logics"] > 1) == (by_rounds, True)
    assert result.robustness >= 0.99 * alone.robustness
    assert tubepact.verify(result).failures == ()
