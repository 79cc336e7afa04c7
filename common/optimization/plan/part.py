"""One shard's part of the plan's interior-point method.

Each method is one message from the coordinator. A *border* vector has the entries of z that other
shards' dynamics read; an *outside* vector has those of other shards that this one's read.
"""

from typing import Any, NamedTuple

import numpy as np

from common.arrays import Array, Indices, Mask
from common.optimization.interior import Lengths
from common.optimization.plan.matrices import BandedFactor, BlockInverse
from common.optimization.plan.rows import SoftRows

_MOST_TOTALS, _MOST_ENTRIES = 400, 4e6
"""The totals, and those times the equations, up to which their dense product is kept."""


class PlanPart(NamedTuple):
    """A shard's columns and rows, in the notation of this package."""

    start: Array
    free: Mask
    """The other columns stay at their start."""
    cost: Array
    curvature: Any
    constant: float
    own: Any
    """The entries of E that the preconditioner holds."""
    coupled: Any
    """The others: on this shard's columns, and then on the outside."""
    target: Array
    G: Any
    floor: Array
    weight: Array
    penalty: Array
    required: Mask
    """The soft rows that are meant to hold. The others only state a price."""
    totals: Any
    border: Indices


class Image(NamedTuple):
    """What other shards and the totals see of a vector over the columns."""

    border: Array
    totals: Array


class PartProgress(NamedTuple):
    """A shard at a new point."""

    value: float
    gap: float
    pairs: int
    dual_error: float
    """By how much the dual residual can lower the bound."""
    breach: float
    """The most by which a required row is missed."""
    missed: float
    point: Image
    compliance: Image
    """The diagonals of `inverse(H)` and of `T inverse(H) T'`."""
    with_level: Image
    """How the columns follow a rise in the level."""
    level_stiffness: float
    level_price: float


class Trial(NamedTuple):
    """A direction for the columns, before the level's part is added to it."""

    image: Image
    on_level: float
    energy: float


class Residual(NamedTuple):
    """Of conjugate gradients."""

    product: float
    """With its preconditioned self."""
    largest: float
    outside: Array
    """The prices that its preconditioned self puts on the outside."""
    totals: Array | float
    """What mending it would add to the totals."""


