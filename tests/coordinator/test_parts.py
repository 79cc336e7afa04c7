"""Parts of a network that nothing ties together are solved apart, and make one result."""

import json

import pytest

import tubepact
from coordinator.runtime import checkpoint
from coordinator.runtime.budget import StoppedError
from tests.helpers import assert_sound, box, document, scalar, solve

QUIET = {"disturbance_set": box(0.05)}


def member(name, spec, **keys):
    return scalar(spec, **QUIET | keys)["subsystem"][0] | {"name": name}


def two_pairs():
    """Their members alternate, and each pair has a formula that spans it."""
    members = [member(name, "G abs(x) <= 2", Q=[[1.0]], x_ref=[1.0]) for name in "abcd"]
    spec = "G[1,6] (a.x + c.x <= 1) and G[1,6] (b.x - 2*d.x >= 0.5)"
    return {"horizon": 6, "subsystem": members, "spec": spec}


def test_each_part_gets_what_it_gets_alone():
    given = two_pairs()
    whole, alone = solve(given), []
    for names, spec in zip(("ac", "bd"), given["spec"].split(" and "), strict=True):
        members = [own for own in given["subsystem"] if own["name"] in names]
        alone.append(solve(given | {"subsystem": members, "spec": spec}))
    assert whole.cost == pytest.approx(sum(own.cost for own in alone), rel=1e-9)
    assert whole.stats["gap_over_logics"] == pytest.approx(
        sum(own.stats["gap_over_logics"] for own in alone), abs=1e-9
    )
    assert_sound(given, whole)


@pytest.mark.parametrize("coupled", [False, True])
def test_a_guard_does_not_take_the_others_views(coupled):
    given = document("strong/pendulums")
    plain = solve(given)
    defaults, first = given.pop("defaults", {}), given["subsystem"][0]["name"]
    given["subsystem"] = [defaults | own for own in given["subsystem"]]
    given["subsystem"].append(member("z", "G abs(x) <= 5", guarded=True, A=[[0.5]]))
    n = len(given["subsystem"][0]["states"])
    given["coupling"] += [{"to": "z", "from": first, "A": [[0.01] * n]}] * coupled
    result = solve(given)
    assert (result.status, tubepact.verify(result).failures) == ("satisfied", ())
    assert plain.stats["view"] > 0 < result.stats["view"]
    assert (
        tubepact.simulate(result, "worst", runs=2, policies="hostile").robustness
        >= result.robustness
    )


def with_a_listener(given, **keys):
    """`z` hears the first subsystem, and is heard by `y`."""
    defaults, first = given.pop("defaults", {}), given["subsystem"][0]["name"]
    given["subsystem"] = [defaults | own for own in given["subsystem"]]
    n = len(given["subsystem"][0]["states"])
    given["subsystem"] += [
        member("z", "G abs(x) <= 5", A=[[0.5]], state_template=[[2.0]]),
        member("y", "G abs(x) <= 5", A=[[0.5]], **keys),
    ]
    given["coupling"] += [
        {"to": "z", "from": first, "A": [[0.01] * n]},
        {"to": "y", "from": "z", "A": [[0.1]]},
    ]
    return given


def test_a_template_does_not_take_the_others_views(tmp_path):
    given = document("strong/stiff_masses") | {"forever": False, "horizon": 8}
    given["defaults"]["spec"] = "G abs(x) <= 0.0002"
    given = with_a_listener(given)
    assert solve(given, view=0).status == "violated"
    result = solve(given, checkpoint=tmp_path / "state")
    assert (result.status, result.stats["view"] > 0) == ("satisfied", True)
    assert tubepact.verify(result).failures == ()
    assert tubepact.simulate(result, "worst", runs=2).robustness >= result.robustness
    resumed = solve(given, checkpoint=tmp_path / "state")
    assert resumed.robustness == result.robustness


def test_a_template_does_not_forbid_a_neighbours_sensor():
    given = {"horizon": 6, "subsystem": [member("a", "G abs(x) <= 2")], "coupling": []}
    given = with_a_listener(given, noise_set=box(0.01))
    result = solve(given)
    assert "templates   are not used" in str(result)
    assert_sound(given, result)
    given["subsystem"][1]["noise_set"] = box(0.01)
    with pytest.raises(tubepact.InputError, match=r"subsystem 'z': .* remove its template"):
        solve(given)


