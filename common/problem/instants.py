"""The true course of a continuous-time network between its steps, on a fine grid."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from common.arrays import Array, Indices, at, runs_of
from common.problem.exponential import exponential
from common.problem.forever import with_series
from common.problem.model import Network, limit_text
from common.problem.outline import outline
from common.problem.polytopes import SolvedGeometry
from common.problem.reader import read_errors, with_own
from common.problem.regions import Regions
from common.problem.series import read_noise
from common.stl.intervals import by_samples
from common.stl.robustness import robustness, values_of, weakest
from common.stl.syntax import Node, Signal, atoms, conjuncts

SAMPLES = 20
"""In each step."""
_DENSE = 500
"""Up to so many signals and disturbances, the exponential is formed."""
_ROUNDING = 1e-6


class Instants:
    """Signals are the network's own, in a row. *States* are only those that the user gave."""

    def __init__(self, network: Network) -> None:
        self.network, models, h = network, network.models, network.horizon
        given, series = with_series(outline(network.source or network.document), network.timeline)
        self._dt, sets = given.dt or 0.0, Regions(SolvedGeometry(), h)
        self.noises = [read_noise(part, sets, series) for part in given.parts]
        self.first = np.cumsum([0, *(len(model.signals) for model in models)])
        self.rows = runs_of([len(model.own_states) for model in models])
        self.states = np.concatenate(
            [self.first[k] + np.arange(len(own)) for k, own in enumerate(self.rows)]
        )
        self._gains, self._errors = list(with_own(given, h)), list(read_errors(given, h))
        self.varies = any(len(gain) > 1 for _, _, gain, _ in self._gains + self._errors)
        self._advance = functools.lru_cache(1)(self._advance_at)
        self.response = functools.lru_cache(1)(self._response_at)
        """At a step, the map from disturbances that are held over it to the next states."""
        self.error = functools.lru_cache(1)(lambda t: self._matrix(self._errors, t))
        """At a step, the bounds on the errors of the states' derivatives in the signals."""

    def _matrix(self, entering: list[tuple[int, int, Array, int]], t: int) -> Any:
        parts = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        for target, source, gain, delay in entering:
            model, (i, j) = self.network.models[source], at(gain, t).nonzero()
            inputs = model.n - delay * len(model.inputs) + np.arange(len(model.inputs))
            columns = self.first[source] + np.append(np.arange(len(model.own_states)), inputs)
            parts.append((at(gain, t)[i, j], self.rows[target][i], columns[j]))
        entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((entries, (rows, columns)), (len(self.states), self.first[-1]))

    def _advance_at(self, t: int) -> Callable[[Array], Array]:
        """From `[signals; disturbances]` to the states one sample later."""
        rows = sparse.hstack([self._matrix(self._gains, t), sparse.eye_array(len(self.states))])
        placing = sparse.eye_array(rows.shape[1], format="csc")[:, self.states]
        M = placing @ rows * (self._dt / SAMPLES)
        if M.shape[0] > _DENSE:
            return lambda z: expm_multiply(M, z)[self.states]
        whole: Array = exponential(M.toarray()[None])[0, self.states]
        return whole.__matmul__

    def advance(self, t: int, signals: Array, disturbance: Array) -> Array:
        """The signals one sample later. Further axes are further runs."""
        later = signals.copy()
        later[self.states] = self._advance(t * self.varies)(np.concatenate([signals, disturbance]))
        return later

    def _response_at(self, t: int) -> Array:
        signals, pushes = np.zeros((self.first[-1], len(self.states))), np.eye(len(self.states))
        for _ in range(SAMPLES):
            signals = self.advance(t, signals, pushes)
        return np.asarray(signals[self.states])

    def center(self, t: int) -> Array:
        return np.concatenate([at(center, t) for center, _, _ in self.noises])

    def samples(self, steps: Indices, signals: Array, disturbances: Array) -> Array:
        """By step and sample, the states within each step of a run that takes these steps."""
        found, steps = np.empty((len(steps), SAMPLES, len(self.states))), steps * self.varies
        for step in np.unique(steps).tolist():
            some = np.flatnonzero(steps == step)
            now = signals[some].T
            for sample in range(SAMPLES):
                now = self.advance(step, now, disturbances[some].T)
                found[some, sample] = now[self.states].T
        return found

    def central(self, signals: Array) -> Array:
        """The `samples` of a run with central disturbances."""
        steps = np.arange(len(signals) - 1)
        return self.samples(steps, signals, np.array([self.center(t) for t in steps.tolist()]))

    def formulas(self) -> Iterator[tuple[str, Node, Callable[[Signal], Signal]]]:
        """Each with its owners' names, and the map from its signals to the network's."""
        models = self.network.models
        for k, model in enumerate(models):
            if model.formula:
                yield model.name, model.formula.on_traces, lambda signal, k=k: (k, signal[1])  # type: ignore[misc]
        for span in self.network.spans:
            names = [models[k].name for k in sorted(span.root.owners)]
            yield ", ".join(names[:3]) + ", ..." * (len(names) > 3), span.on_traces, lambda s: s

    def table(
        self, root: Node, own: Callable[[Signal], Signal], signals: Array, samples: Array
    ) -> tuple[Node, Array]:
        """A formula over the samples too, and its predicates' values by step."""

        def series(signal: Signal) -> Array:
            k, place = own(signal)
            if place >= 0:
                return signals[:, self.first[k] + place]
            state, sample = divmod(~place, SAMPLES)
            if state >= len(self.rows[k]):  # an input is held
                return np.append(0, signals[:-1, self.first[k] + state])
            return np.append(0, samples[:, sample, self.rows[k][state]])

        sampled = _sampled(root)
        return sampled, values_of(atoms(sampled), series, len(signals))

    def breaches(self, signals: Array, samples: Array) -> Iterator[tuple[str, str, int, float]]:
        """What a run breaks on the grid: whose it is, what, after which step, and by how much."""
        level = self.network.min_robustness
        for k, model in enumerate(self.network.models):
            limits, n = model.limits, len(model.own_states)
            own = np.flatnonzero(limits.matrix[: limits.state_rows, :n].any(axis=1))
            steps = self.network.timeline.steps(len(signals))
            bound = np.maximum(limits.bound[steps[1:]], limits.bound[steps[:-1]])[:, own]
            reached = samples[..., self.rows[k]] @ limits.matrix[own, :n].T
            excess = reached.max(axis=1) - bound - _ROUNDING * np.abs(reached).max(initial=0)
            if excess.max(initial=0) > 0:
                step, row = divmod(int(excess.argmax()), len(own))
                _, text = limit_text(model, steps[step], own[row])
                yield model.name, f"state_set ({text})", step, float(excess.max())
        for names, root, mine in self.formulas():
            sampled, table = self.table(root, mine, signals, samples)
            for part in conjuncts(sampled):
                short = level - robustness(part, atoms(sampled), table)
                if short > _ROUNDING * np.abs(table[np.isfinite(table)]).max(initial=0):
                    atom, step = weakest(part, atoms(sampled), table)
                    text = atom.text.removesuffix(", between steps")
                    yield names, f"{part.text} ({text})", max(step - 1, 0), short


@functools.lru_cache(maxsize=4096)
def _sampled(root: Node) -> Node:
    """A sample of a signal is a signal with a negative place."""
    return by_samples(
        root, lambda s: [(s[0], ~(s[1] * SAMPLES + j)) for j in range(SAMPLES)], SAMPLES
    )
