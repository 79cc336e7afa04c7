"""One subsystem's law, bettered against the contracts of its neighbours."""

from collections.abc import Sequence

import numpy as np

from agents.laws.law_model import LawModel, Term, descend, total
from common import tuning
from common.arrays import Array
from common.tubes.law import Law
from common.tubes.law_units import memory_sizes
from common.tubes.linear import LinearAssumption
from common.tubes.response import Response
from common.tubes.scaled import scaled_dynamics, scaled_sensor


class GainDesign:
    """Its estimate of the widths is corrected, so that it is exact at the present law."""

    def __init__(self, assumption: LinearAssumption, radii: Array, widths: Array) -> None:
        """`radii` are the assumed ones' means over the steps, and `widths` the present ones."""
        self.problem, self.present = assumption.problem, widths
        self.model = model = LawModel(assumption, radii, [0])
        model.counted, self._slowest = np.ones(len(widths)), np.inf
        if model.timeline.is_endless:
            lasting = model.lifetime(model.parameters) or tuning.MOST_DESIGNED_AGES
            ages = int(np.clip(4 * lasting, tuning.FEWEST_AGES, tuning.MOST_DESIGNED_AGES))
            oldness = np.maximum(np.linspace(-1, 1, max(ages, len(widths))), 0)
            model.counted = tuning.OLDEST**oldness
        response = model.respond(model.parameters)
        if model.timeline.is_endless:
            self._slowest = max(0.1, 2 * response.left_out)
        estimate = response.widths(model.radii)
        self._correction = np.clip((widths + 1e-12) / (estimate + 1e-12), 0.1, 10)

    def widths(self, response: Response, radii: Array) -> Array:
        """They are infinite if the law is so slow that too much of them would be left out."""
        widths: Array = self._correction * response.widths(radii)
        return widths if response.left_out <= self._slowest else widths + np.inf

    def gradient(self, response: Response, radii: Array, prices: Array) -> Array:
        """In the parameters, of the widths at these prices."""
        return self.model.gradient(response, radii, prices * self._correction)

    def per_size(self, response: Response) -> Array:
        """By step and form, what the widths gain from a lasting rise in each source's sizes."""
        per_radius = self._correction[..., None] * response.per_radius()
        return np.asarray(per_radius @ self.model.size_gain)

    def loss(self, parameters: Array, terms: Sequence[Term]) -> tuple[float, Array]:
        """The sum of the terms, and its gradient."""
        response, radii = self.model.respond(parameters), self.model.radii
        value, prices = total(terms, self.widths(response, radii))
        return value, self.gradient(response, radii, prices)

    def units(self) -> Array:
        """A unit of each parameter moves some state by about a fifth of its width in a step."""
        model, reach = self.problem.model, self.present.max(axis=0)
        states = np.maximum(reach[: model.n], 1e-6 * reach[: model.n].max())
        if not self.model.parameters.size or not states.all():
            return 0 * self.model.parameters
        B = scaled_dynamics(self.problem).mean(axis=0)[:, model.n :]
        moving = 0.3 / (np.abs(B) / states[:, None]).max(axis=0).clip(1e-9)
        inputs = np.sqrt(moving * np.maximum(reach[model.n : len(model.signals)], 1e-3 * moving))
        outputs = np.maximum(np.abs(scaled_sensor(self.problem)) @ states, 1e-12)
        if model.sensor is None:
            outputs[np.delete(np.arange(model.n), model.known)] = np.inf
        memory = memory_sizes(states, outputs, self.model.plant.A.shape[1] - model.n)
        return 0.2 * self.model.steady[0].units(inputs, outputs, memory)

    def law(self, parameters: Array) -> Law | None:
        """None if it must run for ever and is not stable."""
        if self.model.timeline.is_endless and self.model.lifetime(parameters, 1e-11) is None:
            return None
        return self.model.laws(parameters)[0]

    def minimized(self, terms: Sequence[Term]) -> Law | None:
        """A law with a lower sum of the terms, if one is found."""
        iterations = tuning.DESCENT_ITERATIONS * (2 if self.problem.model.sensor else 1)
        start = self.model.parameters
        found = descend(
            lambda parameters: self.loss(parameters, terms), start, self.units(), iterations
        )
        return None if found is None else self.law(found)
