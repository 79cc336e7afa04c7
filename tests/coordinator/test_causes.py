"""A refusal's cause is shown, and none of our own choices is blamed on the problem."""

import numpy as np
import pytest

import tubepact
from benchmarks import mixed
from benchmarks.corners import at_corners
from common.errors import SolverError
from common.problem.build import build
from coordinator.reductions import negligible
from tests.helpers import CASES, box, document, scalar, solve


def wrong(name, **options):
    problem = tubepact.load_problem(CASES / "wrong" / name)
    return tubepact.synthesize(problem, backend="serial", **options)


@pytest.mark.parametrize(
    ("name", "options", "figures"),
    [
        ("negligible_error.toml", {}, {}),
        ("settle.json", {}, {}),
        ("patrol_period.toml", {}, {}),
        ("toggle.toml", {}, {}),
        ("least_run_time.toml", {"objective": "satisfy"}, {}),
        ("loose_price.toml", {}, {"cost": -15_000}),
        ("peak_charge.toml", {}, {}),
        ("rate_zero.json", {}, {"robustness": 0.5}),
        ("general_fail.json", {"feedback": "general"}, {}),
        (
            "mesh8.toml",
            {"objective": "robustness", "method": "centralized"},
            {"robustness": 0.0046243},
        ),
    ],
)
def test_what_can_be_met_is(name, options, figures):
    result = wrong(name, **options)
    assert (result.status, result.stats.get("stopped")) == ("satisfied", None)
    assert {key: getattr(result, key) for key in figures} == pytest.approx(figures, rel=1e-4)
    assert tubepact.verify(result)
    assert tubepact.simulate(result, "worst", runs=2).robustness >= result.robustness - 1e-9


@pytest.mark.slow
def test_what_we_cannot_certify_is_not_called_impossible():
    result = wrong("uncertain_friction.toml")
    assert "stopped" not in result.stats
    assert {entry["cause"] for entry in result.diagnosis} <= {"law", "unknown"}


@pytest.mark.slow
def test_many_targets_are_visited_cheaply(monkeypatch):
    monkeypatch.setattr("coordinator.logic.other.Proposer._each_alone", lambda *_: {})
    result = solve("slow/multitarget")  # by exchanges alone, with no mixed-integer search
    assert (result.status, result.cost <= 1.13) == ("satisfied", True)


def test_a_long_patrol():
    result = solve("slow/long_patrol")
    x = at_corners(document("slow/long_patrol"), {"bot": result.controller("bot")}, 900, 0)
    windows = np.lib.stride_tricks.sliding_window_view(x["bot.x"], 201)
    assert min(windows.max(axis=1).min(), -windows.min(axis=1).max()) - 2 >= result.robustness > 0


DIFFERENCES = [
    {"R_rate": [[0.01]]},
    {"rate_set": box(5.0)},
    {"C": [[2.0]], "outputs": ["y"]},
    {"noise_set": box(0.01)},
    {"A_error": [[0.01]]},
    {
        "states": ["z", "x"],
        "A": np.eye(2),
        "B": [[0], [1]],
        "x0": [9, 0],
        "disturbance_set": box(0, 0.01),
    },
    {"inputs": ["v", "u"], "B": [[0, 1]], "input_set": box(10, 10)},
]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("keys", DIFFERENCES)
def test_a_shared_text_means_the_same_for_members_that_differ_in_one_key(keys, order):
    given = document("wrong/shared_formula")
    given["subsystem"] = [{"name": "a", "x0": [5.0]}, {"name": "b"} | keys][::order]
    given["defaults"]["spec"] = "G[0,3] (abs(u) <= 1) and G[4,4] (x >= 6)"
    result = solve(given, objective="satisfy", feedback="linear")
    controllers = {name: result.controller(name) for name in "ab"}
    run = at_corners(result.problem.to_dict(), controllers, 4, 0)
    assert (result.status, result.diagnosis[0]["cause"]) == ("violated", "formula")
    assert min(1 - np.abs(run["b.u"]).max(), run["b.x"][4] - 6) >= result.robustness


def test_the_cost_is_paid_on_the_plant_with_its_negligible_couplings():
    result, given = wrong("negligible_cost.toml"), document("wrong/negligible_cost")
    run = at_corners(given, {name: result.controller(name) for name in "ab"}, 10, None)
    assert result.cost == pytest.approx(np.sum(run["b.x"] ** 2), abs=1e-9) == 0


