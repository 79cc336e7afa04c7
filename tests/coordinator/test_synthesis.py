import re

import numpy as np
import pytest

from benchmarks import hard
from benchmarks.networks import random_network, stretched
from common.problem import examples
from coordinator.contracts import joint, prices
from tests.helpers import assert_sound, box, document, scalar, solve

both = pytest.mark.parametrize("method", ["distributed", "centralized"])


@pytest.mark.parametrize("seed", range(24))
def test_random_networks_survive_simulation(seed):
    given = random_network(seed, [0.3, 2, 6][seed % 3])
    result = solve(given, method=["distributed", "centralized"][seed % 4 == 3])
    if result.status == "infeasible":  # only a large disturbance may do that, and a small one not
        assert seed % 3 and result.stats["shortfall_bound"] > 0
        result = solve(given := random_network(seed, 0.3))
    assert result.status == "satisfied" or (seed % 3 and result.status == "violated")
    assert_sound(given, result, runs=20)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_hard_negotiations(seed):
    row = hard.trial(seed)
    assert (row["90"]["status"], row["90"]["centralized_solves"]) == ("satisfied", 0)
    assert row["110"]["status"] in ("violated", "infeasible")
    assert row["90"]["sound"] and row["110"]["sound"]


def pair(spec_a, spec_b, gain=0.5, **keys):
    """Two integrators, the first pushing the second."""
    first, second = scalar(spec_a)["subsystem"][0], scalar(spec_b, name="b", **keys)["subsystem"][0]
    return {
        "horizon": 4,
        "subsystem": [first, second],
        "coupling": [{"to": "b", "from": "a", "A": [[gain]]}],
    }


NO_INPUT = {"inputs": None, "B": None, "input_set": None}


@both
@pytest.mark.parametrize(
    ("given", "robustness"),
    [
        (scalar("F[0,3] x == 1.7"), 0),
        (scalar("G[2,4] x == 0 and F[1,1] x >= 0.3", x0=[0.1]), 0),
        (scalar("G[0,2] u == 0.1"), 0),
        (scalar("F[0,3] x >= 3"), 0),
        (scalar("F[0,3] x >= 1", state_set={"lower": [0.0], "upper": [2.0]}), 1),
        (scalar("F[1,2] x >= 1 or F[1,2] x <= -5", input_set=None, state_set=box(9.0)), 8),
        (scalar("F[0,3] x >= 2", min_robustness=0.5), 1),
        (scalar("F[0,3] x >= 4", min_robustness=-2), -1),
        (scalar("G[0,2] (x <= 1e9 and 2 >= 1)"), 1),
        (scalar("G[0,2] x + u >= 0", input_set={"center": [0.5], "generators": [[0.25, 0.25]]}), 1),
        (scalar("G[1,60] abs(x) <= 0.3", A=[[3.0]], x0=[0.1], disturbance_set=box(0.1)), 0.2),
        (pair("F[0,4] x == 1", "F[4,4] x == 0.7"), 0),
    ],
)
def test_corner_cases(given, robustness, method):
    assert solve(given, method=method).status == "satisfied"
    result = solve(given, method=method, objective="robustness")
    assert result.robustness == pytest.approx(robustness, abs=1e-4)
    assert_sound(given, result, runs=2)


@both
def test_formulas_that_say_nothing_or_everything(method):
    assert (
        solve(scalar(None, horizon=2), method=method, objective="robustness").robustness == np.inf
    )
    never = solve(scalar("false", horizon=2), method=method)
    assert (never.status, never.diagnosis[0]["cause"]) == ("violated", "formula")
    assert_sound(scalar("false", horizon=2), never, runs=0)
    unbounded = solve(
        scalar("F[1,1] x >= 1", input_set=None), method=method, objective="robustness"
    )
    assert unbounded.robustness > 100
    assert "bound" not in unbounded.stats


@both
def test_a_neighbour_changes_its_logic_to_help(method):
    given = pair("G[1,3] x >= 0.1 or G[1,3] x <= -0.9", "F[4,4] x <= -1", **NO_INPUT)
    result = solve(given, method=method)
    assert result.status == "satisfied"
    assert_sound(given, result)


@both
def test_a_spanning_formula_with_choices(method):
    given = pair("G abs(x) <= 1", "G abs(x) <= 1", 0.1, disturbance_set=box(0.1))
    given["spec"] = "F[1,3] abs(a.x - b.x) >= 1 and G (a.x <= 2 and b.u + a.u <= 3)"
    result = solve(given, method=method, objective="robustness")
    assert result.robustness == pytest.approx(0.8 / 3, abs=1e-4)
    assert_sound(given, result)
    given["spec"] = "F[1,3] a.x - b.x >= 30"
    worst = solve(given, method=method).diagnosis[0]
    assert (worst["subsystems"], worst["cause"]) == (["a", "b"], "formula")


