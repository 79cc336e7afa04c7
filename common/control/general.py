"""One step of a general tube's law.

At step t the state lies in the tube `x = xbar + T zeta` with every `abs(zeta) <= 1`, and the input
is `u = ubar + M zeta`. Any such zeta is sound. The pseudo-inverse usually gives one; where it does
not, a few simplex pivots do.
"""

from typing import Any

import numpy as np

from common.control.law import product

EXACT = 1e-14
PIVOT = 1e-11
PASSES = 4
"""A small pivot costs accuracy, which a further pass from the true residual wins back."""


def most_pivots(rows: int, columns: int) -> int:
    """The bound on the iterations of one pass of the simplex, and so on the running time."""
    return 10 * (columns + 2 * rows)


def fit(
    matrix: list[list[float]], bound: list[float], z: list[float], residual: list[float]
) -> list[float]:
    """Move z within `abs(z) <= bound` until `matrix @ z` makes up the residual, or all it can.

    This is the bounded simplex method on the sum of the residuals' sizes. It decides no rank, so a
    flat tube is no special case. Bland's rule takes over halfway, against cycling.
    """
    n, q = len(matrix), len(z)
    value = [*z, *[0.0] * (2 * n)]
    lower, upper = [-b for b in bound] + [0.0] * (2 * n), bound + [np.inf] * (2 * n)
    cost, table, basis = [0.0] * q + [1.0] * (2 * n), [], []
    for k, left in enumerate(residual):
        sign = 1.0 if left >= 0 else -1.0
        row = [sign * entry for entry in matrix[k]] + [0.0] * (2 * n)
        row[q + k], row[q + n + k] = sign, -sign
        basis.append(q + k if left >= 0 else q + n + k)
        value[basis[k]] = abs(left)
        table.append(row)
        cost = [c - entry for c, entry in zip(cost, row, strict=True)]
    limit = most_pivots(n, q)
    for iteration in range(limit):
        patient = 2 * iteration >= limit
        entering, gain = -1, PIVOT
        for j, c in enumerate(cost):
            if (c > gain and value[j] > lower[j]) or (-c > gain and value[j] < upper[j]):
                entering, gain = j, abs(c)
                if patient:
                    break
        if entering < 0 or sum(value[q:]) <= EXACT:
            break
        way = -1.0 if cost[entering] > 0 else 1.0
        end = upper[entering] if way > 0 else lower[entering]
        step, leaving = abs(end - value[entering]), -1
        for k, basic in enumerate(basis):
            rate = way * table[k][entering]
            if abs(rate) > PIVOT:
                stop = lower[basic] if rate > 0 else upper[basic]
                room = max((value[basic] - stop) / rate, 0.0)
                if room < step or (room == step and leaving >= 0 and basic < basis[leaving]):
                    step, leaving, end = room, k, stop
        if step == np.inf:
            break
        for k, basic in enumerate(basis):
            value[basic] -= step * way * table[k][entering]
        value[entering] += step * way
        value[entering if leaving < 0 else basis[leaving]] = end
        if leaving >= 0:
            pivot = table[leaving][entering]
            table[leaving] = row = [entry / pivot for entry in table[leaving]]
            for other in [*table[:leaving], *table[leaving + 1 :], cost]:
                if factor := other[entering]:
                    other[:] = [a - factor * b for a, b in zip(other, row, strict=True)]
            basis[leaving] = entering
    return [min(max(v, -b), b) for v, b in zip(value, bound, strict=False)]


class Section:
    """One step of the law, scaled so that each state's magnitude and generator's length is 1."""

    def __init__(self, xbar: Any, T: Any, ubar: Any, M: Any, magnitude: Any) -> None:
        self.xbar, self.ubar = np.array(xbar, float), np.array(ubar, float)
        self.magnitude = self.units = np.array(magnitude, float)
        scaled = np.array(T, float) / self.magnitude[:, None]
        length = np.abs(scaled).max(axis=0)
        used = length > EXACT / 100
        self.bound = length[used]
        self.matrix = scaled[:, used] / self.bound
        self.gain = np.array(M, float).reshape(len(self.ubar), len(used))[:, used] / self.bound
        self.inverse = np.linalg.pinv(scaled[:, used], 1e-12) * self.bound[:, None]
        self._lists, self._floor = (self.matrix.tolist(), self.bound.tolist()), -self.bound

    def locate(self, x: Any) -> tuple[Any, list[float]]:
        """The state's coordinates in the tube, and what is left over in each state."""
        offset = (x - self.xbar) / self.magnitude
        z = np.minimum(np.maximum(product(self.inverse, offset), self._floor), self.bound)
        residual = (offset - product(self.matrix, z)).tolist()
        for _ in range(PASSES):
            if sum(map(abs, residual)) <= 10 * EXACT:
                break
            z = np.array(fit(*self._lists, z.tolist(), residual))
            residual = (offset - product(self.matrix, z)).tolist()
        return z, residual

    def input(self, z: Any) -> Any:
        """The input at these coordinates."""
        return self.ubar + product(self.gain, z)

    def beyond(self, z: Any, residual: list[float]) -> Any:
        """The input for a state outside the tube: the shortest zeta makes up what is left."""
        return self.input(z + product(self.inverse, np.array(residual)))

    def slope(self) -> Any:
        """The input's change with the state, near the centre."""
        return self.gain @ self.inverse / self.magnitude
