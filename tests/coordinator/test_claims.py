"""What a run says is true, and says what it covers."""

import json

import numpy as np
import pytest

import tubepact
from benchmarks import awkward
from benchmarks.networks import random_network
from common.problem import examples
from tests.helpers import CASES, assert_sound, box, scalar, solve

WRONG = CASES / "wrong"
both = pytest.mark.parametrize("method", ["distributed", "centralized"])


@both
@pytest.mark.parametrize(
    ("name", "status", "figures"),
    [
        ("polytope_units.toml", "violated", {"robustness": -0.5}),
        ("large_offset.toml", "violated", {"robustness": -1}),
        ("cost_below_optimum.toml", "satisfied", {"cost": 1.5}),
        ("on_off.toml", "satisfied", {"cost": 10.37938}),
        ("loose_limit.toml", "satisfied", {"cost": 1.6577}),
        ("far_origin.toml", "satisfied", {"robustness": 0.009487}),
        ("offset_false_violated.json", "satisfied", {}),
        ("offset_crash.json", "satisfied", {}),
        ("polytope_empty.json", "satisfied", {}),
        ("hang.json", "satisfied", {}),
    ],
)
def test_known_answers(name, status, figures, method):
    result = tubepact.synthesize(tubepact.load_problem(WRONG / name), method=method)
    assert (result.status, result.stats.get("stopped")) == (status, None)
    assert {key: getattr(result, key) for key in figures} == pytest.approx(figures, rel=1e-4)
    assert tubepact.verify(result)


@pytest.mark.parametrize("seed", [*range(4, 16), 88, 197, 256, 314, 328, 667, 706])
@pytest.mark.slow
def test_awkward_problems(seed):
    row = awkward.trial(seed)
    assert row["faults"] == []
    assert (row["apart"] or 0) <= 1e-3


@pytest.mark.parametrize("objective", ["cost", "satisfy", "robustness"])
@pytest.mark.parametrize("seed", range(4))
def test_the_cost_is_what_the_closed_loop_pays(seed, objective):
    given = random_network(seed, 0.3)
    for part in given["subsystem"]:
        n = len(part["states"])
        part["Q"] = [[float(i == j) for j in range(n)] for i in range(n)]
    result = solve(given, objective=objective, method=["distributed", "centralized"][seed % 2])
    assert result.cost == pytest.approx(awkward.paid(given, result), rel=1e-9)
    if objective == "cost":
        assert result.stats["gap"] <= 1e-4 * result.cost


def test_a_disturbance_far_wider_than_the_formula():
    """A linear law's widths give up the last digits of 1e13, and a general tube's do not."""
    problem = tubepact.load_problem(WRONG / "wide_disturbance.toml")
    assert tubepact.synthesize(problem, view=0).robustness == pytest.approx(-5, rel=1e-4)
    assert -5 - 1e-15 * 1e13 <= tubepact.synthesize(problem).robustness <= -5


def test_a_proof_names_its_tubes_and_a_resumed_run_obeys_new_ones(cli):
    line = "run", WRONG / "boxed_proof.toml", "--checkpoint", "c", "--couplings"
    code, out, _ = cli(*line, "boxed")
    assert (code, "box contracts, boxed couplings and full memory" in out) == (4, True)
    assert cli(*line, "exact")[0] == 0
    assert cli(*line, "exact", "--memory", 1, "--out", "r.json")[0] == 0
    with open("r.json") as file:
        assert json.load(file)["subsystems"][1]["reduction"] == {"couplings": "exact", "memory": 1}


def test_a_g_with_no_window_says_what_it_covered(cli, tmp_path):
    code, out, _ = cli("run", WRONG / "unbounded_g_tail.toml", "--quiet")
    assert (code, "only steps 0 to 1" in out) == (0, True)
    (tmp_path / "t.csv").write_text("x\n0\n1\n2\n3\n")
    assert "only steps 0 to 1" in cli("monitor", "G F[0,2] x >= 0", "t.csv")[2]
    assert cli("monitor", "G x >= 0", "t.csv")[2] == ""
    assert "only steps" not in str(solve(scalar("G u <= 1", horizon=3)))


def test_a_search_that_was_cut_short_says_so_and_gives_no_bound(monkeypatch):
    from common.optimization.solvers import highs

    given, search = scalar("F[0,3] x >= 1"), highs.search
    whole = solve(given, objective="robustness")
    assert whole.robustness <= 2 <= whole.stats["bound"] + 1e-12
    assert "logic_cut_short" not in whole.stats
    monkeypatch.setattr(highs, "search", lambda *given: search(*given)._replace(is_complete=False))
    cut = solve(given, objective="robustness")
    assert (cut.stats["logic_cut_short"], "bound" in cut.stats) == (True, False)
    assert "cut short" in str(cut)


def test_an_optimization_that_improved_nothing_says_so():
    given = scalar("G[0,2] x <= 1", disturbance_set=box(0.1), input_set=box(0.0))
    result = solve(given, objective="robustness")
    assert (result.stats["improved"], "improved nothing" in str(result)) == (False, True)
    assert_sound(given, result, runs=2)


def test_unfinished_says_what_was_tried_and_blames_nobody():
    result = solve(examples.ring(150), logic="network", time_limit=1)
    assert (result.status, result.diagnosis[0]["subsystem"]) == ("unfinished", "")
    assert "logic" in result.stats["trying"]
    assert "--logic local" in str(result)
    assert "area" not in str(result)


def test_a_loose_limit_that_was_brought_nearer_proves_nothing():
    loose = {"input_set": box(1e9), "x0": [1.0], "disturbance_set": box(0.01)}
    best = solve(scalar("G[1,3] x >= 0", **loose), objective="robustness")
    assert best.stats.get("bound", np.inf) >= 1e9 + 0.99  # what full input reaches at step 1
    far = {"states": ["x", "y"], "A": [[1, 0], [1e-5, 1]], "B": [[1], [0]], "x0": [1, 1]}
    given = scalar("G[3,3] y >= 2", **loose | far | {"disturbance_set": box(0.01, 0.01)})
    assert solve(given).status == "satisfied"
