"""A search over formulas' branches that needs no binaries, and so no bounds on the signals.

It starts from a program with only the leaves that must hold, and branches on a choice only when a
solution leaves it unmet, nearest branch first. Most choices, such as the side on which to pass a
distant obstacle, are never branched on. So it finds good logic quickly, though a mixed-integer
solver is better at showing that there is none better.

Of the unmet choices it takes the one whose branches have failed most often, and then the one that
is furthest from being met. A choice that is barred by an early one is thus found out at once, and
not again under every later one.
"""

import itertools
import operator
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from common import tuning
from common.arrays import Array, Indices
from common.optimization import solvers
from common.optimization.program import Program, Solution
from common.stl.tree import Logic, Tree

_MET = -1e-7
Choices = dict[int, int]
"""For some disjunctions of a tree, the child that is taken."""


class Dive:
    """Over a program that has a row for every leaf of some trees, and has a solution with any."""

    def __init__(
        self,
        program: Program,
        trees: Sequence[Tree],
        rows: Sequence[Indices],
        may_go_on: Callable[[], bool],
        call: Callable[..., Solution] = operator.call,
    ) -> None:
        """`may_go_on` is asked before each solve, and `call` runs it, here or on a worker."""
        self.program, self.trees, self.rows, self._may_go_on = program, trees, rows, may_go_on
        self.cutoff = np.inf
        """Only values under this are of interest. The caller may lower it at any time."""
        self.was_cut = False
        self.point: Array = np.zeros(0)
        """The optimum of the latest solve."""
        self._matrix, self._basis, self._call = program.matrix, None, call

    def solutions(self, given: Sequence[Choices] = ()) -> Iterator[tuple[float, list[Logic]]]:
        """The value and the logic of each solution that is met, depth first, after some choices."""
        pending = [(-np.inf, list(given or ({} for _ in self.trees)), (-1, -1))]
        failures = Counter[tuple[int, int]]()
        while pending:
            bound, chosen, last = pending.pop()
            if bound >= self.cutoff:
                continue
            if not self._may_go_on():
                self.was_cut = True
                return
            needs = [tree.needs(own) for tree, own in zip(self.trees, chosen, strict=True)]
            value, merits = self._solve([leaves for leaves, _ in needs])
            if value >= self.cutoff:
                failures[last] += 1
                continue
            unmet = [
                (-failures[k, gate], merits[k][gate], k, gate)
                for k, (_, undecided) in enumerate(needs)
                for gate in undecided
                if merits[k][gate] < _MET
            ]
            if not unmet:
                yield value, [t.select(m) for t, m in zip(self.trees, merits, strict=True)]
                continue
            *_, k, gate = min(unmet)
            for child in sorted(self.trees[k].children(gate), key=merits[k].__getitem__):
                further = [*chosen[:k], chosen[k] | {gate: child}, *chosen[k + 1 :]]
                pending.append((value, further, (k, gate)))

    def _solve(self, leaves: list[list[int]]) -> tuple[float, list[list[float]]]:
        """The optimum with these leaves, and by how much it meets every vertex."""
        lower = self.program.row_lower.copy()
        for rows, needed in zip(self.rows, leaves, strict=True):
            lower[np.delete(rows, needed)] = -np.inf
        program = replace(self.program, row_lower=lower)
        found = self._call(solvers.solve, program, "highs", self._basis)
        self._basis, margins = found.basis, self._matrix @ found.x - self.program.row_lower
        self.point = found.x
        pairs = zip(self.trees, self.rows, strict=True)
        return found.value, [tree.evaluate(margins[rows]) for tree, rows in pairs]


def best_under(
    program: Program, trees: Sequence[Tree], rows: Sequence[Indices], cutoff: float
) -> tuple[Array, list[Logic]] | None:
    """The best point that a short dive finds with a value under the cutoff, and its logic."""
    solves, best = itertools.count(), None

    def may_go_on() -> bool:
        return next(solves) < (tuning.DIVE_SOLVES if best is None else tuning.BETTERING_SOLVES)

    dive = Dive(program, trees, rows, may_go_on)
    dive.cutoff = cutoff
    for value, logics in dive.solutions():
        best, dive.cutoff = (dive.point, logics), value - tuning.DIVE_GAIN * abs(value)
    return best
