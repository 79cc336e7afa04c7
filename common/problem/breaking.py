"""A run that breaks a formula or a limit, in a network that has nothing left to design.

It is a run of the plant as stated; see `common.problem.stated`. The closed loop is linear, so the
run that lowers one predicate most at one step takes each generator to the end that its impulse
response points away from. Each run is then scored by itself, with no bound in place of anything.
"""

from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np

from common.arrays import Array, Table, at, runs_of
from common.problem.instants import SAMPLES, Instants
from common.problem.merging import Merged, merged, merged_law
from common.problem.model import Network
from common.problem.stated import Stated, stated
from common.stl.lasso import closed
from common.stl.robustness import holds, robustness, values_of, weakest
from common.stl.syntax import Atom, Node, Signal, atoms, conjuncts
from common.timeline import Timeline

_TRIES = 12
_LONGEST = 20_000
"""The most steps of a run that has no end."""
_MOST_SAMPLES = 2e7
"""Of the states between steps, over all runs."""
_ROUNDING, _SETTLED = 1e-12, 1e-9
"""Shares of a signal's size: what breaks nothing; what a run may still be from its cycle."""

Key = tuple[tuple[str, ...], str]
"""The owners, and the text of a formula's conjunct or the key of some hard limits."""


class _Asked(NamedTuple):
    key: Key
    root: Node | None
    """None for hard limits."""
    own: Callable[[Signal], Signal]
    """From the formula's signals to the network's."""
    rows: Array
    constants: Array
    """By step and row. A predicate's has the worst strays in it."""


class _Run(NamedTuple):
    signals: Array
    coordinates: Array
    """By step, those of the generators that enter. They end with the series' strays."""
    samples: Array | None = None
    """By step and sample, the states within each step."""


def under_given_laws(network: Network) -> tuple[Merged, Array]:
    """The whole network, and the map from its states to its signals, less the laws' offsets."""
    whole, models = merged(network.models, range(len(network.models))), network.models
    laws = [(m.law.gain[None] if m.law else np.zeros((1, 0, m.n)), None) for m in models]
    gain, sensor = merged_law(models, laws)[0][0], whole.model.sensor
    return whole, np.vstack([np.eye(whole.model.n), gain @ sensor.C if sensor else gain])


def over_a_lap(transition: Array, timeline: Timeline) -> Array:
    """The product of a series of matrices over the steps of a loop."""
    power = np.eye(transition.shape[1])
    for step in range(timeline.start, timeline.horizon):
        power = at(transition, step) @ power
    return power


