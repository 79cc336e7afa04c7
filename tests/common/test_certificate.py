import json
import subprocess
import sys

import pytest

import tubepact
from common.certificate.verify import verify
from tests.helpers import ROOT, assert_sound, box, document, scalar, solve, solved


def changed(result, path, change):
    data = place = result.to_dict()
    *parents, last = [int(key) if key.lstrip("-").isdigit() else key for key in path.split("/")]
    for key in parents:
        place = place[key]
    place[last] = change(place[last]) if callable(change) else change
    return data


@pytest.mark.parametrize(
    ("path", "change"),
    [
        ("subsystems/3/state_tube/0/center/0", lambda v: v + 1e-9),
        ("subsystems/3/state_tube/9/center/1", lambda v: v + 1e-9),
        ("subsystems/3/state_tube/9/generators/1/8", lambda v: v * 0.999),
        ("subsystems/3/state_tube/4/generators", lambda v: [row[:-1] for row in v]),
        ("subsystems/3/state_tube", lambda v: v[:-1]),
        ("subsystems/3/input_tube/2/center/0", lambda v: v + 1e-9),
        ("subsystems/3/input_tube/8/generators/0/0", lambda v: v + 1e-9),
        ("subsystems/3/input_tube/8/generators/0/0", float("nan")),
        ("subsystems/3/contracts/size/5/0", lambda v: v / 2),
        ("subsystems/3/contracts/size/5/0", lambda v: -v),
        ("subsystems/3/contracts/center/5/0", lambda v: v + 1e-9),
        ("subsystems/3/reduction/memory", 2),
        ("subsystems/3/robustness", 1.0),
        ("subsystems", lambda v: v[:-1]),
        ("subsystems", lambda v: v[::-1]),
        ("problem/defaults/A/1/1", 0.997),
        ("problem/defaults/x0/0", 0.1001),
        ("problem/defaults/disturbance_set", box(0.0, 0.00045)),
        ("problem/defaults/input_set", box(0.09)),
        ("problem/coupling/7/A/1/0", 0.036),
        (
            "problem/coupling",
            lambda v: [*v, {"to": "area1", "from": "area9", "A": [[0, 0], [0.01, 0]]}],
        ),
        ("problem/define/psi2", "abs(delta) <= 0.001"),
        ("problem/min_robustness", 0.5),
        ("robustness", lambda v: v * 1.000001),
        ("robustness", None),
        ("robustness", -1.0),
        ("status", "violated"),
        ("status", "infeasible"),
        ("horizon", 10),
        ("cost", 0.0),
    ],
)
def test_verify_rejects_any_one_corruption(path, change):
    assert verify(solved("ring20").to_dict())
    assert verify(changed(solved("ring20"), path, change)).failures


def test_verify_rejects_a_false_cost_and_a_false_status():
    assert (
        "cost claimed"
        in verify(changed(solved("quadruple_tank"), "cost", lambda v: v * 0.999)).failures[0]
    )
    violated = solve(scalar("F[0,2] x >= 3"))
    assert verify(violated.to_dict())
    assert "the status is" in verify(changed(violated, "status", "satisfied")).failures[0]


def test_verify_rejects_a_tube_that_only_its_neighbours_believe_in():
    """A broken promise changes nothing in a source's own dynamics: only the promise shows it."""
    given = scalar("F[0,1] x >= 0.5", horizon=2)
    given["subsystem"].append({"name": "b", "states": ["y"], "A": [[0.0]], "x0": [0.0]})
    given["coupling"] = [{"to": "b", "from": "a", "A": [[1.0]]}]
    data = solve(given, objective="robustness", method="centralized").to_dict()
    data["subsystems"][0]["contracts"]["center"][1] = [-9.0]
    data["subsystems"][1]["state_tube"][2]["center"] = [-9.0]
    assert verify(data).failures == ("subsystem 'a': the tube leaves its contract at step 1",)


def test_verify_checks_the_witnesses():
    given = document("time_varying")
    given["subsystem"][0] |= {
        "input_template": [[2.0, 1.0]],
        "disturbance_set": {"H": [[-1, 0], [0, -1], [1, 1]], "h": [0, 0, 0.02]},
    }
    result = solve(given)
    assert_sound(given, result)
    for path in (
        "subsystems/0/contracts/multipliers/3/0/0",
        "subsystems/0/contracts/template/0/0",
        "enclosures/0/multipliers/0/0",
    ):
        assert verify(changed(result, path, lambda v: v - 0.25)).failures


@pytest.mark.parametrize("method", ["distributed", "centralized"])
@pytest.mark.parametrize(
    ("spec", "x0", "status"),
    [
        ("x >= 1e-8", 0.0, "violated"),
        ("x >= 1000.00000001", 1000.0, "violated"),
        ("x > 0", 0.0, "violated"),
        ("x >= 0", 0.0, "satisfied"),
        ("G (x == 0.3)", 0.3, "satisfied"),
    ],
)
def test_a_solvers_tolerance_certifies_nothing(method, spec, x0, status):
    result = solve(scalar(spec, horizon=2, x0=[x0], input_set=box(0.0)), method=method)
    assert result.status == status
    assert tubepact.verify(result)


def test_the_command_loads_no_solver(tmp_path):
    given = scalar(
        "G[0,2] x <= 1", disturbance_set={"H": [[1.0], [-1.0], [2.0]], "h": [0.1, 0.1, 1.0]}
    )
    solve(given).save(tmp_path / "r.json")
    script = (
        "import sys, json; from tubepact.cli import main; code = main(['verify', sys.argv[1]]);"
        "print(json.dumps([code, list(sys.modules)]))"
    )
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "r.json"], cwd=ROOT)
    code, modules = json.loads(output.splitlines()[-1])
    assert code == 0
    assert not {
        "highspy",
        "clarabel",
        "cvxpy",
        "scipy",
        "ray",
        "common.tubes",
        "common.optimization.solvers",
    } & set(modules)
