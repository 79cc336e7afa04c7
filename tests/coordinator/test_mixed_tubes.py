"""General tubes, templates and views in one network: each subsystem gets what it needs."""

import numpy as np
import pytest

import tubepact
from coordinator import synthesis
from coordinator.runtime.budget import StoppedError
from tests.coordinator.test_size import with_a_crowd
from tests.helpers import box, document, solve

ODD_ONES = {
    "a sensor": {"noise_set": box(0.01)},
    "a guard": {"guarded": True, "spec": "G abs(z) <= 100"},
    "a model error": {"A_error": [[0.01]]},
    "a given law": {"law": [[-0.1]]},
}


@pytest.mark.parametrize("keys", ODD_ONES.values(), ids=ODD_ONES)
def test_an_odd_listener_takes_neither_a_general_tube_nor_a_template(keys, tmp_path):
    """The plant needs both, and has a choice to make."""
    alone = solve(slanted(), objective="robustness", view=0)
    given = with_a_crowd(slanted(), 3, coupled=True)
    given["subsystem"][-1] |= keys
    options = {"objective": "robustness", "view": 0, "checkpoint": tmp_path / "state"}
    result = solve(given, **options)
    assert "template" in result.to_dict()["subsystems"][0]["contracts"]
    assert result.robustness >= 0.99 * alone.robustness
    boxed = slanted()
    del boxed["subsystem"][0]["state_template"]
    assert alone.robustness > 1.05 * solve(boxed, objective="robustness", view=0).robustness
    assert tubepact.verify(result).failures == ()
    assert tubepact.simulate(result, "extreme", runs=2).robustness >= result.robustness - 1e-9
    assert solve(given, **options).robustness >= result.robustness


def slanted():
    """`a` is disturbed along (1, 1), and `b` feels only the difference of its states."""
    a = {"name": "a", "states": ["x", "y"], "inputs": ["u"], "x0": [0, 0], "B": [[1], [1]]}
    a |= {"A": [[0.5, 0], [0, 0.5]], "input_set": box(1), "state_template": [[1, 1], [1, -1]]}
    a |= {"disturbance_set": {"center": [0, 0], "generators": [[0.2], [0.2]]}}
    a |= {"spec": "G abs(x) <= 3 and F[2,4] (x >= -2 or y >= 1)"}
    b = {"name": "b", "states": ["x"], "A": [[0.0]], "x0": [0], "spec": "G abs(x) <= 1"}
    coupling = [{"to": "b", "from": "a", "A": [[1, -1]]}]
    return {"horizon": 6, "subsystem": [a, b], "coupling": coupling}


@pytest.mark.parametrize(("objective", "feels"), [("satisfy", 0), ("robustness", 1), ("cost", 1)])
def test_views_in_one_corner_leave_another_its_general_tube(objective, feels):
    """The masses need views. The cart must stop dead, but has almost no input at first.

    The first mass may also feel the cart, which is then on the border of their views.
    """
    given = document("strong/stiff_masses") | {"forever": False, "horizon": 8}
    given["defaults"]["spec"] = "G abs(x) <= 0.0002"
    given = with_a_crowd(given, 0, coupled=False)
    cart = {"name": "cart", "states": ["x"], "inputs": ["u"], "A": [[0]], "B": [[100]], "R": [[1]]}
    cart |= {"initial_set": box(1), "input_set": [box(0.05)] * 3 + [box(1)] * 5}
    cart |= {"spec": "G[5,8] abs(x) <= 0.01"}
    given["subsystem"].append(cart)
    given["coupling"].append({"to": "cart", "from": "m1", "A": [[1, 0]]})
    given["coupling"] += [{"to": "m1", "from": "cart", "A": [[0], [1e-6]]}] * feels
    assert solve(given, feedback="linear").status == solve(given, view=0).status == "violated"
    result = solve(given, objective=objective)
    mass, *_, cart = result.to_dict()["subsystems"]
    assert (result.status, len(mass["view"]), "gain" in cart) == ("satisfied", 3, False)
    assert tubepact.verify(result).failures == ()
    assert tubepact.simulate(result, "extreme", runs=3).robustness >= result.robustness - 1e-12