class PartSolver:
    """The point, the Newton direction, and the vectors of conjugate gradients."""

    def __init__(self, part: PlanPart, barrier: float, level: float) -> None:
        self.part, self.z = part, part.start.copy()
        count = len(self.z)
        self._E = (part.own + part.coupled[:, :count]).tocsr()
        self._outside = part.coupled[:, count:].tocsr()
        self._Et, self._Ot, self._Gt, self._Tt = (
            matrix.T.tocsr() for matrix in (self._E, self._outside, part.G, part.totals)
        )
        self._coupled_squares = part.coupled.multiply(part.coupled).tocsr()
        self._total_squares = part.totals.multiply(part.totals).tocsr()
        values = part.G @ self.z - part.weight * level
        self.rows = SoftRows(part.floor, part.penalty, values, barrier)
        self._inverse = BlockInverse(part.G, part.curvature, part.free)
        uneven = np.geomspace(1, 2, len(part.floor))  # or else entries of the inverse could cancel
        self._factor = BandedFactor(part.own, self._inverse.at(uneven, 1.0))
        self._pull = np.zeros(count)
        """What the dynamics' multipliers put on each column."""
        self._dz, self._dpull = np.zeros((2, count))
        self._following: Array | None = None
        """How the dynamics' multipliers follow the totals' prices, where that is kept."""

    def _image(self, vector: Array) -> Image:
        return Image(vector[self.part.border], self.part.totals @ vector)

    def move(
        self, lengths: tuple[float, float], level: float, totals: Array, shift: float
    ) -> PartProgress:
        """Take the step, and linearize. `totals` has the prices of the totals' rows.

        `shift` weighs a proximal term, which keeps the steps of unbounded columns finite.
        """
        part, rows = self.part, self.rows
        self.z += lengths[0] * self._dz
        self._pull += lengths[1] * self._dpull
        rows.move(*lengths)
        values, curved = part.G @ self.z - part.weight * level, part.curvature @ self.z
        rows.linearize(values)
        self._dual = part.cost + curved - self._Gt @ rows.price - self._pull - self._Tt @ totals
        self._D = self._inverse.at(rows.stiffness, shift)
        stiff = rows.stiffness * part.weight
        self._with_level = self._D @ (self._Gt @ stiff)
        yielding = part.weight - part.G @ self._with_level
        bent = self._with_level @ (part.curvature @ self._with_level + shift * self._with_level)
        self._compliance = self._D.diagonal()
        return PartProgress(
            float(self.z @ (part.cost + curved / 2) + part.penalty @ rows.slack + part.constant),
            rows.gap,
            2 * len(values),
            float(np.abs(self._dual * part.free) @ (1 + 2 * np.abs(self.z))),
            float((part.floor - values)[part.required].max(initial=-np.inf)),
            float((np.abs(rows.missed) / (1 + np.abs(part.floor))).max(initial=0)),
            self._image(self.z),
            Image(self._compliance[part.border], self._total_squares @ self._compliance),
            self._image(self._with_level),
            float(yielding @ (rows.stiffness * yielding) + bent),
            float(part.weight @ rows.price),
        )

    def factor(self, point: Array, compliance: Array) -> tuple[float, Array | None]:
        """From the outside's. Returns by how much the dynamics are missed, and `_yielding`."""
        self._left = self.part.target - self._E @ self.z - self._outside @ point
        extra = self._coupled_squares @ np.append(self._compliance, compliance)
        self._factor.factor(self._D, extra)
        self._dz, self._dpull, self._aimed = np.zeros((3, len(self.z)))
        self._aimed_level = 0.0
        return float(np.abs(self._left).max(initial=0)), self._yielding()

    def _yielding(self) -> Array | None:
        """How the totals follow their prices while the equations hold: the Schur complement.

        Near the optimum that is far less than its diagonal says. None where the factor leaves out
        couplings, since those then slow conjugate gradients anyway, or where it is too large.
        """
        part, self._following = self.part, None
        count = part.totals.shape[0]
        is_small = 0 < count <= _MOST_TOTALS and count * len(self._left) <= _MOST_ENTRIES
        if part.coupled.nnz or not is_small:
            return None
        moved = self._D @ self._Tt
        missed = self._E @ moved
        self._following = self._factor.solve(missed.toarray())
        return np.asarray((part.totals @ moved).toarray() - missed.T @ self._following)

    def aim(self, target: float, correction: float) -> Trial:
        """Change Newton's right-hand side. The direction found so far stays as the start."""
        return self._push(self.rows.aim(target, correction), self._dual)

    def restore(self) -> Trial:
        """Like `aim`, for the shortest step that meets the equations."""
        return self._push(self.rows.restore(), 0.0)

    def _push(self, wanted: Array, dual: Array | float) -> Trial:
        pushed = self.rows.stiffness * wanted
        aimed, level = self._Gt @ pushed - dual, -float(self.part.weight @ pushed)
        change, on_level = aimed - self._aimed, level - self._aimed_level
        self._aimed, self._aimed_level = aimed, level
        self._trial, self._force = self._D @ change, np.zeros(len(change))
        return Trial(self._image(self._trial), on_level + float(self._with_level @ change), 0.0)

    def turn(self, keep: float, border: Array, fresh: Array, totals: Array) -> Trial:
        """The next conjugate direction: the preconditioned residual and some of the last one.

        `border` has the prices that the other shards' residuals put on this one's columns.
        In the totals' prices, `fresh` is the preconditioned residual and `totals` the direction.
        """
        if self._following is not None:
            self._preconditioned -= self._following @ fresh
        self._force *= keep
        self._force += self._Et @ self._preconditioned
        self._force[self.part.border] += border
        force = self._force + self._Tt @ totals if len(totals) else self._force
        self._trial = self._D @ force
        energy = float(force @ self._trial)
        return Trial(self._image(self._trial), float(self._with_level @ force), energy)

    def advance(self, length: float, level: float, outside: Array) -> Residual:
        """Add the trial to the Newton direction. `level` is the level's part of the trial."""
        trial = self._trial + level * self._with_level if level else self._trial
        self._dz += length * trial
        self._dpull += length * self._force
        self._left -= length * (self._E @ trial + self._outside @ outside)
        self._preconditioned = self._factor.solve(self._left)
        return Residual(
            float(self._left @ self._preconditioned),
            float(np.abs(self._left).max(initial=0)),
            self._Ot @ self._preconditioned,
            0.0 if self._following is None else self._left @ self._following,
        )

    def lengths(self, level: float) -> Lengths:
        """Of the Newton direction, whose change in the level is given."""
        change = self.part.G @ self._dz - self.part.weight * level
        return self.rows.follow(self.rows.stiffness * (self.rows.wanted - change))
