"""Linear laws, the choice of method, and first answers that can be used."""

import json

import numpy as np
import pytest

import tubepact
from agents import potential
from agents.agent import Agent
from agents.laws.gain_design import GainDesign
from agents.laws.law_model import Term
from benchmarks import awkward, exact, plants
from benchmarks.baseline import prepared
from benchmarks.networks import random_network
from common.certificate.verify import verify
from common.problem import examples
from common.problem.build import build
from common.tubes.linear import LinearAssumption
from coordinator.contracts import solving
from coordinator.laws.gains import with_first_laws
from coordinator.logic.first import choose_logic
from coordinator.network.region import Region
from coordinator.options import Options
from coordinator.search import rounds
from tests.helpers import assert_sound, box, document, scalar, solve


def with_laws(given):
    context, iterate = prepared(build(given), Options(feedback="linear", method="distributed"))
    return context, with_first_laws(context, iterate)


@pytest.mark.parametrize(
    ("name", "objective", "best"),
    [
        ("platoon5", "robustness", 2.59),
        ("building8", "robustness", 1.335),
        ("slow_decay", "robustness", 75.515),
        ("door_puzzle", "robustness", 0.4),
        ("zone_cost", "cost", 119.07),
        ("stepping_stones", "cost", 0.62176),
        ("power4", "satisfy", None),
        ("swap8", "satisfy", None),
    ],
)
@pytest.mark.slow
def test_ordinary_plants(name, objective, best):
    result = solve(f"slow/{name}", objective=objective)
    assert (result.status, result.stats["route"][0]) == ("satisfied", "linear laws")
    assert objective != "robustness" or result.robustness >= 0.95 * best
    assert objective != "cost" or result.cost == pytest.approx(best, rel=0.01)
    assert_sound(f"slow/{name}", result, runs=2)


@pytest.mark.parametrize("method", ["auto", "distributed", "centralized"])
@pytest.mark.parametrize("seed", range(4))
def test_linear_laws_on_random_networks(seed, method):
    given = random_network(seed, 0.3)
    for part in given["subsystem"]:
        part["Q"] = np.eye(len(part["states"])).tolist()
    result = solve(given, feedback="linear", method=method)
    assert (result.status, result.controller("s0").gain.ndim) == ("satisfied", 3)
    assert result.cost == pytest.approx(awkward.paid(given, result), rel=1e-9)
    assert exact.check(result.to_dict()) == (pytest.approx(result.robustness, abs=1e-9), 0)
    assert_sound(given, result)


@pytest.mark.parametrize("seed", range(3))
def test_a_linear_potentials_subgradient_inequality(seed):
    context, iterate = with_laws(random_network(seed, 5))
    iterate, layout = choose_logic(context, iterate), context.instance.layout
    random, agent, rises = (
        np.random.default_rng(seed),
        Agent(context.instance.problems[0], "highs"),
        [],
    )

    def at(parameters):
        view = Region(context.instance, [0]).views(iterate.updated({}, [(slice(None), parameters)]))
        return potential.evaluate([agent], iterate.approximation, 0.0, [view[0]])[0]

    here = iterate.parameters + 0.3 * np.abs(random.normal(size=layout.size))
    here[layout.sizes[0]] = 0
    value, gradient, _ = at(here)
    for _ in range(6):  # only the neighbours' sizes move, so the widths' adjoint is what is tested
        there = here * np.where(layout.is_size, random.uniform(0.5, 1.5, layout.size), 1)
        rises.append(gradient @ (there - here)[np.r_[layout.own[0], layout.assumed[0]]])
        assert at(there).value >= value + rises[-1] - 1e-7
    assert np.abs(rises).max() > 1e-3


def test_the_gradient_of_a_gains_loss():
    context, iterate = with_laws(plants.platoon(2))
    laws, problem = iterate.laws, context.instance.problems[2]
    assumption = LinearAssumption(problem, iterate.approximation, [laws.gains[2]])
    model = GainDesign(assumption, laws.radii[2], laws.widths[2])
    terms, step = [Term(1.0, laws.widths[2] + 0.01, 4)], 1e-7 * np.array([1.0, -2.0, 3.0])
    change = (
        model.loss(model.model.parameters + step, terms)[0]
        - model.loss(model.model.parameters - step, terms)[0]
    )
    assert change == pytest.approx(
        2 * (model.loss(model.model.parameters, terms)[1] * step).sum(), rel=1e-3
    )


