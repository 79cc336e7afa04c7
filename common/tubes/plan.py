"""Under linear laws, some subsystems' blocks of a joint program as one part of the plan.

It states the program of `common.tubes.constraints` with the ports substituted, in the form of
`common.optimization.plan`. Each inequality has a slack of its own.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from common.arrays import Array, Indices, Mask, apply, nonzeros
from common.optimization.plan.part import PartSolver, PlanPart
from common.stl.tree import Logic
from common.tubes.costs import SIZE_WEIGHT
from common.tubes.impulses import by_age
from common.tubes.inequalities import Inequalities, inequalities_of
from common.tubes.linear import NEGLIGIBLE
from common.tubes.local import BlockSolution, GivenByLaws, LocalObjective, LocalProblem
from common.tubes.program import (
    GAP_PRICE,
    MAGNITUDE_PRICE,
    STEEPEST,
    leaves_of,
    level_weights,
    predicate_scales,
    scaled_rows,
)
from common.tubes.scaled import law_equations, scaled_dynamics

_FAR = 1e8
"""In scaled units, a bound that is left out because nothing comes near it."""


class Share(NamedTuple):
    """Where one of a subsystem's shares enters the totals."""

    slot: int
    steps: Indices
    rows: Indices
    scale: float
    """That of the predicate."""


class PlanTerms(NamedTuple):
    """What one subsystem's part is made from."""

    leaves: Logic
    objective: LocalObjective
    laws: GivenByLaws
    shares: Sequence[Share]


class Planned(NamedTuple):
    """One subsystem's part of the solution."""

    block: BlockSolution
    parameters: Array
    level: float


class _Matrix:
    """A sparse matrix that is given a few entries at a time."""

    def __init__(self) -> None:
        self._entries: list[list[Any]] = [[np.zeros(0, int)] * 3]

    def add(self, rows: Any, columns: Any, values: Any) -> None:
        """Entries, broadcast together."""
        self._entries.append([part.ravel() for part in np.broadcast_arrays(rows, columns, values)])

    def built(self, height: int, width: int) -> Any:
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        kept = np.flatnonzero(values)
        places = rows[kept].astype(np.int32), columns[kept].astype(np.int32)
        return sparse.csr_array((values[kept].astype(float), places), (height, width))


class _Member(NamedTuple):
    """What is needed to read a subsystem's solution."""

    listed: Inequalities
    first_row: int
    kept: Indices
    """The inequalities that have a row, in order."""
    margins: Array
    weights: Array
    """What a level is worth in each."""


def _can_close(problem: LocalProblem) -> bool:
    """Whether its own inputs can bring every state back to the start of the loop."""
    dynamics, n = scaled_dynamics(problem), problem.model.n
    if problem.model.law:
        return False
    reached = by_age(dynamics[0, :, :n], dynamics[0, :, n:], n)
    return len(dynamics) == 1 and reached.size > 0 and np.linalg.matrix_rank(reached, 1e-6) == n


