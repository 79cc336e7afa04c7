"""A subsystem's least cost under prices on its contract; see `coordinator.search.cost_by_prices`.

Write c for its tube's centres on the signals that neighbours see, and d for the centres of the
disturbance that it assumes.
"""

from typing import NamedTuple

import numpy as np

from agents.agent import Agent
from common import tuning
from common.arrays import Array
from common.errors import SolverError
from common.optimization import solvers
from common.optimization.program import Program
from common.protocol.messages import View
from common.tubes.local import LocalObjective, TubeApproximation
from common.tubes.program import LocalProgram


class Priced(NamedTuple):
    """What one subsystem is told."""

    view: View
    objective: LocalObjective
    price: Array
    """What its listeners pay for a unit of each c."""
    paid: Array
    """What it last said that it pays for a unit of each d."""


class Plan(NamedTuple):
    parameters: Array
    paid: Array
    prices: Array
    """The same, for a unit of each of its sources' c."""


def _program(agent: Agent, tubes: TubeApproximation, own: Priced) -> tuple[LocalProgram, Program]:
    local = agent.program(own.view.choice, tubes)
    program, pattern = local.with_objective(own.objective), local.pattern
    program.cost[pattern.center_columns[:-1, agent.problem.model.seen].ravel()] += own.price
    program.pin(pattern.assumed, local.assumption.ports(own.view.neighbour_contracts))
    return local, program


def plan(agent: Agent, tubes: TubeApproximation, own: Priced) -> Plan:
    """The least of its cost and `price @ c`, against its neighbours' contracts."""
    local, program = _program(agent, tubes, own)
    pattern = local.pattern
    program.cost[pattern.sizes] = tuning.PRICED_SIZE_PRICE
    found = solvers.solve(program, agent.solver)
    duals = found.column_duals
    prices, _ = local.assumption.pull_back(duals[pattern.assumed], own.view.neighbour_contracts)
    return Plan(local.tightest(found.x, own.objective.margin), duals[pattern.offsets], prices)


def dual_value(agent: Agent, tubes: TubeApproximation, own: Priced) -> float:
    """Its term of the Lagrangian bound: it may buy any d, and its neighbours have no width."""
    local, program = _program(agent, tubes, own)
    pattern, (base, linked, _, _) = local.pattern, local.assumption.affine()
    program.pin(pattern.assumed, base)
    bought = np.unique(linked[linked < pattern.offsets.size])
    columns, paid = pattern.own + bought, own.paid.ravel()[bought]
    program.lower[columns], program.upper[columns] = -np.inf, np.inf
    program.cost[columns] -= paid
    try:
        found = solvers.solve(program, agent.solver)
    except SolverError:  # at these prices it is unbounded
        return -np.inf
    margins = local.block_solution(found.x, found.row_duals, own.objective.margin).tightening
    return float(found.value + paid @ base[bought] - margins - 1e-7 * (1 + abs(found.value)))


def within_contracts(agent: Agent, tubes: TubeApproximation, own: Priced) -> Array:
    """The solution of least cost that keeps its own contract too."""
    local, program = _program(agent, tubes, own)
    program.pin(slice(local.pattern.own), own.view.parameters)
    return solvers.solve(program, agent.solver).x
