"""A subsystem's own choice of logic, against its neighbours' present contracts."""

import itertools
import time
from dataclasses import replace

import numpy as np

from agents.agent import Agent
from common import tuning
from common.arrays import Array
from common.optimization import solvers
from common.optimization.program import Allowance, Program
from common.protocol.messages import View
from common.stl.tree import Logic
from common.tubes.branching import FARTHEST, Branching, own_switch, reach, with_room_for_strict
from common.tubes.diving import Dive
from common.tubes.linear import assumption_of
from common.tubes.local import LocalObjective, TubeApproximation
from common.tubes.program import LocalProgram


class Search:
    """For the logic that serves an objective best, with the tube's own constraints in it."""

    def __init__(
        self,
        agent: Agent,
        approximation: TubeApproximation,
        view: View,
        objective: LocalObjective,
        allowance: Allowance,
    ) -> None:
        self.problem = agent.problem
        self.solver = agent.solver
        formula = agent.problem.model.formula
        assert formula is not None
        self.approximation, self.view, self.objective = approximation, view, objective
        self.allowance, self.tree = allowance, formula.tree
        self._assumption = assumption_of(self.problem, approximation, view.choice)
        self._ports = self._assumption.ports(view.neighbour_contracts)
        self.tubes, self.program = self._under(self.tree.leaves)
        if not self.problem.min_robustness:
            with_room_for_strict(self.program, self.tubes.pattern.leaf_rows, formula, self.tree)

    def _under(self, leaves: Logic) -> tuple[LocalProgram, Program]:
        choice = self.view.choice._replace(leaves=leaves, shares=(), general=None)
        tubes = LocalProgram(self.problem, choice, self.approximation, self._assumption)
        program = tubes.with_objective(self.objective)
        program.pin(tubes.pattern.assumed, self._ports)
        return tubes, program

    def _value(self, leaves: Logic) -> float:
        return solvers.solve(self._under(leaves)[1], self.solver).value

    def by_solver(self, gap: float, barred: tuple[Logic, ...]) -> Logic:
        """From a mixed-integer program. The present logic wins a tie."""
        present, objective, pattern = self.view.choice.leaves, self.objective, self.tubes.pattern
        centers, sizes = self._assumption.split(self.view.neighbour_contracts)
        box = self._assumption.box(centers, np.zeros_like(centers), sizes)
        switch = own_switch(self.tubes, objective.unit, *reach(self.problem, *box))
        old, floor = None, -objective.margin
        if present and not barred:
            known, program = self._under(present)
            old = solvers.solve(program, self.solver)
            if old.x[known.pattern.slacks].max(initial=0) <= objective.margin:
                floor = max(floor, old.x[pattern.level] - 1e-7)

        # A search that allows no breach and no shortfall is many times quicker, so it comes first.
        whole, found = self.program, None
        strict = replace(whole, lower=whole.lower.copy(), upper=whole.upper.copy())
        strict.upper[pattern.slacks] = np.minimum(strict.upper[pattern.slacks], objective.margin)
        strict.lower[pattern.level] = floor
        for program in [strict, whole] if floor <= 0 else [strict]:
            branching = Branching(program, [switch], barred)
            if found := solvers.search(branching.program, self.allowance, gap).best:
                break
        if found is None:  # fall back on the branches that look easiest to reach
            merits = switch.highest - self.program.row_lower[switch.rows]
            return present or self.tree.select(self.tree.evaluate(merits))
        (leaves,) = branching.logic(found.x)
        if old is None or leaves == present:
            return leaves
        return leaves if self._value(leaves) < old.value - 1e-6 * abs(old.value) - 1e-9 else present

    def _dive(self, solves: int) -> Dive:
        """It leaves a part of the time allowed for certifying what it has found."""
        end, self._solves = time.monotonic() + tuning.DIVE_TIME * self.allowance.seconds, 0

        def may_go_on() -> bool:
            self._solves += 1
            return self._solves <= solves and time.monotonic() < end

        return Dive(self.program, [self.tree], [self.tubes.pattern.leaf_rows], may_go_on)

    def by_diving(self) -> Logic | None:
        """The roomiest logic that a short dive finds, if that meets the formula."""
        dive, best = self._dive(tuning.DIVE_SOLVES), None
        dive.cutoff = 2 * self.objective.margin  # the value is the level, negated
        for value, (best,) in dive.solutions():  # noqa: B007 - the last is returned
            dive.cutoff = value - tuning.DIVE_GAIN * abs(value) - 1e-3
        return best

    def by_exchanges(self) -> Logic:
        """Make each of the widest choices again while the others stay, until none gains.

        The narrow choices, such as on which side to pass an obstacle, follow from the dive.
        """
        tree, best = self.tree, self.view.choice.leaves
        dive, open_ = self._dive(self.allowance.nodes(self.program)), tree.needs({})[1]
        widest = max(len(tree.children(gate)) for gate in open_)
        wide = [gate for gate in open_ if 2 * len(tree.children(gate)) > widest]
        value, unchanged = self._value(best), 0
        for gate in itertools.cycle(wide if len(wide) <= tuning.MOST_EXCHANGED else ()):
            held = tree.evaluate(np.isin(tree.leaves, best).astype(float))
            kept = {g: max(tree.children(g), key=held.__getitem__) for g in wide if g != gate}
            dive.cutoff, unchanged = value - tuning.EXCHANGE_GAIN * abs(value), unchanged + 1
            for value, (best,) in dive.solutions([kept]):  # noqa: B007 - the last is kept
                dive.cutoff, unchanged = value - tuning.EXCHANGE_GAIN * abs(value), 1
            gained = best != self.view.choice.leaves and self._solves > tuning.DIVE_SOLVES
            if gained or unchanged >= len(wide) or dive.was_cut:
                break
        return best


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
