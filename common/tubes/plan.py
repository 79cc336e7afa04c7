"""Under linear laws, some subsystems' blocks of a joint program as one part of the plan.

It states no constraint. It takes the blocks as `common.tubes.constraints` gives them, and brings
them into the form of `common.optimization.plan` by substituting every column that is no signal:

    a pinned column, by its value        a contract's centre, by the signal that it equals
    a slack, by a penalty on each row    an assumed centre, by the sources' centres
    a share, by the row that bounds it   the levels that are tied, by the network's one level
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from common.arrays import Array, Indices
from common.optimization.plan.part import PartSolver, PlanPart
from common.optimization.program import Columns, Program, extend, stack
from common.tubes.impulses import by_age
from common.tubes.local import BlockSolution, BlockTerms, LocalProblem, TubeApproximation
from common.tubes.pattern import Kind
from common.tubes.program import STEEPEST, LocalProgram
from common.tubes.scaled import scaled_dynamics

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

    block: BlockTerms
    shares: Sequence[Share]


class Planned(NamedTuple):
    """One subsystem's part of the solution."""

    block: BlockSolution
    parameters: Array
    level: float


def _can_close(problem: LocalProblem) -> bool:
    """Whether its own inputs can bring every state back to the start of the loop."""
    dynamics, n = scaled_dynamics(problem), problem.model.n
    if problem.model.law or len(dynamics) > 1 or not problem.model.inputs:
        return False
    return bool(np.linalg.matrix_rank(by_age(dynamics[0, :, :n], dynamics[0, :, n:], n), 1e-6) == n)


def _with_steps_apart(program: Program, signals: Indices) -> Program:
    """With a column for each square that spans two steps, so that the curvature is by step."""
    if program.squares is None:
        return program
    step, squares = np.zeros(len(program.cost) + 1), program.squares.tocsr()
    step[signals] = np.arange(len(signals))[:, None]
    squares = squares[np.diff(squares.indptr) > 0]
    steps, starts = step[squares.indices], squares.indptr[:-1]
    spans = np.maximum.reduceat(steps, starts) > np.minimum.reduceat(steps, starts)
    if not (count := int(spans.sum())):
        return program
    zeros, units = np.zeros(count), sparse.eye_array(count)
    defining = Columns.of(sparse.hstack([squares[spans], -units]))
    longer = extend(program, Program(zeros, zeros - np.inf, zeros + np.inf, defining, zeros, zeros))
    longer.squares = sparse.block_diag([squares[~spans], units], "csc")
    return longer


