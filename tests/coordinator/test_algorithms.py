"""The parts of step 2, each by itself, where no fallback can stand in for it."""

import dataclasses

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog, minimize

from agents.batching.stacking import likeness
from benchmarks.baseline import after_step_one
from benchmarks.networks import pairs, random_network
from common import tuning
from common.optimization.block import Block
from common.optimization.program import Columns, Program
from common.problem import examples
from common.problem.build import build
from common.problem.model import Model
from coordinator.contracts import centralized, descent, joint, newton, prices
from coordinator.contracts.objectives import JointObjective
from coordinator.network.region import Region
from coordinator.network.spans import SharedRow, project
from coordinator.options import Options


def random_program(seed, shift=0.0):
    """Bounded and feasible, with equalities and inequalities. `shift` adds to the ports' costs."""
    random = np.random.default_rng(seed)
    matrix, inside = random.normal(size=(7, 10)), random.uniform(-1, 1, 10)
    lower, equal = matrix @ inside - np.r_[np.zeros(3), np.ones(4)], np.arange(7) < 3
    cost = random.normal(size=10) + np.r_[shift * np.ones(2), np.zeros(8)]
    columns, bound = Columns.of(sparse.csc_array(matrix)), np.full(10, 2.0)
    return Program(cost, -bound, bound, columns, lower, np.where(equal, lower, np.inf))


@pytest.mark.parametrize("seed", range(5))
def test_a_block_alone_reaches_the_simplex_optimum(seed):
    program, lengths, unchanged = random_program(seed), (0.0, 0.0), np.zeros(2)
    block = Block(program, 2, slice(0))
    for _ in range(40):
        now = block.linearize(lengths, 0.0)
        if now.gap < 1e-9:
            break
        block.predict(unchanged)
        allowed = block.correct(unchanged, 0.1 * now.gap / now.pairs).lengths[:2]
        lengths = tuple(min(1.0, 0.99 * length) for length in allowed)
    A, b = program.matrix.toarray(), program.row_lower
    best = linprog(program.cost, -A[3:], -b[3:], A[:3], b[:3], (-2, 2)).fun
    assert (now.objective, now.infeasibility) == pytest.approx((best, 0), abs=1e-7)


def test_a_blocks_response_is_its_steps_change_with_the_prices():
    block = Block(random_program(0), 2, slice(0))
    now, change = block.linearize((0.0, 0.0), 1.0), np.array([0.3, -0.7])
    block.predict(np.zeros(2))
    before, after = (block.correct(given, 1.0).step for given in (np.zeros(2), change))
    assert np.abs(after - before).min() > 1e-6
    assert after - before == pytest.approx(-now.response @ change, rel=1e-6)


