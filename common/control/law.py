"""The control law of one subsystem. It needs only numpy.

Each step has a *section*, which acts on the measurement followed by any memory of the law.
"""

import math
import operator
from typing import Any, NamedTuple

import numpy as np

TOLERANCE = 1e-9
"""How far outside its tube a state may lie, as a share of that state's magnitude: rounding."""
SINGLE = 1e-6
"""The same for `step`, which allows for a measurement in single precision."""
LARGEST = 1e100
PROJECTIONS = 10
"""Each one from a far point gains about fifteen digits."""


def product(matrix: Any, vector: Any) -> Any:
    """`matrix @ vector`, summed from left to right as the exported C does.

    Rounding decides between equally good zetas, and BLAS rounds differently on each processor.
    """
    if not matrix.size:
        return np.zeros(len(matrix))
    return np.add.accumulate(matrix * vector, axis=1)[:, -1]


def slack(section: Any) -> float:
    """The residual that rounding a measurement to single precision can explain."""
    return SINGLE * float(sum((1 + np.abs(section.xbar) / section.magnitude).tolist()))


class Step(NamedTuple):
    """An input within the limits, and whether the certificate covers it."""

    u: Any
    inside: bool
    distance: float
    """The most by which a measured signal, or the input that it asks for, is outside its tube."""


class Memory(NamedTuple):
    """`m+ = base[t] + update[t] [y - ybar; m - mbar; u - ubar]`. One update may serve all steps."""

    initial: Any
    base: Any
    update: Any


def dot(a: Any, b: Any) -> float:
    """Summed from left to right, which Python's own `sum` no longer does."""
    total = 0.0
    for x, y in zip(a, b, strict=True):
        total += x * y
    return total


def most_broken(normals: Any, rooms: Any, x: Any) -> int:
    """The row that x exceeds most, by more than rounding; or -1."""
    found, most = -1, 0.0
    for row, (normal, room) in enumerate(zip(normals, rooms, strict=True)):
        excess, terms = dot(normal, x) - room, dot(map(abs, normal), map(abs, x)) + abs(room)
        if excess > most and excess > 2e-16 * terms:
            found, most = row, excess
    return found


def decompose(active: Any, normal: Any) -> tuple[list[float], list[float]]:
    """A normal as a part across the active ones, and its coefficients along them."""
    basis: list[list[float]] = []
    triangle: list[list[float]] = []
    for given in [*active, normal]:  # Gram and Schmidt
        rest, along = list(given), []
        for axis in basis:
            along.append(dot(rest, axis) / dot(axis, axis))
            rest = [a - along[-1] * b for a, b in zip(rest, axis, strict=True)]
        basis.append(rest)
        triangle.append(along)
    for k in reversed(range(len(active))):
        for j in range(k):
            along[j] -= along[k] * triangle[k][j]
    return rest, along


def project(normals: Any, rooms: Any, x: list[float]) -> list[float]:
    """The nearest point with `normals @ x <= rooms`, or one on the way to it if there is none.

    This is Goldfarb and Idnani's dual method: it takes in one broken row after another, and lets go
    of a row whose multiplier would turn negative.
    """
    active, weights, row, weight = list[int](), list[float](), -1, 0.0
    for _ in range(4 * (len(rooms) + len(x))):
        if row < 0 and (row := most_broken(normals, rooms, x)) < 0:
            break
        across, along = decompose([normals[k] for k in active], normals[row])
        free = len(active) < len(x) and dot(across, across) > 1e-20
        step = (dot(normals[row], x) - rooms[row]) / dot(across, across) if free else math.inf
        leaving = -1
        for k, rate in enumerate(along):
            if rate > 1e-12 and weights[k] / rate < step:
                step, leaving = weights[k] / rate, k
        if not step < math.inf:
            break
        x = [a - step * b for a, b in zip(x, across, strict=True)] if free else x
        weights, weight = [w - step * r for w, r in zip(weights, along, strict=True)], weight + step
        if leaving >= 0:
            del active[leaving], weights[leaving]
        else:
            active, weights, row, weight = [*active, row], [*weights, weight], -1, 0.0
    return x


class InputLimits(NamedTuple):
    """`lower[t] <= u <= upper[t]`, and `rows [m; u / units] <= bounds[t]`.

    There are rows only if some limit is not on one input alone. They then include the box.
    """

    lower: Any
    upper: Any
    rows: Any
    bounds: Any
    units: Any

    def keep(self, t: int, u: Any, memory: Any) -> Any:
        """An input near u within the limits. If there is none, the rate limits give way."""
        u, split = np.clip(u, self.lower[t], self.upper[t]), len(memory)
        if not len(self.rows):
            return u
        x, normals = (u / self.units).tolist(), self.rows[:, split:].tolist()
        rooms = self.bounds[t] - product(self.rows[:, :split], memory)
        without_rates = np.where(self.rows[:, :split].any(axis=1), 1e300, rooms)
        for kept in (rooms.tolist(), without_rates.tolist()):
            for _ in range(PROJECTIONS):
                if most_broken(normals, kept, x) < 0:
                    break
                x = project(normals, kept, x)
        return np.clip(np.array(x) * self.units, self.lower[t], self.upper[t])


