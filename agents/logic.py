"""A subsystem's own choice of logic, against its neighbours' present contracts."""

import itertools
from dataclasses import replace

import numpy as np

from agents.agent import Agent
from common.arrays import Array
from common.optimization import solvers
from common.optimization.program import Allowance, Program
from common.protocol.messages import View
from common.stl.tree import Logic
from common.tubes.branching import FARTHEST, Branching, own_switch, reach
from common.tubes.linear import assumption_of
from common.tubes.local import LocalChoice, LocalObjective, TubeApproximation
from common.tubes.program import LocalProgram, tree_of


def choose(
    agent: Agent,
    approximation: TubeApproximation,
    view: View,
    objective: LocalObjective,
    allowance: Allowance,
    gap: float,
    barred: tuple[Logic, ...],
) -> Logic:
    """The logic that serves the objective best, with the tube's own constraints in the search."""
    problem, solver, (present, _, neighbour_contracts) = agent.problem, agent.solver, view
    assert problem.model.formula is not None
    tree = tree_of(problem.model.formula, problem.model.horizon)
    assumption = assumption_of(problem, approximation, present.gain)
    ports = assumption.ports(neighbour_contracts)

    def under(leaves: Logic) -> tuple[LocalProgram, Program]:
        tubes = LocalProgram(
            problem, LocalChoice(leaves, (), present.gain), approximation, assumption
        )
        program = tubes.with_objective(objective)
        program.pin(tubes.pattern.assumed, ports)
        return tubes, program

    tubes, program = under(tree.leaves)
    centers, sizes = assumption.split(neighbour_contracts)
    lower, upper = reach(problem, *assumption.box(centers, np.zeros_like(centers), sizes))
    switch = own_switch(tubes, objective.unit, lower, upper)
    branching, pattern = Branching(program, [switch], barred), tubes.pattern
    old, floor = None, -objective.margin
    if present.leaves and not barred:
        known, program_now = under(present.leaves)
        old = solvers.solve(program_now, solver)
        if old.x[known.pattern.slacks].max(initial=0) <= objective.margin:
            floor = max(floor, old.x[pattern.level] - 1e-7)

    # A search that allows no breach and no shortfall is many times quicker, so that comes first.
    strict = replace(
        branching.program,
        lower=branching.program.lower.copy(),
        upper=branching.program.upper.copy(),
    )
    strict.upper[pattern.slacks] = np.minimum(strict.upper[pattern.slacks], objective.margin)
    strict.lower[pattern.level] = floor
    found = solvers.search(strict, allowance, gap) if floor <= strict.upper[pattern.level] else None
    if found is None and floor <= 0:
        found = solvers.search(branching.program, allowance, gap)
    if found is None:  # fall back on the branches that look easiest to reach
        easiest = tree.select(tree.evaluate(switch.highest - program.row_lower[switch.rows]))
        return present.leaves or easiest
    (leaves,) = branching.logic(found.x)
    if old is None or leaves == present.leaves:
        return leaves
    new = solvers.solve(under(leaves)[1], solver).value
    return leaves if new < old.value - 1e-6 * abs(old.value) - 1e-9 else present.leaves


def best_shares(
    agent: Agent, approximation: TubeApproximation, view: View, objective: LocalObjective
) -> Array:
    """How large it can make each of its shares by step, under its own logic, one at a time."""
    problem, model = agent.problem, agent.problem.model
    every = tuple(itertools.product(range(model.horizon + 1), range(len(model.shares))))
    tubes = LocalProgram(problem, view.choice._replace(shares=every), approximation)
    program, columns = tubes.with_objective(objective), tubes.pattern.shares
    program.pin(tubes.pattern.assumed, tubes.assumption.ports(view.neighbour_contracts))
    program.upper[columns] = FARTHEST
    best, basis = np.zeros(columns.shape), None
    for slot, own in enumerate(columns.T):
        program.cost[columns] = 0
        program.cost[own] = -1 / len(own)
        found = solvers.solve(program, agent.solver, basis)
        best[:, slot], basis = found.x[own], found.basis
    return best