class PlanOfShard:
    """The members' columns, in a row: their signals by step, then any gaps and inputs' steps."""

    def __init__(
        self,
        problems: Sequence[LocalProblem],
        sources: Sequence[Sequence[int]],
        outside: Sequence[int],
        terms: Sequence[PlanTerms],
    ) -> None:
        """`outside` has the number of seen signals of each source that is no member."""
        self.problems, self.terms, h = problems, terms, problems[0].model.horizon
        self._start, self._free, self._cost = list[Array](), list[Mask](), list[Array]()
        self._width, self._height, self._soft, self._constant = 0, 0, 0, 0.0
        self._own, self._coupled, self._G, self._T, self._Q = (_Matrix() for _ in range(5))
        self._target: list[Array] = []
        self._rows: list[Array] = [np.zeros((4, 0))]
        self._signals = list(map(self._add_signals, problems, terms))
        self._seen = list(map(self._add_contract, problems, terms, self._signals))
        for given in zip(problems, terms, self._signals, self._seen, strict=True):
            self._add_objective(*given)
        ends = self._width + h * np.cumsum([0, *outside])
        self._seen += [np.arange(*pair).reshape(h, -1) for pair in itertools.pairwise(ends)]
        self._members, self._whole = list[_Member](), int(ends[-1])
        for k, problem in enumerate(problems):
            self._add_dynamics(problem, self._signals[k], [self._seen[j] for j in sources[k]])
            self._members.append(self._add_inequalities(problem, terms[k], self._signals[k]))

    def _columns(self, start: Array, free: Mask, cost: Array) -> Indices:
        self._start.append(start.ravel())
        self._free.append(free.ravel())
        self._cost.append(cost.ravel())
        self._width += start.size
        return np.arange(self._width - start.size, self._width).reshape(start.shape)

    def _equations(self, target: Array) -> Indices:
        self._target.append(target.ravel())
        self._height += target.size
        return np.arange(self._height - target.size, self._height).reshape(target.shape)

    def _soft_rows(self, floor: Array, weight: Any, penalty: Any, required: Any) -> Indices:
        self._rows.append(
            np.reshape(np.broadcast_arrays(floor, weight, penalty, required), (4, -1))
        )
        self._soft += floor.size
        return np.arange(self._soft - floor.size, self._soft).reshape(floor.shape)

    def _add_signals(self, problem: LocalProblem, terms: PlanTerms) -> Indices:
        """The first state is fixed, as are the last input and any that its limits pin."""
        model, n, objective = problem.model, problem.model.n, terms.objective
        lower, upper = (bound / problem.scale for bound in model.limits.box())
        start, free = np.clip(0.0, lower, upper), np.ones(lower.shape, bool)
        start[0, :n], start[-1, n:] = model.start.center / problem.scale[:n], 0
        free[:, n:] = (lower[:, n:] != upper[:, n:]) | bool(model.law)
        free[0, :n] = free[-1, n:] = False
        slope = np.zeros(start.shape)
        if cost := objective.cost:
            pull = apply(cost.weight, cost.reference)
            slope = objective.weight * (cost.price - 2 * pull) * problem.scale
            self._constant += objective.weight * (
                float(np.sum(pull * cost.reference)) + cost.constant
            )
        return self._columns(start, free, slope)

    def _add_contract(self, problem: LocalProblem, terms: PlanTerms, signals: Indices) -> Indices:
        """The columns of its centres: those of its plan, unless the contract is fixed."""
        seen, laws = np.s_[:-1, problem.model.seen], terms.laws
        if laws.center is None:
            return signals[seen]
        for sign in (1.0, -1.0):
            floor = sign * laws.center - laws.sizes + laws.widths[seen]
            self._G.add(self._soft_rows(floor, 0.0, STEEPEST, True), signals[seen], sign)
        return self._columns(laws.center, np.zeros(laws.center.shape, bool), 0 * laws.center)

    def _add_objective(
        self, problem: LocalProblem, terms: PlanTerms, signals: Indices, centers: Indices
    ) -> None:
        model, n, objective, envelope = (
            problem.model,
            problem.model.n,
            terms.objective,
            terms.laws.envelope,
        )
        if objective.cost and objective.cost.weight.any():
            weight = 2 * objective.weight * objective.cost.weight * np.outer(*[problem.scale] * 2)
            self._Q.add(signals[:, :, None], signals[:, None, :], weight)
        elif objective.smoothing and model.inputs and not objective.cost:
            inputs, each = signals[:-1, n:], 2 * objective.smoothing / model.horizon
            zeros = np.zeros(inputs[1:].shape)
            steps, rows = self._columns(zeros, zeros == 0, zeros), self._equations(zeros)
            for columns, sign in ((inputs[1:], 1.0), (inputs[:-1], -1.0), (steps, -1.0)):
                self._own.add(rows, columns, sign)
            self._Q.add(steps, steps, each)
            self._Q.add(inputs, inputs, SIZE_WEIGHT * each)
        if model.multiplies_errors:
            origin, most = problem.contract.offset, envelope and envelope.magnitudes
            self._add_magnitudes(centers, origin, most, MAGNITUDE_PRICE / model.horizon)
        if model.timeline.is_endless and objective.closes:
            rows, most = self._equations(np.zeros(n)), envelope and envelope.gap
            self._own.add(rows, signals[[-1, model.timeline.start], :n], [[1.0], [-1.0]])
            if (most is None or most.any()) and not _can_close(problem):
                gaps = self._columns(np.zeros(n), np.ones(n, bool), np.zeros(n))
                self._own.add(rows, gaps, -1.0)
                self._add_magnitudes(
                    gaps, np.zeros(n), most, max(objective.penalty / 10, GAP_PRICE)
                )

    def _add_magnitudes(
        self, columns: Indices, origin: Array, most: Array | None, price: float
    ) -> None:
        """`abs(columns + origin)` is at most so much, or else has a price."""
        for sign in (1.0, -1.0):
            floor = np.broadcast_to(-sign * origin - (0 if most is None else most), columns.shape)
            rows = self._soft_rows(
                floor, 0.0, price if most is None else STEEPEST, most is not None
            )
            self._G.add(rows, columns, sign)

    def _add_dynamics(self, problem: LocalProblem, signals: Indices, theirs: list[Indices]) -> None:
        model, unit = problem.model, problem.scale[: problem.model.n]
        rows = self._equations(np.broadcast_to(model.noise_center / unit, (model.horizon, model.n)))
        self._own.add(rows, signals[1:, : model.n], 1.0)
        law, offset = law_equations(problem)
        obeying = self._equations(np.tile(offset, (model.horizon, 1)))
        self._own.add(obeying[..., None], signals[:-1, None], law)
        scales = np.concatenate([[], *(source.scale for source in problem.sources)])
        heard = np.concatenate([signals[:-1, :0], *theirs], axis=1)
        for matrix, columns, gain in (
            (self._own, signals[:-1], scaled_dynamics(problem)),
            (self._coupled, heard, model.inflow * scales / unit[:, None]),
        ):
            i, j = nonzeros(np.abs(gain) > NEGLIGIBLE * (matrix is self._coupled)).nonzero()
            matrix.add(rows[:, i], columns[:, j], -gain[:, i, j])

    def _add_inequalities(
        self, problem: LocalProblem, terms: PlanTerms, signals: Indices
    ) -> _Member:
        model, objective = problem.model, terms.objective
        leaves = leaves_of(problem.plant.formula, terms.leaves)
        listed = inequalities_of(model, False, leaves, ())
        matrix, floors, room = scaled_rows(problem, listed)
        hard, form, margins = (
            listed.limits,
            listed.form[listed.row],
            np.minimum(objective.margin, room),
        )
        scales, weights = predicate_scales(problem)[listed.item[hard:]], np.zeros(len(floors))
        weights[hard:] = level_weights(scales, objective.unit)
        floors += margins + terms.laws.widths[listed.step, form] * (form >= 0)
        floors[hard:] += objective.spare / scales
        on_input = listed.item >= model.limits.state_rows
        penalty = np.where(on_input, max(objective.penalty, STEEPEST), objective.penalty)
        is_tied = objective.is_tied
        penalty[hard:] = STEEPEST / weights[hard:] if is_tied else objective.reward
        kept = np.flatnonzero(floors > -_FAR)
        rows = self._soft_rows(floors[kept], weights[kept] * is_tied, penalty[kept], True)
        self._G.add(rows[:, None], signals[listed.step[kept]], matrix[listed.row[kept]])
        for slot, steps, totals, scale in terms.shares:
            self._T.add(totals[:, None], signals[steps], model.shares[slot] * problem.scale / scale)
        return _Member(listed, self._soft - len(kept), kept, margins[kept], weights[kept])

    def _shares(self, k: int) -> Iterator[tuple[Share, int, float]]:
        """Each with its form, and what a unit of that form is in its total."""
        problem, listed = self.problems[k], self._members[k].listed
        for share in self.terms[k].shares:
            size = float(np.abs(problem.model.shares[share.slot]) @ problem.scale)
            yield share, int(listed.form[listed.first_share + share.slot]), size / share.scale

    def taken(self, totals: int) -> Array:
        """What the members' widths and margins take from each total."""
        taken = np.zeros(totals)
        for k, terms in enumerate(self.terms):
            for share, form, size in self._shares(k):
                taken[share.rows] += size * (
                    terms.laws.widths[share.steps, form] + terms.objective.margin
                )
        return taken

    def part(self, totals: int, shown: Sequence[int] | None) -> PlanPart:
        """Other shards read the members that are `shown`. With None, this is the whole plan."""
        width, (floor, weight, penalty, required) = self._width, np.hstack(self._rows)
        own, coupled = (
            self._own.built(self._height, width),
            self._coupled.built(self._height, self._whole),
        )
        if shown is None:
            own, coupled = own + coupled, sparse.csr_array(coupled.shape)
        part = PlanPart(
            start=np.concatenate(self._start),
            free=np.concatenate(self._free),
            cost=np.concatenate(self._cost),
            curvature=self._Q.built(width, width),
            constant=self._constant,
            own=own,
            coupled=coupled,
            target=np.concatenate(self._target),
            G=self._G.built(self._soft, width),
            floor=floor,
            weight=weight,
            penalty=penalty,
            required=required > 0,
            totals=self._T.built(totals, width),
            border=np.concatenate(
                [np.zeros(0, int), *(self._seen[k] for k in shown or ())], axis=None
            ),
        )
        del self._own, self._coupled, self._G, self._T, self._Q, self._rows, self._seen
        return part

    def solution(self, solver: PartSolver, prices: Array) -> list[Planned]:
        """Each member's. `prices` are those of the totals."""
        cleared = solver.part.G @ solver.z - solver.part.floor
        return [self._planned(k, solver, cleared, prices) for k in range(len(self.problems))]

    def _planned(self, k: int, solver: PartSolver, cleared: Array, totals: Array) -> Planned:
        problem, terms, (listed, first, kept, margins, weights) = (
            self.problems[k],
            self.terms[k],
            self._members[k],
        )
        own, plan, widths = (
            slice(first, first + len(kept)),
            solver.z[self._signals[k]],
            terms.laws.widths,
        )
        duals, cleared, is_limit = solver.rows.price[own], cleared[own], kept < listed.limits
        presses, tightening = duals > 1e-2 * solver.rows.surplus[own], float(duals @ margins)
        prices = np.zeros((len(widths), widths.shape[1] + 1))  # a zero form has the last column
        np.add.at(prices, (listed.step[kept], listed.form[listed.row[kept]]), duals)
        shares = np.zeros((len(plan), len(problem.model.shares)))
        for share, form, size in self._shares(k):
            prices[share.steps, form] += size * totals[share.rows]
            tightening += size * terms.objective.margin * float(totals[share.rows].sum())
            row = problem.model.shares[share.slot] * problem.scale
            shares[:, share.slot] = (
                plan @ row / np.abs(row).sum() - widths[:, form] - terms.objective.margin
            )
        binding = kept[presses & is_limit]
        block = BlockSolution(
            x=plan,
            centers=plan * problem.scale,
            breach=float((-cleared[is_limit]).max(initial=0)),
            binding=tuple(
                zip(listed.step[binding].tolist(), listed.item[binding].tolist(), strict=True)
            ),
            pressed=tuple(terms.leaves[at] for at in kept[presses & ~is_limit] - listed.limits),
            tightening=tightening,
            width_prices=prices[:, :-1],
        )
        centers = plan[:-1, problem.model.seen] if terms.laws.center is None else terms.laws.center
        parameters = np.concatenate([centers, terms.laws.sizes, shares], axis=None)
        level = (cleared[~is_limit] / weights[~is_limit]).min(initial=terms.objective.ceiling)
        return Planned(block, parameters, float(level))