@both
@pytest.mark.parametrize(("count", "threshold"), [(6, 5.0), (6, 0.85), (80, 5.0)])
@pytest.mark.slow
def test_one_hopeless_subsystem_costs_the_others_nothing(method, count, threshold):
    given = examples.ring(count)
    given["subsystem"][2]["spec"] = f"F[0,5] delta >= {threshold}"
    given["defaults"]["input_set"] = box(0.15)
    result = solve(given, method=method)
    assert result.status == "violated"
    assert {entry["subsystem"] for entry in result.diagnosis} == {"area3"}
    assert [e["name"] for e in result.to_dict()["subsystems"] if e["robustness"] < 0] == ["area3"]
    assert_sound(given, result, runs=2)


@both
def test_no_sacrifice_even_when_it_would_pay_well(method):
    result = solve(pair("G x <= 0.1", "F[4,4] x >= 100", gain=5.0, **NO_INPUT), method=method)
    assert [entry["subsystem"] for entry in result.diagnosis] == ["b"]
    assert result.robustness == pytest.approx(5 * 0.3 - 100, abs=1e-3)


@both
@pytest.mark.parametrize(
    ("given", "status", "cause"),
    [
        (scalar("F[0,2] x >= 3"), "violated", "formula"),
        (scalar("G[0,2] abs(x) <= 0.1", disturbance_set=box(0.2)), "violated", "disturbance"),
        (
            scalar("true", horizon=2, state_set=box(0.1), disturbance_set=box(0.2)),
            "infeasible",
            "disturbance",
        ),
        (pair("true", "G abs(x) <= 0.1"), "violated", "contracts"),
        (pair("true", "true", state_set=box(0.1)), "infeasible", "contracts"),
    ],
)
def test_the_cause(given, status, cause, method):
    given["subsystem"][0].setdefault("disturbance_set", box(0.4 * (cause == "contracts")))
    if (status, cause) == ("violated", "contracts"):  # a view shows that b would have to hear a
        assert solve(given, method=method).diagnosis[0]["cause"] == "law"
    result = solve(given, method=method, view=0 if cause == "contracts" else "auto")
    assert (result.status, result.diagnosis[0]["cause"]) == (status, cause)
    assert result.diagnosis[0]["shortfall"] == pytest.approx(
        1 if cause == "formula" else 0.1, abs=1e-5
    )


def test_the_printed_ring_is_explained_in_a_few_lines():
    text = str(solve(examples.ring(4, deadline=8)))
    assert len(text.splitlines()) <= 9
    assert "conflicts with the input limit u >= -0.1" in text
    assert re.search(r"F\[0,8\] psi2 falls short by \S+ at its deadline, step 8", text)
    assert "even without disturbances" in text


@both
def test_cost_tracks_a_reference_and_keeps_the_margin(method):
    given = scalar(
        "G[1,3] x <= 1", min_robustness=0.25, Q=[[1.0]], x_ref=[2.0], disturbance_set=box(0.05)
    )
    result = solve(given, method=method)
    assert result.robustness == pytest.approx(0.25, abs=1e-5)
    assert result.cost == pytest.approx(4 + 3 * 1.3**2, rel=1e-5)
    assert_sound(given, result)


@both
def test_the_papers_objective_stays_near_the_undisturbed_plan(method):
    """The plan is x = 0, 1 by u = 1. A disturbance of 0.1 moves both x and u by that much."""
    given = scalar("F[1,1] x >= 1", R=[[1.0]], input_set=box(2.0), disturbance_set=box(0.1))
    result = solve(given, method=method, objective="nominal")
    assert result.stats["plan_distance"] == pytest.approx(2 * 0.1**2, rel=1e-4)


def test_couplings_become_exact_when_boxes_are_too_coarse():
    plain = {
        "name": "b",
        "states": ["p", "q"],
        "A": [[0, 0], [0, 0]],
        "x0": [0, 0],
        "spec": "G abs(p - q) <= 0.1",
    }
    given = scalar("true", horizon=3, disturbance_set=box(1.0))
    given["subsystem"].append(plain)
    given["coupling"] = [{"to": "b", "from": "a", "A": [[1.0], [1.0]]}]
    assert solve(given, couplings="boxed").status == "violated"
    result = solve(given, view=0)
    assert (result.status, "richer tubes" in result.stats["route"]) == ("satisfied", True)
    assert_sound(given, result)


def test_a_long_horizon_keeps_its_generators_few():
    given = stretched(examples.mesh(6), 60)
    result = solve(given, feedback="general")
    assert result.status == "satisfied"
    assert max(section.generators.shape[1] for section in result.state_tube("area1")) <= 8
    assert_sound(given, result, runs=4)