def test_subgradient_rounds_certify_linear_laws_alike_on_every_back_end():
    given = examples.mesh(12, input_limit=1.0) | {"horizon": 20}
    given["defaults"]["spec"] = "G[10,20] (abs(delta) <= 0.05 and abs(f) <= 0.05)"
    serial, parallel = (
        solve(given, method="distributed", **where)
        for where in ({}, {"backend": "processes", "workers": 2})
    )
    route = ["linear laws", "local logic", "subgradient rounds"]
    assert serial.stats["route"][:3] == route
    assert serial.to_dict()["subsystems"] == parallel.to_dict()["subsystems"]
    assert_sound(given, serial, runs=2)


@pytest.mark.parametrize(
    "path", [("gain", 0, 0), ("state_tube", 9, "generators", 0, 0), ("input_tube", 9, "center", 0)]
)
def test_verify_rejects_an_edited_linear_law(path):
    data = solve(plants.platoon(1)).to_dict()
    assert (data["format"], bool(verify(data))) == (6, True)
    place = data["subsystems"][1]
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] *= 0.999
    assert not verify(data)


def test_general_tubes_follow_only_where_linear_laws_fall_short():
    given = document("slow/slow_decay") | {"objective": "satisfy", "min_robustness": 75.5}
    linear, result = solve(given, feedback="linear"), solve(given)
    assert (linear.status, "these linear laws" in str(linear)) == ("violated", True)
    assert (result.status, result.controller("car").gain) == ("satisfied", None)
    assert_sound(given, result, runs=2)


def test_a_pinned_input_gets_no_feedback():
    limits = [box(0.0)] * 13 + [box(9.0)]
    given = scalar("G[14,14] abs(x) <= 0.15", input_set=limits, disturbance_set=box(0.1))
    result = solve(given, feedback="linear")
    assert (result.status, np.count_nonzero(result.controller("a").gain)) == ("satisfied", 1)
    assert_sound(given, result)


def test_a_no_needs_no_general_tubes():
    result = solve(scalar("G[1,60] abs(x) <= 0.05", disturbance_set=box(0.1)))
    assert (result.status, result.diagnosis[0]["cause"]) == ("violated", "disturbance")
    assert ("relaxation" in result.stats["route"], "richer tubes" in result.stats["route"]) == (
        True,
        False,
    )
    assert result.robustness == pytest.approx(-0.05, abs=5e-3)


def test_a_linear_run_resumes_and_obeys_another_feedback(cli, tmp_path):
    (tmp_path / "p.json").write_text(json.dumps(scalar("G[5,20] x >= 1", disturbance_set=box(0.1))))
    for options, is_linear in (((), True), ((), True), (("--feedback", "general"), False)):
        assert cli("run", "p.json", "--checkpoint", "c", "--out", "r.json", *options)[0] == 0
        assert (
            "gain" in json.loads((tmp_path / "r.json").read_text())["subsystems"][0]
        ) == is_linear
        assert cli("verify", "r.json")[0] == 0


def test_linear_laws_refuse_what_they_cannot_do():
    with pytest.raises(tubepact.InputError, match="memory: a linear law"):
        solve("ring20", feedback="linear", memory=3)
    given = document("ring20")
    given["defaults"]["state_template"] = "uncoupled"
    with pytest.raises(tubepact.InputError, match="subsystem 'area1' has a template"):
        solve(given, feedback="linear")


