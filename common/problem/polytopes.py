"""The questions about a polytope that take a linear program."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from common.arithmetic import accurate_dot
from common.arrays import Array
from common.errors import InputError
from common.sets import Enclosure, Polytope, Zonotope

_REFINEMENTS = 5


class SolvedGeometry:
    """Answers `regions.Geometry` by solving."""

    def __init__(self) -> None:
        self._nonempty: set[Hashable] = set()

    def check_nonempty(self, polytope: Polytope, place: str) -> None:
        """Refuse a polytope with no point."""
        key = polytope.key
        if (polytope.h >= 0).all() or key in self._nonempty:
            return
        if _Frame(polytope).empty:
            raise InputError(f"{place}: the set is empty; expected a point with H x <= h")
        self._nonempty.add(key)

    def enclose(self, polytope: Polytope, place: str) -> Enclosure:
        """The smaller of the box around a polytope and a parallelotope along its own faces."""
        from scipy.linalg import qr

        self.check_nonempty(polytope, place)
        n, frame = polytope.H.shape[1], _Frame(polytope)
        box = _along(frame, np.eye(n), place)
        found = [box]
        unit = box.zonotope(polytope).radius
        faces = polytope.H * np.where(unit > 0, unit, 1)
        faces /= np.maximum(np.linalg.norm(faces, axis=1, keepdims=True), 1e-300)
        chosen = qr(faces.T, pivoting=True)[2][:n]
        if np.linalg.cond(faces[chosen]) < 1e3:
            found.append(_along(frame, polytope.H[chosen], place))
        proved = [enclosure for enclosure in found if _is_tight(enclosure.zonotope(polytope))]
        proved = proved or [enclosure for enclosure in found if enclosure.proves(polytope)]
        if not proved:
            raise InputError(f"{place}: the polytope is too ill-conditioned; give it as a zonotope")
        scale = np.where(unit > 0, unit, 1)[:, None]
        volumes = [abs(np.linalg.det(e.zonotope(polytope).generators / scale)) for e in proved]
        return proved[-1] if volumes[-1] < 0.999 * volumes[0] else proved[0]


def _is_tight(zonotope: Zonotope) -> bool:
    """Whether its proof leaves no more in doubt than rounding."""
    return bool((zonotope.rounding <= 1e-4 * zonotope.radius + 1e-11 * abs(zonotope.center)).all())


def extreme_points(polytope: Polytope, directions: Array) -> Array:
    """The points of a bounded polytope that lie furthest along some directions."""
    frame = _Frame(polytope)
    return np.array([(frame.maximize(direction) or [frame.origin])[0] for direction in directions])


def _along(frame: "_Frame", normals: Array, place: str) -> Enclosure:
    multipliers = []
    for normal in np.vstack([normals, -normals]):
        if (found := frame.maximize(normal)) is None:
            raise InputError(
                f"{place}: the set is unbounded; expected H x <= h to bound every entry"
            )
        multipliers.append(found[1])
    scaled = normals * frame.units
    rows = np.abs(scaled).max(axis=1)
    basis = frame.units[:, None] * np.linalg.inv(scaled / rows[:, None]) / rows
    return Enclosure(basis, np.array(multipliers))


class _Frame:
    """A polytope about a point inside it, in units in which its numbers are near 1.

    With `x = origin + units * y` and each row divided by its entry of `rows`, it is `H y <= h`.
    A solver's tolerances then mean the same wherever the set lies, and in whatever units.
    """

    def __init__(self, polytope: Polytope) -> None:
        from scipy.optimize import linprog

        count, n = polytope.H.shape
        self.origin = np.zeros(n)
        deepest = -np.eye(n + 1)[n], [(None, None)] * n + [(None, 1)]
        for _ in range(_REFINEMENTS):  # each pass moves to the deepest point that it can resolve
            self._scale(polytope)
            rows = np.column_stack([self.H, np.ones(count)])
            answer: Any = linprog(deepest[0], rows, self.h, bounds=deepest[1])
            if answer.status != 0:
                break
            self.origin = self.origin + self.units * answer.x[:n]
            if answer.x[n] > 1e-3:
                break
        self._scale(polytope)
        self.empty = bool((self.h < 0).any())

    def _scale(self, polytope: Polytope) -> None:
        """Balance the logarithms of the rows and their slacks, after Curtis and Reid (1972)."""
        slack = accurate_dot(-polytope.H, self.origin, polytope.h)[0]
        digits = np.abs(polytope.H) @ np.abs(self.origin)
        slack[(-1e-14 * digits <= slack) & (slack <= 2e-16 * digits)] = 0  # a flat set, rounded
        table = np.abs(np.column_stack([polytope.H, slack]))
        used, logs = table > 0, np.log2(np.where(table > 0, table, 1))
        columns = np.zeros(table.shape[1])
        for _ in range(30):
            rows = ((logs + columns) * used).sum(axis=1) / used.sum(axis=1).clip(1)
            columns = ((rows[:, None] - logs) * used).sum(axis=0) / used.sum(axis=0).clip(1)
        self.units = 2.0 ** np.round(columns[:-1] - columns[-1])
        self.rows = np.abs(polytope.H * self.units).max(axis=1, initial=0)
        self.rows[self.rows == 0] = 1
        self.H, self.h = polytope.H * self.units / self.rows[:, None], slack / self.rows

    def maximize(self, direction: Array) -> tuple[Array, Array] | None:
        """The best point and the multipliers of the rows, or None if there is no best point."""
        from scipy.optimize import linprog

        length = float(np.abs(direction * self.units).max()) or 1.0
        wanted = direction * self.units / length
        answer: Any = linprog(-wanted, self.H, np.maximum(self.h, 0), bounds=(None, None))
        if answer.status != 0:
            return None
        weights = np.maximum(-answer.ineqlin.marginals, 0)
        active = weights > 0
        weights[active] += np.linalg.lstsq(self.H[active].T, wanted - weights @ self.H)[0]
        return self.origin + self.units * answer.x, np.maximum(weights, 0) / self.rows * length
