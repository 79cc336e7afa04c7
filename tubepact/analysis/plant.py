"""The true coupled system, and the true sets that its start and its disturbances come from."""

from collections.abc import Hashable

import numpy as np
from scipy import sparse

from common.arrays import Array, Table, at, ranges
from common.channels import FIXED, Entry, coupling_errors, fixed_generators, shared_generators
from common.control.general import Section
from common.control.law import TOLERANCE
from common.problem import forever, regions
from common.problem.model import Model, Network
from common.problem.outline import outline
from common.problem.polytopes import extreme_points
from common.sets import Polytope, Zonotope


class Plant:
    """`x+ = matrix[t] @ signals + w`, with every subsystem's signals in one vector.

    The true matrix is within `error[t]` of that one, entry by entry.
    """

    def __init__(self, network: Network, steps: int) -> None:
        models = network.models
        self.places = network.timeline.steps(steps).tolist()
        """For each step, the one before the horizon that it repeats."""
        self.first = np.cumsum([0, *(len(model.signals) for model in models)])
        self.rows = np.cumsum([0, *(model.n for model in models)])
        self.states = np.concatenate([self.first[k] + np.arange(m.n) for k, m in enumerate(models)])
        """Where the states lie among the signals."""
        self.copies = [
            (self.first[k] + state, self.first[model.sources[source]] + np.arange(len(form)), form)
            for k, model in enumerate(models)
            for state, source, form in model.copies
        ]
        """Each state that is heard with no delay, and the form in other states that it equals."""
        entries = []
        for k, model in enumerate(models):
            own = np.arange(self.first[k], self.first[k + 1])
            heard = (self.first[j] + models[j].seen for j in model.sources)
            rows, columns = self.rows[k] + np.arange(model.n), np.concatenate([own, *heard])
            entries.append((np.repeat(rows, len(columns)), np.tile(columns, model.n)))
        where, shape = tuple(np.hstack(entries)), (self.rows[-1], self.first[-1])

        def series(own: list[Array], theirs: list[Array]) -> list[sparse.csr_array]:
            matrices = []
            for t in range(max(map(len, own + theirs))):
                blocks = [np.hstack([at(a, t), at(b, t)]) for a, b in zip(own, theirs, strict=True)]
                matrices.append(sparse.csr_array((np.concatenate(blocks, axis=None), where), shape))
            return [matrices[t if len(matrices) > 1 else 0] for t in self.places]

        self.matrix = series([m.dynamics for m in models], [m.inflow for m in models])
        errors = [sum(coupling_errors(model), 0 * model.inflow[:1]) for model in models]
        self.errs = any(map(coupling_errors, models))
        self.error = series([0 * m.dynamics[:1] for m in models], errors) if self.errs else []