TANK = {"name": "tank", "states": ["h"], "inputs": ["q"], "A": [[1]], "B": [[1]]}
TANK |= {"initial_set": box(1), "input_set": box(0.3), "disturbance_set": box(0.005)}
TANK |= {"spec": "G[4,16] abs(h) <= 0.1"}
"""No one gain drains it in time within its limit. A general tube reaches a robustness of 0.095."""
ROOM = {"name": "room", "states": ["T"], "inputs": ["P"], "A": [[0.9]], "B": [[0.5]], "x0": [0]}
ROOM |= {"input_set": box(2), "disturbance_set": box(0.05), "spec": "G abs(T) <= 2"}


def tank_and_carts(disturbance=0.05):
    """Two carts on a stiff spring need views. They and the tank feel each other a little."""
    cart = {"states": ["p", "v"], "inputs": ["F"], "A": [[0.2, 0.09], [-8, 0.9]], "x0": [0, 0]}
    cart |= {"B": [[0.01], [0.1]], "input_set": box(1), "disturbance_set": box(0, disturbance)}
    carts = [cart | {"name": name, "spec": "G abs(p) <= 0.1"} for name in "ab"]
    coupling = [{"to": to, "from": by, "A": [[0.8, 0.01], [8, 0.1]]} for to, by in ("ab", "ba")]
    coupling += [{"to": "a", "from": "tank", "A": [[0], [0.001]]}]
    coupling += [{"to": "tank", "from": "b", "A": [[0.01, 0]]}]
    return {"horizon": 16, "subsystem": [*carts, TANK], "coupling": coupling}


@pytest.mark.parametrize("keys", [{}, {"spec": "G[4,16] tank.h + a.p <= 0.12"}])
def test_laws_on_views_are_bettered_beside_a_general_tube(keys):
    result = solve(tank_and_carts() | keys, objective="robustness")
    assert result.robustness > 0.094
    assert tubepact.verify(result).failures == ()
    assert tubepact.simulate(result, "worst", runs=2).robustness >= result.robustness - 1e-12


def test_hopeless_neighbours_do_not_cost_it_its_general_tube():
    result = solve(tank_and_carts(disturbance=0.15))
    assert {entry["subsystem"] for entry in result.diagnosis} == {"a", "b"}


@pytest.mark.slow
def test_a_listener_too_large_for_a_general_tube_leaves_it_its_own():
    wall = {"name": "wall", "states": [f"T{k}" for k in range(60)], "x0": [0] * 60}
    wall |= {"A": (0.5 * np.eye(60)).tolist(), "disturbance_set": box(*[0.01] * 60)}
    coupling = [{"to": "wall", "from": "tank", "A": (0.01 * np.eye(60, 1)).tolist()}]
    assert solve({"horizon": 100, "subsystem": [TANK, wall], "coupling": coupling}).robustness > 0


@pytest.mark.parametrize("keys", [{"noise_set": box(0.1), "R": [[1]]}, {"guarded": True}])
def test_a_resumed_run_goes_on_with_its_general_tubes(keys, tmp_path, monkeypatch):
    def stop(_):
        raise StoppedError("time limit")

    tank = TANK | ({"Q": [[1]], "R": [[0.1]], "x_ref": [0.2]} if "R" in keys else {})
    coupling = [{"to": "room", "from": "tank", "A": [[0.01]]}]
    coupling += [{"to": "tank", "from": "room", "A": [[0.0005]]}]
    given = {"horizon": 16, "subsystem": [tank, ROOM | keys], "coupling": coupling}
    with monkeypatch.context() as patched:
        patched.setattr(synthesis, "best_certificate", stop)
        assert "stopped" in solve(given, checkpoint=tmp_path / "state").stats
    whole, resumed = solve(given), solve(given, checkpoint=tmp_path / "state")
    assert (resumed.cost or 0) == pytest.approx(whole.cost or 0, rel=0.01)
    assert resumed.stats.get("freedom") == whole.stats.get("freedom")
