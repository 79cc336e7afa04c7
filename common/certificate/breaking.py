"""A run that breaks a formula or a limit, in a network that has nothing left to design.

The closed loop is linear, so the run that lowers one predicate most at one step takes each
generator to the end that its impulse response points away from. Model errors are left at zero.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from common.arrays import Array, Table, at
from common.problem.merging import merged, merged_law
from common.problem.model import Formula, Network
from common.stl.robustness import holds, robustness, weakest

_TRIES = 12
_LONGEST = 20_000
"""The most steps of a run that has no end."""


class BreakingRun(NamedTuple):
    table: Table
    """As the result holds it."""
    broken: set[str]
    """The owners of what it breaks."""


class _Asked(NamedTuple):
    """A formula, or hard limits if there is none. Each row has a column of constants by step."""

    formula: Formula | None
    rows: Array
    constants: Array
    owners: set[str]


class _Loop:
    """The whole network as `x+ = transition x + offset + w`, with `signals = reading x + base`."""

    def __init__(self, network: Network, laws: Sequence[tuple[Array, Array | None]]) -> None:
        self.network, self.whole = network, merged(network.models, range(len(network.models)))
        self.model = model = self.whole.model
        gain, n = merged_law(network.models, laws)[0][0], model.n
        self.reading = np.vstack([np.eye(n), gain @ model.sensor.C if model.sensor else gain])
        offsets = [own.law.offset for own in network.models if own.law]
        self.base = np.concatenate([np.zeros(n), *offsets])
        self.transition, self.steps = model.dynamics @ self.reading, np.arange(model.horizon + 1)
        if model.loop:
            self.steps = model.loop.steps(self._settling() + 2 * model.horizon + 1)

    def _settling(self) -> int:
        power, loop = np.eye(self.model.n), self.model.loop
        assert loop is not None
        for step in range(loop.start, sum(loop)):
            power = at(self.transition, step) @ power
        steps = loop.period
        while np.abs(power).max() > 1e-9 and 2 * steps <= _LONGEST:
            power, steps = power @ power, 2 * steps
        return steps

    def draw(self, row: Array, step: int) -> tuple[Array, Array]:
        """The start and the disturbances that lower a form at a step."""
        model, weights = self.model, row @ self.reading
        pushes = np.array([at(model.noise_center, t) for t in self.steps[:-1]])
        for t in reversed(range(step)):
            generators = at(model.noise_generators, self.steps[t])
            pushes[t] -= generators @ np.sign(weights @ generators)
            weights = weights @ at(self.transition, self.steps[t])
        start = model.start
        return start.center - start.generators @ np.sign(weights @ start.generators), pushes

    def run(self, state: Array, pushes: Array) -> Array:
        signals = np.zeros((len(pushes) + 1, len(self.base)))
        for t, push in enumerate(pushes):
            signals[t] = self.reading @ state + self.base
            state = at(self.model.dynamics, self.steps[t]) @ signals[t] + push
        signals[-1, : len(state)] = state
        return signals

    def asked(self, limits: bool) -> Iterator[_Asked]:
        models, whole, rows = self.network.models, self.whole, np.ones((self.model.horizon + 1, 1))
        for k, model in enumerate(models):
            if limits:
                yield _Asked(
                    None, whole.placed(k, -model.limits.matrix), model.limits.bound, {model.name}
                )
            elif own := model.formula:
                yield _Asked(own, whole.placed(k, own.matrix), rows * own.by_step, {model.name})
        for span in () if limits else self.network.spans:
            forms = np.zeros((len(span.shares), len(self.base)))
            for form, owners in zip(forms, span.shares, strict=True):
                for k, slot in owners:
                    form[whole.signals[k]] += models[k].shares[slot]
            yield _Asked(
                span, forms, rows * span.by_step, {models[k].name for k in span.root.owners}
            )

    def lowest(self, own: _Asked) -> Array:
        """About the least value of each row at each step, by which the targets are chosen."""
        model, forms = self.model, own.rows @ self.reading
        center = self.run(*self.draw(0 * self.base, 0)) @ own.rows.T + own.constants[self.steps]
        if len(self.transition) > 1 or len(model.noise_generators) > 1:
            generators = model.start.generators
            for values, step in zip(center, self.steps.tolist(), strict=True):
                values -= np.abs(forms @ generators).sum(axis=1)
                step = min(step, model.horizon - 1)
                generators = np.hstack(
                    [at(self.transition, step) @ generators, at(model.noise_generators, step)]
                )
            return np.asarray(center)
        entered = np.zeros(len(forms))
        for values in center:
            values -= entered + np.abs(forms @ model.start.generators).sum(axis=1)
            entered += np.abs(forms @ model.noise_generators[0]).sum(axis=1)
            forms = forms @ self.transition[0]
        return np.asarray(center)

    def score(self, own: _Asked, signals: Array) -> tuple[float, bool]:
        """A run's robustness, and whether it breaks what is asked."""
        values = signals @ own.rows.T + own.constants[self.steps[: len(signals)]]
        if own.formula is None:
            values[-1, own.rows[:, self.model.n :].any(axis=1)] = np.inf
            return float(values.min(initial=np.inf)), bool((values < 0).any())
        root, atoms = own.formula.on_traces, own.formula.atoms
        level = self.network.min_robustness
        return robustness(root, atoms, values.T), not holds(root, atoms, values.T, level)

    def targets(self, own: _Asked) -> Iterator[tuple[int, int]]:
        """The rows and the steps that set the least robustness, one after another."""
        values = self.lowest(own)
        if own.formula is None:
            values[-1, own.rows[:, self.model.n :].any(axis=1)] = np.inf
        for _ in range(_TRIES if values.size else 0):
            if own.formula is None:
                step, row = divmod(int(values.argmin()), values.shape[1])
            elif holds(
                own.formula.on_traces, own.formula.atoms, values.T, self.network.min_robustness
            ):
                return
            else:
                atom, step = weakest(own.formula.on_traces, own.formula.atoms, values.T)
                row = own.formula.atoms.index(atom)
            if own.formula is None and values[step, row] >= 0:
                return
            yield row, step
            values[step, row] = np.inf


@np.errstate(all="ignore")
def breaking_run(
    network: Network, laws: Sequence[tuple[Array, Array | None]], limits: bool
) -> BreakingRun | None:
    """The worst that is found, if any breaks a formula; or with `limits`, a hard limit."""
    loop, found = _Loop(network, laws), []
    asked = list(loop.asked(limits))
    for own in asked:
        for row, step in loop.targets(own):
            start, pushes = loop.draw(own.rows[row], step)
            value, is_broken = loop.score(own, loop.run(start, pushes))
            if is_broken:
                found.append((value, start, pushes, own))
                break
    if not found:
        return None
    value, start, pushes, _ = min(found, key=lambda run: run[0])
    subsystems = {
        model.name: {"start": start[rows].tolist(), "disturbance": pushes[:, rows].tolist()}
        for model, places in zip(network.models, loop.whole.signals.values(), strict=True)
        for rows in [places[: model.n]]
    }
    table = {"robustness": value, "steps": len(pushes), "subsystems": subsystems}
    return BreakingRun(table, set().union(*(run[3].owners for run in found)))
