"""A subsystem's own choice of logic, against its neighbours' present contracts."""

import numpy as np

from agents.agent import Agent
from common.optimization import solvers
from common.optimization.program import Program
from common.protocol.messages import View
from common.stl.tree import Logic
from common.tubes.branching import Branching, own_switch, reach
from common.tubes.linear import assumption_of
from common.tubes.local import LocalChoice, LocalObjective, TubeApproximation
from common.tubes.program import LocalProgram, tree_of


def choose(
    agent: Agent,
    approximation: TubeApproximation,
    view: View,
    objective: LocalObjective,
    seconds: float,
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
    branching = Branching(program, [switch], barred)
    found = solvers.search(branching.program, seconds, gap)
    if found is None:  # fall back on the branches that look easiest to reach
        easiest = tree.select(tree.evaluate(switch.highest - program.row_lower[switch.rows]))
        return present.leaves or easiest
    (leaves,) = branching.logic(found.x)
    if barred or not present.leaves or leaves == present.leaves:
        return leaves
    old, new = (solvers.solve(under(logic)[1], solver).value for logic in (present.leaves, leaves))
    return leaves if new < old - 1e-6 * abs(old) - 1e-9 else present.leaves