class _Loop:
    """The whole network as `x+ = transition x + offset + w`, with `signals = reading x + base`."""

    def __init__(self, plant: Stated) -> None:
        self.stated, self.network, everyone = plant, plant.network, range(len(plant.network.models))
        self.whole, self.reading = under_given_laws(self.network)
        self.model = model = self.whole.model
        offsets = [own.law.offset for own in self.network.models if own.law]
        self.base = np.concatenate([np.zeros(model.n), *offsets])
        self.transition, self.steps = model.dynamics @ self.reading, np.arange(model.horizon + 1)
        self.start, self.entering = plant.start(everyone).toarray(), plant.entering(everyone)
        self.fresh = np.array([own.toarray() for own in self.entering.states])
        if model.timeline.is_endless:
            power = self._lap = over_a_lap(self.transition, model.timeline)
            steps = model.timeline.period
            while np.abs(power).max() > _SETTLED / 1000 and 2 * steps <= _LONGEST:
                power, steps = power @ power, 2 * steps
            self.steps = model.timeline.steps(steps + 2 * model.horizon + 1)
        self._central, self._spent = self.run(0 * self.base, 0, np.zeros(0)), 0

    def run(self, row: Array, step: int, strays: Array) -> _Run:
        """The one that lowers a form at a step, where it also has these weights on the strays."""
        model, weights = self.model, row @ self.reading
        coordinates = np.zeros((len(self.steps), self.fresh.shape[2]))
        coordinates[step, coordinates.shape[1] - len(strays) :] = -np.sign(strays)
        for t in reversed(range(step)):
            coordinates[t] = -np.sign(weights @ at(self.fresh, self.steps[t]))
            weights = weights @ at(self.transition, self.steps[t])
        state = model.start.center - self.start @ np.sign(weights @ self.start)
        signals = np.zeros((len(self.steps), len(self.base)))
        for t, place in enumerate(self.steps[:-1].tolist()):
            signals[t] = self.reading @ state + self.base
            state = at(model.dynamics, place) @ signals[t] + self._push(place, coordinates[t])
        signals[-1, : len(state)] = state
        return _Run(signals, coordinates)

    def _push(self, step: int, coordinates: Array) -> Array:
        return np.asarray(at(self.model.noise_center, step) + at(self.fresh, step) @ coordinates)

    def asked(self, limits: bool) -> Iterator[_Asked]:
        models, whole, steps = self.network.models, self.whole, self.model.horizon + 1

        def parts(
            names: tuple[str, ...], root: Node, own: Callable[[Signal], Signal]
        ) -> Iterator[_Asked]:
            for part in conjuncts(root):
                rows = np.zeros((len(atoms(part)), len(self.base)))
                for row, atom in zip(rows, atoms(part), strict=True):
                    for (k, place), weight in ((own(s), w) for s, w in atom.terms.items()):
                        row[whole.signals[k][place]] = weight
                constants = values_of(atoms(part), lambda _: np.zeros(steps), steps).T
                yield _Asked((names, part.text), part, own, rows, constants)

        for k, model in enumerate(models):
            keys = np.array(list(map(model.limits.key, range(len(model.limits.matrix)))))
            for key in np.unique(keys).tolist() if limits and model.limits.is_exact else ():
                rows, bound = model.limits.matrix[keys == key], model.limits.bound[:, keys == key]
                yield _Asked(((model.name,), key), None, lambda s: s, whole.placed(k, -rows), bound)
            if model.formula and not limits:
                yield from parts((model.name,), model.formula.written, lambda s, k=k: (k, s[1]))  # type: ignore[misc]
        for span in () if limits else self.network.spans:
            names = tuple(models[k].name for k in sorted(span.root.owners))
            yield from parts(names, span.written, lambda s: s)

    def _lowest(self, own: _Asked) -> Array:
        """About the least value of each row at each step, by which the targets are chosen."""
        model, forms = self.model, own.rows @ self.reading
        center = self._central.signals @ own.rows.T + own.constants[self.steps]
        if len(self.transition) > 1 or len(self.fresh) > 1:
            generators = self.start
            for values, step in zip(center, self.steps.tolist(), strict=True):
                values -= np.abs(forms @ generators).sum(axis=1)
                step = min(step, model.horizon - 1)
                carried = at(self.transition, step) @ generators
                generators = np.hstack([carried, at(self.fresh, step)])
            return np.asarray(center)
        entered = np.zeros(len(forms))
        for values in center:
            values -= entered + np.abs(forms @ self.start).sum(axis=1)
            entered += np.abs(forms @ self.fresh[0]).sum(axis=1)
            forms = forms @ self.transition[0]
        return np.asarray(center)

    def candidates(self, own: _Asked) -> Iterator[_Run]:
        """Those aimed at the rows and the steps that set the least robustness; then the central."""
        values = self._lowest(own)
        values[np.isnan(values)] = np.inf
        if own.root is None:
            values[-1, own.rows[:, self.model.n :].any(axis=1)] = np.inf
        root = own.root and closed(own.root, self.model.timeline, always=False)
        for _ in range(_TRIES if root is None or root.need < len(values) else 0):
            step, row = divmod(int(values.argmin()), values.shape[1])
            strays, level = np.zeros(0), 0.0
            if root:
                atom, step = weakest(root, atoms(root), values.T)
                row, level = atoms(root).index(atom), self.network.min_robustness
                strays = self.stated.strays(atom, np.array([step]))[0]
            if values[step, row] > level and not self.stated.plant.between_steps:
                break
            yield self.run(own.rows[row], step, strays)
            values[step, row] = np.inf
        yield self._central

    def given(self, run: _Run, instants: Instants) -> Array:
        """By step, the disturbances of the equations in continuous time."""
        given, pairs = self.entering.given, zip(self.steps[:-1], run.coordinates, strict=False)
        return np.array([instants.center(t) + given[t * (len(given) > 1)] @ z for t, z in pairs])

    def within_steps(self, run: _Run, instants: Instants) -> _Run:
        """With its samples, as long as there is work left for them."""
        steps = self.steps[:-1]
        self._spent += len(steps) * SAMPLES * len(instants.states)
        if self._spent > _MOST_SAMPLES:
            return run
        samples = instants.samples(steps, self._in_order(run), self.given(run, instants))
        return run._replace(samples=samples)

    def _in_order(self, run: _Run) -> Array:
        """Its signals as the network has them, subsystem by subsystem."""
        return run.signals[:, np.concatenate(list(self.whole.signals.values()))]

    def score(self, own: _Asked, run: _Run, instants: Instants | None) -> tuple[float, bool]:
        """A run's robustness, and whether it breaks what is asked by more than rounding."""
        if own.root is None:
            return self._score_limits(own, run)
        root, signals = own.root, run.signals

        def series(signal: Signal) -> Array:
            k, place = own.own(signal)
            return signals[:, self.whole.signals[k][place]]

        table = values_of(atoms(root), series, len(signals))
        if instants and run.samples is not None:
            root, table = instants.table(root, own.own, self._in_order(run), run.samples)
        table += [self._strayed(atom, run, atom not in atoms(own.root)) for atom in atoms(root)]
        sizes = np.maximum.accumulate(np.abs(signals)) @ np.abs(own.rows).max(axis=0)
        slop, predicates = _ROUNDING * sizes, atoms(root)
        table[np.isnan(table)] = np.inf
        if period := self.model.timeline.period:
            # If the run has settled, its last lap repeats. If not, all that follows is granted.
            lasso = Timeline(len(signals) - 1 - period, period)
            if self._has_settled(run):
                slop = 100 * _SETTLED * sizes
            else:
                lasso, table[:, -1] = Timeline(len(signals) - 1, 1), np.inf
            root = closed(root, lasso)
            table, slop = (own[..., lasso.steps(root.need + 1)] for own in (table, slop))
        is_met = holds(root, predicates, table + slop, self.network.min_robustness)
        return robustness(root, predicates, table), not is_met and bool(np.isfinite(slop[0]))

    def _strayed(self, atom: Atom, run: _Run, is_late: bool) -> Array:
        """What a predicate has under the run's strays, beyond what it has under the worst."""
        strays = self.stated.strays(atom, np.arange(len(self.steps)))
        coordinates = run.coordinates[:, run.coordinates.shape[1] - strays.shape[1] :]
        added: Array = (np.abs(strays) + strays * coordinates).sum(axis=1)
        return np.append(added[0], added[:-1]) if is_late else added

    def _has_settled(self, run: _Run) -> bool:
        states, period = run.signals[:, : self.model.n], self.model.timeline.period
        end = len(states) - 2 - (len(states) - 2 - self.model.timeline.start) % period
        if run.coordinates[end - period :].any() or np.abs(np.linalg.eigvals(self._lap)).max() >= 1:
            return False
        left = np.linalg.solve(np.eye(self.model.n) - self._lap, states[end] - states[end - period])
        return bool((np.abs(left) <= _SETTLED * np.abs(states).max(axis=0)).all())

    def _score_limits(self, own: _Asked, run: _Run) -> tuple[float, bool]:
        bound, on_inputs = own.constants[self.steps], own.rows[:, self.model.n :].any(axis=1)
        values = run.signals @ own.rows.T + bound
        values[-1, on_inputs] = np.inf
        if run.samples is not None:  # an interval has the looser of its ends' limits
            pairs = zip(self.network.models, self.whole.signals.values(), strict=True)
            states = np.concatenate([places[: len(m.own_states)] for m, places in pairs])
            within = (run.samples @ own.rows[:, states].T).min(axis=1)
            within = np.where(on_inputs, np.inf, within + np.maximum(bound[1:], bound[:-1]))
            values[1:] = np.minimum(values[1:], within)
        slop = _ROUNDING * np.maximum.accumulate(np.abs(run.signals)) @ np.abs(own.rows.T)
        return float(np.nanmin(values)), bool((values < -slop).any())

    def table(self, run: _Run, value: float, instants: Instants | None) -> Table:
        """As the result holds it, over the states of the plant that is certified."""
        pairs = zip(self.steps[:-1], run.coordinates, strict=False)
        pushes, subsystems = np.array([self._push(*pair) for pair in pairs]), {}
        given = self.given(run, instants) if instants else None
        runs = runs_of([len(model.own_states) for model in self.network.models])
        for k, (model, own) in enumerate(zip(self.stated.plant.models, runs, strict=True)):
            rows = self.whole.signals[k][: self.network.models[k].n]
            places, start = self.stated.places(k)[: len(rows)], model.start.center.copy()
            disturbance = np.zeros((len(pushes), model.n))
            start[places], disturbance[:, places] = run.signals[0, rows], pushes[:, rows]
            if given is not None:
                disturbance[:, : len(own)] = given[:, own]
            subsystems[model.name] = {"start": start.tolist(), "disturbance": disturbance.tolist()}
        strays = zip(self.stated.series[::-1], run.coordinates.T[::-1], strict=False)
        table: Table = {"robustness": value, "steps": len(pushes), "subsystems": subsystems}
        strayed = {name: own.tolist() for name, own in strays if own.any()}
        return table | ({"strays": strayed} if strayed else {})


@np.errstate(all="ignore")
def breaking_runs(
    plant: Network, suspects: Collection[Key], limits: bool
) -> tuple[list[Key], Table]:
    """Those that some run is found to break, the worst first, and that one's run.

    They are conjuncts of formulas; or with `limits`, hard limits.
    """
    if (true := stated(plant)) is None:
        return [], {}
    loop, found = _Loop(true), []
    instants = Instants(true.network) if plant.between_steps else None
    for own in (own for own in loop.asked(limits) if own.key in suspects):
        for run in loop.candidates(own):
            sampled = loop.within_steps(run, instants) if instants else run
            value, is_broken = loop.score(own, sampled, instants)
            if is_broken:
                found.append((value, own.key, run))
                break
    found.sort(key=lambda some: some[0])
    table = loop.table(found[0][2], found[0][0], instants) if found else {}
    return [key for _, key, _ in found], table
