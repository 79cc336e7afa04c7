import importlib.util
import itertools

import numpy as np
import pytest

from agents.agent import Agent
from agents.cohort import Cohort
from benchmarks.baseline import active, after_step_one, contracts_of
from benchmarks.literal import Potential, greatest_robustness
from benchmarks.networks import random_network
from common.certificate.tubes import Reduction
from common.messages import Style
from common.problem.build import build
from coordinator.options import Options
from tests.helpers import document, solve


def with_templates():
    given = document("quadruple_tank")
    given["coupling"][0]["A"] = [[0.05, 0.0], [0.02, 0.03]]
    given["defaults"]["state_template"] = [[1, 0, 1], [0, 1, 1]]
    return given


PROBLEMS = {
    "random": (random_network(3, 5), Style()),
    "exact couplings": (random_network(5, 5), Style(Reduction(boxed=False))),
    "short memory": (document("time_varying"), Style(Reduction(memory=2))),
    "shares": (document("platoon3"), Style()),
    "templates": (with_templates(), Style()),
}


def evaluate(agent, style, view):
    return Cohort([agent]).evaluate(style, 0.0, *([part] for part in view))[0]


def shaken(run, random, size):
    parameters = run.state.parameters + size * random.normal(size=run.ledger.size)
    return np.where(run.ledger.is_size, np.abs(parameters) / 10, parameters)


@pytest.mark.parametrize(
    "solver", ["highs", "clarabel", *["ecos"] * bool(importlib.util.find_spec("ecos"))]
)
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_subgradient_inequality(name, solver):
    given, style = PROBLEMS[name]
    run, random = after_step_one(build(given), Options()), np.random.default_rng(0)
    ledger, slopes = run.ledger, {True: 0.0, False: 0.0}
    for k, brief in enumerate(ledger.briefs[:3]):
        agent = Agent(brief, solver)
        positions = np.r_[ledger.own[k], ledger.heard[k]]
        here = shaken(run, random, 0.4)
        value, gradient, _ = evaluate(agent, style, run.views([k], here)[k])
        for sizes, distance in itertools.product((True, False), (1e-3, 0.3)):
            moved = ledger.is_size == sizes
            there = np.where(moved, here + distance * random.normal(size=len(here)), here)
            there[ledger.is_size] = np.abs(there[ledger.is_size])
            rise = gradient @ (there - here)[positions]
            assert evaluate(agent, style, run.views([k], there)[k]).value >= value + rise - 1e-6
            slopes[sizes] += abs(rise)
    assert min(slopes.values()) > 0.01, "centres and sizes must both move the potential"


@pytest.mark.parametrize(
    "given", [document("time_varying"), document("quadruple_tank"), *map(random_network, range(3))]
)
def test_the_potential_is_the_papers(given):
    run, random = after_step_one(build(given), Options()), np.random.default_rng(1)
    for k, brief in enumerate(run.ledger.briefs[:3]):
        literal, agent = (
            Potential(run.network, k, active(run, k), run.scales[k]),
            Agent(brief, "highs"),
        )
        short = 0
        for draw in range(10):  # ever farther, since it is zero inside the feasible contracts
            run.state.parameters = shaken(run, random, 0.4 * 2**draw)
            ours = evaluate(agent, Style(), run.views([k], run.state.parameters)[k]).value
            assert ours == pytest.approx(literal(contracts_of(run), "HIGHS")[0], rel=1e-6, abs=1e-9)
            if (short := short + (ours > 0.01)) == 2:
                break
        assert short == 2


@pytest.mark.parametrize("seed", [11, 14, 27])
def test_the_greatest_robustness_is_the_literal_programs_over_every_logic(seed):
    given = random_network(seed, 3)
    run = after_step_one(build(given), Options())
    options = []
    for k in range(run.count):
        tree = run.tree(k)
        vertices = np.arange(len(tree.atom) + len(tree.gates))
        logics = {tree.select(vertices), tree.select(-vertices)}
        options.append([[(tree.step[leaf], tree.atom[leaf]) for leaf in logic] for logic in logics])
    best = max(greatest_robustness(run.network, leaves) for leaves in itertools.product(*options))
    for method in ("centralized", "distributed"):
        result = solve(given, objective="robustness", method=method, couplings="boxed")
        assert result.robustness == pytest.approx(best, rel=1e-4)
