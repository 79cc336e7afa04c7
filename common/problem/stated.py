"""The plant as the user stated it, at its steps, and things that can really happen to it.

A certificate rests on outer bounds: of a disturbance that varies within a step, of a polytope, of
what a neighbour or a series may do. A proof that something fails needs the opposite. Here every
disturbance is held over its step and acts on all that it reaches at once, a series strays by one
amount wherever it is read, a polytope is shrunk, and the model has no error.
"""

import collections
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from common.arrays import Array, Indices, at, runs_of
from common.errors import InputError
from common.problem.build import build, with_timeline
from common.problem.excerpt import uncoupled_part
from common.problem.exponential import exponential
from common.problem.forever import with_series
from common.problem.island import connected
from common.problem.model import Model, Network
from common.problem.outline import outline
from common.problem.polytopes import SolvedGeometry
from common.problem.reader import with_own
from common.problem.regions import Regions
from common.problem.series import read_columns, series_tables
from common.sets import Enclosure, Polytope
from common.stl.syntax import Atom


class Entering(NamedTuple):
    """Series of sparse generators. Each column is a number from -1 to 1 that is free at each step.

    The last columns are the strays of all series.
    """

    states: list[Any]
    """What they add to the members' next states."""
    given: list[Any]
    """The disturbances of the user's own equations that do so."""


class Stated:
    """Its `network` is right about all but the generators, which come from its methods."""

    def __init__(self, plant: Network) -> None:
        document, h = plant.source or plant.document, plant.horizon
        self.plant, self.network = plant, plant
        members = plant.whole[1] if plant.whole else range(len(plant.models))
        place = {k: position for position, k in enumerate(members)}
        if plant.between_steps:
            sampled = build(document | {"between_steps": False, "negligible": 0})
            self.network = uncoupled_part(with_timeline(sampled, plant.timeline), members)
        self.series = list(series_tables(document))
        self._method = str(document.get("discretize", "none")).lower()
        self._sets: list[Array] = []
        self._strays: list[dict[str, Array]] = []
        self._gains = collections.defaultdict[int, dict[int, Array]](dict)
        """Under an exact hold, by target and source, how states enter the states' derivatives."""
        regions = Regions(SolvedGeometry(), h)
        if self.series or self._method != "none":
            given, series = with_series(outline(document), plant.timeline)
            self._dt = given.dt or 0.0
            for part in (given.parts[k] for k in members):
                self._sets.append(regions.disturbance(part)[1])
                columns = read_columns(part, series, h).items()
                strays = {name: E * series[name].over(h, "")[1][:, None] for name, E in columns}
                self._strays.append({name: _least(own) for name, own in strays.items()})
            for k, j, gain, _ in with_own(given, h) if self._method == "zoh" else ():
                if k in place and j in place:
                    gains = self._gains[place[k]]
                    on_states = gain[..., : len(given.parts[j].states)]
                    gains[place[j]] = gains.get(place[j], 0.0) + on_states
        enclosures = *self.network.enclosures, *regions.enclosures.values()
        self.share = min([1.0, *(_share_inside(*own) for own in enclosures)])
        """Every set is shrunk to this share of itself, about its centre."""
        self._carrier = functools.lru_cache(1)(self._held)

    def places(self, k: int) -> Indices:
        """Where a subsystem's signals lie among those that it has in the plant."""
        every = self.plant.models[k].signals
        return np.array([every.index(name) for name in self.network.models[k].signals])

    def strays(self, atom: Atom, steps: Indices) -> Array:
        """By step and series, what a stray of 1 adds to a predicate."""
        found = np.zeros((len(steps), len(self.series)))
        for name, own in atom.course.strays if atom.course else ():
            assert atom.course is not None
            found[:, self.series.index(name)] = atom.course._replace(offsets=own).at(steps)
        return found

    def start(self, members: Sequence[int]) -> Any:
        """The generators of the members' first states."""
        blocks = [self.network.models[k].start.generators for k in members]
        return self._copying(members) @ _diagonal(blocks) * self.share

    def entering(self, members: Sequence[int]) -> Entering:
        """What enters some subsystems, from their own disturbances and from others'."""
        models = [self.network.models[k] for k in members]
        sources = self._sources(members)
        sets, carriers = list(map(self._set, sources)), self._carriers(members, sources)
        noises = [_noise_of_law(model) for model in models]
        strays = [self._strays[j] if self._strays else {} for j in sources]
        columns = [own for some in strays for own in some.values()]
        steps = max(*map(len, sets + noises + columns), *map(len, carriers))
        rows = runs_of([own.shape[1] for own in sets])
        copying, found = self._copying(members), Entering([], [])
        for t in range(steps):
            forced = np.zeros((sum(map(len, rows)), len(self.series)))
            for own, some in zip(rows, strays, strict=True):
                for name, column in some.items():
                    forced[own, self.series.index(name)] = at(column, t)
            pushed, noise = (_diagonal([at(s, t) for s in some]) for some in (sets, noises))
            given = [self.share * pushed, sparse.csr_array((len(forced), noise.shape[1]))]
            given.append(sparse.csr_array(forced))
            of_sets, of_series = (own[t if len(own) > 1 else 0] for own in carriers)
            states = [of_sets @ given[0], self.share * noise, of_series @ given[2]]
            found.states.append(copying @ sparse.hstack(states, "csr"))
            found.given.append(sparse.hstack(given, "csr"))
        return found

    def _set(self, k: int) -> Array:
        """The series of the generators of a subsystem's own `disturbance_set`."""
        if self._sets:
            return self._sets[k]
        model = self.network.models[k]
        theirs = [column for shared in model.shared for column in shared.columns.tolist()]
        own = np.delete(model.noise_generators[:, : len(model.own_states)], theirs, axis=2)
        return own[..., own.any(axis=(0, 1))]

    def _sources(self, members: Sequence[int]) -> tuple[int, ...]:
        """The members, and then all others whose disturbances reach them within a step."""
        found, models = dict.fromkeys(members), self.network.models
        if self._method == "none":
            shared = (models[k].sources[own.source] for k in members for own in models[k].shared)
            found |= dict.fromkeys(shared)
        ring = list(found)
        while ring := list({j: None for k in ring for j in self._gains[k] if j not in found}):
            found |= dict.fromkeys(ring)
        return tuple(found)

    def _rows(self, sources: Sequence[int]) -> dict[int, Indices]:
        counts = [len(self.network.models[j].own_states) for j in sources]
        return dict(zip(sources, runs_of(counts), strict=True))

    def _held(self, sources: tuple[int, ...]) -> list[Any]:
        """The series of the integral of `expm(A t)` over a step, for each connected part."""
        rows = self._rows(sources)
        steps = max(len(gain) for k in sources for gain in self._gains[k].values())
        place = {k: position for position, k in enumerate(sources)}
        groups = connected([place[j] for j in self._gains[k]] for k in sources)
        islands = [[sources[position] for position in group] for group in groups]
        blocks = []
        for island in islands:
            own = self._rows(island)
            n = sum(map(len, own.values()))
            M = np.zeros((steps, 2 * n, 2 * n))
            M[:, :n, n:] = np.eye(n)
            for k in island:
                for j, gain in self._gains[k].items():
                    M[:, own[k][:, None], own[j]] = self._dt * gain
            blocks.append(self._dt * exponential(M)[:, :n, n:])
        order = np.argsort(np.concatenate([rows[k] for some in islands for k in some]))
        return [_diagonal([own[t] for own in blocks])[order][:, order] for t in range(steps)]

    def _carriers(
        self, members: Sequence[int], sources: tuple[int, ...]
    ) -> tuple[list[Any], list[Any]]:
        """From the sources' own disturbances to the members' next states: of sets; of series."""
        models, rows = [self.network.models[k] for k in members], self._rows(sources)
        width = sum(map(len, rows.values()))
        lifting = _diagonal([np.eye(model.n, len(model.own_states)) for model in models])
        lifting.resize(lifting.shape[0], width)
        if self._method != "none":
            held = self._carrier(sources) if self._method == "zoh" else []
            carriers = [lifting @ own for own in held] or [self._dt * lifting]
            return carriers, carriers
        shared = sparse.lil_array(lifting.shape)
        for model, states in zip(models, runs_of([model.n for model in models]), strict=True):
            for source, W, _ in model.shared:
                shared[states[:, None], rows[model.sources[source]]] += W
        return [lifting + shared.tocsr()], [lifting]

    def _copying(self, members: Sequence[int]) -> Any:
        """The map that gives each state that is heard with no delay the row of its original."""
        models = [self.network.models[k] for k in members]
        rows = dict(zip(members, runs_of([model.n for model in models]), strict=True))
        copying = sparse.eye_array(sum(model.n for model in models), format="lil")
        for own, model in zip(rows.values(), models, strict=True):
            for state, source, form in model.copies:
                copying[own[state], own[state]] = 0
                if (j := model.sources[source]) in rows:
                    copying[own[state], rows[j][: len(form)]] = form
        return copying.tocsr()


