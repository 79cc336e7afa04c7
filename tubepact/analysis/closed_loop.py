"""The true coupled system under its controllers."""

from collections.abc import Callable

import numpy as np

from common.arrays import Array, at
from common.stl.syntax import Signal
from tubepact.analysis.monitoring import network_scores
from tubepact.analysis.plant import Plant, Uncertainty
from tubepact.analysis.policies import Hostile, Policy
from tubepact.analysis.within_steps import WithinSteps
from tubepact.result import Result


class ClosedLoop:
    """For a run of some steps."""

    def __init__(
        self, result: Result, steps: int, report: Callable[[], None], *, watch: bool
    ) -> None:
        """`report` is called after each step. With `watch`, a tube with no input is checked too."""
        self._report = report
        self.result, self.network, self.steps = result, result._network, steps
        models = enumerate(self.network.models)
        self.controllers = {
            k: result.controller(model.name) for k, model in models if model.inputs or watch
        }
        result._leeway(0)  # a result that fails its check is not run, even with no controller in it
        self.plant = Plant(self.network, steps)
        self.uncertainty = Uncertainty(self.network, self.plant)
        ends = self.plant.first.tolist()
        self.blocks = [
            (slice(a, a + m.n), slice(a + m.n, b))
            for m, a, b in zip(self.network.models, ends, ends[1:], strict=False)
        ]
        self.within: WithinSteps | None = None
        self.policies: dict[int, Policy] = {}

    def run(self, draw: Array, stated: int = 0) -> tuple[float, Array]:
        """The robustness, and every signal at every step.

        With `between_steps`, so many `stated` steps of the draw are disturbances of the derivative.
        """
        plant, sets, count = self.plant, self.uncertainty, len(self.plant.states)
        signals = np.zeros((self.steps + 1, plant.first[-1]))
        signals[0, plant.states] = draw[0, :count]
        samples = []
        for t, (now, drawn) in enumerate(zip(signals[:-1], draw[1:], strict=True)):
            for state, originals, form in plant.copies:
                now[state] = form @ now[originals]
            for k in self.controllers:
                states, inputs = self.blocks[k]
                noise = drawn[sets.noise[k]] if k in sets.noise else 0.0
                y = self.network.models[k].measured(now[states], noise)
                now[inputs] = self._input(k, y, t)
            signals[t + 1, plant.states] = plant.matrix[t] @ now + drawn[:count]
            if plant.errs:
                signals[t + 1, plant.states] += drawn[sets.error] * (plant.error[t] @ np.abs(now))
            if self.within:
                errors = drawn[sets.error] if plant.errs else None
                pushed = self.within.pushed(plant.places[t], drawn, is_stated=t < stated)
                samples.append(self.within.step(plant.places[t], now, pushed, errors))
                signals[t + 1, self.within.instants.states] = samples[-1][-1]
            self._report()
        if self.within:
            return self.within.robustness(signals, np.array(samples)), signals
        scores = network_scores(
            self.network, lambda own: signals[:, plant.first[own[0]] + own[1]], len(signals)
        )
        return min((score.robustness for score in scores), default=np.inf), signals

    def _input(self, k: int, y: Array, t: int) -> Array:
        controller = self.controllers[k]
        if k not in self.policies:
            return np.asarray(controller(y, t))
        found = controller.guard(y, t, self.policies[k](y.copy(), t))
        if not found.inside:
            raise controller._refusal(y, t, f"by {found.distance:.3g}")
        return np.asarray(found.u)

    def aim(self, terms: dict[Signal, float]) -> None:
        """Tell the hostile policies which predicate the disturbances push on, if any."""
        for policy in self.policies.values():
            if isinstance(policy, Hostile):
                policy.aim = terms

    def trace(self, signals: Array) -> dict[str, Array]:
        return {
            f"{model.name}.{name}": signals[: None if k < model.n else -1, first + k]
            for model, first in zip(self.network.models, self.plant.first.tolist(), strict=False)
            for k, name in enumerate(model.signals)
            if not len(model.own_states) <= k < model.n
        }

    def push(self, terms: dict[Signal, float], step: int) -> Array:
        """The direction of draws that lowers a predicate, under the controllers' linear parts."""
        plant, sets = self.plant, self.uncertainty
        direction, weights = np.zeros(sets.center.shape), np.zeros(plant.first[-1])
        memories: dict[int, Array] = {}
        for (owner, position), weight in terms.items():
            weights[plant.first[owner] + position] = -weight
        for t in range(step, -1, -1):
            owners = np.searchsorted(plant.first, weights.nonzero()[0], "right") - 1
            acting = {*owners.tolist(), *memories} & self.controllers.keys()
            for k in acting if t < self.steps else ():
                (states, inputs), later = self.blocks[k], memories.get(k)
                measured, memories[k] = self._back(k, plant.places[t], weights[inputs], later)
                if sensor := self.network.models[k].sensor:
                    direction[t + 1, sets.noise[k]][: len(measured)] = measured
                    measured = measured @ sensor.C[: len(measured)]
                weights[states][: len(measured)] += measured
            for state, originals, form in plant.copies:
                weights[originals], weights[state] = weights[originals] + weights[state] * form, 0
            pushed = direction[t, : len(plant.states)] = weights[plant.states]
            if plant.errs:
                direction[t, sets.error] = pushed
            weights = plant.matrix[t - 1].T @ pushed if t else weights
        return direction

    def _back(self, k: int, t: int, inputs: Array, later: Array | None) -> list[Array]:
        """Weights on a controller's measurement and memory, from those on what it makes of them."""
        controller = self.controllers[k]
        slope = controller._sections[t].slope()
        known = np.zeros(slope.shape[1])
        if later is not None and len(later):
            known, applied = np.split(later @ at(controller._memory.update, t), [len(known)])
            inputs = inputs + applied
        return np.split(known + inputs @ slope, [len(controller.outputs)])
