"""Mehrotra's predictor-corrector on a staged form."""

import time
from collections.abc import Callable

import numpy as np
from scipy import sparse

from common.arrays import Array, Indices
from common.errors import SolverError
from common.optimization.program import Duals, Program, Solution
from common.optimization.staged.form import StagedForm
from common.optimization.staged.riccati import Riccati

_MOST_ITERATIONS, _PATIENCE = 100, 4
_OPTIMAL, _ACCEPTABLE = 1e-8, 1e-5
"""Of the gap, over the objective's size."""
_FEASIBLE = 2e-9


def _length(values: Array, change: Array) -> float:
    return float(1 / max(-(change / values).min(initial=0), 1e-30))


class _Point:
    """z, the equalities' multipliers y, and the inequalities' margins s and multipliers w."""

    def __init__(self, form: StagedForm) -> None:
        self.form, self.kkt, self.transposed = form, Riccati(form), form.above.T.tocsr()
        count = len(form.cost)
        self.kkt.factor(sparse.eye_array(count, format="csr"))
        self.z = self.kkt.solve(np.append(np.zeros(count), form.target))[:count]
        self.y, margins = np.zeros(len(form.target)), form.above @ self.z - form.floor
        self.s = np.maximum(margins, 0) + max(-1.5 * margins.min(), 1)
        single = np.diff(form.above.indptr) == 1  # a penalty starts on its column's bound
        self.w = np.maximum(self.s.min() / self.s, single * (form.above @ form.cost))

    def measure(self) -> tuple[float, float, float]:
        """The objective, how infeasible the point is, and how far above the optimum it may be."""
        form, z = self.form, self.z
        curved = form.hessian @ z
        self.dual = form.cost + curved + form.equal.T @ self.y - self.transposed @ self.w
        self.primal, self.slack = form.equal @ z - form.target, form.above @ z - form.floor - self.s
        missed = np.append(self.primal, self.slack / (1 + np.abs(form.floor)))
        gap = self.s @ self.w + np.abs(self.dual) @ np.abs(z) + abs(self.y @ self.primal)
        return form.offset + z @ (form.cost + curved / 2), np.abs(missed).max(initial=0), gap

    def _direction(self, goal: Array, solve: Callable[[Array], Array]) -> tuple[Array, ...]:
        """The Newton direction that changes each product `s * w` by `goal`."""
        top = self.transposed @ ((goal - self.w * self.slack) / self.s) - self.dual
        dz, dy = np.split(solve(np.append(top, -self.primal)), [len(top)])
        ds = self.form.above @ dz + self.slack
        return dz, dy, ds, (goal - self.w * ds) / self.s

    def advance(self) -> None:
        form, s, w = self.form, self.s, self.w
        self.kkt.factor(form.hessian + self.transposed @ sparse.diags_array(w / s) @ form.above)
        _, _, ds, dw = self._direction(-s * w, self.kkt.solve)
        primal, dual = min(_length(s, ds), 1), min(_length(w, dw), 1)
        centering = ((s + primal * ds) @ (w + dual * dw) / (s @ w)) ** 2
        goal = np.clip(centering, 1e-4, 1) * (s @ w) / len(s) - s * w
        goal -= ds * dw * (1.0 if min(primal, dual) > 0.1 else primal * dual)
        dz, dy, ds, dw = self._direction(goal, self.kkt.refined)
        primal, dual = min(0.995 * _length(s, ds), 1), min(0.995 * _length(w, dw), 1)
        if form.hessian.nnz:
            primal = dual = min(primal, dual)
        self.z, self.s = self.z + primal * dz, s + primal * ds
        self.y, self.w = self.y + dual * dy, w + dual * dw


@np.errstate(all="ignore")
def solve(program: Program, steps: Indices, seconds: float) -> Solution:
    """The optimum, with duals for the inequalities alone. `steps` has each column's, or -1."""
    end, form = time.monotonic() + seconds, StagedForm(program, steps)
    if not len(form.floor):
        raise SolverError("the program has no inequality")
    point, best, least, stale = _Point(form), None, _ACCEPTABLE, 0
    for _ in range(_MOST_ITERATIONS):
        value, missed, gap = point.measure()
        stale += best is not None
        if missed <= _FEASIBLE and gap / (1 + abs(value)) < least:
            best, least, stale = (point.z, point.w, gap), gap / (1 + abs(value)), 0
        if least <= _OPTIMAL or stale >= _PATIENCE or not np.isfinite(gap):
            break
        if time.monotonic() > end:
            raise TimeoutError
        try:
            point.advance()
        except SolverError:
            break
    if best is None:
        raise SolverError("the interior-point method did not converge")
    x = form.point(best[0])
    return Solution(program.value(x), x, Duals([], form.row_duals(best[1])), gap=float(best[2]))
