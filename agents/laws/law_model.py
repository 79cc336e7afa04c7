"""The widths on a view as a function of its members' laws, for a descent to lower.

A regulator minimizes mean squares, but a tube's widths are worst cases. With the dynamics and the
radii at their means over the steps, they and their gradient are cheap. So a quasi-Newton method can
minimize a sum of powers of them.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from common import tuning
from common.arrays import Array
from common.tubes.impulses import lifetime
from common.tubes.law import Law
from common.tubes.linear import LinearAssumption, places_of
from common.tubes.response import MOST_AGES, Response
from common.tubes.scaled import scaled_dynamics, scaled_sensor

Loss = Callable[[Array], tuple[float, Array]]
"""A value and its gradient."""


class Term(NamedTuple):
    """`sum of weight * (width / reference) ** power`, over the steps and the forms."""

    weight: Array | float
    reference: Array
    power: int

    def at(self, widths: Array) -> tuple[float, Array]:
        """Its value, and its gradient in the widths."""
        ratio = widths / self.reference
        ratio = np.where(ratio < np.inf, np.minimum(ratio, 1e4), np.inf)
        part = self.weight * ratio ** (self.power - 1)
        return float((part * ratio).sum()), self.power * part / self.reference


def total(terms: Sequence[Term], widths: Array) -> tuple[float, Array]:
    """The sum of some terms, and its gradient in the widths."""
    values, slopes = zip(*(term.at(widths) for term in terms), strict=True)
    return sum(values), np.sum(slopes, axis=0)


def _largest(series: Array) -> Array:
    return series[[np.abs(series).sum(axis=(1, 2)).argmax()]]


class LawModel:
    """Its `parameters` are those of each cohort's law, in a row."""

    def __init__(
        self, view: LinearAssumption, radii: Array, cohorts: Sequence[Hashable | None]
    ) -> None:
        """`radii` are the assumed ones' means. A member whose cohort is None keeps its law."""
        self.view, self.timeline = view, view.problem.model.timeline
        size_gain, plant = view.radius_gain.mean(axis=0), view.open_loop
        used = (radii > 0) | size_gain.any(axis=1)
        self.radii, self.size_gain = radii[None, used], size_gain[used]
        self.plant = plant._replace(
            A=plant.A.mean(axis=0, keepdims=True),
            B=plant.B.mean(axis=0, keepdims=True),
            G=_largest(plant.G)[..., used],
            V=_largest(plant.V),
        )
        self.counted = np.ones(min(self.timeline.horizon + 1, tuning.MOST_DESIGNED_AGES))
        """How much each age that is followed counts for."""

        self.steady = [law.steady() for law in view.laws]
        self._plants = [
            (scaled_dynamics(own).mean(axis=0, keepdims=True), scaled_sensor(own))
            for own in view.members
        ]
        parts = [law.feedback(*own) for law, own in zip(self.steady, self._plants, strict=True)]
        self.places = places_of(parts, [len(own.model.inputs) for own in view.members])
        self._feedback = np.zeros(view.feedback.shape[1:])
        self.slices: dict[int, slice] = {}
        """For each member whose law is designed, where its parameters lie."""
        shared, self.parameters = dict[Hashable, slice](), np.zeros(0)
        for k, (law, cohort) in enumerate(zip(self.steady, cohorts, strict=True)):
            self._feedback[self.places[k]] = parts[k][0]
            if cohort is not None and len(own := law.parameters):
                if cohort not in shared:
                    shared[cohort] = slice(len(self.parameters), len(self.parameters) + len(own))
                    self.parameters = np.append(self.parameters, own)
                self.slices[k] = shared[cohort]

    def laws(self, parameters: Array) -> list[Law]:
        """Each member's."""
        return [
            self.steady[k].with_parameters(parameters[self.slices[k]]) if k in self.slices else law
            for k, law in enumerate(self.view.laws)
        ]

    def feedback(self, parameters: Array) -> Array:
        whole = self._feedback.copy()
        for k, own in self.slices.items():
            law = self.steady[k].with_parameters(parameters[own])
            whole[self.places[k]] = law.feedback(*self._plants[k])[0]
        return whole

    def transition(self, parameters: Array) -> Array:
        return np.asarray(self.plant.A + self.plant.B @ self.feedback(parameters) @ self.plant.R)

    def lifetime(self, parameters: Array, share: float = 1e-2) -> int | None:
        """On a loop, the steps in which a deviation shrinks to this share; None if it does not."""
        return lifetime(self.transition(parameters), self.timeline, share, MOST_AGES)

    def respond(self, parameters: Array) -> Response:
        feedback = self.feedback(parameters)[None]
        return Response(self.plant, feedback, self.timeline, counted=self.counted)

    def gradient(self, response: Response, radii: Array, prices: Array) -> Array:
        """In the parameters, of the widths at these prices."""
        slope, found = response.gradient(radii, prices), np.zeros(len(self.parameters))
        for k, own in self.slices.items():
            found[own] += self.steady[k].pull_back(slope[self.places[k]], *self._plants[k])
        return found

    def loss(self, parameters: Array, of_widths: Loss) -> tuple[float, Array]:
        """A function of the widths, and its gradient in the parameters."""
        response = self.respond(parameters)
        value, prices = of_widths(response.widths(self.radii))
        return value, self.gradient(response, self.radii, prices)


def descend(loss: Loss, start: Array, units: Array, iterations: int) -> Array | None:
    """Parameters with a lower loss, by a quasi-Newton method on its logarithm."""
    from scipy.optimize import minimize

    def logarithm(step: Array) -> tuple[float, Array]:
        value, slope = loss(start + units * step)
        if not (0 < value < np.inf and np.isfinite(slope).all()):
            return first + 10 + float(step @ step), 2 * step
        return np.log(value), units * slope / value

    if not units.any() or not np.isfinite(first := np.log(loss(start)[0])):
        return None
    calls, tolerance = iterations * 12 // 5, (0.25 / iterations) ** 2
    options = {"maxiter": iterations, "maxfun": calls, "ftol": tolerance, "maxcor": 30}
    found = minimize(logarithm, 0 * start, jac=True, method="L-BFGS-B", options=options)
    if not found.success and found.fun > first - 1e-4:  # a tap of zero is a kink: start beside it
        beside = 0.01 * np.cos(np.arange(len(start)))
        found = minimize(logarithm, beside, jac=True, method="L-BFGS-B", options=options)
    return start + units * found.x if found.fun < first - 1e-4 else None