class _Member:
    """One block. Its start is fixed, as are inputs that their limits pin, and needless gaps."""

    def __init__(self, problem: LocalProblem, tubes: TubeApproximation, terms: PlanTerms) -> None:
        choice, self.objective, promise, self.laws = terms.block
        self.local = local = LocalProgram(problem, choice, tubes)
        p, n, self.shares = local.pattern, problem.model.n, terms.shares
        block = local.as_block(self.objective, promise, self.laws)
        self.program = block = _with_steps_apart(block, p.center_columns)
        signals = p.center_columns
        (lower, upper) = np.divide(problem.model.limits.box(), problem.scale)
        is_flat = (lower == upper) & (signals >= 0) & (np.arange(signals.shape[1]) >= n)
        is_flat &= problem.model.law is None
        block.pin(signals[is_flat], lower[is_flat])
        block.pin(signals[0, :n], -block.row_lower[p.first_rows[:, 0]])
        if self.objective.closes and len(p.gaps.of) and _can_close(problem):
            block.pin(p.gaps.of, 0)
        self.start = np.zeros(len(block.cost) + 1)
        self.start[signals] = np.clip(0.0, lower, upper)
        self.start = np.where(block.lower == block.upper, block.lower, self.start[:-1])

        self.centers = signals[:-1, problem.model.seen] if p.shape.concentric else p.centers
        """The columns that its listeners read."""
        others = p.gaps.of, self.centers, np.arange(p.width, len(block.cost))
        self.kept = np.unique(np.concatenate([signals[signals >= 0], *others], axis=None))
        is_equation = block.row_lower == block.row_upper
        is_equation[p.first_rows] = is_equation[p.center_rows] = False
        self.equations = np.flatnonzero(is_equation)
        self._soften()

    def _soften(self) -> None:
        """Give each inequality a penalty of its own, in place of its slack."""
        p, block, objective = self.local.pattern, self.program, self.objective
        slack = np.full(len(block.row_lower), -1)
        slack[: p.inequalities] = p.slack_of_row
        for magnitudes in (p.gaps, p.magnitudes):
            is_free = (block.lower < block.upper)[magnitudes.of]
            slack[magnitudes.rows[:, is_free]] = magnitudes.columns[is_free]
        self._share_rows = np.full(p.shares.shape, -1)
        rows = p.rows_of(Kind.SHARE)
        self._share_rows[p.step[rows], p.item[rows]], slack[rows] = rows, -1
        is_hard = block.lower[slack] == block.upper[slack]
        penalty, weight = np.where(is_hard, STEEPEST, block.cost[slack]), np.zeros(len(slack))
        self.level_weights = self.local.level_weights(objective.unit)
        if objective.is_tied:
            weight[p.leaf_rows] = self.level_weights
            penalty[p.leaf_rows] = STEEPEST / self.level_weights
        else:
            penalty[p.leaf_rows] = objective.reward
        self.soft = np.flatnonzero((slack >= 0) & (block.row_lower > -_FAR))
        required = is_hard | (np.arange(len(slack)) < p.inequalities)
        self.terms = np.array([weight, penalty, required])[:, self.soft]

    def share_rows(self) -> Iterator[tuple[Indices, Indices, Array]]:
        """For each share: the rows that bound it, its totals, and what a unit of it is in each."""
        problem = self.local.problem
        for slot, steps, totals, scale in self.shares:
            size = np.abs(problem.model.shares[slot]) @ problem.scale / scale
            yield self._share_rows[steps, slot], totals, np.full(len(steps), size)

    def planned(self, x: Array, cleared: Array, duals: Array, presses: Array) -> Planned:
        """From its block's columns, and by row: how far each is cleared and what it is worth."""
        local, p, margin = self.local, self.local.pattern, self.objective.margin
        limits = p.rows_of(Kind.STATE_LIMIT, Kind.INPUT_LIMIT)
        block = local.block_solution(x, duals, margin, presses > 0)
        block = block._replace(breach=float((-cleared[limits]).max(initial=0)))
        parameters = np.append(x[: p.promise], local.least_shares(x) - margin)
        level = (cleared[p.leaf_rows] / self.level_weights).min(initial=self.objective.ceiling)
        return Planned(block, parameters, float(level))


def _matrix(entries: list[tuple[Any, Any, Any]], shape: tuple[int, int]) -> Any:
    none = (np.zeros(0, np.int32),) * 3
    rows, columns, values = (np.concatenate(own, None) for own in zip(none, *entries, strict=True))
    places = rows.astype(np.int32), columns.astype(np.int32)
    return sparse.csr_array((values.astype(float), places), shape)


def _joined(firsts: Indices, parts: Sequence[Indices]) -> Indices:
    return np.concatenate([own + first for own, first in zip(parts, firsts, strict=True)], None)


