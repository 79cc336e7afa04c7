"""A program as an optimal control problem: states that follow from the step before, and inputs."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from common.arrays import Array, Indices, Mask
from common.errors import SolverError
from common.optimization.program import Columns, Program, extend

_MOST_BORDER = 1000
_NEVER = 2**30


def _extent(rows: Any, steps: Indices) -> tuple[Indices, Indices]:
    """The first and the last step of each row's columns."""
    entries = rows.tocoo()
    first, last = np.full(rows.shape[0], _NEVER), np.full(rows.shape[0], -1)
    np.minimum.at(first, entries.row, steps[entries.col])
    np.maximum.at(last, entries.row, steps[entries.col])
    return first, last


def _with_delays(program: Program, steps: Indices) -> tuple[Program, Indices]:
    """With a new state for the earlier part of each square that spans two steps."""
    if program.squares is None:
        return program, steps
    squares, width = program.squares.tocoo(), len(steps)
    first, last = _extent(squares, steps)
    spanning, early = np.flatnonzero(first < last), steps[squares.col] < last[squares.row]
    new, zeros = np.arange(len(spanning)), np.zeros(len(spanning))
    delays = Columns.listed(
        np.append(np.searchsorted(spanning, squares.row[early]), new),
        np.append(squares.col[early], width + new),
        np.append(squares.data[early], zeros - 1),
        width + len(new),
    )
    longer = extend(program, Program(zeros, zeros - np.inf, zeros + np.inf, delays, zeros, zeros))
    places = np.append(squares.row[~early], spanning), np.append(squares.col[~early], width + new)
    shape = squares.shape[0], len(longer.cost)
    kept = sparse.csc_array((np.append(squares.data[~early], zeros + 1), places), shape)
    return replace(longer, squares=kept), np.append(steps, last[spanning])


def _definitions(rows: Any, among: Mask, allowed: Mask) -> list[tuple[Indices, Indices, Array]]:
    """Layers of rows, each with a column that no later layer has, and its coefficient."""
    entries, among = rows.tocoo(), among.copy()
    layers: list[tuple[Indices, Indices, Array]] = []
    row, column, value = entries.row, entries.col, entries.data
    largest = abs(rows).max(axis=1).toarray().ravel()
    while True:
        row, column, value = (part[among[row]] for part in (row, column, value))
        alone = np.bincount(column, minlength=len(allowed))[column] == 1
        usable = np.flatnonzero(alone & allowed[column] & (np.abs(value) >= 1e-3 * largest[row]))
        if not len(usable):
            return layers
        usable = usable[np.argsort(-np.abs(value[usable]), kind="stable")]
        chosen = usable[np.unique(row[usable], return_index=True)[1]]
        layers.append((row[chosen], column[chosen], value[chosen]))
        among[row[chosen]] = False


class StagedForm:
    """Minimize `cost z + z hessian z / 2`, with `equal z = target` and `above z >= floor`.

    z runs step by step, each step's states first, and ends with the columns of no step. The first
    equalities give the states in turn; the rest are the *border*. Columns that are fixed, or that
    an equality defines within a step, are substituted: the program's point is `basis z + shift`.
    """

    def __init__(self, program: Program, steps: Indices) -> None:
        """`steps` has each column's step, or -1."""
        self.width, self.height = len(program.cost), len(program.row_lower)
        program, steps = _with_delays(program, steps)
        matrix, fixed = program.matrix.tocsr(), program.lower == program.upper
        is_equal, known = program.row_lower == program.row_upper, np.where(fixed, program.lower, 0)
        rows = matrix[is_equal] @ sparse.diags_array(1.0 * ~fixed)
        rows.eliminate_zeros()
        rows.sort_indices()
        target = program.row_lower[is_equal] - matrix[is_equal] @ known

        first, last = _extent(rows, steps)
        entries = rows.tocoo()
        late = steps[entries.col] == last[entries.row]
        stepping = (first >= 0) & (last == first + 1)
        stepping &= np.bincount(entries.row[late], minlength=len(first)) == 1
        pivots = np.flatnonzero(late & stepping[entries.row])
        pivots = pivots[np.unique(entries.col[pivots], return_index=True)[1]]
        pivots = pivots[np.argsort(steps[entries.col[pivots]], kind="stable")]
        dynamic, is_state = entries.row[pivots], np.zeros(len(steps), bool)
        is_state[entries.col[pivots]] = True

        layers = _definitions(rows, (first >= 0) & (first == last), ~is_state)
        left, bordering = ~fixed, np.ones(len(first), bool)
        bordering[dynamic] = False
        for some, columns, _ in layers:
            bordering[some] = left[columns] = False
        rank = np.where(steps < 0, steps.max() + 1, steps)
        order = np.flatnonzero(left)[np.lexsort((~is_state[left], rank[left]))]
        self.starts = np.searchsorted(rank[order], np.arange(steps.max() + 2))
        """Where each step begins in z, and then the columns of no step."""
        self.states = np.bincount(steps[is_state], minlength=len(self.starts))
        if bordering.sum() + len(order) - self.starts[-1] > _MOST_BORDER:
            raise SolverError("too much of the program belongs to no step")

        identity = sparse.eye_array(len(steps), format="csc")
        basis, shift = identity[:, order].tocsr(), np.zeros(len(steps))
        for some, columns, value in reversed(layers):
            shift[columns] = (target[some] - rows[some] @ shift) / value
            basis -= identity[:, columns] @ (sparse.diags_array(1 / value) @ rows[some] @ basis)
        kept = np.append(dynamic, np.flatnonzero(bordering))
        signs = np.append(1 / entries.data[pivots], np.ones(len(kept) - len(pivots)))
        self.equal = (sparse.diags_array(signs) @ rows[kept] @ basis).tocsr()
        self.target = signs * (target - rows @ shift)[kept]
        self.basis, self.shift = basis, shift + known
        self._objective(program)
        self._inequalities(program, matrix)

    def _objective(self, program: Program) -> None:
        basis, cost = self.basis, program.cost
        self.hessian = sparse.csr_array((basis.shape[1],) * 2)
        if (squares := program.squares) is not None:
            cost = cost + 2 * squares.T @ (squares @ self.shift)
            self.hessian = (2 * (squares @ basis).T @ (squares @ basis)).tocsr()
        self.cost, self.offset = basis.T @ cost, program.value(self.shift)

    def _inequalities(self, program: Program, matrix: Any) -> None:
        rows = sparse.vstack([matrix, sparse.eye_array(matrix.shape[1])], format="csr")
        lower = np.append(program.row_lower, program.lower)
        upper = np.append(program.row_upper, program.upper)
        sides = [np.flatnonzero(np.isfinite(side) & (lower < upper)) for side in (lower, upper)]
        self._origin = np.concatenate(sides)
        self._sign = np.repeat([1.0, -1.0], [len(side) for side in sides])
        signed = sparse.diags_array(self._sign) @ rows[self._origin]
        self.above = (signed @ self.basis).tocsr()
        self.floor = np.append(lower[sides[0]], -upper[sides[1]]) - signed @ self.shift

    def point(self, z: Array) -> Array:
        return np.asarray(self.basis @ z + self.shift)[: self.width]

    def row_duals(self, multipliers: Array) -> Array:
        """Of the program's inequalities. Its equalities get zeros."""
        duals = np.bincount(self._origin, self._sign * multipliers, self.height)
        return duals[: self.height].astype(float)
