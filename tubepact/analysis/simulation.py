"""The controllers in closed loop with the true coupled system."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from common import limits
from common.arrays import Array
from common.certificate.tubes import least, stacked
from common.errors import InputError, OutsideTubeError
from common.files import PathLike
from common.problem import values
from common.problem.model import Network
from common.sheets import write_csv
from common.stl.syntax import Atom, Signal
from tubepact.analysis.closed_loop import ClosedLoop
from tubepact.analysis.monitoring import least_steps
from tubepact.analysis.recordings import Recording, read_recording, recorded
from tubepact.parts import plain
from tubepact.result import Result, as_result

KINDS = ("random", "extreme", "worst")
Trace = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Simulation:
    """Runs. A trace maps each `subsystem.signal` to its samples; inputs have one fewer."""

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
    steps: int | None = None,
) -> Simulation:
    """Run the true coupled system under its controllers.

    Args:
        disturbance: `random` draws from the sets, `extreme` from their corners; `worst` searches
            the corners for the lowest robustness. A recording is a CSV file, or a table, with h
            samples of the additive disturbance on each `subsystem.state` that it names; the other
            disturbances, the noise and the start are their sets' centres. Every other kind also
            draws the sensors' noise and the model error.
        runs: by default 100, or fewer for a large network. A recording is run once.
        decimal: a CSV file's decimal mark, where the file leaves it in doubt.
        steps: for a problem that runs for ever, how many; by default the transient and a few loops,
            or all of a recording.
    Raises:
        OutsideTubeError: a recording outside the disturbance sets drove a state from its tube.
    """
    result, drawn = as_result(result), isinstance(disturbance, str) and disturbance in KINDS
    network, recording = result._network, None if drawn else read_recording(disturbance, decimal)
    loop = ClosedLoop(result, _steps(network, steps, recording))
    usual = int(
        np.clip(200_000 // (len(network.models) * loop.steps), 4 if loop.steps <= 1000 else 1, 100)
    )
    count = usual if runs is None else values.whole(runs, "runs", 1)
    random, notes = np.random.default_rng(values.whole(seed, "seed", 0)), list[str]()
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
        assert recording is not None
        draw, notes = recorded(network, loop.uncertainty, recording)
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


def _steps(network: Network, asked: int | None, recording: Recording | None) -> int:
    least = least_steps(network)
    if network.loop is None:
        if asked is not None and plain(asked) != least:
            raise InputError(f"steps: the controllers end after {least}; expected forever = true")
        return least
    if asked is None and recording:
        return max(least, min(map(len, recording.series.values()), default=0))
    if asked is None:
        return least + network.horizon + max(3 * network.loop.period, 50)
    steps = values.whole(asked, "steps", least)
    limits.NETWORK_SIZE.check(steps * sum(len(m.signals) for m in network.models), "steps")
    return steps


def _targets(loop: ClosedLoop) -> Iterator[tuple[dict[Signal, float], int]]:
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
                for t, v in enumerate(lowest[: len(lowest) - (1 if network.loop else atom.need)])
            ]
    start, period = network.loop or (loop.steps + 1, 1)
    for gap, terms, t in list(found):  # on its last lap, a step of the loop has felt the most
        if start <= t < loop.steps:
            found.append((gap * (1 - 1e-6), terms, t + (loop.steps - 1 - t) // period * period))
    found = [entry for entry in found if entry[2] < loop.steps + (not network.loop)]
    return ((terms, t) for _, terms, t in sorted(found, key=lambda entry: entry[0]))


def _search(loop: ClosedLoop, count: int, random: np.random.Generator) -> list[tuple[float, Array]]:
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
