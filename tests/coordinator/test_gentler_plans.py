"""Under a model error, a plan pays for the widths that its own magnitudes cause."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import tubepact
from agents.laws.magnitudes import magnitude_prices
from benchmarks.baseline import prepared
from common import tuning
from common.problem.build import build
from common.tubes.local import WHOLE_VIEW
from coordinator.contracts.widths import group_of, under_gains
from coordinator.laws.gains import with_first_laws
from coordinator.options import Options
from tests.helpers import box, document, solve


def tanks(until="500s"):
    given = document("best/tanks") | {"forever": until == "inf"}
    for own in given["subsystem"]:
        own["spec"] = f"G[300s,{until}] (abs(h) <= 0.7)"
    return given


def best_without_feedback(given, steps=100, due=60):
    """One LP over the plan and the widths. No entry of A is negative, so boxes lose nothing."""
    tanks, margin = {own["name"]: own for own in given["subsystem"]}, cp.Variable()
    x, w = ({name: cp.Variable((steps + 1, 2)) for name in tanks} for _ in range(2))
    u, rows = {name: cp.Variable((steps, 1)) for name in tanks}, []
    for name, own in tanks.items():
        links = [(name, own), *((c["from"], c) for c in given["coupling"] if c["to"] == name)]
        moved, grown = 0, np.abs(own["disturbance_set"]["generators"]).sum(axis=1)[None]
        for j, link in links:
            A, B, dA, dB = (np.transpose(link[key]) for key in ("A", "B", "A_error", "B_error"))
            moved += x[j][:-1] @ A + u[j] @ B
            grown = grown + w[j][:-1] @ (A + dA) + cp.abs(x[j][:-1]) @ dA + cp.abs(u[j]) @ dB
        start, states, inputs = own["initial_set"], own["state_set"], own["input_set"]
        rows += [x[name][1:] == moved, w[name][1:] >= grown]
        rows += [x[name][0] - w[name][0] == start["lower"]]
        rows += [x[name][0] + w[name][0] == start["upper"]]
        rows += [x[name] - w[name] >= np.array([states["lower"]])]
        rows += [x[name] + w[name] <= np.array([states["upper"]])]
        rows += [u[name] >= inputs["lower"][0], u[name] <= inputs["upper"][0]]
        rows += [cp.abs(x[name][due:, 0]) + w[name][due:, 0] + margin <= 0.7]
    return cp.Problem(cp.Maximize(margin), rows).solve(cp.CLARABEL)


@pytest.mark.parametrize("view", [0, 1, WHOLE_VIEW])
@pytest.mark.parametrize("until", ["500s", "inf"])
def test_the_prices_are_the_slopes_of_the_priced_widths(view, until, monkeypatch):
    monkeypatch.setattr(tuning, "PRICE_HOPS", 100)
    monkeypatch.setattr(tuning, "AHEAD", 0.0)
    context, blank = prepared(build(tanks(until)), Options(feedback="linear"))
    tubes, random = replace(blank.approximation, view=view), np.random.default_rng(1)
    laws = with_first_laws(context, blank).laws
    prices = [random.random(own.shape) for own in laws.widths]
    start, change = ([random.random(e.magnitudes.shape) for e in laws.envelopes] for _ in range(2))

    def under(step):
        triples = zip(laws.envelopes, start, change, strict=True)
        moved = [own._replace(magnitudes=at + step * by) for own, at, by in triples]
        found = under_gains(context, tubes, laws.gains, moved)
        return found, sum(np.vdot(*pair) for pair in zip(prices, found.widths, strict=True))

    assert not under(0)[0].unbounded
    slopes = magnitude_prices(group_of(context, tubes), under(0)[0], prices)
    foreseen = sum(np.vdot(*pair) for pair in zip(slopes, change, strict=True))
    assert foreseen == pytest.approx((under(0.1)[1] - under(0)[1]) / 0.1, rel=0.01)


@pytest.mark.parametrize(
    "options",
    [{}, {"view": "all"}, pytest.param({"method": "distributed"}, marks=pytest.mark.slow)],
    ids=str,
)
def test_the_robustness_is_near_that_of_the_best_plan_without_feedback(options):
    """A plan that does not pay for its magnitudes gets under a third of it."""
    result = solve(given := tanks(), objective="robustness", **options)
    assert "gentler plans" in result.stats["route"]
    assert result.robustness >= 0.94 * best_without_feedback(given) > 0
    assert tubepact.verify(result).failures == ()
    assert result.robustness <= tubepact.simulate(result, "worst", runs=2).robustness


def vessels(count, error):
    """A row of jacketed vessels, in K and kW, that are heated from cold in ten minutes."""
    own = {"states": ["T", "jacket"], "inputs": ["q"], "x0": [0, 0], "B": [[0], [0.6]]}
    own |= {"A": [[0.838, 0.12], [0.12, 0.7]], "disturbance_set": box(0.06, 0.06)}
    own |= {"A_error": [[0.024 * error, 0], [0, 0.06 * error]], "B_error": [[0], [0.6 * error]]}
    own |= {"input_set": {"lower": [0], "upper": [60]}}
    own |= {"state_set": {"lower": [-10, -10], "upper": [90, 130]}}
    specs = [f"G[10,16] (abs(T - {40 + 3 * (k % 3)}) <= 5)" for k in range(count)]
    pairs = [(k, j) for k in range(count) for j in (k - 1, k + 1) if 0 <= j < count]
    return {
        "format": 1,
        "subsystem": [own | {"name": f"v{k}", "spec": spec} for k, spec in enumerate(specs)],
        "coupling": [{"to": f"v{k}", "from": f"v{j}", "A": [[0.015, 0], [0, 0]]} for k, j in pairs],
    }


@pytest.mark.slow
def test_the_move_only_adds_and_a_smaller_error_is_no_worse(monkeypatch):
    problems = [vessels(2, error) for error in (0.26, 0.27, 0.28)]
    found = [solve(given, objective="robustness").robustness for given in problems]
    assert found == sorted(found, reverse=True)
    monkeypatch.setattr(tuning, "GENTLER_PLANS", 0)
    for given, robustness in zip(problems, found, strict=True):
        assert robustness >= solve(given, objective="robustness").robustness > 0


def test_an_envelope_makes_room_for_a_heater_to_stay_above_zero():
    """Without that room, this gets a margin of 0.07."""
    result = solve(vessels(20, 0.2))
    assert 1 < result.robustness <= tubepact.simulate(result, "worst", runs=1).robustness
    assert tubepact.verify(result).failures == ()
