"""The controllers in closed loop with the true coupled system."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from common.arrays import Array
from common.certificate.tubes import least, stacked
from common.errors import InputError, OutsideTubeError, suggest
from common.files import PathLike
from common.problem import values
from common.stl.syntax import Atom, Signal
from tubepact.analysis.monitoring import network_scores
from tubepact.analysis.plant import Plant, Uncertainty
from tubepact.analysis.traces import CLOCKS, Sheet, matching, write_csv
from tubepact.problem import plain
from tubepact.result import Result, as_result

KINDS = ("random", "extreme", "worst")
Trace = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Simulation:
    """Closed-loop runs. A trace maps each `subsystem.signal` to h + 1 states or h inputs."""

    robustness: float
    """The lowest of any run."""
    guarantee: float
    """What the certificate promises of every run."""
    traces: list[dict[str, Array]] = field(repr=False)
    """Every run's, the lowest robustness first."""
    notes: tuple[str, ...] = ()
    _dt: float | None = field(default=None, repr=False)

    def save(self, path: PathLike, run: int = 0) -> None:
        """Write one trace as CSV, by default the worst."""
        write_csv(path, self.traces[run], self._dt)


def simulate(
    result: Result | PathLike,
    disturbance: Literal["random", "extreme", "worst"]
    | Mapping[str, ArrayLike]
    | PathLike = "random",
    *,
    runs: int | None = None,
    seed: int = 0,
    decimal: str | None = None,
) -> Simulation:
    """Run the true coupled system under its controllers.

    Args:
        disturbance: `random` draws from the sets, `extreme` from their corners; `worst` searches
            the corners for the lowest robustness. A recording is a CSV file, or a table, with h
            samples of the additive disturbance on each `subsystem.state` that it names; the other
            disturbances, and the start, are their sets' centres.
        runs: by default 100, or fewer for a large network. A recording is run once.
        decimal: a CSV file's decimal mark, where the file leaves it in doubt.

    Raises:
        OutsideTubeError: a recording outside the disturbance sets drove a state from its tube.
    """
    loop = _Loop(as_result(result))
    network = loop.network
    usual = int(np.clip(200_000 // (len(network.models) * network.horizon), 4, 100))
    count = usual if runs is None else values.whole(plain(runs), "runs", 1)
    random, notes = np.random.default_rng(values.whole(plain(seed), "seed", 0)), list[str]()
    shape = loop.uncertainty.center.shape
    if disturbance == "random":
        done = [loop.run(loop.uncertainty.random(random)) for _ in range(count)]
    elif disturbance == "extreme":
        done = [
            loop.run(loop.uncertainty.furthest(random.normal(size=shape))) for _ in range(count)
        ]
    elif disturbance == "worst":
        done = _search(loop, count, random)
    else:
        draw, notes = _recorded(loop, disturbance, decimal)
        try:
            done = [loop.run(draw)]
        except OutsideTubeError as error:
            raise OutsideTubeError("; ".join([str(error), *notes])) from None
    done.sort(key=lambda run: run[0])
    assert loop.result.robustness is not None
    traces = [loop.trace(signals) for _, signals in done]
    return Simulation(
        done[0][0], loop.result.robustness, traces, tuple(notes), network.document.get("dt")
    )


class _Loop:
    """The plant with its controllers."""

    def __init__(self, result: Result) -> None:
        self.result, self.network = result, result._network
        self.controllers = [result.controller(model.name) for model in self.network.models]
        self.plant = Plant(self.network)
        self.uncertainty = Uncertainty(self.network, self.plant)
        ends = self.plant.first.tolist()
        self.blocks = [
            (slice(a, a + m.n), slice(a + m.n, b))
            for m, a, b in zip(self.network.models, ends, ends[1:], strict=False)
        ]

    def run(self, draw: Array) -> tuple[float, Array]:
        """The robustness, and every signal at every step."""
        plant, h = self.plant, self.network.horizon
        signals = np.zeros((h + 1, plant.first[-1]))
        signals[0, plant.states] = draw[0]
        for t, now in enumerate(signals[:-1]):
            for controller, (states, inputs) in zip(self.controllers, self.blocks, strict=True):
                now[inputs] = controller(now[states], t)
            signals[t + 1, plant.states] = plant.matrix[t] @ now + draw[t + 1]
        scores = network_scores(
            self.network, lambda signal: signals[:, plant.first[signal[0]] + signal[1]]
        )
        return min((score.robustness for score in scores), default=np.inf), signals

    def trace(self, signals: Array) -> Trace:
        return {
            f"{model.name}.{name}": signals[: None if k < model.n else -1, first + k]
            for model, first in zip(self.network.models, self.plant.first.tolist(), strict=False)
            for k, name in enumerate(model.signals)
        }

    def push(self, terms: dict[Signal, float], step: int) -> Array:
        """The direction of draws that lowers a predicate, under the controllers' linear parts."""
        plant, direction = self.plant, np.zeros(self.uncertainty.center.shape)
        weights = np.zeros(plant.first[-1])
        for (owner, position), weight in terms.items():
            weights[plant.first[owner] + position] = -weight
        for t in range(step, -1, -1):
            if t < self.network.horizon:
                for k in np.unique(np.searchsorted(plant.first, weights.nonzero()[0], "right") - 1):
                    section, (states, inputs) = self.controllers[k]._sections[t], self.blocks[k]
                    weights[states] += weights[inputs] @ section.slope()
            direction[t] = weights[plant.states]
            weights = plant.matrix[t - 1].T @ direction[t] if t else weights
        return direction


def _targets(loop: _Loop) -> Iterator[tuple[dict[Signal, float], int]]:
    """Predicates and steps, first those whose least value in the tubes is near the guarantee."""
    result, network = loop.result, loop.network
    stack = functools.cache(lambda k: stacked(result._tube(k).sections))
    own = result._own_robustness()
    ranked = sorted((value, k) for k, value in enumerate(own) if value is not None)
    tightest = [k for _, k in ranked[:20]]
    predicates: list[tuple[Atom, dict[Signal, float]]] = [
        (a, a.terms) for s in network.spans for a in s.atoms
    ]
    for k in tightest:
        if formula := network.models[k].formula:
            predicates += [(a, {(k, p): w for (_, p), w in a.terms.items()}) for a in formula.atoms]
    found = []
    for atom, terms in predicates:
        lowest = np.full(network.horizon + 1, atom.constant)
        for k in atom.owners and {owner for owner, _ in terms}:
            row = [terms.get((k, position), 0.0) for position in range(stack(k).shape[1])]
            lowest += least(np.array([row]), stack(k))[:, 0]
        if terms and np.isfinite(result.robustness or 0):
            found += [
                (abs(v - (result.robustness or 0)), terms, t)
                for t, v in enumerate(lowest[: len(lowest) - atom.need])
            ]
    return ((terms, t) for _, terms, t in sorted(found, key=lambda entry: entry[0]))


def _search(loop: _Loop, count: int, random: np.random.Generator) -> list[tuple[float, Array]]:
    """Push on the tightest predicates, then flip parts of the best direction at random."""
    shape, targets = loop.uncertainty.center.shape, _targets(loop)
    done, best, lowest = [], random.normal(size=shape), np.inf
    for attempt in range(count):
        target = next(targets, None) if 2 * attempt < count else None
        if target is not None:
            direction = loop.push(*target)
        else:
            direction = np.where(random.random(shape) < 0.1, -best, best)
        direction += 1e-12 * np.abs(direction).max() * random.normal(size=shape)
        done.append(loop.run(loop.uncertainty.furthest(direction)))
        if done[-1][0] < lowest:
            best, lowest = direction, done[-1][0]
    return done


def _recorded(
    loop: _Loop, recording: Mapping[str, ArrayLike] | PathLike, decimal: str | None
) -> tuple[Array, list[str]]:
    network, rows, h = loop.network, loop.plant.rows, loop.network.horizon
    if isinstance(recording, Mapping):
        place = "disturbance"
        series = {
            name: values.array(plain(s), f"{place}, '{name}'", (None,))
            for name, s in recording.items()
        }
    else:
        sheet, place = Sheet(recording, decimal), str(recording)
        sheet.spacing("step")
        named = [name for name in sheet.names if name and name.casefold() not in ("step", *CLOCKS)]
        series = {name: sheet.column(name) for name in named}
    states = {
        f"{m.name}.{s}": (k, i)
        for k, m in enumerate(network.models)
        for i, s in enumerate(m.states)
    }
    draw, touched = loop.uncertainty.center.copy(), set()
    for name, samples in series.items():
        found = (
            name
            if name in states
            else matching(name, states)
            or matching(
                f"{network.models[0].name}.{name}", states if len(network.models) == 1 else ()
            )
        )
        if found is None:
            raise InputError(
                f"{place}: the column '{name}' is no subsystem.state{suggest(name, states)}"
            )
        if len(samples) < h:
            raise InputError(
                f"{place}, '{name}': expected {h} samples, one a step; found {len(samples)}"
            )
        k, i = states[found]
        draw[1:, rows[k] + i] = samples[:h]
        touched.add(k)
    outside = [
        f"the recording leaves the disturbance_set of '{network.models[k].name}' at step {t}, "
        "so the guarantee does not cover it"
        for t in range(h)
        for k in sorted(touched)
        if not loop.uncertainty.holds(t + 1, k, draw[t + 1, rows[k] : rows[k + 1]])
    ]
    return draw, outside[:1]
