"""The Newton system of a whole plan, solved over its parts by conjugate gradients."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from common.arrays import Array
from common.optimization.interior import Lengths, Optimum, Progress
from common.optimization.plan.part import PartProgress, PartSolver, Residual, Trial
from common.optimization.plan.rows import SoftRows

_T = TypeVar("_T")

_MOST_PRODUCTS = 600
FEASIBLE = 2e-9
"""In scaled units. The laws take up what is left, well within their contracts' padding."""

_PROXIMAL = 0.1
"""The weight of the proximal term, as a share of the barrier's."""

_PREDICTED, _CORRECTED = 1e-2, 1e-3
"""The error at which conjugate gradients stop, in the barrier's norm, as a share of the gap."""

_PROJECTION, _PROJECTIONS = 0.05, 3
"""The proximal weight of the last steps, which only meet the equations, as a share of the weight
at which a step would reach the rows' bounds; and how many are tried before Newton's take over."""

_ROUNDING = 1e-13
"""The share of its diagonal under which the totals' matrix is only what cancellation left."""

_IN_STEP = 20.0
"""The largest residual that they leave, as a multiple of how far the barrier has fallen."""


class Parts(Protocol):
    """The parts of one plan, wherever they are."""

    def __len__(self) -> int: ...

    def each(self, method: Callable[..., _T], arguments: Sequence[tuple[object, ...]]) -> list[_T]:
        """Call a method of `PartSolver` on every part."""

    def exchanged(self, borders: Sequence[Array]) -> list[Array]:
        """Each part's outside vector, from their border vectors."""

    def returned(self, outsides: Sequence[Array]) -> list[Array]:
        """The transpose of `exchanged`."""


class OnePart:
    """A whole plan in this process."""

    def __init__(self, solver: PartSolver) -> None:
        self._solver = solver

    def __len__(self) -> int:
        return 1

    def each(self, method: Callable[..., _T], arguments: Sequence[tuple[object, ...]]) -> list[_T]:
        return [method(self._solver, *arguments[0])]

    def exchanged(self, borders: Sequence[Array]) -> list[Array]:
        return [np.zeros(0)]

    returned = exchanged


class Totals(NamedTuple):
    """The hub's soft rows, `T z - weight level >= floor`, and what it knows of the objective."""

    floor: Array
    weight: Array
    penalty: Array
    counts: Array
    """The weight of each in the barrier. A row that many subsystems share blocks every step if it
    counts only as one."""
    reward: float
    """For the level. With none, the level stays where it starts."""
    level: float
    barrier: float
    """Where these two start."""
    is_quadratic: bool
    enough: float
    """Any plan that keeps its rows at this level will do."""


class Outcome(NamedTuple):
    value: float
    gap: float
    cleared: Array
    """By how much each total is above its floor, without the level."""
    prices: Array
    is_early: bool


def _sum(arrays: Iterable[Array]) -> Array:
    return np.asarray(np.sum(list(arrays), axis=0))


def _inverse(
    diagonals: Sequence[Array], matrices: Sequence[Array | None], own: Array
) -> Callable[[Array], Array]:
    """The totals' preconditioner, from each part's matrix or else its diagonal, and their `own`."""
    diagonal = _sum(diagonals) + own
    if all(matrix is None for matrix in matrices):
        return lambda right: right / diagonal
    pairs = zip(matrices, diagonals, strict=True)
    whole = np.diag(own) + _sum(np.diag(d) if matrix is None else matrix for matrix, d in pairs)
    unit = np.sqrt(diagonal)
    values, vectors = np.linalg.eigh(np.nan_to_num(whole / unit / unit[:, None]))
    root = vectors / np.sqrt(np.maximum(values, _ROUNDING)) / unit[:, None]
    return lambda right: root @ (right @ root)