def stated(plant: Network) -> Stated | None:
    """None if couplings were dropped, if it is too large, or if a set's centre lies outside it."""
    try:
        found = None if plant.dropped else Stated(plant)
    except InputError:
        return None
    return found if found and found.share >= 0 else None


def _least(series: Array) -> Array:
    return series[:1] if (series == series[0]).all() else series


def _diagonal(blocks: list[Array]) -> Any:
    return sparse.block_diag([sparse.coo_array(own) for own in blocks], "csr")


def _noise_of_law(model: Model) -> Array:
    """A given law's noise is a hidden state. These are the generators that enter nothing else."""
    generators = model.noise_generators
    others = [*range(len(model.own_states)), *(state for state, _, _ in model.copies)]
    alone = generators.any(axis=(0, 1)) & ~generators[:, others].any(axis=(0, 1))
    return generators[..., alone] if alone.any() else generators[:1, :, :0]


def _share_inside(polytope: Polytope, enclosure: Enclosure) -> float:
    """How much of the parallelotope round a polytope lies in it. Below 0, not even its centre."""
    around = enclosure.zonotope(polytope)
    reach = np.abs(polytope.H @ around.generators).sum(axis=1)
    rounding = 1e-14 * (np.abs(polytope.H) @ (np.abs(around.center) + around.radius))
    slack = polytope.h - polytope.H @ around.center + rounding
    return float(np.min(slack / np.maximum(reach, 1e-300), where=slack < reach, initial=1.0))
