"""One block of a Newton system whose blocks meet only at their ports.

The coordinator sets prices on the ports. A block answers with its ports' Newton step at the
present prices and that step's *response* to a change in them: the inverse Hessian of its
barrier-smoothed optimum. Its model stays its own.

With the margins s >= 0 of the bounds and the inequality rows, their duals z, and the rows' duals y,
each direction solves one quasi-definite system, in which H is the cost's Hessian:

    [ H + z/s   A'   ] [ dx]   [ -(dual residual) - (change in prices) + centring ]
    [ A        -s/z  ] [-dy] = [ -(primal residual) + centring                    ]

The response is the ports' corner of that matrix's inverse.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from common.arrays import Array
from common.optimization.interior import Lengths
from common.optimization.program import Program
from common.optimization.solvers.meter import METER

_PROXIMAL = 1e-7
"""Keeps a free column's response finite. It slows no convergence and moves no optimum."""
DUAL_PROXIMAL = 1e-10
_DAMPING = 0.5
"""A cost that vanishes with the barrier, and keeps columns that nothing bounds from drifting."""
_FIRST_BARRIER = 50.0
"""Large enough that the duals need not grow far to meet a penalty."""
_COLUMNS = 16
"""Of an inverse, solved for together. So few stay in the cache; all at once take far longer."""


def factorize(matrix: Any, **options: int) -> Any:
    """Factor a symmetric indefinite matrix, leaving the diagonal only for a pivot that is tiny."""
    return splu(matrix, "MMD_AT_PLUS_A", 1e-4, options={"SymmetricMode": True}, **options)


def _corner_of_inverse(factors: Any, size: int) -> Array:
    """The first `size` rows and columns of a factored matrix's inverse."""
    corner = np.empty((size, size))
    for first in range(0, size, _COLUMNS):
        units = np.eye(factors.shape[0], min(_COLUMNS, size - first), -first, order="F")
        corner[:, first : first + _COLUMNS] = factors.solve(units)[:size]
    return corner


class Linearization(NamedTuple):
    """A block at its present point."""

    ports: Array
    step: Array
    response: Array
    """The step falls by this matrix times a rise in the prices. 1-d where it is diagonal."""
    objective: float
    gap: float
    pairs: int
    infeasibility: float
    dual_infeasibility: float
    breach: float


class Prediction(NamedTuple):
    """How far the predictor can go, and the corrector at the present prices."""

    lengths: Lengths
    step: Array
    centering: Array
    """What each unit of the barrier's target adds to the step."""


class Correction(NamedTuple):
    """How far the primal and the dual can go along the corrector, and the ports' part of it."""

    lengths: Lengths
    step: Array


