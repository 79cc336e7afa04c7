"""For ever, sensors and model error."""

import functools
import json

import numpy as np
import pytest
from scipy.linalg import expm

import tubepact
from agents import potential
from agents.agent import Agent
from agents.laws.gain_design import GainDesign
from agents.laws.joint_design import JointDesign
from agents.laws.law_model import Term
from benchmarks import exact_real, real
from benchmarks.baseline import prepared
from benchmarks.corners import at_corners
from common.certificate.verify import verify
from common.problem.build import build
from common.tubes.linear import LinearAssumption
from coordinator.laws.gains import with_first_laws
from coordinator.logic.first import choose_logic
from coordinator.network.region import Region
from coordinator.options import Options
from tests.helpers import box, document, scalar, solve

REACHED = real.KNOWN | {"platoon_radar": 1.12, "building_daily": 1.45}
"""The best that is known, except on the platoon, where our laws reach 93% of it."""
QUIET = {"disturbance_set": box(0.05)}


@functools.cache
def best(name, view="auto"):
    return solve(f"real/{name}", objective="robustness", view=view)


def with_laws(given):
    context, iterate = prepared(build(given), Options(method="distributed"))
    return context, with_first_laws(context, iterate)


@pytest.mark.xdist_group("real")
@pytest.mark.parametrize("name", real.KNOWN)
@pytest.mark.slow
def test_known_cases_hold_at_the_corners(name):
    result = best(name)
    assert (result.status, tubepact.verify(result).failures) == ("satisfied", ())
    assert result.robustness >= 0.98 * REACHED[name]
    controllers = {own: result.controller(own) for own in result.problem.names}
    trace = at_corners(document(f"real/{name}"), controllers, 400, 0)
    assert tubepact.monitor(result.problem, trace).robustness >= result.robustness


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 6, 10, 11, 12, 22])
def test_no_mix_of_the_features_is_refuted(seed):
    assert real.trial(seed) == ("satisfied", [])


@pytest.mark.parametrize("seed", [0, 3, 11])
@pytest.mark.parametrize("method", ["auto", "distributed"])
@pytest.mark.slow
def test_general_tubes_close_and_bear_model_error(seed, method):
    given = real.random_plant(seed)
    result = solve(given, feedback="general", method=method)
    assert (result.status, result.controller("s0").gain) == ("satisfied", None)
    assert real.refutations(given, result, 100) == []


@pytest.mark.xdist_group("real")
def test_the_search_and_the_exact_checker_reach_the_guarantee():
    result = best("one_sensor")
    assert tubepact.simulate(result, "worst", runs=4).robustness == pytest.approx(0.35, abs=1e-3)
    assert exact_real.check(result.to_dict(), 20).robustness == pytest.approx(0.35, abs=1e-3)


def _edit(result, path, change):
    edited = holder = result.to_dict()
    for key in path[:-1]:
        holder = holder[key]
    holder[path[-1]] = change(
        holder.get(path[-1]) if isinstance(holder, dict) else holder[path[-1]]
    )
    return verify(edited).failures


@pytest.mark.xdist_group("real")
@pytest.mark.parametrize(
    ("name", "path", "change", "cause"),
    [
        ("one_sensor", ("subsystems", 0, "state_tube", -1, "center", 0), 0.01, "does not close"),
        ("one_sensor", ("subsystems", 0, "observer", 0, 0), 0.01, "not those of its linear law"),
        ("one_sensor", ("subsystems", 0, "observer", 0, 1), 50, "does not close"),
        ("one_sensor", ("subsystems", 0, "input_tube", 3, "center", 0), 1e-6, "does not follow"),
        ("one_sensor", ("problem", "subsystem", 0, "noise_set", "upper", 0), 0.01, "its boxes"),
        ("one_sensor", ("loop", "start"), 1, "expected 13 entries"),
        ("microgrid_uncertain", ("subsystems", 1, "state_tube", -1, "center", 0), 1, "not close"),
        ("microgrid_uncertain", ("subsystems", 1, "input_tube", -1, "center", 0), 1, "not close"),
        ("microgrid_uncertain", ("problem", "subsystem", 0, "B_error", 1, 0), 1e-3, "not follow"),
        ("microgrid_uncertain", ("problem", "coupling", 0, "A_error", 0, 0), 1e-3, "not follow"),
        ("hycon2_forever", ("problem", "subsystem", 0, "A", 0, 0), 1e-3, "subsystem 'area1'"),
    ],
)
def test_verify_rejects_an_edit(name, path, change, cause):
    assert cause in _edit(best(name, view=0), path, lambda value: value + change)[0]


