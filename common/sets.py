"""Zonotopes and polytopes, and the conversions between them that need no solver."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from common.arrays import Array

ROUNDING = 1e-12
"""The only tolerance in a certificate, as a share of the magnitudes that a quantity sums."""

_MOST_FACETS = 500


@dataclass(frozen=True, eq=False)
class Zonotope:
    """The set of `center + generators @ zeta` with every `abs(zeta) <= 1`."""

    center: Array
    generators: Array

    @property
    def radius(self) -> Array:
        """Half the widths of the smallest box around the set."""
        radius: Array = np.abs(self.generators).sum(axis=1)
        return radius


@dataclass(frozen=True, eq=False)
class Polytope:
    """The set of x with `H @ x <= h`."""

    H: Array
    h: Array


@dataclass(frozen=True, eq=False)
class Enclosure:
    """A parallelotope around a polytope, and the multipliers that prove it.

    With `x = basis @ y`, nonnegative `multipliers` combine the polytope's rows into an upper and
    a lower bound on each coordinate of y: `multipliers @ H @ basis == [I; -I]`.
    """

    basis: Array
    multipliers: Array

    def proves(self, polytope: Polytope) -> bool:
        """Whether the multipliers are such a proof."""
        rows, n = polytope.H.shape
        if self.basis.shape != (n, n) or self.multipliers.shape != (2 * n, rows):
            return False
        error = self.multipliers @ polytope.H @ self.basis - np.vstack([np.eye(n), -np.eye(n)])
        scale = (self.multipliers @ np.abs(polytope.H) @ np.abs(self.basis)).clip(1, 1e3)
        return bool((self.multipliers >= 0).all() and (np.abs(error) <= ROUNDING * scale).all())

    def zonotope(self, polytope: Polytope) -> Zonotope:
        """The parallelotope."""
        upper, negated_lower = (self.multipliers @ polytope.h).reshape(2, -1)
        radius = np.maximum(upper + negated_lower, 0) / 2
        return Zonotope(self.basis @ (upper - negated_lower) / 2, self.basis * radius)


def box_rows(lower: Array, upper: Array) -> Polytope:
    """A box's finite faces."""
    identity = np.eye(len(lower))
    H, h = np.vstack([identity, 0.0 - identity]), np.concatenate([upper, -lower])
    return Polytope(H[np.isfinite(h)], h[np.isfinite(h)])


def facets(zonotope: Zonotope) -> tuple[Polytope, bool]:
    """The zonotope as inequalities, and whether they are exact.

    Each facet is normal to all but one of the directions that the set spans, and a flat set gets
    a pair of rows for each direction that it lacks. With too many facets, the shortest generators
    are added to their nearest neighbours, which gives a zonotope inside the original.
    """
    unit = np.where(zonotope.radius > 0, zonotope.radius, 1.0)
    generators = zonotope.generators[:, zonotope.generators.any(axis=0)] / unit[:, None]
    n, exact = len(unit), True
    if (np.count_nonzero(generators, axis=0) <= 1).all():
        return box_rows(zonotope.center - zonotope.radius, zonotope.center + zonotope.radius), True
    rank = int(np.linalg.matrix_rank(generators))
    while generators.shape[1] > rank and math.comb(generators.shape[1], rank - 1) > _MOST_FACETS:
        generators, exact = _merge_shortest(generators), False
    rank = int(np.linalg.matrix_rank(generators))
    basis = np.eye(n) if rank == n else np.linalg.svd(generators)[0]
    span, normals = basis[:, :rank], list(basis[:, rank:].T)
    for chosen in itertools.combinations(generators.T @ span, rank - 1):
        along = np.linalg.svd(np.array(chosen))[2][-1] if chosen else np.ones(1)
        normals.append(span @ along)
    H = np.array(normals)
    H[np.abs(H) < 1e-15] = 0
    reach = np.abs(H @ generators).sum(axis=1)
    H = np.vstack([H, -H]) / unit
    return Polytope(H, H @ zonotope.center + np.tile(reach, 2)), exact


def _merge_shortest(generators: Array) -> Array:
    lengths = np.linalg.norm(generators, axis=0)
    shortest = int(lengths.argmin())
    rest = np.delete(generators, shortest, axis=1)
    alignment = generators[:, shortest] @ rest / np.delete(lengths, shortest)
    nearest = int(np.abs(alignment).argmax())
    rest[:, nearest] += math.copysign(1, alignment[nearest]) * generators[:, shortest]
    return rest