class Block:
    """A program with rows that are equalities or lower bounds, and its first columns as ports."""

    def __init__(
        self, program: Program, ports: int, watched: slice, diagonal: bool = False
    ) -> None:
        """`watched` are the slack columns, whose largest value is reported as the breach."""
        self.program, self.ports, self.watched, self.diagonal = program, ports, watched, diagonal
        fixed = program.lower == program.upper
        self.free = np.flatnonzero(~fixed)
        self.point = np.where(fixed, program.lower, 0.0)
        self.open = int((~fixed[:ports]).sum())
        whole = program.matrix
        self.matrix = whole[:, self.free].tocsr()
        self.transposed = self.matrix.T.tocsr()
        self.target = program.row_lower - whole @ self.point
        self.loose = np.flatnonzero(program.row_upper == np.inf)
        lower, upper = program.lower[self.free], program.upper[self.free]
        below, above = np.flatnonzero(lower > -np.inf), np.flatnonzero(upper < np.inf)
        self.bounded = np.concatenate([below, above])
        self.sign = np.concatenate([np.ones(len(below)), -np.ones(len(above))])
        self.bound = np.concatenate([lower[below], -upper[above]])
        self.damped = _DAMPING * (lower == 0)
        count, rows = len(self.free), len(self.target)
        self.cost, self.hessian = program.cost[self.free], sparse.csr_array((count, count))
        if program.squares is not None:
            squares = program.squares[:, self.free]
            self.hessian = (2 * squares.T @ squares).tocsr()
            self.cost = self.cost + 2 * squares.T @ (program.squares @ self.point)
        corner = self.hessian + sparse.eye_array(count)
        blocks = [[corner, self.transposed], [self.matrix, sparse.eye_array(rows)]]
        self.system = sparse.block_array(blocks, format="csc")
        self.system.sort_indices()
        column = np.repeat(np.arange(count + rows), np.diff(self.system.indptr))
        self.on_diagonal = np.flatnonzero(self.system.indices == column)
        self.curvature = self.hessian.diagonal()

        self.x, self.y, self.prices = np.zeros(count), np.zeros(rows), np.zeros(self.open)
        self.x[self.bounded] = self.sign * np.maximum(self.bound + 0.1, 0)
        self.s = np.maximum(self._margins(), 0.1)
        self.z = _FIRST_BARRIER / self.s
        costly = self.sign * self.cost[self.bounded] > self.z[: len(self.bounded)]
        self.z[: len(self.bounded)][costly] = (self.sign * self.cost[self.bounded])[costly]
        self.y[self.loose] = self.z[len(self.bounded) :]
        self._direction: tuple[Array, ...] = ()

    def _margins(self) -> Array:
        """How far each bound, then each inequality row, is cleared."""
        rows = (self.matrix @ self.x - self.target)[self.loose]
        return np.concatenate([self.sign * self.x[self.bounded] - self.bound, rows])

    def _spread(self, values: Array) -> Array:
        return np.bincount(self.bounded, values, len(self.x)).astype(float)

    def _at_ports(self, values: Array) -> Array:
        result = np.zeros(self.ports)
        result[self.free[: self.open]] = values[: self.open]
        return result

    def linearize(self, lengths: tuple[float, float], barrier: float) -> Linearization | None:
        """Take the last round's step, and begin the next. None if the system is singular."""
        if self._direction:
            (primal, dual), (dx, dy, ds, dz, change) = lengths, self._direction
            self.x, self.s = self.x + primal * dx, self.s + primal * ds
            self.y, self.z = self.y + dual * dy, self.z + dual * dz
            self.prices = self.prices + dual * change
            self._direction = ()
        self.point[self.free] = self.x
        try:
            return self._linearize(barrier)
        except RuntimeError:
            return None

    def _linearize(self, barrier: float) -> Linearization:
        """Factor the Newton system, and take the predictor at the present prices."""
        split = len(self.bounded)
        self._dual = self.cost + barrier * self.damped + self.hessian @ self.x
        self._dual -= self.transposed @ self.y + self._spread(self.sign * self.z[:split])
        self._dual[: self.open] += self.prices
        self._slack = self._margins() - self.s
        self._primal = self.matrix @ self.x - self.target
        self._primal[self.loose] = self._slack[split:]
        rows = np.full(len(self.y), DUAL_PROXIMAL)
        rows[self.loose] += self.s[split:] / self.z[split:]
        columns = self.curvature + _PROXIMAL + self._spread(self.z[:split] / self.s[:split])
        self.system.data[self.on_diagonal] = np.concatenate([columns, -rows])
        with METER:
            self._factors = factorize(self.system, relax=1, panel_size=1)
            if self.diagonal:
                response = self._at_ports(1 / columns)
            else:
                inverse = _corner_of_inverse(self._factors, self.open)
                response = np.zeros((self.ports, self.ports))
                response[np.ix_(*[self.free[: self.open]] * 2)] = (inverse + inverse.T) / 2
        self._goal = -self.s * self.z
        scale = 1 + np.abs(np.concatenate([self.target, self.bound]))
        errors = np.abs(np.concatenate([self._primal, self._slack[:split]])) / scale
        return Linearization(
            ports=self.point[: self.ports].copy(),
            step=self._at_ports(self._solve(self._goal)[0]),
            response=response,
            objective=self.program.value(self.point),
            gap=float(self.s @ self.z),
            pairs=len(self.s),
            infeasibility=float(errors.max(initial=0)),
            dual_infeasibility=float(np.abs(self._dual).max(initial=0)),
            breach=float(self.point[self.watched].max(initial=0)),
        )

    def _solve(self, goal: Array, change: Array | None = None) -> tuple[Array, ...]:
        """The Newton direction that changes each product `s * z` by `goal`."""
        split, count = len(self.bounded), len(self.x)
        centering = (goal - self.z * self._slack) / self.s
        top = self._spread(self.sign * centering[:split]) - self._dual
        if change is not None:
            top[: self.open] -= change
        bottom = -self._primal
        bottom[self.loose] += (goal / self.z)[split:]
        right = np.concatenate([top, bottom])
        answer = self._factors.solve(right)
        answer += self._factors.solve(right - self.system @ answer)
        dx, dy = answer[:count], -answer[count:]
        moved = self.sign * dx[self.bounded], (self.matrix @ dx)[self.loose]
        ds = self._slack + np.concatenate(moved)
        dz = (goal - self.z * ds) / self.s
        dz[split:] = dy[self.loose]
        ds[split:] = ((goal - self.s * dz) / self.z)[split:]
        return dx, dy, ds, dz

    def _lengths(self, ds: Array, dz: Array) -> Lengths:
        primal, dual = (-(d / v).min(initial=-1e-30) for d, v in ((ds, self.s), (dz, self.z)))
        return Lengths(1 / primal, 1 / dual, np.array([ds @ self.z, self.s @ dz, ds @ dz]))

    def predict(self, change: Array) -> Prediction:
        """Finish the predictor, now that the prices' change is known."""
        _, _, ds, dz = self._solve(self._goal, change[self.free[: self.open]])
        self._goal = self._goal - ds * dz
        step = self._solve(self._goal)[0]
        centering = self._solve(self._goal + 1)[0] - step
        return Prediction(self._lengths(ds, dz), self._at_ports(step), self._at_ports(centering))

    def correct(self, change: Array, target: float) -> Correction:
        """Finish the corrector. It may be asked for again, with a better change in the prices."""
        change = change[self.free[: self.open]]
        dx, dy, ds, dz = self._solve(self._goal + target, change)
        self._direction = dx, dy, ds, dz, change
        return Correction(self._lengths(ds, dz), self._at_ports(dx))
