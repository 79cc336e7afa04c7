"""Step 1's mixed-integer encoding: binaries that switch a program's predicate rows on and off."""

from dataclasses import dataclass

import numpy as np

from common.arrays import Array, Indices, at
from common.channels import Entry, fixed_generators
from common.optimization.program import Columns, Program, extend
from common.problem.model import Formula
from common.stl.tree import Logic, Tree
from common.tubes.indicators import ALWAYS, Indicator, Indicators
from common.tubes.local import LocalProblem
from common.tubes.program import LocalProgram, level_weights

FARTHEST = 1e3
"""In scaled units, how far a plan may stray along a signal that nothing else bounds."""
_STRICT = 2e-5
"""In scaled units. It is well over what a mixed-integer solver tolerates."""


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
    forms: Indices
    """Equal for leaves whose rows differ only in their bounds."""
    opposites: Indices | None = None
    """For each leaf, the form whose rows are the negative of its own."""


def with_room_for_strict(program: Program, rows: Indices, formula: Formula, tree: Tree) -> None:
    """Ask more of each strict leaf, so that a search takes no branch that it could only touch."""
    strict = np.array([atom.strict for atom in formula.atoms], bool)[tree.atom]
    program.row_lower[rows[strict]] += _STRICT


def reach(problem: LocalProblem, center: Array, radius: Array) -> tuple[Array, Array]:
    """Bounds on every signal at every step, under any inputs and a boxed disturbance.

    The tighter of two is kept: intervals, which can use the state limits on the way, and a
    zonotope, which does not wrap.
    """
    model, scale = problem.model, problem.scale
    n, dynamics = model.n, model.dynamics * scale / scale[: model.n, None]
    lower, upper = (np.clip(bound / scale, -FARTHEST, FARTHEST) for bound in model.limits.box())
    middle = model.start.center / scale[:n]
    generators = fixed_generators(model, Entry.START)[0] / scale[:n, None]
    box = middle, np.abs(generators).sum(axis=1)
    for t in range(model.horizon + 1):
        spread = np.abs(generators).sum(axis=1)
        low = np.maximum(middle - spread, box[0] - box[1])
        high = np.minimum(middle + spread, box[0] + box[1])
        lower[t, :n], upper[t, :n] = np.clip([lower[t, :n], upper[t, :n]], low, high)
        if t < model.horizon:
            matrix = at(dynamics, t)
            mid = (upper[t] + lower[t]) / 2
            half = (upper[t] - lower[t]) / 2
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
    tree, pattern = formula.tree, tubes.pattern
    rows = (formula.matrix * tubes.problem.scale / scales[:, None])[tree.atom]
    weights = level_weights(scales, unit)[tree.atom]
    ends = extremes(rows, lower[tree.step], upper[tree.step])
    both = np.vstack([formula.matrix, -formula.matrix]) + 0.0
    same = np.unique(both, axis=0, return_inverse=True)[1].reshape(2, -1)
    forms, opposites = tree.step * len(both) + same[:, tree.atom]
    return Switch(tree, pattern.leaf_rows, pattern.level, weights, *ends, forms, opposites)


def _decided(program: Program, switch: Switch) -> dict[int, tuple[int, int]]:
    """The leaves that an on/off choice decides, each with that gate and the branch that it equals.

    Under `u <= 0 or u >= 1`, the leaf `u > 0` holds just when the second branch does.
    """
    tree, least = switch.tree, program.lower[switch.level]
    if switch.opposites is None or least == -np.inf:
        return {}
    bounds, forms = program.row_lower[switch.rows] + switch.weights * least, switch.forms.tolist()
    sides: dict[int, tuple[int, int, int]] = {}
    for gate in tree.needs({})[1]:
        pair = tree.children(gate)
        are_leaves = len(pair) == 2 and max(pair) < len(forms)
        if are_leaves and switch.opposites[pair[0]] == forms[pair[1]]:
            sides |= {forms[own]: (gate, own, other) for own, other in (pair, pair[::-1])}
    decided = {}
    for leaf, form in enumerate(forms):
        if form in sides:
            gate, own, other = sides[form]
            if bounds[leaf] <= bounds[own] and bounds[leaf] + bounds[other] > _STRICT / 2:
                decided[leaf] = gate, own
    return decided


