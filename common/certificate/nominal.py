"""The cost that the controllers pay from the centre of the start, under central disturbances."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from common.arrays import Array, Indices, apply, at
from common.certificate.check import LinearPlan, Verdict
from common.certificate.closed_loop import closed_loop
from common.certificate.dropped import DroppedCouplings
from common.certificate.law_data import law_data
from common.certificate.tubes import Tube
from common.control.law import Law
from common.problem.model import Network


class _Alike:
    """Subsystems whose arrays have the same shapes. Each array has the step first."""

    def __init__(
        self, network: Network, some: list[int], first: Indices, plans: list[LinearPlan]
    ) -> None:
        models = [network.models[k] for k in some]
        self.n, self.signals = models[0].n, first[some, None] + np.arange(len(models[0].signals))
        heard = [[first[j] + network.models[j].seen for j in model.sources] for model in models]
        self._heard = np.array([np.concatenate([first[:0], *own]) for own in heard])
        self._dynamics = np.stack([model.dynamics for model in models], axis=1)
        self._inflow = np.stack([model.inflow for model in models], axis=1)
        self._offset = np.stack([model.noise_center for model in models], axis=1)
        self.is_linear = bool(plans)
        if plans:
            closed = [
                closed_loop(model.dynamics, model.sensor.C if model.sensor else None, *plan[1:])
                for model, plan in zip(models, plans, strict=True)
            ]
            self._transition = np.stack([own.transition for own in closed], axis=1)
            self._inputs = np.stack([own.signals[:, self.n :] for own in closed], axis=1)
            self._center = np.stack([plan.center for plan in plans], axis=1)
            self._deviation = np.zeros(self._transition.shape[1:3])

    def act(self, now: Array, t: int) -> None:
        """Fill in the inputs of the linear laws."""
        n, center = self.n, self._center[t]
        self._deviation[:, :n] = now[self.signals[:, :n]] - center[:, :n]
        now[self.signals[:, n:]] = center[:, n:] + apply(at(self._inputs, t), self._deviation)
        self._deviation = apply(at(self._transition, t), self._deviation)

    def advance(self, now: Array, after: Array, t: int) -> None:
        own = apply(at(self._dynamics, t), now[self.signals])
        coupled = apply(at(self._inflow, t), now[self._heard])
        after[self.signals[:, : self.n]] = own + coupled + at(self._offset, t)


def nominal_cost(
    network: Network, tubes: Callable[[int], Tube], verdicts: Sequence[Verdict]
) -> float:
    pairs = zip(network.models, central_run(network, tubes, verdicts), strict=True)
    return math.fsum(model.cost.of(own) for model, own in pairs if model.cost)


def central_run(
    network: Network, tubes: Callable[[int], Tube], verdicts: Sequence[Verdict]
) -> list[Array]:
    """Each subsystem's signals by step, in the true coupled system under its controllers."""
    general = {
        k: law_data(model, tubes(k), verdicts[k].leeway).built(Law)
        for k, model in enumerate(network.models)
        if model.inputs and verdicts[k].plan is None
    }
    return run_under(network, [verdict.plan for verdict in verdicts], general)


def run_under(
    network: Network, plans: Sequence[LinearPlan | None], general: Mapping[int, Law]
) -> list[Array]:
    """The same, where each subsystem has a linear law and a plan, a general tube's law, or
    no input."""
    models, h = network.models, network.horizon
    first = np.cumsum([0, *(len(model.signals) for model in models)])
    groups: dict[object, list[int]] = {}
    for k, (model, plan) in enumerate(zip(models, plans, strict=True)):
        arrays = model.dynamics, model.inflow, model.noise_center, *(plan or ())
        groups.setdefault(tuple([np.shape(() if a is None else a) for a in arrays]), []).append(k)
    alike = [
        _Alike(network, some, first, [plan for k in some if (plan := plans[k])])
        for some in groups.values()
    ]
    run, dropped = np.zeros((h + 1, first[-1])), DroppedCouplings(network)
    signals = np.split(run, first[1:-1], axis=1)
    for model, own in zip(models, signals, strict=True):
        own[0, : model.n] = model.start.center
    copies = [
        (own[:, state], signals[model.sources[source]][:, : len(form)], form)
        for model, own in zip(models, signals, strict=True)
        for state, source, form in model.copies
    ]
    for t in range(h):
        for k, law in general.items():
            state = signals[k][t, : models[k].n]
            signals[k][t, models[k].n :] = law._follow(models[k].measured(state, 0.0), t)
        for some in alike:
            if some.is_linear:
                some.act(run[t], t)
        for some in alike:
            some.advance(run[t], run[t + 1], t)
        for own, push in zip(signals, dropped.pushes(signals, t), strict=False):
            own[t + 1] += push
        for copy, original, form in copies:  # what is heard with no delay is pushed as its source
            copy[t + 1] = form @ original[t + 1]
    return signals
