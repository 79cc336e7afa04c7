"""The control law of one subsystem. It needs only numpy.

At step t the state lies in the tube `x = xbar + T zeta` with every `abs(zeta) <= 1`, and the input
is `u = ubar + M zeta`. Any such zeta is sound. The pseudo-inverse usually gives one; where it does
not, a few simplex pivots do.
"""

import operator
from typing import Any

import numpy as np

TOLERANCE = 1e-9
"""How far outside its tube a state may lie, as a share of that state's magnitude: rounding."""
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


def _product(matrix: Any, vector: Any) -> Any:
    """`matrix @ vector`, summed from left to right as the exported C does.

    Rounding decides between equally good zetas, and BLAS rounds differently on each processor.
    """
    if not matrix.size:
        return np.zeros(len(matrix))
    return np.add.accumulate(matrix * vector, axis=1)[:, -1]


class Section:
    """One step of the law, scaled so that each state's magnitude and generator's length is 1."""

    def __init__(self, xbar: Any, T: Any, ubar: Any, M: Any, magnitude: Any) -> None:
        self.xbar, self.ubar = np.array(xbar, float), np.array(ubar, float)
        self.magnitude = np.array(magnitude, float)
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
        z = np.minimum(np.maximum(_product(self.inverse, offset), self._floor), self.bound)
        residual = (offset - _product(self.matrix, z)).tolist()
        for _ in range(PASSES):
            if sum(map(abs, residual)) <= 10 * EXACT:
                break
            z = np.array(fit(*self._lists, z.tolist(), residual))
            residual = (offset - _product(self.matrix, z)).tolist()
        return z, residual

    def input(self, z: Any) -> Any:
        """The input at these coordinates."""
        return self.ubar + _product(self.gain, z)

    def slope(self) -> Any:
        """The input's change with the state, near the centre."""
        return self.gain @ self.inverse / self.magnitude


class LinearSection:
    """One step of `u = ubar + gain (x - xbar)`, with the boxes that the tube keeps x and u in."""

    def __init__(self, xbar: Any, ubar: Any, gain: Any, radius: Any, magnitude: Any) -> None:
        self.xbar, self.ubar = np.array(xbar, float), np.array(ubar, float)
        self.gain = np.array(gain, float).reshape(len(self.ubar), len(self.xbar))
        self.radius, self.magnitude = np.array(radius, float), np.array(magnitude, float)

    def locate(self, x: Any) -> tuple[Any, list[float]]:
        """The state's offset, and how far each state, or an input that it drives, is outside."""
        n, offset = len(x), x - self.xbar
        beyond = np.abs(np.append(offset, _product(self.gain, offset))) - self.radius
        outside = np.maximum(beyond[:n], 0) / self.magnitude
        for excess, row in zip(beyond[n:], np.abs(self.gain), strict=True):
            if excess > 0:
                k = (row * np.abs(offset)).argmax()
                outside[k] = max(outside[k], excess / (row @ self.magnitude))
        return offset, outside.tolist()

    def input(self, offset: Any) -> Any:
        return self.ubar + _product(self.gain, offset)

    def slope(self) -> Any:
        """The input's change with the state."""
        return self.gain


class Law:
    """`u = law(x, t)`, for t from 0 to `horizon - 1`."""

    _outside: type[Exception] = ValueError
    _misused: type[Exception] = ValueError

    def __init__(self, name: str, states: Any, inputs: Any, sections: list[Any]) -> None:
        self.name, self.states, self.inputs = name, tuple(states), tuple(inputs)
        self.horizon, self._sections = len(sections), sections

    def __call__(self, x: Any, t: int) -> Any:
        """The input for state `x` at step `t`. A state outside its tube is an error."""
        try:
            step, state = operator.index(t), np.asarray(x, float).ravel()
        except (TypeError, ValueError):
            step, state = -1, np.zeros(len(self.states))
        if not 0 <= step < self.horizon or len(state) != len(self.states):
            raise self._misused(
                f"subsystem '{self.name}': expected a state of {len(self.states)} numbers and a "
                f"step from 0 to {self.horizon - 1}; found {x!r} and {t!r}"
            )
        section = self._sections[step]
        if sum(map(abs, state.tolist())) < 1e150:
            z, residual = section.locate(state)
            if max(map(abs, residual)) <= TOLERANCE:
                return section.input(z)
            k = int(np.abs(residual).argmax())
            cause = f"'{self.states[k]}' is off by {abs(residual[k]) * section.magnitude[k]:.3g}"
        else:
            cause = "it is not finite"
        raise self._outside(
            f"subsystem '{self.name}': the state {state.tolist()} is outside its tube at step "
            f"{step} ({cause}), where the certificate promises nothing"
        )
