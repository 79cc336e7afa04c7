import importlib.util
import itertools
from dataclasses import replace

import numpy as np
import pytest

from agents import potential
from agents.agent import Agent
from benchmarks.baseline import active, after_step_one, contracts_of
from benchmarks.literal import Potential, greatest_robustness
from benchmarks.networks import random_network
from common.certificate.tubes import Reduction
from common.problem.build import build
from common.tubes.local import TubeApproximation
from coordinator.network.region import Region
from coordinator.options import Options
from tests.helpers import document, solve


def with_templates():
    given = document("quadruple_tank")
    given["coupling"][0]["A"] = [[0.05, 0.0], [0.02, 0.03]]
    given["defaults"]["state_template"] = [[1, 0, 1], [0, 1, 1]]
    return given


PROBLEMS = {
    "random": (random_network(3, 5), TubeApproximation()),
    "exact couplings": (random_network(5, 5), TubeApproximation(Reduction(boxed=False))),
    "short memory": (document("time_varying"), TubeApproximation(Reduction(memory=2))),
    "shares": (document("platoon3"), TubeApproximation()),
    "templates": (with_templates(), TubeApproximation()),
}


def evaluate(agent, approximation, view):
    return potential.evaluate([agent], approximation, 0.0, [view])[0]


def view(instance, iterate, k, parameters):
    return Region(instance, [k]).views(replace(iterate, parameters=parameters.copy()))[k]


def shaken(instance, iterate, random, size):
    parameters = iterate.parameters + size * random.normal(size=instance.layout.size)
    return np.where(instance.layout.is_size, np.abs(parameters) / 10, parameters)


def step_one(given):
    context, iterate = after_step_one(build(given), Options())
    return context.instance, iterate


@pytest.mark.parametrize(
    "solver", ["highs", "clarabel", *["ecos"] * bool(importlib.util.find_spec("ecos"))]
)
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_subgradient_inequality(name, solver):
    given, approximation = PROBLEMS[name]
    (instance, iterate), random = step_one(given), np.random.default_rng(0)
    layout, subgradients = instance.layout, {True: 0.0, False: 0.0}
    for k, problem in enumerate(instance.problems[:3]):
        agent = Agent(problem, solver)
        positions = np.r_[layout.own[k], layout.assumed[k]]
        here = shaken(instance, iterate, random, 0.4)
        value, gradient, _ = evaluate(agent, approximation, view(instance, iterate, k, here))
        for sizes, distance in itertools.product((True, False), (1e-3, 0.3)):
            moved = layout.is_size == sizes
            there = np.where(moved, here + distance * random.normal(size=len(here)), here)
            there[layout.is_size] = np.abs(there[layout.is_size])
            rise = gradient @ (there - here)[positions]
            assert (
                evaluate(agent, approximation, view(instance, iterate, k, there)).value
                >= value + rise - 1e-6
            )
            subgradients[sizes] += abs(rise)
    assert min(subgradients.values()) > 0.01, "centres and sizes must both move the potential"


@pytest.mark.parametrize(
    "given", [document("time_varying"), document("quadruple_tank"), *map(random_network, range(3))]
)
def test_the_potential_is_the_papers(given):
    (instance, iterate), random = step_one(given), np.random.default_rng(1)
    for k, problem in enumerate(instance.problems[:3]):
        literal, agent = (
            Potential(instance.network, k, active(instance, iterate, k), instance.scales[k]),
            Agent(problem, "highs"),
        )
        short = 0
        for draw in range(10):  # ever farther, since it is zero inside the feasible contracts
            here = shaken(instance, iterate, random, 0.4 * 2**draw)
            ours = evaluate(agent, TubeApproximation(), view(instance, iterate, k, here)).value
            assert ours == pytest.approx(
                literal(contracts_of(instance, here), "HIGHS")[0], rel=1e-6, abs=1e-9
            )
            if (short := short + (ours > 0.01)) == 2:
                break
        assert short == 2


@pytest.mark.parametrize("seed", [11, 14, 27])
def test_the_greatest_robustness_is_the_literal_programs_over_every_logic(seed):
    given = random_network(seed, 3)
    instance, _ = step_one(given)
    options = []
    for k in range(instance.count):
        tree = instance.tree(k)
        vertices = np.arange(len(tree.atom) + len(tree.gates))
        logics = {tree.select(vertices), tree.select(-vertices)}
        options.append([[(tree.step[leaf], tree.atom[leaf]) for leaf in logic] for logic in logics])
    best = max(
        greatest_robustness(instance.network, leaves) for leaves in itertools.product(*options)
    )
    for method in ("centralized", "distributed"):
        result = solve(given, objective="robustness", method=method, couplings="boxed")
        assert result.robustness == pytest.approx(best, rel=1e-4)