class PlanOfShard:
    """The members' blocks down a diagonal. Their columns are `x = basis @ z + pinned`."""

    def __init__(
        self, problems: Sequence[LocalProblem], tubes: TubeApproximation, terms: Sequence[PlanTerms]
    ) -> None:
        pairs = zip(problems, terms, strict=True)
        self._members = [_Member(own, tubes, given) for own, given in pairs]
        sizes = [(len(m.program.row_lower), len(m.program.cost)) for m in self._members]
        self._rows, self._columns = np.cumsum([(0, 0), *sizes[:-1]], axis=0).T
        """Where each member's begin."""

    def part(
        self,
        sources: Sequence[Sequence[int]],
        outside: Sequence[int],
        totals: int,
        shown: Sequence[int] | None,
    ) -> tuple[PlanPart, Array]:
        """The part, and what the members' widths and margins take from each total.

        `outside` has the number of seen signals of each source that is no member. Other shards read
        the members that are `shown`. With None, this is the whole plan.
        """
        members, whole = self._members, stack([own.program for own in self._members])
        kept = _joined(self._columns, [own.kept for own in members])
        place, width, count = np.full(len(whole.cost), -1), len(kept), len(whole.cost)
        place[kept] = np.arange(width)
        seen = [place[self._columns[k] + own.centers] for k, own in enumerate(members)]
        centers = _joined(self._columns, [own.local.pattern.centers for own in members])
        place[centers] = np.concatenate(seen, axis=None)
        taken = np.flatnonzero(place >= 0)
        self._basis = _matrix([(taken, place[taken], np.ones(len(taken)))], (count, width))
        start, h = np.concatenate([own.start for own in members]), len(seen[0])

        ends = width + h * np.cumsum([0, *outside])
        seen += [np.arange(*pair).reshape(h, -1) for pair in itertools.pairwise(ends)]
        self._pinned, links, shares = np.where(place < 0, start, 0.0), [], []
        for k, own in enumerate(members):
            base, ports, heard, gains = own.local.assumption.affine()
            offsets = self._columns[k] + own.local.pattern.offsets.ravel()
            self._pinned[offsets] = base[: len(offsets)]
            columns = np.hstack([np.zeros((h, 0), int), *(seen[j] for j in sources[k])]).ravel()
            links.append((offsets[ports], columns[heard], gains))
            shares += [
                (total, self._rows[k] + rows, size) for rows, total, size in own.share_rows()
            ]
            del own.program, own.start

        matrix = whole.matrix.tocsr()
        rows, floors = matrix @ self._basis, whole.row_lower - matrix @ self._pinned
        equations = _joined(self._rows, [own.equations for own in members])
        own_rows, coupled = rows[equations], matrix[equations] @ _matrix(links, (count, ends[-1]))
        if shown is None:
            own_rows, coupled = own_rows + coupled, sparse.csr_array(coupled.shape)
        self._soft = _joined(self._rows, [own.soft for own in members])
        self._totals = _matrix(shares, (totals, len(floors)))
        weight, penalty, required = np.hstack([own.terms for own in members])
        squares = sparse.csr_array((0, width))
        if whole.squares is not None:
            squares = whole.squares @ self._basis
        part = PlanPart(
            start=start[kept],
            free=(whole.lower < whole.upper)[kept],
            cost=whole.cost[kept],
            curvature=(2 * squares.T @ squares).tocsr(),
            constant=whole.offset,
            own=own_rows,
            coupled=coupled,
            target=floors[equations],
            G=rows[self._soft],
            floor=floors[self._soft],
            weight=weight,
            penalty=penalty,
            required=required > 0,
            totals=self._totals @ rows,
            border=np.concatenate([kept[:0], *(seen[k] for k in shown or ())], axis=None),
        )
        return part, self._totals @ floors

    def solution(self, solver: PartSolver, prices: Array) -> list[Planned]:
        """Each member's. `prices` are those of the totals."""
        x, soft = self._basis @ solver.z + self._pinned, solver.rows
        by_row = np.zeros((3, self._totals.shape[1]))
        by_row[0], by_row[1] = np.inf, prices @ self._totals
        cleared = solver.part.G @ solver.z - solver.part.floor
        by_row[:, self._soft] = cleared, soft.price, soft.price > 1e-2 * soft.surplus
        columns, rows = np.split(x, self._columns[1:]), np.split(by_row, self._rows[1:], 1)
        return [own.planned(columns[k], *rows[k]) for k, own in enumerate(self._members)]