@pytest.mark.parametrize(
    ("settings", "parts_at_first", "parts_at_last"),
    [
        ({}, 1, 1),
        ({"_AFFORDABLE": 0, "_REGION_ROWS": 5, "_MOST_ENTRIES": 0}, 4, 4),
        ({"_AFFORDABLE": 0, "_REGION_ROWS": 5}, 4, 1),
    ],
    ids=["whole", "by regions", "whole after all"],
)
def test_the_prices_solve_their_system(monkeypatch, settings, parts_at_first, parts_at_last):
    for name, value in settings.items():
        monkeypatch.setattr(prices, name, value)
    random = np.random.default_rng(0)
    links = random.normal(size=(18, 26)) * (random.random((18, 26)) < 0.3) + np.eye(18, 26)
    responses = [root @ root.T + np.eye(4) for root in random.normal(size=(6, 4, 4))]
    hub, right = np.array([0.5, 2.0]), random.normal(size=18)
    system = prices.PriceSystem(sparse.csr_array(links), 24, [4] * 6, random.integers(6, size=18))
    system.factor(responses, hub)
    whole = links @ sparse.block_diag([*responses, np.diag(hub)]).toarray() @ links.T
    assert len(system._parts) == parts_at_first
    assert system.solve(right) == pytest.approx(np.linalg.solve(whole, right), abs=1e-6)
    assert len(system._parts) == parts_at_last
    dense = prices.DensePriceSystem(sparse.csr_array(links), 24, [4] * 6)
    dense.factor(responses, hub)
    assert dense.solve(right) == pytest.approx(np.linalg.solve(whole, right), abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_the_projection_is_the_nearest_feasible_point(seed):
    random, is_size = np.random.default_rng(seed), np.arange(9) < 3
    point = random.normal(size=9)
    rows = [
        SharedRow(np.arange(a, a + 3), random.uniform(0.1, 1, 3), bound, 1.0, (), 0)
        for a, bound in ((3, 3.0), (6, -1.0))
    ]
    nearest = minimize(
        lambda x: ((x - point) ** 2).sum(),
        point,
        bounds=[(0 if size else None, None) for size in is_size],
        constraints={
            "type": "ineq",
            "fun": lambda x: [row.weights @ x[row.positions] - row.bound for row in rows],
        },
        tol=1e-12,
    )
    assert project(point, is_size, rows) == pytest.approx(nearest.x, abs=1e-5)


@pytest.mark.parametrize(("relaxation", "converges"), [(tuning.RELAXATION, True), (-1.0, False)])
def test_the_descent_converges_and_its_negation_does_not(monkeypatch, relaxation, converges):
    monkeypatch.setattr(tuning, "RELAXATION", relaxation)
    context, start = after_step_one(build(examples.mesh(30)), Options())
    before = start.parameters.copy()
    assert (descent.descend(context, start)[1] == []) == converges
    assert len(context.journal.potentials) > 1
    assert (start.parameters == before).all()


@pytest.mark.parametrize("seed", range(3))
def test_newton_rounds_reach_the_centralized_optimum(seed):
    context, start = after_step_one(build(random_network(seed, 0.3)), Options())
    tied = frozenset(context.instance.requirements)
    objective = JointObjective("least level", "", start.approximation, 1e-7, tied=tied, ceiling=9.0)
    program = joint.JointProgram(Region.whole(context.instance), start, objective, {})
    best = centralized.CentralizedProgram(program).solve("highs", 60).value
    found = newton.negotiate(context, program)
    assert found.bound <= best < 0
    assert found.value == pytest.approx(best, rel=1e-4)


def test_a_regions_program_holds_nothing_of_the_size_of_the_network():
    def sizes(count):
        context, start = after_step_one(build(pairs(count)), Options())
        objective = JointObjective("shortfall", "", start.approximation, 1e-6)
        program = joint.JointProgram(Region(context.instance, [2, 3]), start, objective, {})
        solution = centralized.CentralizedProgram(program).solve("highs", 60)
        held = [*vars(program).items(), *vars(solution).items()]
        return {name: len(value) for name, value in held if isinstance(value, np.ndarray | dict)}

    assert sizes(2) == sizes(12)


def test_batching_knows_every_field_of_a_model():
    """A new field must be stacked or compared, or like subsystems would share the first one's."""
    stacked = {"dynamics", "start", "noise_center", "noise_generators", "set_rounding", "inflow"}
    stacked |= {"limits", "cost"}
    compared = {
        "seen",
        "formula",
        "shares",
        "timeline",
        "sensor",
        "inflow_error",
        "plan_widens_tubes",
        "guarded",
        "recall",
    }
    compared |= {"law"}  # it comes with a sensor
    compared |= {"magnitude_origin", "inflow_origin"}  # they come with an error
    unread = {"hidden", "copies", "shared", "name", "states", "inputs", "sources", "templates"}
    unread |= {"state_outputs", "between"}
    assert {field.name for field in dataclasses.fields(Model)} == stacked | compared | unread
    problem = after_step_one(build(examples.ring(3)), Options())[0].instance.problems[0]
    other = dataclasses.replace(problem.model, seen=np.array([1]))
    assert likeness(dataclasses.replace(problem, model=other, plant=other)) != likeness(problem)
