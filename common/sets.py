"""Zonotopes and polytopes, and the conversions between them that need no solver."""

import itertools
import math
from collections.abc import Hashable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from common.arrays import Array

_MOST_FACETS = 500


@dataclass(frozen=True, eq=False)
class Zonotope:
    """The set of `center + generators @ zeta` with every `abs(zeta) <= 1`."""

    center: Array
    generators: Array
    rounding: Array | float = 0.0
    """How far, along each axis, the set that this stands for can reach beyond it."""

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

    @property
    def key(self) -> Hashable:
        """Equal for polytopes with the same rows."""
        return self.H.shape, self.H.tobytes(), self.h.tobytes()

    @property
    def is_parallelotope(self) -> bool:
        unit = self.H / np.maximum(np.linalg.norm(self.H, axis=1, keepdims=True), 1e-300)
        paired = ((unit @ unit.T).min(axis=1) < -1 + 1e-12).all()
        return len(self.h) == 2 * self.H.shape[1] and bool(paired)


@dataclass(frozen=True, eq=False)
class Enclosure:
    """A parallelotope around a polytope, and the multipliers that prove it.

    With `x = basis @ y`, nonnegative `multipliers` combine the polytope's rows into an upper and
    a lower bound on each coordinate of y: `multipliers @ H @ basis == [I; -I] + E`. The error E
    is accounted for in rational arithmetic, so no choice of units can hide it.
    """

    basis: Array
    multipliers: Array

    def proves(self, polytope: Polytope) -> bool:
        """Whether the multipliers are such a proof."""
        rows, n = polytope.H.shape
        if self.basis.shape != (n, n) or self.multipliers.shape != (2 * n, rows):
            return False
        with np.errstate(all="ignore"):
            return bool(
                (self.multipliers >= 0).all()
                and np.isfinite(self.zonotope(polytope).rounding).all()
            )

    def zonotope(self, polytope: Polytope) -> Zonotope:
        """The parallelotope. Its rounding is infinite if the multipliers prove nothing."""
        upper, negated_lower = (self.multipliers @ polytope.h).reshape(2, -1)
        radius = np.maximum(upper + negated_lower, 0) / 2
        center, generators = self.basis @ (upper - negated_lower) / 2, self.basis * radius
        try:
            middle = _exact((upper - negated_lower) / 2)
            basis, reach = _exact(self.basis), self._reach(polytope, middle)
            beyond = np.abs(basis @ middle - _exact(center))
            beyond += np.abs(basis * _exact(radius) - _exact(generators)).sum(axis=1)
            beyond += np.abs(basis) @ np.maximum(reach - _exact(radius), 0)
            return Zonotope(center, generators, beyond.astype(float) * (1 + 1e-15))
        except (ArithmeticError, ValueError):
            return Zonotope(center, generators, np.inf)

    def _reach(self, polytope: Polytope, middle: Any) -> Any:
        """An exact bound R on `abs(y - middle)`, from `abs(y - middle) <= r + abs(E) R`."""
        n, multipliers = len(middle), _exact(self.multipliers)
        rows = multipliers @ _exact(polytope.H) @ _exact(self.basis)
        r = np.maximum((multipliers @ _exact(polytope.h) - rows @ middle).reshape(2, n).max(0), 0)
        E = np.abs(rows - _exact(np.vstack([np.eye(n), -np.eye(n)]))).reshape(2, n, n).max(axis=0)
        # With weights v > 0 and E v <= v / 2, the largest of abs(y - middle) / v is at most twice
        # that of r / v. Substituting that bound twice makes it tight.
        base = r.astype(float)
        weights = base = np.maximum(base, 1e-30 * base.max() or 1.0)
        for _ in range(n + 1):
            weights = base + 4 * E.astype(float) @ weights
        v = _exact(weights)
        if (2 * E @ v > v).any():
            raise ArithmeticError("the multipliers do not bound the polytope")
        return r + E @ (r + E @ (2 * (r / v).max() * v))


def _exact(array: Array) -> Any:
    return np.frompyfunc(Fraction, 1, 1)(array.astype(object))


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