def test_a_guard_takes_no_room_that_its_robustness_forbids():
    """`a` may stray by 1 - r, and `b` cannot act. So r = 0.8 - 0.5 (1 - r) - 0.05."""
    a = member("a", "G abs(x) <= 1", guarded=True, A=[[0.5]])
    b = member("b", "G abs(x) <= 0.8", A=[[0.0]], B=[[0.0]])
    given = {
        "horizon": 8,
        "subsystem": [a, b],
        "coupling": [{"to": "b", "from": "a", "A": [[0.5]]}],
    }
    result = solve(given, objective="robustness")
    assert result.robustness == pytest.approx(0.5, rel=0.01)
    assert "guards      keep this robustness" in str(result)
    worst = tubepact.simulate(result, "worst", runs=4, policies="hostile").robustness
    assert (worst >= result.robustness, tubepact.verify(result).failures) == (True, ())


def test_parts_that_need_different_loops_end_on_one():
    given = document("wrong/toggle")
    alone = solve(given)
    given["subsystem"].insert(0, member("z", "G abs(x) <= 50"))
    result = solve(given)
    assert result.to_dict()["loop"] == alone.to_dict()["loop"]
    assert (result.robustness, tubepact.verify(result).failures) == (alone.robustness, ())


def test_the_part_that_fails_is_named_and_its_run_is_replayed():
    members = [member("a", "G abs(x) <= 2"), member("b", "G abs(x) <= 0.1", law={"D": [[-0.1]]})]
    result = solve({"horizon": 20, "subsystem": members})
    assert [(own["subsystem"], own["cause"]) for own in result.diagnosis] == [("b", "given")]
    worst = tubepact.simulate(result, "worst", runs=1)
    assert worst.robustness == pytest.approx(result.robustness, abs=1e-9)


def test_a_stopped_run_has_a_certificate_for_every_part_and_resumes(monkeypatch, tmp_path):
    def stop(_):
        raise StoppedError("time limit")

    given, path = two_pairs(), tmp_path / "run.checkpoint"
    with monkeypatch.context() as patch:
        patch.setattr("coordinator.synthesis.best_certificate", stop)
        stopped = solve(given, checkpoint=path)
    assert (stopped.status, stopped.stats["stopped"]) == ("satisfied", "time limit")
    assert_sound(given, stopped, runs=2)
    body = checkpoint.unwrap(path.read_bytes())[1]
    assert body["parts"] == [[0, 2], [1, 3]]
    resumed = solve(given, checkpoint=path)
    assert resumed.cost == pytest.approx(solve(given).cost, rel=1e-5)
    assert "local logic" not in resumed.stats["route"]
    with pytest.raises(tubepact.InputError, match="parts do not fit"):
        checkpoint.decode(
            json.loads(json.dumps(body | {"parts": [[0, 1], [2, 3]]})), resumed._network
        )


def test_loops_of_coprime_lengths_are_repeated_and_not_sought_again():
    specs = {
        name: f"G F[0,{last}] x >= 1 and G F[0,{last}] x <= -1"
        for name, last in (("a", 4), ("b", 6))
    }
    members = [member(name, spec, input_set=box(1.5)) for name, spec in specs.items()]
    result = solve({"forever": True, "subsystem": members})
    assert (result.status, tubepact.verify(result).failures) == ("satisfied", ())
    assert tubepact.simulate(result, "worst", runs=2).robustness >= result.robustness


def test_parts_that_are_solved_together_still_get_their_own_best(monkeypatch):
    monkeypatch.setattr("common.tuning.MOST_PARTS", 0)
    monkeypatch.setattr("common.tuning.POLISH_NONZEROS", 1500)
    given = document("best/charger")
    given["subsystem"] = [given["subsystem"][0] | {"name": name} for name in "abcde"]
    assert solve(given).cost == pytest.approx(5 * 2.5028, rel=2e-3)