def _true_sets(model: Model, table: Table, entry: Entry, h: int) -> list[Zonotope | Polytope]:
    """By step, what enters there: a polytope as the table gives it, not the zonotope around it."""
    generators, channels = fixed_generators(model, entry), FIXED[entry]
    centers = model.start.center[None] if entry is Entry.START else model.noise_center
    centers = model.sensor.noise_center if model.sensor and entry is Entry.OUTPUTS else centers
    given = table.get(channels[0].key) if len(channels) == 1 else None  # a sum is no polytope
    entries = given if isinstance(given, list) else [given] * max(len(centers), len(generators))
    sets: list[Zonotope | Polytope] = [
        _polytope(own, centers.shape[1])
        if own and "H" in own
        else Zonotope(at(centers, t), at(generators, t))
        for t, own in enumerate(entries)
    ]
    return sets * (h // len(sets))


class Uncertainty:
    """A *draw* has a row for the start and then one for each step.

    Its columns are the disturbance of each state; the noise of each sensor; and, with a model
    error, how much of the most that it can add to each state it does add.
    """

    def __init__(self, network: Network, plant: Plant) -> None:
        h, tables, models = network.horizon, outline(network.document), network.models
        parts = (forever.written_out(tables, h) if network.timeline.is_endless else tables).parts
        is_shared = any(map(shared_generators, models)) or network.between_steps
        # Where series or hidden states join a polytope, the zonotope around it is drawn from.
        given = [{} if p.hidden or "E" in p.entries or is_shared else p.entries for p in parts]
        self.sets: list[list[Zonotope | Polytope]] = []
        """By group of columns, and row."""
        for model, table in zip(models, given, strict=True):
            own = _true_sets(model, table, Entry.STATES, h)
            first = _true_sets(model, table, Entry.START, 1)
            self.sets.append(first + [own[t] for t in plant.places])
        sensed = [k for k, model in enumerate(models) if model.sensor]
        for k in sensed:
            own = _true_sets(models[k], given[k], Entry.OUTPUTS, h)
            self.sets.append([own[t] for t in (0, *plant.places)])
        for model in models if plant.errs else ():
            self.sets.append([Zonotope(np.zeros(model.n), np.eye(model.n))] * len(self.sets[0]))

        self.corners: dict[tuple[int, int], Array] = {}
        known: dict[Hashable, Array] = {}
        blocks, centers = [], []
        for row in range(len(plant.places) + 1):
            for k, region in enumerate(own[row] for own in self.sets):
                if isinstance(region, Polytope):
                    if (key := region.key) not in known:
                        known[key] = _corners(region)
                    corners = self.corners[row, k] = known[key]
                    region = Zonotope(corners.mean(axis=0), np.zeros((corners.shape[1], 0)))
                centers.append(region.center)
                blocks.append(region.generators)
        self.center = np.concatenate(centers).reshape(len(plant.places) + 1, -1)
        self.generators = _diagonal(blocks)
        if is_shared:
            self.generators = self.generators @ _ties(network, blocks, len(self.sets))
        self.rows = np.cumsum([0, *map(len, centers[: len(self.sets)])])
        """Where each group of columns begins."""
        self.noise = {
            k: slice(*self.rows[group:][:2]) for group, k in enumerate(sensed, len(models))
        }
        self.error = slice(self.rows[len(models) + len(sensed)], None)

    def _draw(self, zeta: Array, picks: dict[tuple[int, int], Array]) -> Array:
        draw: Array = self.center + (self.generators @ zeta).reshape(self.center.shape)
        for (row, k), point in picks.items():
            draw[row, self.rows[k] : self.rows[k + 1]] = point
        return draw

    def random(self, random: np.random.Generator) -> Array:
        """A draw from anywhere in the sets."""
        picks = {key: random.dirichlet(np.full(len(c), 0.3)) @ c for key, c in self.corners.items()}
        return self._draw(random.uniform(-1, 1, self.generators.shape[1]), picks)

    def furthest(self, direction: Array) -> Array:
        """The draw, made of the sets' corners, that lies furthest along a direction."""
        picks = {
            (row, k): corners[(corners @ direction[row, self.rows[k] : self.rows[k + 1]]).argmax()]
            for (row, k), corners in self.corners.items()
        }
        return self._draw(np.where(self.generators.T @ direction.ravel() < 0, -1.0, 1.0), picks)


def holds(region: Zonotope | Polytope, point: Array) -> bool:
    """Whether a point is in a set."""
    if isinstance(region, Polytope):
        slack = TOLERANCE * np.abs(region.H) @ np.abs(point)
        return bool((region.H @ point - region.h <= slack).all())
    size = np.maximum(np.abs(region.center) + region.radius, np.abs(point)) + 1e-300
    section = Section(region.center, region.generators, [], [], size)
    return max(map(abs, section.locate(point)[1])) <= TOLERANCE


def _polytope(entries: Table, n: int) -> Polytope:
    region = regions.read(entries, "a set", n)
    assert isinstance(region, Polytope)
    return region


def _corners(polytope: Polytope) -> Array:
    """The corners that lie furthest along the axes, the faces, and some seeded directions."""
    n = polytope.H.shape[1]
    seeded = np.random.default_rng(0).normal(size=(8 * n, n))
    directions = np.vstack([np.eye(n), -np.eye(n), -polytope.H, seeded])
    widths = np.ptp(extreme_points(polytope, directions[: 2 * n]), axis=0)
    directions[-8 * n :] /= np.where(widths > 0, widths, 1)
    return np.unique(extreme_points(polytope, directions), axis=0)


def _diagonal(blocks: list[Array]) -> sparse.csr_array:
    heights, widths = np.array([block.shape for block in blocks]).T
    lengths = np.repeat(widths, heights)
    starts = np.concatenate([[0], np.cumsum(lengths)])
    columns = ranges(np.repeat(np.cumsum(widths) - widths, heights), lengths)
    entries = np.concatenate(blocks, axis=None)
    return sparse.csr_array((entries, columns, starts), (heights.sum(), widths.sum()))


def _ties(network: Network, blocks: list[Array], groups: int) -> sparse.csr_array:
    """The map that gives each shared generator of a disturbance the coordinate of its original."""
    ends = np.cumsum([0, *(block.shape[1] for block in blocks)])
    firsts, origin = ends[:-1].reshape(-1, groups)[1:], np.arange(ends[-1])
    for k, model in enumerate(network.models):
        for source, _, columns in shared_generators(model):
            theirs = firsts[:, model.sources[source], None] + np.arange(len(columns))
            origin[firsts[:, k, None] + columns] = theirs
    return sparse.eye_array(len(origin), format="csr")[origin]