def _as_arrays(entries: list[tuple[int, int, float]]) -> tuple[Indices, Indices, Array]:
    rows, columns, values = np.array(entries).reshape(-1, 3).T
    return rows.astype(np.intp), columns.astype(np.intp), values


class Branching:
    """A program in which each formula chooses its branches.

    A leaf's row is `value - w level >= floor + (bound - floor) z`, where z is its indicator and the
    floor, from the reachable bounds, always holds. Leaves that differ only in their bounds and
    exclude each other share one row, with a term for each: that is their convex hull.
    """

    def __init__(
        self, program: Program, switches: list[Switch], barred: tuple[Logic, ...] = ()
    ) -> None:
        """The first formula may not choose a logic that is `barred`."""
        self.switches, added = switches, Indicators(len(program.cost))
        self._indicators = [
            added.encode(switch.tree, _decided(program, switch)) for switch in switches
        ]
        for logic in barred:
            needed = {self._indicators[0][leaf] for leaf in logic} - {ALWAYS}
            added.add_row([c for own in needed for c in own.columns], [], 0, len(needed) - 1)
        count = len(added.integer)
        width, zeros = len(program.cost) + count, np.zeros(count)
        matrix = Columns.listed(*_as_arrays(added.entries), width)
        bounds = np.array(added.bounds, float).reshape(-1, 2).T
        self.program = extend(program, Program(zeros, zeros, zeros + 1, matrix, *bounds))
        terms = [self._switched(*pair) for pair in zip(switches, self._indicators, strict=True)]
        raising = _as_arrays([term for own in terms for term in own])
        self.program.columns = self.program.columns.plus(*raising, width)
        self.program.integer = np.append(np.zeros(len(program.cost), bool), added.integer) > 0

    def _switched(
        self, switch: Switch, indicators: list[Indicator]
    ) -> list[tuple[int, int, float]]:
        """Lower the rows of a formula's leaves to their floors. Returns what raises them again."""
        program, level, bound = self.program, switch.level, self.program.row_lower[switch.rows]
        best = switch.tree.evaluate((switch.highest - bound) / switch.weights)[-1]
        ceiling = min(program.upper[level], best + 1e-6 * (1 + abs(best)))
        ceiling = program.upper[level] = max(ceiling, program.lower[level])
        floors = np.clip(switch.lowest - switch.weights * ceiling, bound - FARTHEST**2, bound)
        shared: dict[tuple[int, int], list[int]] = {}
        for leaf, form in enumerate(switch.forms.tolist()):
            if indicators[leaf] != ALWAYS:
                shared.setdefault((form, indicators[leaf].family), []).append(leaf)
        terms = []
        for leaves in shared.values():
            row, floor, steps = switch.rows[leaves[0]], floors[leaves].min(), dict[int, float]()
            program.row_lower[switch.rows[leaves]] = -np.inf
            program.row_lower[row] = floor
            for leaf in leaves:
                for column in indicators[leaf].columns:
                    steps[column] = max(steps.get(column, 0.0), bound[leaf] - floor)
            terms += [(row, column, -step) for column, step in sorted(steps.items())]
        return terms

    def logic(self, x: Array) -> list[Logic]:
        """Each formula's chosen leaves. Only the choice is trusted: an LP finds its value again."""
        values, logics = x.tolist(), []
        for switch, indicators in zip(self.switches, self._indicators, strict=True):
            forced = [
                sum(values[c] for c in own.columns) if own.columns else 1 for own in indicators
            ]
            logics.append(switch.tree.select(switch.tree.evaluate(np.array(forced))))
        return logics
