"""The true coupled system, and the true sets that its start and its disturbances come from."""

import numpy as np
from scipy import sparse

from common.arrays import Array, Table, at
from common.control.law import TOLERANCE
from common.control.general import Section
from common.problem import regions
from common.problem.model import Network
from common.problem.outline import outline
from common.problem.polytopes import extreme_points
from common.sets import Polytope, Zonotope


class Plant:
    """`x+ = matrix[t] @ signals + w`, with every subsystem's signals in one vector."""

    def __init__(self, network: Network) -> None:
        models = network.models
        self.first = np.cumsum([0, *(len(model.signals) for model in models)])
        self.rows = np.cumsum([0, *(model.n for model in models)])
        self.states = np.concatenate([self.first[k] + np.arange(m.n) for k, m in enumerate(models)])
        """Where the states lie among the signals."""
        entries = []
        for k, model in enumerate(models):
            own = np.arange(self.first[k], self.first[k + 1])
            columns = np.concatenate(
                [own, *(self.first[j] + models[j].seen for j in model.sources)]
            )
            entries.append(
                (
                    np.repeat(self.rows[k] + np.arange(model.n), len(columns)),
                    np.tile(columns, model.n),
                )
            )
        where, shape = tuple(np.hstack(entries)), (self.rows[-1], self.first[-1])
        varies = any(len(m.dynamics) > 1 or len(m.inflow) > 1 for m in models)
        matrices = []
        for t in range(network.horizon if varies else 1):
            blocks = [np.hstack([at(m.dynamics, t), at(m.inflow, t)]) for m in models]
            matrices.append(sparse.csr_array((np.concatenate(blocks, axis=None), where), shape))
        self.matrix = matrices * (network.horizon // len(matrices))


class Uncertainty:
    """A *draw* has a row for the start, then one for each disturbance, and a column a state."""

    def __init__(self, network: Network, plant: Plant) -> None:
        h, self.rows = network.horizon, plant.rows
        self.sets: list[list[Zonotope | Polytope]] = []
        self.corners: dict[tuple[int, int], Array] = {}
        known: dict[bytes, Array] = {}
        blocks, centers = [], []
        for k, (part, model) in enumerate(
            zip(outline(network.document).parts, network.models, strict=True)
        ):
            mine: list[Zonotope | Polytope] = [model.start]
            mine += [
                Zonotope(at(model.noise_center, t), at(model.noise_generators, t)) for t in range(h)
            ]
            noise = part.entries.get("disturbance_set")
            given = [
                part.entries.get("initial_set"),
                *(noise if isinstance(noise, list) else [noise] * h),
            ]
            for row, entries in enumerate(given):
                if entries is not None and "H" in entries:
                    mine[row] = polytope = _polytope(entries, model.n)
                    key = polytope.H.tobytes() + polytope.h.tobytes()
                    if key not in known:
                        known[key] = _corners(polytope)
                    self.corners[row, k] = known[key]
            self.sets.append(mine)
        for row in range(h + 1):
            for k, mine in enumerate(self.sets):
                region = mine[row]
                if isinstance(region, Polytope):
                    corners = self.corners[row, k]
                    region = Zonotope(corners.mean(axis=0), np.zeros((corners.shape[1], 0)))
                centers.append(region.center)
                blocks.append(region.generators)
        self.center = np.concatenate(centers).reshape(h + 1, -1)
        self.generators = _diagonal(blocks)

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

    def holds(self, row: int, k: int, point: Array) -> bool:
        """Whether a point is in one subsystem's set for one row of a draw."""
        region = self.sets[k][row]
        if isinstance(region, Polytope):
            return bool(
                (region.H @ point - region.h <= TOLERANCE * np.abs(region.H) @ np.abs(point)).all()
            )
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
    directions = np.vstack(
        [np.eye(n), -np.eye(n), -polytope.H, np.random.default_rng(0).normal(size=(8 * n, n))]
    )
    widths = np.ptp(extreme_points(polytope, directions[: 2 * n]), axis=0)
    directions[-8 * n :] /= np.where(widths > 0, widths, 1)
    return np.unique(extreme_points(polytope, directions), axis=0)


def _diagonal(blocks: list[Array]) -> sparse.csr_array:
    heights, widths = np.array([block.shape for block in blocks]).T
    lengths = np.repeat(widths, heights)
    starts = np.concatenate([[0], np.cumsum(lengths)])
    offsets = np.repeat(np.cumsum(widths) - widths, heights) - starts[:-1]
    columns = np.arange(starts[-1]) + np.repeat(offsets, lengths)
    return sparse.csr_array(
        (np.concatenate(blocks, axis=None), columns, starts), (heights.sum(), widths.sum())
    )