class Law:
    """`u = law(y, t)`, for t from 0 to `horizon - 1`, or for any t if it has a `period`."""

    _outside: type[Exception] = ValueError
    _misused: type[Exception] = ValueError

    def __init__(
        self,
        name: str,
        states: Any,
        inputs: Any,
        sections: list[Any],
        outputs: Any,
        period: int | None,
        limits: Any,
        memory: Any,
        arrivals: Any = (),
    ) -> None:
        self.name, self.states, self.inputs = name, tuple(states), tuple(inputs)
        self.outputs, self.period = tuple(outputs), period
        self.horizon, self._sections = len(sections), sections
        self._limits = InputLimits(*(np.array(part, float) for part in limits))
        self._memory = Memory(*(np.array(part, float) for part in memory))
        self._arrivals, self._last_arrival = np.array(arrivals, int), max(arrivals, default=0)
        self._remembered: dict[int, Any] = {}
        self._latest: tuple[int, Any] | None = None

    def _begin(self, y: Any, t: Any, *, late: bool) -> tuple[int, int, Any]:
        """The step, the section that serves it, and the measurement with the memory after it."""
        try:
            step, measured = operator.index(t), np.asarray(y, float).ravel()
        except (TypeError, ValueError):
            step, measured = -1, np.zeros(len(self.outputs))
        end = math.inf if late or self.period else self.horizon
        if not 0 <= step < end or len(measured) != len(self.outputs):
            what = "state" if self.outputs == self.states else "measurement"
            raise self._misused(
                f"subsystem '{self.name}': expected a {what} of {len(self.outputs)} numbers and a "
                f"step from 0 {'up' if end == math.inf else f'to {end - 1}'}; found {y!r} and {t!r}"
            )
        if step < self._last_arrival:  # what has not yet been heard is taken from the plan
            planned = self._sections[min(step, self.horizon - 1)].xbar[: len(measured)]
            measured = np.where(step < self._arrivals, planned, measured)
        if not all(map(math.isfinite, measured.tolist())):
            raise self._refusal(measured, step, "it is not finite")
        place = min(step, self.horizon - 1)
        if self.period and step >= self.horizon:
            place = self.horizon - self.period + (step - self.horizon) % self.period
        known = np.minimum(np.maximum(measured, -LARGEST), LARGEST)
        if len(self._memory.initial):
            if step and step not in self._remembered:
                raise self._misused(
                    f"subsystem '{self.name}': its controller has a memory, so it takes the steps "
                    f"in order; expected step {max(self._remembered, default=0)} or 0, found {step}"
                )
            known = np.append(known, self._remembered[step] if step else self._memory.initial)
        return step, place, known

    def _finish(self, step: int, place: int, known: Any, u: Any) -> Any:
        self._latest = place, known
        if len(self._memory.initial):
            section, (_, base, update) = self._sections[place], self._memory
            offsets = np.append(known - section.xbar, u - section.ubar)
            after = base[place] + product(update[place if len(update) > 1 else 0], offsets)
            after = np.clip(after, -LARGEST, LARGEST)
            self._remembered = {step: known[len(self.outputs) :], step + 1: after}
        return u

    def _refusal(self, measured: Any, step: int, cause: str) -> Exception:
        return self._outside(
            f"subsystem '{self.name}': the {'state' if self.outputs == self.states else 'output'} "
            f"{measured.tolist()} is outside its tube at step {step} ({cause}), where the "
            "certificate promises nothing"
        )

    def __call__(self, x: Any, t: int) -> Any:
        """The input for the measurement `x` at step `t`. One outside its tube is an error."""
        step, place, known = self._begin(x, t, late=False)
        section = self._sections[place]
        z, residual = section.locate(known)
        if max(map(abs, residual)) <= TOLERANCE:
            return self._finish(step, place, known, section.input(z))
        k, memory = int(np.abs(residual).argmax()), ["its memory"] * len(self._memory.initial)
        name = [*map(repr, self.outputs), *memory, *map(repr, self.inputs)][k]
        cause = f"{name} is off by {abs(residual[k]) * section.units[k]:.3g}"
        raise self._refusal(known[: len(self.outputs)], step, cause)

    def _judged(self, section: Any, residual: list[float]) -> tuple[bool, float]:
        """Whether a measurement is inside its tube, and else how far outside."""
        inside = bool(max(map(abs, residual)) <= slack(section))
        return inside, 0.0 if inside else float((np.abs(residual) * section.units).max())

    def step(self, y: Any, t: int) -> Step:
        """An input within the limits for any finite measurement, inside its tube or not.

        Past a finite horizon the last step's law goes on, and nothing is inside.
        """
        step, place, known = self._begin(y, t, late=True)
        section = self._sections[place]
        z, residual = section.locate(known)
        inside, distance = self._judged(section, residual)
        u = section.input(z) if inside else section.beyond(z, residual)
        u = self._limits.keep(place, u, known[len(self.outputs) :])
        if step >= self.horizon and not self.period:
            inside, distance = False, math.inf
        return Step(self._finish(step, place, known, u), inside, distance)

    def _follow(self, y: Any, t: int) -> Any:
        """The input, with no check."""
        step, place, known = self._begin(y, t, late=False)
        section = self._sections[place]
        return self._finish(step, place, known, section.input(section.locate(known)[0]))
