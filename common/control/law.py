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
SWEEPS = 16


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


class InputLimits(NamedTuple):
    """`lower[t] <= u <= upper[t]`, and `rows [m; u] <= bounds[t]`."""

    lower: Any
    upper: Any
    rows: Any
    bounds: Any

    def keep(self, t: int, u: Any, memory: Any, ubar: Any) -> Any:
        """An input near u within the limits. Those on the input alone have the last word."""
        u, split = np.clip(u, self.lower[t], self.upper[t]), len(memory)
        if not len(self.rows):
            return u
        normals, rooms = (
            self.rows[:, split:],
            self.bounds[t] - product(self.rows[:, :split], memory),
        )
        lengths = [product(normal[None], normal)[0] for normal in normals]
        for _ in range(SWEEPS):  # project on each face in turn
            if not (product(normals, u) > rooms).any():
                return u
            for normal, room, length in zip(normals, rooms, lengths, strict=True):
                u = u - max(product(normal[None], u)[0] - room, 0.0) / length * normal
            u = np.clip(u, self.lower[t], self.upper[t])
        share = 1.0  # the planned input keeps the limits, so some of the way toward it will do
        for row, normal, room in zip(self.rows, normals, rooms, strict=True):
            reached, planned = (product(normal[None], v)[0] for v in (u, ubar))
            terms = product(np.abs(normal)[None], np.abs(u))[0]
            if not row[:split].any() and reached - max(room, planned) > 1e-14 * terms:
                share = min(share, max(room - planned, 0.0) / (reached - planned))
        return u if share == 1 else np.clip(ubar + share * (u - ubar), self.lower[t], self.upper[t])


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
    ) -> None:
        self.name, self.states, self.inputs = name, tuple(states), tuple(inputs)
        self.outputs, self.period = tuple(outputs), period
        self.horizon, self._sections = len(sections), sections
        self._limits = InputLimits(*(np.array(part, float) for part in limits))
        self._memory = Memory(*(np.array(part, float) for part in memory))
        self._remembered: dict[int, Any] = {}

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

    def step(self, y: Any, t: int) -> Step:
        """An input within the limits for any finite measurement, inside its tube or not.

        Past a finite horizon the last step's law goes on, and nothing is inside.
        """
        step, place, known = self._begin(y, t, late=True)
        section = self._sections[place]
        z, residual = section.locate(known)
        inside = bool(max(map(abs, residual)) <= slack(section))
        u = section.input(z) if inside else section.beyond(z, residual)
        u = self._limits.keep(place, u, known[len(self.outputs) :], section.ubar)
        distance = 0.0 if inside else float((np.abs(residual) * section.units).max())
        if step >= self.horizon and not self.period:
            inside, distance = False, math.inf
        return Step(self._finish(step, place, known, u), inside, distance)

    def _follow(self, y: Any, t: int) -> Any:
        """The input, with no check."""
        step, place, known = self._begin(y, t, late=False)
        section = self._sections[place]
        return self._finish(step, place, known, section.input(section.locate(known)[0]))