def test_a_converged_negotiation_whose_tubes_fail_goes_on(monkeypatch, capsys):
    monkeypatch.setattr(rounds, "certify", lambda *_: None)
    result = solve("ring20", progress=True)
    assert (result.status, rounds.certify is not solving.certify) == ("satisfied", True)
    assert "did not pass; going on" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "greatest"),
    [
        ("ring20", 0.0095397),
        ("quadruple_tank", 0.48),
        ("platoon3", 0.49912),
        ("time_varying", 0.28237),
        ("hycon2_four_areas", 0.0023722),
        ("slow/platoon5", 2.8),
        ("slow/slow_decay", 75.515),
    ],
)
def test_satisfy_keeps_a_quarter_of_the_greatest_robustness(name, greatest):
    assert solve(name, objective="satisfy").robustness >= greatest / 4


def test_satisfy_gives_smooth_inputs():
    given = scalar("G[30,40] abs(x - 5) <= 1", disturbance_set=box(0.01))
    plan = [section.center[0] for section in solve(given).input_tube("a")]
    assert np.abs(np.diff(plan)).sum() < 0.5


@pytest.mark.parametrize(
    ("used", "unused"), [("dive_jointly", "choose_jointly"), ("choose_jointly", "dive_jointly")]
)
def test_a_group_plans_in_turn(monkeypatch, used, unused):
    """By dives alone, and by the mixed-integer programs that follow a dive that fails."""
    from coordinator.logic import groups

    sizes, search = [], getattr(groups, used)
    monkeypatch.setattr(groups, used, lambda c, r, *a: sizes.append(len(r)) or search(c, r, *a))
    nothing = {"dive_jointly": lambda *_: None, "choose_jointly": lambda *_: pytest.fail(unused)}
    monkeypatch.setattr(groups, unused, nothing[unused])
    given = plants.robots(4)
    result = solve(given)
    assert (result.status, set(sizes)) == ("satisfied", {1})
    assert_sound(given, result, runs=2)


@pytest.mark.parametrize("method", ["auto", "distributed"])
def test_only_the_subsystem_that_needs_them_gets_general_tubes(method):
    """With a small input, no constant gain is both gentle on a wide start and stiff at the end."""
    needy = {"x0": None, "initial_set": box(3.0), "input_set": box(0.5)}
    given = scalar("G[15,16] abs(x) <= 0.13", disturbance_set=box(0.1), **needy)
    easy = scalar("G abs(x) <= 1", disturbance_set=box(0.1))["subsystem"][0]
    given["subsystem"] += [easy | {"name": name} for name in "bcd"]
    given["coupling"] = [{"to": a, "from": b, "A": [[0.01]]} for a, b in ("ab", "ba", "cb", "dc")]
    result = solve(given, method=method)
    assert (result.status, "richer tubes" in result.stats["route"]) == ("satisfied", True)
    assert [result.controller(name).gain is None for name in "abcd"] == [True, False, False, False]
    assert_sound(given, result)


@pytest.mark.parametrize("method", ["distributed", "centralized"])
def test_an_interior_solution_with_a_short_memory_passes_at_once(monkeypatch, capsys, method):
    """Its boxes around old generators are larger than the tube's."""
    monkeypatch.setattr("common.optimization.solvers._LARGE", 0)
    monkeypatch.setattr(rounds, "certify", lambda *_: None)
    given = scalar("G[1,20] abs(x) <= 1", A=[[1.5]], disturbance_set=box(0.1), input_set=box(5.0))
    assert solve(given, method=method, memory=2, progress=True).status == "satisfied"
    assert "solving again" not in capsys.readouterr().err


def test_dear_newton_rounds_stop_once_the_margin_is_enough(monkeypatch):
    monkeypatch.setattr("common.tuning.QUICK_SECONDS", 0.0)
    monkeypatch.setattr(rounds, "descend", lambda context, start, *_: (start, [0]))
    monkeypatch.setattr("coordinator.contracts.effort.route", lambda *_: "newton")
    given = scalar("G[30,40] abs(x - 5) <= 1", disturbance_set=box(0.01))
    early = solve(given, method="distributed")
    monkeypatch.setattr("coordinator.contracts.newton._Rounds._is_enough", lambda *_: False)
    whole = solve(given, method="distributed")
    assert 0.3 <= early.robustness < whole.robustness
    assert early.stats["rounds"] < whole.stats["rounds"]
    assert_sound(given, early)
