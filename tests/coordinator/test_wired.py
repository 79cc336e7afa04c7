"""Delays, links and the time between steps, against a continuous plant that is written apart."""

import numpy as np
import pytest

import tubepact
from benchmarks import plants, strong
from benchmarks.compiled import Compiled
from benchmarks.corners import at_corners
from tests.helpers import box, document, scalar, solve
from tests.tubepact.test_export import needs_compiler
from tubepact.parts import plain

HELD = {"dt": 0.5, "discretize": "zoh"}


def listening(delay, **link):
    """An integrator that must cancel a neighbour's drift."""
    given = scalar("G[0,20] abs(x) <= 3", input_set=box(9))
    drift = {"name": "d", "states": ["w"], "A": [[0.5]], "x0": [0.0], "disturbance_set": box(1)}
    given["subsystem"].append(drift)
    given["coupling"] = [{"to": "a", "from": "d", "A": [[1.0]]}]
    return given | {"link": [{"to": "a", "from": "d", "signals": ["w"], "delay": delay} | link]}


@pytest.mark.parametrize("delay", range(3))
def test_a_delay_costs_one_disturbance_a_step(delay):
    given = scalar("G[0,20] abs(x) <= 1", input_delay=delay, disturbance_set=box(0.1))
    result = solve(given, objective="robustness")
    assert result.robustness == pytest.approx(1 - 0.1 * (delay + 1), abs=2e-3)
    for seed in range(5):
        x = at_corners(given, {"a": result.controller("a")}, 20, seed)["a.x"]
        assert 1 - np.abs(x).max() >= result.robustness


@pytest.mark.parametrize(("delay", "unheard"), [(0, 0.0), (1, 1.0)])
def test_a_link_is_used_as_far_as_it_helps(delay, unheard):
    given = listening(delay)
    result = solve(given, objective="robustness")
    assert result.robustness == pytest.approx(3 - unheard, abs=0.03)
    controller = result.controller("a")
    assert controller.outputs == ("x", "d.w")
    for seed in range(5):
        x = at_corners(given, {"a": controller}, 20, seed)["a.x"]
        assert 3 - np.abs(x).max() >= result.robustness
    assert tubepact.simulate(result, "worst", runs=4).robustness >= result.robustness


@needs_compiler
def test_the_trucks_in_c_on_a_continuous_plant(tmp_path):
    given, result = document("wired/trucks_cacc"), solve("wired/trucks_cacc")
    assert result.robustness == pytest.approx(strong.TEXTBOOK["wired/trucks_cacc"], rel=1e-2)
    trucks = {name: Compiled(result, name, tmp_path / name) for name in result.problem.names[1:]}
    run = at_corners(given, trucks, 300, 1, instants=2, change=0.01)
    assert 1 < max(np.abs(run[f"{name}.gap"]).max() for name in trucks) <= 2.6 - result.robustness


def test_a_swing_that_the_steps_miss():
    given = document("wired/hidden_swing")
    result = solve(given)
    assert (result.status, -0.52 <= result.robustness <= -0.5) == ("violated", True)
    assert tubepact.verify(result)
    assert result.robustness <= tubepact.simulate(result, runs=2).robustness < -0.45
    with pytest.warns(UserWarning, match="swing.*between_steps"):
        assert solve(given | {"between_steps": False}).robustness == pytest.approx(0.5, abs=1e-3)


def test_robots_keep_apart_at_every_instant(tmp_path):
    given = plain(plants.continuous_robots(3)) | {"between_steps": True}
    solve(given).save(tmp_path / "r.json")
    result = tubepact.load_result(tmp_path / "r.json")
    controllers = {name: result.controller(name) for name in result.problem.names}
    run = at_corners(given, controllers, 20, 0, instants=50, change=0.01)
    paths = np.array([[run[f"{name}.{axis}~"] for axis in "xy"] for name in controllers])
    apart = np.abs(paths - np.roll(paths, 1, axis=0)).max(axis=1).min()
    assert min(apart - 0.6, np.abs(paths).max(axis=1).min() - 1) >= result.robustness > 0
    assert tubepact.simulate(result, "extreme", runs=2).robustness >= result.robustness
    assert solve(given, start_from=result).stats["redeploy"] == []


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (scalar("G[0,2] x <= 1", input_delay="0.7s") | HELD, "input_delay"),
        (scalar("G[0,2] x <= 1") | {"between_steps": True}, "continuous time"),
        (listening(1, signals=["z"]), "unknown signal 'z'"),
        (
            listening(0, to="a", signals=["u"])
            | {"link": [{"to": "d", "from": "a", "signals": ["u"]}]},
            "link",
        ),
    ],
)
def test_clear_errors(given, cause):
    with pytest.raises(tubepact.InputError, match=cause):
        tubepact.Problem.from_dict(given)
