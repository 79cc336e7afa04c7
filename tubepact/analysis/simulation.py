"""The controllers in closed loop with the true coupled system."""

import contextlib
import functools
import itertools
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from common import limits
from common.arrays import Array
from common.errors import InputError, OutsideTubeError, brief
from common.files import PathLike
from common.problem import values
from common.problem.model import Network
from common.problem.reading_keys import read_keys
from common.sheets.writing import write_csv
from common.stl.syntax import Signal
from coordinator.runtime.display import Progress, Terminal
from tubepact.analysis.closed_loop import ClosedLoop
from tubepact.analysis.monitoring import least_steps
from tubepact.analysis.policies import Policy, policies_of
from tubepact.analysis.recordings import Recording, read_recording, recorded
from tubepact.analysis.within_steps import WithinSteps
from tubepact.parts import plain
from tubepact.result import Result, as_result

KINDS = ("random", "extreme", "worst")


@dataclass(frozen=True, eq=False)
class Simulation:
    """Runs. A trace maps each `subsystem.signal` to its samples; inputs have one fewer."""

    robustness: float
    """The lowest of any run. With `between_steps`, it is scored at 20 instants in each step."""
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
    time: str | int | Sequence[str | int] | None = None,
    time_format: str | None = None,
    time_unit: str | None = None,
    where: Mapping[str, object] | None = None,
    steps: int | None = None,
    progress: bool = False,
    policies: Mapping[str, Policy | Literal["hostile"]] | Literal["hostile"] | None = None,
) -> Simulation:
    """Run the true coupled system under its controllers.

    Args:
        disturbance: `random` draws from the sets, `extreme` from their corners; `worst` searches
            the corners for the lowest robustness, after any run that the diagnosis holds. A
            recording is a CSV file, or a table, with h samples of the disturbance w on each
            `subsystem.state` that it names. Between steps, w is added to the derivative, and
            otherwise to the next state. The other disturbances, the noise and the start are
            their sets' centres. Every other kind also draws the sensors' noise and the model error.
        runs: by default 100, or fewer for a large network. A recording is run once.
        decimal: a CSV file's decimal mark, where the file leaves it in doubt.
        time, time_format, time_unit, where: how a CSV file's rows are read, as for `monitor`.
        steps: for a problem that runs for ever, how many; by default the transient and a few loops,
            or all of a recording.
        progress: show progress on standard error.
        policies: by guarded subsystem, a function of y and t that gives its wish. `hostile`, for
            one or for all, tries its hardest to break the formula. The others follow their laws.
    Raises:
        OutsideTubeError: a recording outside the disturbance sets drove a state from its tube.
    """
    result, drawn = as_result(result), isinstance(disturbance, str) and disturbance in KINDS
    network = result._network
    keys = {"time": time, "time_format": time_format, "time_unit": time_unit, "where": where}
    reading = read_keys(plain(keys | {"decimal": decimal}))
    recording = None if drawn else read_recording(network, disturbance, reading)
    breaking = breaking_draw(result) if drawn and disturbance == "worst" else None
    if breaking is not None and network.timeline.is_endless and steps is None:
        steps = len(breaking) - 1
    length = _steps(network, steps, recording)
    count = 1 if recording else _runs(network, length, runs)
    random, notes = np.random.default_rng(values.whole(seed, "seed", 0)), list[str]()
    with contextlib.closing(Terminal(quiet=not progress)) as terminal:
        loop = ClosedLoop(result, length, _reporter(terminal, length, count), watch=not drawn)
        sets, loop.policies = loop.uncertainty, policies_of(result, policies, seed)
        if network.between_steps:
            varying = random if drawn and disturbance != "worst" else None
            loop.within = WithinSteps(network, varying, corners=drawn and disturbance == "extreme")
        if disturbance == "random":
            done = [loop.run(sets.random(random)) for _ in range(count)]
        elif disturbance == "extreme":
            shape = sets.center.shape
            done = [loop.run(sets.furthest(random.normal(size=shape))) for _ in range(count)]
        elif disturbance == "worst":
            done = []
            if breaking is not None:
                draw = sets.center.copy()
                given = breaking[: len(draw)]
                np.copyto(draw[: len(given), : given.shape[1]], given, where=~np.isnan(given))
                done.append(loop.run(draw, len(breaking) - 1))
            done += _search(loop, count - len(done), random)
        else:
            assert recording is not None
            draw, notes = recorded(network, sets, recording, loop.within)
            try:
                done = [loop.run(draw, length)]
            except OutsideTubeError as error:
                raise OutsideTubeError("; ".join([str(error), *notes])) from None
    done.sort(key=lambda run: run[0])
    assert result.robustness is not None
    traces, dt = [loop.trace(signals) for _, signals in done], network.document.get("dt")
    return Simulation(done[0][0], result.robustness, traces, tuple(notes), dt)


