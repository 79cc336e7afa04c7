"""The Newton system `[H E'; E 0]` of a staged form, by a Riccati recursion and a small border."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, lu_factor, lu_solve

from common.arrays import Array
from common.errors import SolverError
from common.optimization.staged.form import StagedForm

_PROXIMAL = 1e-9


def _inverse(matrix: Array) -> Array:
    """Of the Cholesky factor of a matrix that is positive definite but for rounding."""
    for share in (1e-15, 1e-12, 1e-9, 1e-6) if len(matrix) else ():
        shifted = matrix + np.diag(_PROXIMAL + share * np.abs(matrix.diagonal()))
        factor, failed = lapack.dpotrf(shifted, lower=True)
        if not failed:
            return np.asarray(lapack.dtrtri(factor, lower=True)[0])
    if len(matrix):
        raise SolverError("the Riccati recursion broke down")
    return matrix


class Riccati:
    """Its unknowns are z, then the equalities' multipliers."""

    def __init__(self, form: StagedForm) -> None:
        self.form, starts, count = form, form.starts, form.equal.shape[1]
        self.rows = np.cumsum([0, *form.states[1:]])
        """Where the equalities that give the states after each step begin."""
        self.dynamics = [
            -form.equal[self.rows[t] : self.rows[t + 1], starts[t] : starts[t + 1]].toarray()
            for t in range(len(starts) - 1)
        ]
        self.size = count + form.equal.shape[0]
        self.border = np.r_[starts[-1] : count, count + self.rows[-1] : self.size]
        self.step = np.repeat(np.arange(len(starts)), np.diff([*starts, count]))

    def factor(self, hessian: Any) -> None:
        form, starts = self.form, self.form.starts
        self.system = sparse.block_array([[hessian, form.equal.T], [form.equal, None]]).tocsr()
        entries, widths = hessian[: starts[-1], : starts[-1]].tocoo(), np.diff(starts)
        step, ends = self.step[entries.row], np.cumsum([0, *widths**2])
        if (step != self.step[entries.col]).any():
            raise SolverError("an inequality spans two steps")
        blocks = np.zeros(ends[-1])
        rows, columns = entries.row - starts[step], entries.col - starts[step]
        blocks[ends[step] + rows * widths[step] + columns] = entries.data

        value, self._steps = np.zeros((0, 0)), []
        for t in reversed(range(len(widths))):
            n, F = form.states[t], self.dynamics[t]
            whole = blocks[ends[t] : ends[t + 1]].reshape(widths[t], widths[t]) + F.T @ (value @ F)
            root = _inverse(whole[n:, n:])
            cross = root @ whole[n:, :n]
            self._steps.append((t, n, F, value, root, cross))
            value = whole[:n, :n] - cross.T @ cross
            value = (value + value.T) / 2

        self._edge = self.system[self.border]
        inner = np.ones(self.size)
        inner[self.border] = 0
        self._touching = np.flatnonzero(abs(self._edge) @ inner)
        self._response = self._inner(self._edge[self._touching].T.toarray())
        corner = self._edge[:, self.border].toarray()
        corner[:, self._touching] -= self._edge @ self._response
        corner += np.diag(np.where(self.border < len(self.step), _PROXIMAL, -1e-13))
        self._unit = np.abs(corner).max(axis=1, initial=0) ** -0.5
        with warnings.catch_warnings(action="ignore"):  # a singular one shows in the residuals
            self._corner = lu_factor(corner * self._unit * self._unit[:, None], check_finite=False)

    def _inner(self, right: Array) -> Array:
        """The solution with the border held at zero."""
        starts, rows = self.form.starts, self.rows + len(self.step)
        result, slope, kept = np.zeros(right.shape), right[:0], []
        for t, n, F, value, root, cross in self._steps:
            pull = right[starts[t] : starts[t + 1]] + F.T @ (
                slope - value @ right[rows[t] : rows[t + 1]]
            )
            free = root @ pull[n:]
            kept.append((slope, free))
            slope = pull[:n] - cross.T @ free
        state = right[:0]
        for (t, n, F, value, root, cross), (slope, free) in zip(
            reversed(self._steps), reversed(kept), strict=True
        ):
            own = result[starts[t] : starts[t + 1]]
            own[:n], own[n:] = state, root.T @ (free - cross @ state)
            state = F @ own + right[rows[t] : rows[t + 1]]
            result[rows[t] : rows[t + 1]] = slope - value @ state
        return result

    def solve(self, right: Array) -> Array:
        result = self._inner(right)
        if len(self.border):
            left = self._unit * (right[self.border] - self._edge @ result)
            edge = self._unit * lu_solve(self._corner, left, check_finite=False)
            result -= self._response @ edge[self._touching]
            result[self.border] = edge
        return result

    def refined(self, right: Array) -> Array:
        """`solve`, and again for what that leaves."""
        result = self.solve(right)
        return result + self.solve(right - self.system @ result)