def test_verify_rejects_a_claim_that_was_never_proved():
    plain = solve(scalar("G abs(x) <= 1", horizon=14, **QUIET))
    assert _edit(plain, ("problem", "subsystem", 0, "A_error"), lambda _: [[0.1]])
    assert _edit(plain, ("problem", "subsystem", 0, "noise_set"), lambda _: box(0.1))
    assert _edit(plain, ("problem", "forever"), lambda _: True)


def test_a_finite_task_then_for_ever():
    given = document("real/ring_forever")
    given["defaults"]["spec"] = "F[0,6] G[0,2] psi1 and G[12,inf] psi2"
    del given["forever"]
    result = solve(given)
    assert (result.status, result.to_dict()["format"]) == ("satisfied", 6)
    assert (
        tubepact.simulate(result, "extreme", runs=2, steps=150).robustness >= result.robustness > 0
    )


@pytest.mark.slow
def test_recurrence_finds_a_loop_that_fits():
    given = scalar("G F[0,12] x >= 2 and G F[0,12] x <= -2", **QUIET) | {"forever": True}
    result = solve(given)
    assert (result.status, result.controller("a").period) == ("satisfied", 13)
    x = at_corners(given, {"a": result.controller("a")}, 200, 1)["a.x"]
    windows = np.lib.stride_tricks.sliding_window_view(x, 13)
    assert min(windows.max(axis=1).min() - 2, -2 - windows.min(axis=1).max()) >= result.robustness


def test_the_cost_is_that_of_the_transient_and_one_period():
    drifts = [{"lower": [w - 0.01], "upper": [w + 0.01]} for w in (0.3, -0.1, 0.0)]
    given = scalar("G x >= -1", Q=[[1.0]], R=[[2.0]], x0=[3.0], disturbance_set=drifts)
    result = solve(given | {"forever": True, "period": 3})
    controller, x, paid = result.controller("a"), 3.0, 0.0
    for t in range(result.problem.horizon):
        (u,) = controller([x], t)
        x, paid = x + u + (0.3, -0.1, 0.0)[t % 3], paid + x**2 + 2 * u**2
    assert result.cost == pytest.approx(paid)


def test_a_slow_plant_gets_a_longer_transient():
    given = scalar("G abs(x) <= 10", states=["x", "v"], A=[[1, 0.1], [0, 1]], B=[[0], [0.1]])
    given["subsystem"][0] |= {"x0": [0, 3.5], "disturbance_set": box(0, 0.001)}
    result = solve(given | {"forever": True})
    assert (result.status, result.problem.horizon > 35) == ("satisfied", True)
    assert real.refutations(given, result, 200) == []


def test_a_mode_that_no_input_reaches_still_closes():
    given = scalar("G x <= 2.5", inputs=None, B=None, input_set=None, A=[[0.97]], x0=[1.0], **QUIET)
    given["subsystem"][0]["spec"] = "G x <= 3.5"
    result = solve(given | {"forever": True})
    assert result.status == "satisfied"
    assert tubepact.simulate(result, "worst", steps=400, runs=2).robustness >= result.robustness