class Hub:
    """The totals and the level. The level enters Newton's system as a term of rank one."""

    is_accurate = True

    def __init__(self, parts: Parts, totals: Totals) -> None:
        self.parts, self.totals, self.level, self.products = parts, totals, totals.level, 0
        self.is_quadratic = totals.is_quadratic
        found = self._all(PartSolver.move, (0.0, 0.0), self.level, 0 * totals.floor, 1.0)
        values = _sum(own.point.totals for own in found) - totals.weight * self.level
        self.rows = SoftRows(totals.floor, totals.penalty, values, totals.barrier * totals.counts)
        self._d_level = 0.0
        self._barrier = totals.barrier
        self._proximal = _PROXIMAL
        self._projections = 0

    def _all(self, method: Callable[..., _T], *arguments: object) -> list[_T]:
        return self.parts.each(method, [arguments] * len(self.parts))

    def linearize(self, lengths: tuple[float, float]) -> Progress:
        found, missed = self._linearize(lengths, max(self._proximal * self._barrier, 1e-12))
        rows, totals = self.rows, self.totals
        value = sum(own.value for own in found) + float(rows.penalty @ rows.slack)
        complementarity = sum(own.gap for own in found) + rows.gap
        pairs = max(sum(own.pairs for own in found) + 2 * float(totals.counts.sum()), 1)
        gap = complementarity + sum(own.dual_error for own in found)
        gap += abs(self._on_level) * (1 + 2 * abs(self.level))
        keeps_rows = max(own.breach for own in found) <= 0 and (rows.slack <= rows.surplus).all()
        is_usable, self._barrier = bool(keeps_rows and missed < 1e-3), complementarity / pairs
        self._now = Progress(
            value=value - totals.reward * self.level,
            complementarity=complementarity,
            pairs=pairs,
            gap=gap,
            infeasibility=missed,
            is_usable=is_usable,
            is_enough=is_usable and self.level >= totals.enough,
        )
        return self._now

    def predict(self, allowed: float) -> Lengths:
        if self._now.complementarity <= allowed:  # the proximal term holds the dual residual up
            self._proximal /= 10
        return self._direction(0.0, 0.0, _PREDICTED * self._now.complementarity, np.inf)

    def correct(self, barrier: float, predicted: tuple[float, float]) -> Lengths:
        second_order = 1.0 if min(predicted) > 0.1 else predicted[0] * predicted[1]
        error, largest = _CORRECTED * barrier * self._now.pairs, _IN_STEP * barrier
        return self._direction(barrier, second_order, error, largest / self.totals.barrier)

    def restore(self) -> Lengths:
        """Between shards it leaves the prices as they are.

        A heavy proximal term then evens out the columns' weights, so conjugate gradients are quick.
        """
        self._projections += 1
        if self._projections > _PROJECTIONS or len(self.parts) == 1:
            return self._direction(self._barrier, 0.0, 0.0, 0.0)
        weight = max(_PROJECTION / self._now.infeasibility**2, self._proximal)
        self._linearize((0.0, 0.0), self._barrier * weight)
        self._pushed = 0.0
        found = self._conjugate(self.rows.restore(), self._all(PartSolver.restore), 0.0, 0.0)
        return found._replace(dual=0.0)

    def outcome(self, optimum: Optimum) -> Outcome:
        now, cleared = optimum.progress, self._values - self.rows.floor
        return Outcome(now.value, now.gap, cleared, self.rows.price, optimum.is_early)

    def _linearize(
        self, lengths: tuple[float, float], shift: float
    ) -> tuple[list[PartProgress], float]:
        """Take the step and factor. Also returns the most by which an equation is missed."""
        parts, rows, totals = self.parts, self.rows, self.totals
        self.level += lengths[0] * self._d_level
        rows.move(*lengths)
        found = self._all(PartSolver.move, lengths, self.level, rows.price, shift)
        self._values = _sum(own.point.totals for own in found)
        rows.linearize(self._values - totals.weight * self.level)
        points = parts.exchanged([own.point.border for own in found])
        compliances = parts.exchanged([own.compliance.border for own in found])
        factored = parts.each(PartSolver.factor, list(zip(points, compliances, strict=True)))
        left, yielding = zip(*factored, strict=True)
        diagonals = [own.compliance.totals for own in found]
        self._inverse = _inverse(diagonals, yielding, 1 / rows.stiffness)
        self._level_borders = [own.with_level.border for own in found]
        self._level_totals = _sum(own.with_level.totals for own in found) - totals.weight
        stiffness = sum(own.level_stiffness for own in found) + shift
        self._level_compliance = 1 / stiffness if totals.reward else 0.0
        paid = sum(own.level_price for own in found) + float(totals.weight @ rows.price)
        self._on_level = totals.reward - paid if totals.reward else 0.0
        self._d_level, self._d_prices, self._pushed = 0.0, 0 * rows.price, self._on_level
        self._reached = 0 * rows.price
        hub = (np.abs(rows.missed) / (1 + np.abs(rows.floor))).max(initial=0)
        return found, max(*left, *(own.missed for own in found), hub)

    def _advance(
        self, trials: list[Trial], length: float, level: float, prices: Array
    ) -> list[Residual]:
        """Add a trial to the direction. `level` and `prices` are the hub's part of it."""
        pairs = zip(trials, self._level_borders, strict=True)
        outsides = self.parts.exchanged([own.image.border + level * more for own, more in pairs])
        totals = _sum(own.image.totals for own in trials) + level * self._level_totals
        self._reached += length * (totals + prices / self.rows.stiffness)
        self._d_level += length * level
        self._d_prices += length * prices
        return self.parts.each(PartSolver.advance, [(length, level, own) for own in outsides])

    def _direction(self, target: float, correction: float, error: float, largest: float) -> Lengths:
        """Newton's, to within an error in the barrier's norm and a largest residual."""
        wanted = self.rows.aim(target * self.totals.counts, correction)
        trials = self._all(PartSolver.aim, target, correction)
        return self._conjugate(wanted, trials, error, largest)

    def _conjugate(
        self, wanted: Array, trials: list[Trial], error: float, largest: float
    ) -> Lengths:
        """Conjugate gradients, from the totals' right-hand side and the parts' first trials."""
        pushed, self._pushed = self._pushed + sum(own.on_level for own in trials), 0.0
        prices, before = 0 * wanted, np.inf
        residuals = self._advance(trials, 1.0, pushed * self._level_compliance, prices)
        for _ in range(_MOST_PRODUCTS):
            left = wanted - self._reached
            beyond = left - sum(own.totals for own in residuals)
            fresh = self._inverse(beyond)
            product = sum(own.product for own in residuals) + float(beyond @ fresh)
            hub = (np.abs(left) / (1 + np.abs(self.rows.floor))).max(initial=0)
            worst = max(hub, *(own.largest for own in residuals))
            if not worst > FEASIBLE / 4 or (product <= error and worst <= largest):
                break
            keep, before, self.products = product / before, product, self.products + 1
            prices = fresh + keep * prices
            borders = self.parts.returned([own.outside for own in residuals])
            turns = [(keep, own, fresh, prices) for own in borders]
            trials = self.parts.each(PartSolver.turn, turns)
            pushed = sum(own.on_level for own in trials) - float(self.totals.weight @ prices)
            level = pushed * self._level_compliance
            energy = sum(own.energy for own in trials) + pushed * level
            energy += float(prices @ (prices / self.rows.stiffness))
            residuals = self._advance(trials, product / energy, level, prices)
        own = self.rows.follow(self._d_prices)
        return Lengths.of_all([*self._all(PartSolver.lengths, self._d_level), own])