def breaking_draw(result: Result) -> Array | None:
    """The start and the disturbances of the run that a diagnosis holds, if it holds one.

    They are NaN for subsystems that are not coupled to those that the run is about.
    """
    if (run := next((entry["run"] for entry in result.diagnosis if "run" in entry), None)) is None:
        return None
    parts, place = [], "diagnosis, run"
    run = values.table(run, place, ("robustness", "steps", "subsystems", "strays"))
    steps = values.whole(run.get("steps"), f"{place}, steps", 1)
    tables = values.table(run.get("subsystems"), place, result._network.index)
    for model in result._network.models:
        if model.name not in tables:
            parts.append(np.full((steps + 1, model.n), np.nan))
            continue
        own = values.table(tables.get(model.name), place, ("start", "disturbance"))
        start = values.array(own.get("start"), place, (model.n,))
        disturbance = values.array(own.get("disturbance"), place, (steps, model.n))
        parts.append(np.vstack([start, disturbance]))
    return np.hstack(parts)


def _steps(network: Network, asked: int | None, recording: Recording | None) -> int:
    least = least_steps(network)
    if not network.timeline.is_endless:
        if asked is not None and plain(asked) != least:
            raise InputError(f"steps: the controllers end after {least}; expected forever = true")
        return least
    if asked is None and recording:
        return max(least, min(map(len, recording.series.values()), default=0))
    if asked is None:
        return least + network.horizon + max(3 * network.timeline.period, 50)
    return values.whole(asked, "steps", least)


def _runs(network: Network, steps: int, asked: int | None) -> int:
    """How many there are. Every one's trace is kept, so their size has a limit."""
    size = steps * sum(len(model.signals) for model in network.models)
    usual = np.clip(200_000 // (len(network.models) * steps), 4 if steps <= 1000 else 1, 100)
    usual = max(min(int(usual), limits.SIMULATED.most // size), 1)
    runs = usual if asked is None else values.whole(asked, "runs", 1)
    limits.SIMULATED.check(runs * size, f"{brief(steps)} steps and {brief(runs)} runs")
    return runs


def _reporter(terminal: Terminal, steps: int, runs: int) -> Callable[[], None]:
    """What to call after each step. It speaks once a second."""
    taken, due = itertools.count(), time.monotonic() + 1

    def report() -> None:
        nonlocal due
        run, step = divmod(next(taken), steps)
        if (now := time.monotonic()) > due:
            terminal.progress(Progress(f"run {run + 1} of {runs}, step {step + 1} of {steps}"))
            due = now + 1

    return report


def _targets(loop: ClosedLoop) -> Iterator[tuple[dict[Signal, float], int]]:
    """Predicates and steps, first those whose least value in the tubes is near the guarantee."""
    result, network = loop.result, loop.network
    tube = functools.cache(result._tube)
    own = result._own_robustness()
    ranked = sorted((value, k) for k, value in enumerate(own) if value is not None)
    predicates = [(atom, atom.terms) for span in network.spans for atom in span.atoms]
    for _, k in ranked[:20]:
        if formula := network.models[k].formula:
            predicates += [(a, {(k, p): w for (_, p), w in a.terms.items()}) for a in formula.atoms]
    found, guarantee = [], result.robustness or 0
    for atom, terms in predicates:
        lowest = np.full(network.horizon + 1, atom.constant)
        for k in atom.owners and {owner for owner, _ in terms}:
            row = [terms.get((k, position), 0.0) for position in range(tube(k).center.shape[1])]
            lowest += tube(k).least(np.array([row]))[:, 0]
        if terms and np.isfinite(guarantee):
            end = len(lowest) - (1 if network.timeline.is_endless else atom.need)
            found += [(abs(value - guarantee), terms, t) for t, value in enumerate(lowest[:end])]
    start, period = network.timeline if network.timeline.is_endless else (loop.steps + 1, 1)
    for gap, terms, t in list(found):  # on its last lap, a step of the loop has felt the most
        if start <= t < loop.steps:
            found.append((gap * (1 - 1e-6), terms, t + (loop.steps - 1 - t) // period * period))
    found = [entry for entry in found if entry[2] < loop.steps + (not network.timeline.is_endless)]
    return ((terms, t) for _, terms, t in sorted(found, key=lambda entry: entry[0]))


def _search(loop: ClosedLoop, count: int, random: np.random.Generator) -> list[tuple[float, Array]]:
    """Push on the tightest predicates, then flip parts of the best direction at random."""
    shape, targets = loop.uncertainty.center.shape, _targets(loop)
    done, best, lowest = [], random.normal(size=shape), np.inf
    for attempt in range(count):
        target = next(targets, None) if 2 * attempt < count else None
        loop.aim(target[0] if target else {})
        if target is not None:
            direction = loop.push(*target)
        else:
            direction = np.where(random.random(shape) < 0.1, -best, best)
        direction += 1e-12 * np.abs(direction).max() * random.normal(size=shape)
        done.append(loop.run(loop.uncertainty.furthest(direction)))
        if done[-1][0] < lowest:
            best, lowest = direction, done[-1][0]
    return done