def test_couplings_that_amplify_are_named():
    own = scalar("G abs(x) <= 1", **QUIET)["subsystem"][0]
    pairs = ("a", "b", 1.2), ("b", "a", 1.2), ("c", "a", 0.1)
    given = {
        "forever": True,
        "subsystem": [own | {"name": name} for name in "abc"],
        "coupling": [{"to": to, "from": source, "A": [[gain]]} for to, source, gain in pairs],
    }
    assert "whole network does not die out" in str(solve(given))
    result = solve(given, view=0)
    assert (result.status, "no tube closes" in str(result)) == ("infeasible", True)
    assert {c["to"] + c["from"] for c in result.diagnosis[0]["couplings"]} == {"ab", "ba"}


@pytest.mark.parametrize("top", [{"forever": True}, {"horizon": 40}])
def test_an_unstable_mode_that_no_output_sees(top, tmp_path):
    keys = {"states": ["x", "z"], "A": [[0.5, 0], [0, 1.2]], "B": [[1], [1]], "x0": [0, 0]}
    result = solve(
        scalar("G abs(z) <= 1", C=[[1, 0]], disturbance_set=box(0.01, 0.01), **keys) | top
    )
    assert result.status in ("infeasible", "violated")
    result.save(tmp_path / "r.json")
    text = str(tubepact.load_result(tmp_path / "r.json"))
    assert ("mostly in 'z', is unstable" in text, "no output sees it" in text) == (True, True)


def test_a_formula_may_name_an_output():
    keys = {"states": ["x", "z"], "A": 0.5 * np.eye(2), "B": [[1], [0]], "x0": [0, 1]}
    given = scalar("G[2,4] sum >= 1", C=[[1, 2]], outputs=["sum"], noise_set=box(0.1), **keys)
    result = solve(given)
    trace = tubepact.simulate(result, runs=1).traces[0]
    assert (trace["a.x"] + 2 * trace["a.z"])[2:].min() - 1 >= result.robustness > 0


@pytest.mark.parametrize("seed", range(3))
def test_a_held_model_error_covers_the_continuous_plant(seed):
    random = np.random.default_rng(seed)
    whole = np.vstack([3 * random.normal(size=(3, 4)), np.zeros(4)])
    error = 0.05 * np.abs(whole)
    own = {"name": "a", "states": list("xyz"), "inputs": ["u"], "x0": [0, 0, 0]}
    own |= {
        "A": whole[:3, :3],
        "B": whole[:3, 3:],
        "A_error": error[:3, :3],
        "B_error": error[:3, 3:],
    }
    top = {"dt": 0.5, "horizon": 2, "discretize": "zoh", "between_steps": False}
    top |= {"subsystem": [own]}
    held = tubepact.Problem.from_dict(top).to_dict()["subsystem"][0]
    nominal, bound = (np.hstack([held["A" + end], held["B" + end]]) for end in ("", "_error"))
    reached = 0.0
    for pieces in (1, 1, 2, 5) * 50:  # the error may change within a step too
        true = [whole + error * random.choice([-1, 1], (4, 4)) for _ in range(pieces)]
        step = functools.reduce(np.matmul, [expm(matrix * 0.5 / pieces) for matrix in true])
        reached = max(reached, (np.abs(step[:3] - nominal) / bound).max())
    assert 0.4 < reached <= 1


@pytest.mark.parametrize("seed", [3, 6, 13])
def test_the_potentials_subgradient_inequality(seed):
    context, iterate = with_laws(real.random_plant(seed))
    iterate, layout = choose_logic(context, iterate), context.instance.layout
    random, agent = np.random.default_rng(seed), Agent(context.instance.problems[0], "highs")

    def at(parameters):
        view = Region(context.instance, [0]).views(iterate.updated({}, [(slice(None), parameters)]))
        return potential.evaluate([agent], iterate.approximation, 0.0, [view[0]])[0]

    here = iterate.parameters + np.abs(random.normal(size=layout.size))
    here[layout.sizes[0]] = 0.01
    value, gradient, _ = at(here)
    for size in (1e-3, 1e-3, 0.1, 0.5):
        there = here * random.uniform(1 - size, 1 + size, layout.size)
        rise = gradient @ (there - here)[np.r_[layout.own[0], layout.assumed[0]]]
        assert at(there).value >= value + rise - 1e-7


