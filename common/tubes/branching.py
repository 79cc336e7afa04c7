"""Step 1's mixed-integer encoding: binaries that switch a program's predicate rows on and off."""

from dataclasses import dataclass

import numpy as np

from common.arrays import Array, Indices, at
from common.optimization.program import Columns, Program, extend
from common.stl.tree import Logic, Tree
from common.tubes.local import LocalProblem
from common.tubes.program import LocalProgram, level_weights, tree_of

FARTHEST = 1e3
"""In scaled units, how far a plan may stray along a signal that nothing else bounds."""


@dataclass(frozen=True, eq=False)
class Switch:
    """One formula in a program: the row of each leaf, and the column of its level."""

    tree: Tree
    rows: Indices
    level: int
    weights: Array
    """What one level is worth in each leaf's row."""
    lowest: Array
    highest: Array
    """Bounds on each row's value, leaving the level out."""


def reach(problem: LocalProblem, center: Array, radius: Array) -> tuple[Array, Array]:
    """Bounds on every signal at every step, under any inputs and a boxed disturbance.

    The tighter of two is kept: intervals, which can use the state limits on the way, and a
    zonotope, which does not wrap.
    """
    model, scale = problem.model, problem.scale
    n, dynamics = model.n, model.dynamics * scale / scale[: model.n, None]
    lower, upper = (np.clip(bound / scale, -FARTHEST, FARTHEST) for bound in model.limits.box())
    middle = model.start.center / scale[:n]
    generators = model.start.generators / scale[:n, None]
    box = middle, np.abs(generators).sum(axis=1)
    for t in range(model.horizon + 1):
        spread = np.abs(generators).sum(axis=1)
        low = np.maximum(middle - spread, box[0] - box[1])
        high = np.minimum(middle + spread, box[0] + box[1])
        lower[t, :n], upper[t, :n] = np.clip([lower[t, :n], upper[t, :n]], low, high)
        if t < model.horizon:
            matrix, mid, half = (
                at(dynamics, t),
                (upper[t] + lower[t]) / 2,
                (upper[t] - lower[t]) / 2,
            )
            box = matrix @ mid + center[t], np.abs(matrix) @ half + radius[t]
            middle = matrix[:, :n] @ middle + matrix[:, n:] @ mid[n:] + center[t]
            parts = [matrix[:, :n] @ generators, matrix[:, n:] * half[n:], np.diag(radius[t])]
            generators = np.hstack(parts)
            if not np.abs(generators).sum() + np.abs(middle).sum() < FARTHEST**3:
                middle, generators = box[0], np.diag(box[1])
    return lower, upper


def extremes(rows: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The least and greatest value of each row over the box beside it."""
    ends = rows * lower, rows * upper
    return np.minimum(*ends).sum(axis=1), np.maximum(*ends).sum(axis=1)


def own_switch(tubes: LocalProgram, unit: float | None, lower: Array, upper: Array) -> Switch:
    """A subsystem's own formula, in a program that has a row for every leaf."""
    formula, scales = tubes.problem.model.formula, tubes.predicate_scales
    assert formula is not None
    tree = tree_of(formula, tubes.problem.model.horizon)
    rows = (formula.matrix * tubes.problem.scale / scales[:, None])[tree.atom]
    weights = level_weights(scales, unit)[tree.atom]
    ends = extremes(rows, lower[tree.step], upper[tree.step])
    return Switch(tree, tubes.pattern.leaf_rows, tubes.pattern.level, weights, *ends)


class Branching:
    """A program in which each formula chooses its branches.

    A vertex's indicator being 1 forces it to hold; nothing forces the converse, which a formula
    without negations does not need. Each leaf has its own big-M, from the reachable bounds.
    """

    def __init__(
        self, program: Program, switches: list[Switch], barred: tuple[Logic, ...] = ()
    ) -> None:
        """The first formula may not choose a logic that is `barred`."""
        self.switches = switches
        self._width = len(program.cost)
        self._integer: list[bool] = []
        self._entries: list[tuple[int, int, float]] = []
        self._bounds: list[float] = []
        self._indicators = [self._encode(switch.tree) for switch in switches]
        for logic in barred:
            needed = sorted({self._indicators[0][leaf] for leaf in logic} - {-1})
            self._entries += [(len(self._bounds), column, -1.0) for column in needed]
            self._bounds.append(1.0 - len(needed))
        count, upper = len(self._integer), program.upper.copy()
        rows, columns, big = [], [], []
        for switch, indicators in zip(switches, self._indicators, strict=True):
            bound = program.row_lower[switch.rows]
            best = switch.tree.evaluate((switch.highest - bound) / switch.weights)[-1]
            upper[switch.level] = ceiling = min(upper[switch.level], best + 1e-6 * (1 + abs(best)))
            ceiling = upper[switch.level] = max(ceiling, program.lower[switch.level])
            leaves = np.array(indicators[: len(switch.rows)])
            need = np.maximum(bound + switch.weights * ceiling - switch.lowest, 0)
            rows.append(switch.rows[leaves >= 0])
            columns.append(leaves[leaves >= 0])
            big.append(np.minimum(need[leaves >= 0], FARTHEST**2))
        row, column, value = np.array(self._entries).reshape(-1, 3).T
        width = self._width + count
        matrix = Columns.listed(row.astype(np.intp), column.astype(np.intp), value, width)
        bounds = np.array(self._bounds), np.full(len(self._bounds), np.inf)
        zeros = np.zeros(count)
        self.program = extend(program, Program(zeros, zeros, zeros + 1, matrix, *bounds))
        where, size = (np.concatenate(rows), np.concatenate(columns)), np.concatenate(big)
        self.program.columns = self.program.columns.plus(*where, -size, width)
        self.program.row_lower[where[0]] -= size
        self.program.upper[: self._width] = upper
        self.program.integer = np.concatenate(
            [np.zeros(self._width, bool), np.array(self._integer, bool)]
        )

    def _encode(self, tree: Tree) -> list[int]:
        """Each vertex's indicator column, or -1 for one that must hold whatever is chosen."""
        leaves = len(tree.atom)
        parents: list[list[int]] = [[] for _ in range(leaves + len(tree.gates))]
        for gate, (_, children) in enumerate(tree.gates, leaves):
            for child in children:
                parents[child].append(gate)
        indicator = [-1] * len(parents)
        for vertex in reversed(range(len(parents) - 1)):
            forcing = {indicator[p] for p in parents[vertex] if tree.gates[p - leaves][0]}
            chosen = any(not tree.gates[p - leaves][0] for p in parents[vertex])
            if -1 in forcing:
                continue
            if len(forcing) == 1 and not chosen:
                indicator[vertex] = forcing.pop()
                continue
            indicator[vertex] = self._width + len(self._integer)
            self._integer.append(chosen)
            for parent in sorted(forcing):
                self._at_least([indicator[vertex]], parent)
        for gate, (every, children) in enumerate(tree.gates, leaves):
            below = [indicator[child] for child in children]
            if not every and -1 not in below:
                self._at_least(below, indicator[gate])
        return indicator

    def _at_least(self, columns: list[int], other: int) -> None:
        row = len(self._bounds)
        self._entries += [(row, column, 1.0) for column in columns]
        self._entries += [(row, other, -1.0)] * (other >= 0)
        self._bounds.append(float(other < 0))

    def logic(self, x: Array) -> list[Logic]:
        """Each formula's chosen leaves. Only the choice is trusted: an LP finds its value again."""
        values = np.append(x, 1.0)
        return [
            switch.tree.select(values[indicators].tolist())
            for switch, indicators in zip(self.switches, self._indicators, strict=True)
        ]
