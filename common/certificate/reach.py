"""How far a linear law lets a subsystem stray from its plan, at each step and on every lap.

The deviation is a sum of generators: the start's, and those that enter at each step. On the loop
the same ones enter on every lap, so following one lap's until they die out gives them all. What
is left of them then, and all rounding, enters as a small box: the *defect*. The same computation
bounds its effect, and it must be large enough to cover its own rounding too.
"""

import numpy as np

from common.arithmetic import accurate_dot, gamma
from common.arrays import Array, Indices, apply, side_by_side
from common.certificate.channels import output_generators, start_generators
from common.certificate.closed_loop import closed_loop, lifted
from common.certificate.following import MOST_STEPS, NoBoundError, follower
from common.certificate.margins import ARITHMETIC, Margins
from common.certificate.tubes import Dynamics, Tube, astray_at
from common.problem.model import Model

_MOST_ACCURATE = 2e6
"""The most products that are summed in twice the precision."""


class Reach:
    """The widths of the signals, and of some linear forms in them, with bounds on their errors."""

    def __init__(
        self, dynamics: Dynamics, tube: Tube, rows: Array, slip: Array | float = 0.0
    ) -> None:
        """`slip` says by how much the true law can differ from the planned one, on each signal."""
        model, sensor, gain = dynamics.model, dynamics.model.sensor, tube.gain
        assert gain is not None
        self.dynamics, self.center, self._in_view = dynamics, tube.center, bool(tube.view)
        n, h, C, observer = model.n, model.horizon, sensor.C if sensor else None, tube.observer
        closed = closed_loop(model.dynamics, C, gain, observer)
        C, observer = (None if part is None else np.abs(part) for part in (C, observer))
        self._sizes = closed_loop(np.abs(model.dynamics), C, np.abs(gain), observer)
        size = closed.transition.shape[1]
        listed = np.vstack([np.eye(len(model.signals)), rows]) + 0.0
        distinct = {row.tobytes(): row for row in listed}
        # The states are the closed loop's first, and the other forms follow all of its own.
        self._places = {key: at + (size - n) * (at >= n) for at, key in enumerate(distinct)}
        forms = np.array(list(distinct.values()))[n:] @ closed.signals
        missed, rounding = self._missed()
        self._steps = model.timeline.to_horizon()
        noise = None if (read := output_generators(model)) is None else self._by_step(read)
        directions, radii = dynamics.directions, dynamics.radii
        if model.timeline.is_endless:
            # The gap by which the plan misses the start of its loop enters too.
            directions = side_by_side([directions, np.eye(n)[None]])
            radii = np.hstack([radii, np.zeros((h, n))])
            radii[-1, -n:], missed[-1] = missed[-1], 0
        start = lifted(start_generators(model), None if noise is None else noise[0], size)
        directions = lifted(directions, None if noise is None else noise[-h:], size)
        radii = np.hstack([radii, np.ones((h, directions.shape[2] - radii.shape[1]))])
        self.closed, self.generators = closed, (start, directions, radii)
        self._follower = follower(
            closed.transition, forms, start, directions, radii, model.timeline
        )
        self._width, left = self._follower.widths()
        radius = self._width[:, :size]

        self._relative = gamma(4 * size + 2 * rows.shape[1] + dynamics.sources)
        self._summing = gamma(start.shape[1] + radii.size + MOST_STEPS * model.timeline.is_endless)
        acting = self._by_step(gain).any(axis=2)
        self._applied = np.zeros(self.center.shape) + slip
        """The controller's own rounding, in adding its feedback to the planned input."""
        self._applied[:, n:] += self._relative * acting * np.abs(self.center[:, n:])
        defect = np.zeros((h + 1, size))
        defect[0, :n] = missed[0] + model.set_rounding[0]
        defect[1:, :n] = missed[1:] + rounding + model.set_rounding[1] + dynamics.overflow
        defect[1:, :n] += self._relative * dynamics.entering
        defect[1:, :n] += apply(np.abs(model.dynamics), self._applied[:-1])
        if sensor and tube.observer is not None:
            bias = np.abs(sensor.noise_center).max(0)
            read = np.abs(self.center[:, :n]) @ np.abs(sensor.C.T) + bias
            defect[:, n : n + len(sensor.C)] = self._relative * read + sensor.rounding
            remembered = np.abs(tube.observer[..., gain.shape[2] :])
            defect[1:, n + len(sensor.C) :] = apply(remembered, self._applied[:-1, n:])
        self._error, radius = self._effect(self._with_rounding(defect, radius, left), radius)
        self.radius, self.state_error = radius, self._error[:, :size]
        """By step, of the closed loop's state: a bound, and the part of it that is rounding."""
        terms = apply(self._by_step(self._sizes.signals), radius)
        self._rounding = self._relative * terms + self._applied

    def _by_step(self, series: Array) -> Array:
        """With an entry for step h too, if it varies."""
        return series if len(series) == 1 else series[self._steps]

    def _missed(self) -> tuple[Array, Array]:
        """By how much each step's planned state misses the dynamics, and that figure's rounding."""
        model, center = self.dynamics.model, self.center
        gains = side_by_side([model.dynamics, model.inflow])
        signals = np.concatenate([center[:-1], self.dynamics.promised], axis=-1)
        added = model.noise_center, -center[1:, : model.n]
        summed = self.dynamics.terms(np.abs(center))
        if signals.size * model.n <= _MOST_ACCURATE:
            drift, rounding = accurate_dot(gains, signals[:, None, :], *added)
        else:
            drift = apply(gains, signals) + added[0] + added[1]
            rounding = gamma(signals.shape[1] + 2) * (summed + np.abs(added[1]))
        missed = np.abs(np.vstack([center[0, : model.n] - model.start.center, drift]))
        terms = np.vstack([np.abs(model.start.center), summed])
        astray = ~(missed <= ARITHMETIC * terms).all(axis=1)
        astray[-1] &= not model.timeline.is_endless
        if astray.any() and not self._in_view:  # the members of a view agree only nearly
            raise NoBoundError(astray_at(int(astray.argmax())))
        return missed, rounding

    def _with_rounding(self, defect: Array, radius: Array, left: Array) -> Array:
        """A defect, with the rounding in following generators of this radius, and their rest."""
        total = defect + left
        total[1:] += self._relative * apply(self._sizes.transition, radius[:-1])
        return total

    def _effect(self, given: Array, radius: Array) -> tuple[Array, Array]:
        """The forms' widths under a defect that covers itself, and then z's whole radius."""
        size, defect = given.shape[1], 2 * given
        for _ in range(size + 2):
            widths, left = self._follower.effect(defect)
            needed = 1.01 * self._with_rounding(given, widths[:, :size], left)
            if (needed <= defect).all() and np.isfinite(widths).all():
                return 1.01 * widths, radius + widths[:, :size]
            defect = np.maximum(defect, 2 * needed)
        raise NoBoundError("the tube's rounding error grows without bound")

    def widths(self, rows: Array) -> tuple[Array, Array]:
        """By step, each form's width, and how much more the true one can be."""
        places = [self._places[row.tobytes()] for row in rows + 0.0]
        rounding = self._rounding @ np.abs(rows.T)
        width = self._width[:, places]
        return width, self._error[:, places] + rounding + self._summing * width

    def least(self, rows: Array) -> Array:
        """By step, each form's least value, rounding aside."""
        return np.asarray(self.center @ rows.T - self.widths(rows)[0])

    def margins(self, rows: Array, constant: Array) -> Margins:
        """Of `rows @ signals + constant`, as a stack of one. The rows must have been given."""
        finite, (width, error) = np.isfinite(constant), self.widths(rows)
        used = rows.any(axis=0)
        value, rounding = accurate_dot(
            rows[:, used], self.center[:, None, used], np.where(finite, constant, 0.0), -width
        )
        magnitude = np.abs(self.center) @ np.abs(rows.T) + width
        stored, error = np.where(finite, value, constant), np.where(finite, error + rounding, 0.0)
        return Margins(stored[None], error[None], magnitude[None])


class OwnReach:
    """One subsystem's part of a reach. Its forms are in its own signals."""

    def __init__(self, whole: Reach, model: Model, signals: Indices) -> None:
        self.model, self._whole, self._signals = model, whole, signals
        self.center: Array = whole.center[:, signals]

    def _placed(self, rows: Array) -> Array:
        placed = np.zeros((len(rows), self._whole.center.shape[1]))
        placed[:, self._signals] = rows
        return placed

    def widths(self, rows: Array) -> tuple[Array, Array]:
        return self._whole.widths(self._placed(rows))

    def margins(self, rows: Array, constant: Array) -> Margins:
        return self._whole.margins(self._placed(rows), constant)
