"""How far a linear law lets a subsystem stray from its plan, at each step and on every lap.

The deviation is a sum of generators: the start's, and those that enter at each step. On the loop
the same ones enter on every lap, so following one lap's until they die out gives them all. What
is left of them then, and all rounding, enters as a small box: the *defect*. The same computation
bounds its effect, and it must be large enough to cover its own rounding too.
"""

import numpy as np

from common.arithmetic import accurate_dot, gamma
from common.arrays import Array, apply, at, over
from common.certificate.closed_loop import closed_loop, lifted
from common.certificate.margins import ARITHMETIC, Margins
from common.certificate.tubes import Dynamics, Tube
from common.stl.lasso import Loop

_MOST_STEPS, _MOST_WORK = 200_000, 2e11
_GONE = 1e-14
"""The share of its peak at which a response has died out."""


class NoBoundError(ArithmeticError):
    """The message says why."""


def _widths(
    transition: Array, forms: Array, start: Array, fresh: Array, loop: Loop | None, gone: float
) -> tuple[Array, Array]:
    """Each form's width by step, the greatest of any lap; and the box around what was left out.

    The first forms are z's own entries.
    """
    h, size, count = fresh.shape
    widths, looped = np.zeros((2, h + 1, forms.shape[1]))
    generators, early = start, start.shape[1] + (loop.start if loop else h) * count
    for t in range(h + 1):
        sizes = np.abs(at(forms, min(t, h - 1)) @ generators)
        widths[t], looped[t] = sizes.sum(axis=1), sizes[:, early:].sum(axis=1)
        if t < h:
            generators = np.hstack([at(transition, t) @ generators, fresh[t]])
    if loop is None:
        return widths, np.zeros(size)
    alive = np.asarray(generators.any(axis=0))
    generators, early = generators[:, alive], int(alive[:early].sum())
    most = min(_MOST_STEPS, _MOST_WORK / (1 + generators.size * forms.shape[1]))
    for _ in range(int(most) // loop.period + 1):
        left = np.abs(generators).sum(axis=1)
        if (left <= gone * widths[:, :size].max(axis=0)).all():
            widths[h] = widths[loop.start]
            return widths, left
        if not np.isfinite(left).all():
            break
        for t in range(loop.start, h):
            sizes = np.abs(at(forms, t) @ generators)
            looped[t] += sizes[:, early:].sum(axis=1)
            widths[t] = np.maximum(widths[t], looped[t] + sizes[:, :early].sum(axis=1))
            generators = at(transition, t) @ generators
    raise NoBoundError("the tube does not close: a deviation does not die out under its law")


class Reach:
    """The widths of the signals, and of some linear forms in them, with bounds on their errors."""

    def __init__(self, dynamics: Dynamics, tube: Tube, rows: Array) -> None:
        model, sensor, gain = dynamics.model, dynamics.model.sensor, tube.gain
        assert gain is not None
        self.dynamics, self.center = dynamics, np.array([s[:, 0] for s in tube.sections])
        n, h, C, observer = model.n, model.horizon, sensor.C if sensor else None, tube.observer
        self._closed = closed = closed_loop(model.dynamics, C, gain, observer)
        C, observer = (None if part is None else np.abs(part) for part in (C, observer))
        self._sizes = closed_loop(np.abs(model.dynamics), C, np.abs(gain), observer)
        size = closed.transition.shape[1]
        self._rows = np.unique(np.vstack([np.eye(len(model.signals)), rows + 0.0]), axis=0)
        own = np.broadcast_to(np.eye(size), (len(closed.signals), size, size))
        self._forms = np.concatenate([own, self._rows @ closed.signals], axis=1)

        missed, rounding = self._missed()
        self._steps = model.loop.steps(h + 1) if model.loop else np.arange(h + 1).clip(0, h - 1)
        noise = over(sensor.noise_generators, h)[self._steps] if sensor else None
        gap = np.zeros((h, n, n * bool(model.loop)))  # by this the plan misses its loop's start
        if model.loop:
            gap[-1], missed[-1] = np.diag(missed[-1]), 0
        fresh = np.concatenate([dynamics.fresh, gap], axis=2)
        start = lifted(model.start.generators, None if noise is None else noise[0], size)
        fresh = lifted(fresh, None if noise is None else noise[1:], size)
        widths, left = _widths(closed.transition, self._forms, start, fresh, model.loop, _GONE)
        self._width, radius = widths[:, size:], widths[:, :size]

        self._relative = gamma(4 * size + 2 * rows.shape[1] + dynamics.sources)
        self._summing = gamma(start.shape[1] + h * fresh.shape[2] + _MOST_STEPS * bool(model.loop))
        acting = over(gain, h)[self._steps].any(axis=2)
        self._applied = np.zeros(self.center.shape)
        """The controller's own rounding, in adding its feedback to the planned input."""
        self._applied[:, n:] = self._relative * acting * np.abs(self.center[:, n:])
        defect = np.zeros((h + 1, size))
        defect[0, :n] = missed[0] + model.set_rounding[0]
        defect[1:, :n] = missed[1:] + rounding + model.set_rounding[1] + dynamics.overflow
        defect[1:, :n] += self._relative * dynamics.entering
        defect[1:, :n] += apply(np.abs(model.dynamics), self._applied[:-1])
        if sensor and tube.observer is not None:
            read = np.abs(self.center[:, :n]) @ np.abs(sensor.C.T) + np.abs(
                sensor.noise_center
            ).max(0)
            defect[:, n : n + len(sensor.C)] = self._relative * read + sensor.rounding
            remembered = np.abs(tube.observer[..., gain.shape[2] :])
            defect[1:, n + len(sensor.C) :] = apply(remembered, self._applied[:-1, n:])
        self._error, self._radius = self._effect(self._with_rounding(defect, radius, left), radius)

    def _missed(self) -> tuple[Array, Array]:
        """By how much each step's planned state misses the dynamics, and that figure's rounding."""
        model, center = self.dynamics.model, self.center
        gains = np.concatenate([over(s, model.horizon) for s in (model.dynamics, model.inflow)], -1)
        signals = np.concatenate([center[:-1], self.dynamics.promised], axis=-1)
        drift, rounding = accurate_dot(
            gains, signals[:, None, :], model.noise_center, -center[1:, : model.n]
        )
        missed = np.abs(np.vstack([center[0, : model.n] - model.start.center, drift]))
        terms = np.vstack([np.abs(model.start.center), self.dynamics.terms(np.abs(center))])
        astray = ~(missed <= ARITHMETIC * terms).all(axis=1)
        astray[-1] &= not model.loop
        if astray.any():
            before = "the step before and the neighbours' contracts"
            raise NoBoundError(
                f"the tube at step {astray.argmax()} does not follow from "
                + (before if astray.argmax() else "the initial state")
            )
        return missed, rounding

    def _with_rounding(self, defect: Array, radius: Array, left: Array) -> Array:
        """A defect, with the rounding in following generators of this radius, and their rest."""
        total = defect.copy()
        total[1:] += self._relative * apply(self._sizes.transition, radius[:-1])
        total[-1] += left
        return total

    def _effect(self, given: Array, radius: Array) -> tuple[Array, Array]:
        """The forms' widths under a defect that covers itself, and then z's whole radius."""
        size, defect = given.shape[1], 2 * given
        for _ in range(size + 2):
            boxes = defect[..., None] * np.eye(size)
            arguments = boxes[0], boxes[1:], self.dynamics.model.loop, 1e-9
            widths, left = _widths(self._closed.transition, self._forms, *arguments)
            needed = 1.01 * self._with_rounding(given, widths[:, :size], left)
            if (needed <= defect).all() and np.isfinite(widths).all():
                return 1.01 * widths[:, size:], radius + widths[:, :size]
            defect = np.maximum(defect, 2 * needed)
        raise NoBoundError("the tube's rounding error grows without bound")

    def widths(self, rows: Array) -> tuple[Array, Array]:
        """By step, each form's width, and how much more the true one can be."""
        places = (rows[:, None, :] == self._rows).all(axis=2).argmax(axis=1)
        terms = apply(over(self._sizes.signals, len(self._steps) - 1)[self._steps], self._radius)
        rounding = (self._relative * terms + self._applied) @ np.abs(rows.T)
        width = self._width[:, places]
        return width, self._error[:, places] + rounding + self._summing * width

    def least(self, rows: Array) -> Array:
        """By step, each form's least value, rounding aside."""
        return np.asarray(self.center @ rows.T - self.widths(rows)[0])

    def margins(self, rows: Array, constant: Array) -> Margins:
        """Of `rows @ signals + constant`, as a stack of one. The rows must have been given."""
        finite, (width, error) = np.isfinite(constant), self.widths(rows)
        value, rounding = accurate_dot(
            rows, self.center[:, None, :], np.where(finite, constant, 0.0), -width
        )
        magnitude = np.abs(self.center) @ np.abs(rows.T) + width
        parts = (
            np.where(finite, value, constant),
            np.where(finite, error + rounding, 0.0),
            magnitude,
        )
        return Margins(*(part[None] for part in parts))