@pytest.mark.parametrize(("band", "is_foreseen"), [(0.1, True), (0.6, False)])
def test_negligible_couplings_that_would_fill_a_band_are_kept(band, is_foreseen):
    given = document("wrong/negligible_cost")
    given["subsystem"][1] |= {"spec": f"G abs(x) <= {band}", "Q": None, "input_set": box(0.01)}
    assert negligible.fill_a_band(build(given)) == is_foreseen
    result = solve(given)
    assert (result.status, len(result.problem.to_dict()["coupling"])) == ("satisfied", 1)


def test_a_loose_limit_on_a_priced_state():
    keys = {"state_set": box(1e6), "input_set": None, "disturbance_set": box(0.01)}
    result = solve(scalar("G x >= -1", horizon=3, state_price=[-1.0], **keys))
    assert result.cost == pytest.approx(-3e6, rel=1e-5)


ON_OFF = "G (u <= 0 or u >= 1) and G abs(x - 5) <= 1.2"
DRIFTING = {"x0": [5.0], "input_set": {"lower": [0], "upper": [1]}}


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        # A thermostat meets this, but it has to react.
        (
            scalar(
                ON_OFF, horizon=10, disturbance_set={"lower": [-0.7], "upper": [-0.3]}, **DRIFTING
            ),
            "law",
        ),
        (scalar("F[1,4] abs(x - 1) <= 0.01", disturbance_set=box(0.1)), "disturbance"),
        (scalar("G[0,9] abs(x) <= 1", input_set=box(0.1), disturbance_set=box(0.3)), "disturbance"),
        (scalar("G[0,inf] abs(x) <= 0.05", disturbance_set=box(0.1)), "disturbance"),
        (scalar("G[3,inf] F[0,2] x >= 9"), "formula"),
        (scalar("F[0,2] x >= 1 and G x <= 0", input_set=None), "formula"),
    ],
)
def test_the_cause(given, cause):
    result = solve(given)
    assert (result.status, {entry["cause"] for entry in result.diagnosis}) == ("violated", {cause})
    assert ("an on/off input cannot react" in str(result)) == (cause == "law")


def test_a_proof_that_was_cut_is_none(monkeypatch):
    monkeypatch.setattr("common.tuning.PROOF_WORK", 1500)
    assert solve(scalar("F[0,2] x >= 3")).diagnosis[0]["cause"] == "unknown"


def test_a_solvers_failure_still_gives_a_result(monkeypatch):
    def fail(*_, **__):
        raise SolverError("numerical trouble")

    monkeypatch.setattr("common.optimization.solvers.attempt", fail)
    result = solve(scalar("G[0,2] x <= 3"))
    assert (result.status, "another --solver" in str(result)) == ("unfinished", True)


def test_a_probe_that_ran_out_of_time_is_no_refusal(monkeypatch):
    def hurried(problem, **options):
        wide = problem.to_dict()["subsystem"][0]["disturbance_set"]["upper"][0] > 0.3
        return tubepact.synthesize(problem, **options, time_limit=1e-9 if wide else None)

    monkeypatch.setattr("tubepact.sizing.synthesize", hurried)
    given = scalar("G[1,1] abs(x) <= 1", disturbance_set=box(0.1))
    found = tubepact.tolerance(tubepact.Problem.from_dict(given), backend="serial")
    assert (found.factor <= 3 < found.undecided, found.refused, found.binding) == (True, np.inf, [])
    assert ("at least" in str(found), "gives way" in str(found)) == (True, False)


@pytest.mark.parametrize(
    "seed",
    [
        *(0, 1, 3, 4, 6, 60, 62, 66),
        pytest.param(234, id="a plan changes in the view of one that hears it"),
        pytest.param(270, id="the input before the start changes under a view"),
        pytest.param(398, id="a sensor's bias changes under a view"),
        pytest.param(379, id="a guard's estimate has a state with no variance"),
        pytest.param(408, id="a link with no delay hears one with a negligible coupling"),
        pytest.param(692, id="a loose limit bounds a negligible coupling", marks=pytest.mark.slow),
        pytest.param(814, id="a steep penalty beside squares", marks=pytest.mark.slow),
    ],
)
def test_every_key_at_once_and_then_an_edit(seed):
    assert mixed.trial(seed)[:2] == (["satisfied", "satisfied"], [])
