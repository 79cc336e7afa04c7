"""Starting from an earlier result."""

import json

import pytest

import tubepact
from benchmarks.corners import at_corners
from benchmarks.editing import plugged
from common.problem import examples
from tests.helpers import CASES, assert_sound, box, scalar, solve

GRID = examples.mesh(40)


@pytest.fixture(scope="module")
def before():
    return solve(GRID)


def renewed(before, given, **options):
    """The new result, once its list of controllers to deploy is found to be exact."""
    after = solve(given, start_from=before, **options)
    assert (after.status, tubepact.verify(after).failures) == ("satisfied", ())
    old, new = (
        {e["name"]: e | {"robustness": 0} for e in r.to_dict()["subsystems"]}
        for r in (before, after)
    )
    assert {name for name in new if new[name] != old.get(name)} == set(after.stats["redeploy"])
    return after


@pytest.mark.parametrize("where", [{}, {"backend": "processes", "workers": 2}])
@pytest.mark.parametrize("seed", range(2))
def test_plugging_in_changes_few_controllers(before, seed, where):
    after = renewed(before, given := plugged(GRID, seed), **where)
    assert "plugged" in after.stats["redeploy"]
    assert len(after.stats["redeploy"]) <= 20
    assert_sound(given, after, runs=2)


def test_unplugging_and_editing(before):
    problem = before.problem
    assert "nothing: every controller stays" in str(renewed(before, GRID))
    easier = problem.with_subsystem("area3", spec="F[0,9] psi2")
    assert renewed(before, easier.to_dict()).stats["redeploy"] == []
    rougher = problem.with_subsystem("area3", disturbance_set=box(0, 6e-4))
    assert "area3" in renewed(before, rougher.to_dict()).stats["redeploy"]
    smaller = renewed(before, problem.without_subsystem("area7").to_dict())
    assert (smaller.stats["removed"], len(smaller.stats["redeploy"]) <= 20) == (["area7"], True)


def chain(count, spec, **keys):
    own = scalar(spec, A=[[0.9]], disturbance_set=box(0.02), **keys)["subsystem"][0]
    couplings = [{"to": f"s{k}", "from": f"s{k - 1}", "A": [[0.05]]} for k in range(1, count)]
    return {"subsystem": [own | {"name": f"s{k}"} for k in range(count)], "coupling": couplings}


@pytest.mark.parametrize("keys", [{}, {"noise_set": box(0.01)}])
@pytest.mark.parametrize("spec", ["G[5,20] abs(x - 1) <= 0.3", "G[5,inf] abs(x - 1) <= 0.3"])
def test_linear_laws_keep_all_that_is_upstream(spec, keys):
    first = solve(chain(4, spec, **keys))
    given = chain(4, spec, **keys)
    given["subsystem"][2] |= {"spec": spec.replace("x - 1", "x - 2")}
    after = renewed(first, given)
    assert after.stats["redeploy"] == ["s2", "s3"]
    controllers = {name: after.controller(name) for name in after.problem.names}
    trace = at_corners(given, controllers, 20, 0)
    assert tubepact.monitor(after.problem, trace).robustness >= after.robustness


def test_a_new_shared_formula_and_a_new_island():
    given = chain(4, "G[3,6] x >= 0.5")
    first = solve(given)
    given["subsystem"].append(given["subsystem"][0] | {"name": "alone", "Q": [[1.0]]})
    assert renewed(first, given).stats["redeploy"] == ["alone"]
    after = renewed(first, given | {"spec": "G[4,6] s3.x - s2.x >= 1"})
    assert "s0" not in after.stats["redeploy"]
    assert_sound(given, after, runs=2)


def test_a_forged_or_foreign_result_is_not_believed(before, cli, tmp_path):
    forged = before.to_dict()
    forged["subsystems"][5]["input_tube"][2]["center"][0] += 0.01
    forged["subsystems"][20]["robustness"] = 1.0
    (tmp_path / "old.json").write_text(json.dumps(forged))
    before.problem.save(tmp_path / "p.json")
    code, out, _ = cli("run", "p.json", "--from", "old.json", "--out", "old.json")
    assert (code, "deploy      area6\n" in out, cli("verify", "old.json")[0]) == (0, True, 0)
    tubepact.example("tank").save(tmp_path / "tank.toml")
    code, _, err = cli("run", "tank.toml", "--from", "old.json")
    assert (code, "starting cold" in err) == (0, True)
    code, _, err = cli("run", "tank.toml", "--from", "tank.toml")
    assert (code, "not a result file" in err) == (2, True)


def wrong(name):
    return tubepact.load_problem(CASES / "wrong" / name).to_dict()


def test_the_same_tube_under_another_bias_is_another_controller():
    after = solve(wrong("bias_new.toml"), start_from=solve(wrong("bias_old.toml")))
    assert (after.stats["redeploy"], after.stats["route"]) == (["room"], ["earlier result"])


@pytest.mark.parametrize(
    ("keys", "deployed"),
    [
        ({"input_set": box(2.0)}, ["s2"]),
        ({"states": ["y"], "spec": None}, ["s2"]),
        ({"state_set": box(50.0)}, []),
    ],
)
def test_whatever_changes_an_exported_file_is_deployed(keys, deployed):
    given = chain(3, "G[3,6] x >= 0.5")
    first = solve(given)
    given["subsystem"][2] |= keys
    assert solve(given, start_from=first).stats["redeploy"] == deployed


def test_with_a_spanning_formula():
    after = solve(given := wrong("total_new.json"), start_from=solve(wrong("total_old.json")))
    assert (after.status, "b" in after.stats["redeploy"]) == ("satisfied", True)
    assert_sound(given, after)


def test_a_new_tariff_is_optimized_for():
    given = scalar("G[2,2] x >= 1", input_price=["tariff"], input_set={"lower": [0], "upper": [2]})
    first = solve(given | {"series": {"tariff": [1, 3]}})
    after = solve(given | {"series": {"tariff": [3, 1]}}, start_from=first)
    assert (after.cost, after.stats["redeploy"]) == (pytest.approx(1, abs=1e-4), ["a"])
    assert solve(given | {"series": {"tariff": [2, 6]}}, start_from=first).stats["redeploy"] == []
    given["subsystem"][0]["spec"] = "G[2,2] x >= 0.5"
    assert "was not done again" in str(
        solve(given | {"series": {"tariff": [1, 3]}}, start_from=first)
    )