def test_the_gradient_of_a_joint_design():
    context, iterate = with_laws(document("real/building_daily"))
    laws, problems = iterate.laws, context.instance.problems
    designs = [
        GainDesign(LinearAssumption(p, iterate.approximation, [gain]), radii, widths)
        for p, gain, radii, widths in zip(
            problems, laws.gains, laws.radii, laws.widths, strict=True
        )
    ]
    joint, terms = (
        JointDesign(designs, context.instance.graph.sources),
        [[Term(1.0, w + 0.01, 4)] for w in laws.widths],
    )
    here, random = np.concatenate([d.model.parameters for d in designs]), np.random.default_rng(0)
    here, step = here + 1e-3 * random.normal(size=len(here)), 1e-8 * random.normal(size=len(here))
    change = joint.loss(here + step, terms)[0] - joint.loss(here - step, terms)[0]
    assert change == pytest.approx(2 * joint.loss(here, terms)[1] @ step, rel=1e-3)


@pytest.mark.slow
def test_subgradient_rounds_certify_a_rough_mesh_alike_on_processes():
    given = real.rough_mesh(4, forever=True)
    here, there = (
        solve(given, method="distributed", **where)
        for where in ({}, {"backend": "processes", "workers": 2})
    )
    assert (here.status, here.robustness) == ("satisfied", there.robustness)
    assert "subgradient rounds" in here.stats["route"]


def test_a_run_for_ever_resumes_with_its_loop(cli, tmp_path):
    given = scalar("G abs(x) <= 10", states=["x", "v"], A=[[1, 0.1], [0, 1]], B=[[0], [0.1]])
    given["subsystem"][0] |= {"x0": [0, 3.5], "noise_set": box(0.001, 0.001)}
    (tmp_path / "p.json").write_text(json.dumps(given | {"forever": True}))
    assert cli("run", "p.json", "--checkpoint", "c")[0] == 0
    code, out, err = cli("run", "p.json", "--checkpoint", "c", "--out", "r.json")
    assert (code, "at stage 'done'" in err, "for ever    from step 40" in out) == (0, True, True)
    assert cli("simulate", "r.json", "--steps", 500, "--runs", 2)[0] == 0
    assert cli("report", "r.json")[0] == 0
    assert "For ever" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("keys", "top", "message"),
    [
        ({"A_error": [[-0.1]]}, {}, "subsystem 'a', A_error: expected no negative"),
        ({"C": [[1, 0]]}, {}, "subsystem 'a', C: expected a k x 1 matrix"),
        ({"C": [[2]], "outputs": ["x"]}, {}, "'x' names another signal"),
        ({"noise_set": box(1, 1)}, {}, "noise_set"),
        ({}, {"period": 2}, "period: expected it only with forever"),
        ({"spec": "G[1,inf] x >= 0"}, {"forever": False}, "it is false, but"),
        ({"disturbance_set": [box(1)]}, {"forever": True, "period": 2}, "at least the period, 2"),
    ],
)
def test_bad_input(keys, top, message):
    with pytest.raises(tubepact.InputError, match=message):
        tubepact.Problem.from_dict(scalar(**{"spec": "G[0,2] x >= 0"} | keys) | top)


def test_a_window_without_end_on_a_trace():
    trace = {"x": [-5.0, -4.0, 1.0, 3.0, 2.0], "y": [9.0, 0.5, 7.0, 7.0, 7.0]}
    assert tubepact.monitor("G[2,inf] x >= 0", trace).robustness == 1
    assert tubepact.monitor("F[4,inf] x >= 0", trace).robustness == 2
    assert tubepact.monitor("y >= 0 U[2,inf] x >= 0", trace).robustness == 0.5