def rescaled(given, random):
    """Every state in units of its own, from 1e-3 to 1e3."""
    parts = {s["name"]: given.get("defaults", {}) | s for s in given["subsystem"]}
    units = {name: 10.0 ** random.uniform(-3, 3, len(p["states"])) for name, p in parts.items()}

    def text(formula, name):
        for key, body in given.get("define", {}).items():
            formula = formula.replace(key, f"({body})")
        for state, unit in zip(parts[name]["states"], units[name], strict=True):
            formula = re.sub(
                rf"\b{state}\b",
                f"({state}/{unit:.17g})" if random.random() < 0.5 else f"@{state}",
                formula,
            )
            number = r"(-?[\d.]+)"
            formula = re.sub(
                rf"{number} <= @{state} <= {number}",
                lambda m, s=state, k=unit: (
                    f"{float(m[1]) * k:.17g} <= {s} <= {float(m[2]) * k:.17g}"
                ),
                formula,
            ).replace(f"@{state}", f"({state}/{unit:.17g})")
        return formula

    def matrices(entry, to, source):
        factors = {"A": units[to][:, None] / units[source], "B": units[to][:, None]}
        return {
            key: (entry[key] * factor).tolist() for key, factor in factors.items() if key in entry
        }

    for name, part in parts.items():
        part |= matrices(part, name, name) | {"x0": (part["x0"] * units[name]).tolist()}
        part["spec"] = text(part["spec"], name)
        for key in {"state_set", "disturbance_set"} & set(part):
            part[key] = {side: (bound * units[name]).tolist() for side, bound in part[key].items()}
    couplings = [c | matrices(c, c["to"], c["from"]) for c in given.get("coupling", [])]
    return {"horizon": given["horizon"], "subsystem": list(parts.values()), "coupling": couplings}


@both
@pytest.mark.parametrize(
    ("given", "status"),
    [
        (document("mesh20_tight"), "satisfied"),
        (document("hycon2_four_areas"), "satisfied"),
        (document("reach_avoid"), "satisfied"),
        (examples.ring(3, deadline=8), "violated"),
        (document("no_controller"), "infeasible"),
    ],
)
@pytest.mark.slow
def test_other_units_give_the_same_status(given, status, method):
    given = rescaled(given, np.random.default_rng(len(method)))
    result = solve(given, method=method)
    assert result.status == status
    if status != "infeasible":
        assert_sound(given, result, runs=2)


@pytest.mark.slow
def test_a_stall_in_a_large_network_is_settled_around_it(monkeypatch):
    given = examples.mesh(150)
    given["subsystem"][7]["spec"] = (
        "F[0,6] G[0,2] psi1 and F[0,9] psi2 and F[9,9] abs(f) <= 0.00045"
    )
    sizes, join = [], joint.JointProgram
    monkeypatch.setattr(joint, "JointProgram", lambda *a: sizes.append(len(a[0])) or join(*a))
    result = solve(given, method="distributed")
    assert result.stats["route"][:3] == ["local logic", "subgradient rounds", "Newton rounds"]
    assert max(sizes) < 75
    assert {entry["subsystem"] for entry in result.diagnosis} == {"area8"}
    assert_sound(given, result, runs=2)


@pytest.mark.slow
def test_prices_by_regions_agree_with_one_factorization(monkeypatch):
    given = examples.mesh(12)
    whole = solve(given, objective="robustness", method="distributed")
    monkeypatch.setattr(prices, "_AFFORDABLE", 0)
    monkeypatch.setattr(prices, "_MOST_ENTRIES", 0)  # so the whole is no way out
    monkeypatch.setattr(prices, "_REGION_ROWS", 80)
    parts = solve(given, objective="robustness", method="distributed")
    assert "centralized program" not in parts.stats["route"]
    assert parts.robustness == pytest.approx(whole.robustness, rel=1e-4)


def test_a_time_limit_is_unfinished_and_never_infeasible():
    result = solve("no_controller", time_limit=1e-3)
    assert (result.status, result.stats["stopped"]) == ("unfinished", "time limit")
    assert result.diagnosis
    assert "shortfall_bound" not in result.stats


def test_a_time_limit_returns_the_best_certificate_so_far(monkeypatch):
    from coordinator.contracts.newton import _Rounds

    def is_late(rounds, _):  # the time runs short after some Newton rounds, on any machine
        return len(rounds.context.journal.potentials) > 18

    monkeypatch.setattr(_Rounds, "_is_late", is_late)
    result = solve(examples.ring(4), objective="robustness", method="distributed")
    assert (result.status, result.stats["stopped"]) == ("satisfied", "time limit")
    assert result.robustness <= 0.00953976 <= result.stats["bound"]
    assert_sound(examples.ring(4), result, runs=2)
