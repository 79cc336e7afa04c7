"""The questions about a polytope that take a linear program."""

from typing import Any

import numpy as np

from common.arrays import Array
from common.errors import InputError
from common.sets import Enclosure, Polytope


class SolvedGeometry:
    """Answers `regions.Geometry` by solving."""

    def __init__(self) -> None:
        self._nonempty: set[bytes] = set()

    def check_nonempty(self, polytope: Polytope, place: str) -> None:
        """Refuse a polytope with no point."""
        key = polytope.H.tobytes() + polytope.h.tobytes()
        if (polytope.h >= 0).all() or key in self._nonempty:
            return
        if _maximize(polytope, np.zeros(polytope.H.shape[1]))[0] == 2:
            raise InputError(f"{place}: the set is empty; expected a point with H x <= h")
        self._nonempty.add(key)

    def enclose(self, polytope: Polytope, place: str) -> Enclosure:
        """The smaller of the box around a polytope and a parallelotope along its own faces."""
        from scipy.linalg import qr

        self.check_nonempty(polytope, place)
        n = polytope.H.shape[1]
        box = _along(polytope, np.eye(n), place)
        found = [box]
        unit = box.zonotope(polytope).radius
        faces = polytope.H * np.where(unit > 0, unit, 1)
        faces /= np.maximum(np.linalg.norm(faces, axis=1, keepdims=True), 1e-300)
        chosen = qr(faces.T, pivoting=True)[2][:n]
        if np.linalg.cond(faces[chosen]) < 1e3:
            found.append(_along(polytope, polytope.H[chosen], place))
        proved = [enclosure for enclosure in found if enclosure.proves(polytope)]
        if not proved:
            raise InputError(f"{place}: the polytope is too ill-conditioned; give it as a zonotope")
        volumes = [abs(np.linalg.det(e.zonotope(polytope).generators)) for e in proved]
        return proved[-1] if volumes[-1] < 0.999 * volumes[0] else proved[0]


def extreme_point(polytope: Polytope, direction: Array) -> Array:
    """The point of a bounded polytope that lies furthest along a direction."""
    return _maximize(polytope, direction)[1]


def _along(polytope: Polytope, normals: Array, place: str) -> Enclosure:
    multipliers = []
    for normal in np.vstack([normals, -normals]):
        status, _, row = _maximize(polytope, normal)
        if status != 0:
            raise InputError(
                f"{place}: the set is unbounded; expected H x <= h to bound every entry"
            )
        multipliers.append(row)
    return Enclosure(np.linalg.inv(normals).astype(float), np.array(multipliers))


def _maximize(polytope: Polytope, direction: Array) -> tuple[int, Array, Array]:
    """The solver's status, the best point, and the multipliers of the rows."""
    from scipy.optimize import linprog

    rows = np.abs(polytope.H).max(axis=1, initial=0)
    rows[rows == 0] = 1
    bound = polytope.h / rows
    sizes = np.abs(bound[bound != 0])
    size = float(np.median(sizes)) if len(sizes) else 1.0
    length = float(np.abs(direction).max()) or 1.0
    answer: Any = linprog(
        -direction / length, polytope.H / rows[:, None], bound / size, bounds=(None, None)
    )
    if answer.status != 0:
        return answer.status, direction, bound
    return 0, answer.x * size, np.maximum(-answer.ineqlin.marginals, 0) / rows * length
