"""Views and given laws, against the exact worst case of the whole closed loop."""

import copy
import functools
import shutil

import control
import numpy as np
import pytest

import tubepact
from benchmarks import large_networks, strong
from benchmarks.corners import at_corners
from common.certificate.verify import verify
from common.results import indexed
from common.results.single import read_single
from tests.helpers import box, document, scalar, solve
from tubepact.parts import plain


@functools.cache
def chain():
    """Too long to be viewed whole."""
    given = plain(large_networks.masses(12, 0))
    for own in given["subsystem"]:
        own |= {"law": {"D": [[-10.0, -6.0]]}, "spec": "G (abs(x) <= 2)", "input_set": box(60)}
    return given, solve(given, view=4)


@pytest.mark.parametrize("name", ["kundur_droop", "canal_pi"])
def test_a_given_law_gets_its_exact_robustness(name):
    result, exact = solve(f"strong/{name}"), strong.TEXTBOOK[f"strong/{name}"]
    assert 0.99 * exact <= result.robustness <= exact * (1 + 1e-4)
    assert tubepact.verify(result)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kundur", "stiff_masses", "pendulums"])
def test_a_design_is_as_good_as_the_textbook(name):
    result = solve(f"strong/{name}", objective="robustness")
    assert result.robustness >= 0.99 * strong.TEXTBOOK[f"strong/{name}"]
    assert result.stats["view"] > 0
    assert tubepact.simulate(result, "worst", runs=4).robustness >= result.robustness


@pytest.mark.parametrize("seed", range(2))
def test_seeded_springs(seed):
    assert strong.trial(seed) == (True, True, True, False)


def test_a_violated_law_comes_with_a_run_that_breaks_it(cli, tmp_path):
    given, _, margin = strong.seeded_network(0)
    for own in given["subsystem"]:
        own["spec"] = f"G (abs(x) <= {float(own['spec'].split()[-1][:-1]) / 1.15 - margin:.12f})"
    result = solve(given)
    assert (result.status, result.diagnosis[0]["cause"]) == ("violated", "given")
    assert "the exact closed loop fails too" in str(result)
    replayed = tubepact.simulate(result, "worst", runs=1).robustness
    assert replayed == pytest.approx(-margin, rel=1e-4) == result.robustness
    result.save(tmp_path / "r.json")
    assert cli("report", "r.json", "--out", "r.html")[0] == 0


def test_tubes_that_fail_where_no_run_does_are_not_blamed_on_the_closed_loop():
    always_true = "G[0,9] (x <= 0.01 or x >= -0.01)"
    result = solve(scalar(always_true, A=[[0.5]], disturbance_set=box(0.1), law={"D": [[-0.1]]}))
    assert (result.status, result.diagnosis[0]["cause"]) == ("violated", "unknown")
    assert "tubes round the exact closed loop fail too" in str(result)
    assert "the exact closed loop fails" not in str(result)


def test_a_python_control_law_is_the_same_as_its_matrices():
    given = scalar("G[0,30] abs(x) <= 1", dt=0.5, A=[[0.9]], disturbance_set=box(0.1))
    laws = (
        control.tf([-0.5, 0.4], [1, -1], 0.5),
        {"D": [[-0.5]], "A": [[1]], "B": [[1]], "C": [[-0.1]]},
    )
    problem = tubepact.Problem.from_dict(given)
    ours, theirs = (tubepact.synthesize(problem.with_subsystem("a", law=law)) for law in laws)
    assert ours.robustness == pytest.approx(theirs.robustness)
    run = at_corners(given, {"a": ours.controller("a")}, 30, 0)
    x = run["a.x"][:-1]
    assert run["a.u"] == pytest.approx(-0.5 * x - 0.1 * (x.cumsum() - x))


def test_a_partial_view_holds_and_is_read_alone(tmp_path):
    given, result = chain()
    assert (result.status, result.stats["view"]) == ("satisfied", 4)
    assert solve(given, view=0).status != "satisfied"
    controllers = {name: result.controller(name) for name in result.problem.names}
    run = at_corners(given, controllers, 200, 0, change=0.02)
    assert tubepact.monitor(result.problem, run).robustness >= result.robustness
    result.save(tmp_path / "r.sqlite")
    with indexed.opened(tmp_path / "r.sqlite") as opened:
        assert read_single(opened, "m3") is not None


def test_a_forged_view_is_refused():
    data = chain()[1].to_dict()
    own = data["subsystems"][5]
    for edit in (
        {"view": own["view"][1:]},
        {"view": [*own["view"], "nobody"]},
        {"radius": (0.99 * np.array(own["radius"])).tolist()},
        {"gain": [[-10.0, -5.0]]},
    ):
        forged = copy.deepcopy(data)
        forged["subsystems"][5] |= edit
        assert "m5" in verify(forged).failures[0]


def test_a_views_boxes_must_hold_a_start_that_has_moved():
    given = scalar("G[1,1] abs(x) <= 5", x0=None, initial_set=box(0.1), law={"D": [[-0.5]]})
    data = solve(given, view=1).to_dict()
    assert data["subsystems"][0]["view"] and not verify(data).failures
    data["problem"]["subsystem"][0]["initial_set"] = {"lower": [-0.05], "upper": [0.15]}
    assert "its boxes are not those of its view" in verify(data).failures[0]


@pytest.mark.parametrize("view", [0, 1])
def test_a_new_offset_of_a_given_law_reaches_its_controller(view):
    before, after = (
        scalar("G[1,5] abs(x) <= 5", disturbance_set=box(0.01), law={"D": [[-0.5]], "offset": [u]})
        for u in (0.0, 0.2)
    )
    result = solve(after, view=view, start_from=solve(before, view=view))
    assert result.stats["redeploy"] == ["a"]
    assert result.controller("a")([0.0], 0) == pytest.approx([0.2])


def test_a_changed_law_is_checked_again_by_all_who_see_it():
    given, before = chain()
    changed = copy.deepcopy(given)
    changed["subsystem"][0]["law"]["D"] = [[-10.0, 30.0]]
    assert solve(given, start_from=before, view=4).stats["redeploy"] == []
    assert solve(changed, start_from=before, view=4).status != "satisfied"


def test_workers_and_a_checkpoint_give_the_same(tmp_path):
    given, path = document("strong/stiff_masses"), tmp_path / "c"
    first = solve(given, checkpoint=path)
    shutil.copy(path, tmp_path / "d")
    for other in (
        solve(given, checkpoint=tmp_path / "d"),
        solve(given, backend="processes", workers=2),
    ):
        assert other.to_dict()["subsystems"] == first.to_dict()["subsystems"]
