"""Bunching: one optimal basis, tried on many like linear programs at once (Wets, 1983).

Like subsystems mostly end on the same basis. Checking that takes one sparse factorization for all
of them, which costs a fraction of calling the solver on each only to hear that no pivot is needed.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from common.arrays import Array, Indices, Mask
from common.optimization.program import Duals, Program, Solution
from common.optimization.solvers import highs
from common.optimization.solvers.meter import METER

_FEWEST = 6
"""A basis that fits fewer programs than this has not paid for its trial."""
_LOWER, _BASIC, _UPPER = 0, 1, 2


def solve_all(programs: Program, solve: Callable[[int, Any], Solution]) -> list[Solution]:
    """The optima of stacked programs. `solve` takes one's place, and a basis that may suit it."""
    found: dict[int, Solution] = {}
    pending, basis, failures = list(range(len(programs.cost))), None, 0
    while pending:
        found[pending[0]] = first = solve(pending[0], basis)
        pending, basis = pending[1:], first.basis
        if len(pending) >= _FEWEST and failures < 2 and (statuses := highs.pack(basis)):
            with METER:
                fitting = _on_basis(programs, np.array(pending), statuses, basis)
            failures += len(fitting) < _FEWEST
            found |= fitting
            pending = [k for k in pending if k not in fitting]
    return [found[k] for k in range(len(found))]


def _at_bounds(status: Any, lower: Array, upper: Array) -> Array:
    return np.where(status == _LOWER, lower, np.where(status == _UPPER, upper, 0.0))


def _optimal(status: Any, value: Array, dual: Array, lower: Array, upper: Array) -> Mask:
    """Whether each program has all of these within their bounds, with duals of the right sign."""
    within = (value >= lower - highs.PRIMAL_TOLERANCE) & (value <= upper + highs.PRIMAL_TOLERANCE)
    rising, falling = dual >= -highs.DUAL_TOLERANCE, dual <= highs.DUAL_TOLERANCE
    rests = (rising | (status == _UPPER)) & (falling | (status == _LOWER)) | (lower == upper)
    return np.asarray((within & rests).all(axis=1))


def _on_basis(
    programs: Program, some: Indices, statuses: tuple[bytes, bytes], basis: Any
) -> dict[int, Solution]:
    """The solutions of those for which the basis is optimal, to the solver's own tolerances."""
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    columns, rows = (np.frombuffer(status, np.uint8) for status in statuses)
    cost, values = programs.cost.take(some, 0), programs.columns.value.take(some, 0)
    lower, upper = programs.lower.take(some, 0), programs.upper.take(some, 0)
    row_lower, row_upper = programs.row_lower.take(some, 0), programs.row_upper.take(some, 0)
    count, (row, column, _) = len(some), programs.columns.entries()

    def down_the_diagonal(kept: Mask, rows: Mask, columns: Mask) -> Any:
        height, width, each = int(rows.sum()), int(columns.sum()), np.arange(count)[:, None]
        index = (np.cumsum(rows) - 1)[row[kept]].astype(np.int32) + (each * height).astype(np.int32)
        lengths = np.bincount(column[kept], minlength=len(columns))[columns]
        start = np.append(0, np.tile(lengths, count)).cumsum(dtype=np.int32)
        entries = values if kept.all() else values.compress(kept, axis=1)
        return csc_array((entries.ravel(), index.ravel(), start), (count * height, count * width))

    basic, tight = columns == _BASIC, rows != _BASIC
    whole = down_the_diagonal(row >= 0, rows >= 0, columns >= 0)
    x, target = _at_bounds(columns, lower, upper), _at_bounds(rows, row_lower, row_upper)
    try:
        square = down_the_diagonal(tight[row] & basic[column], tight, basic)
        factors = splu(square, "NATURAL", relax=1, panel_size=1, options={"Equil": False})
    except (RuntimeError, ValueError):  # it is singular for one of them
        return {}
    missing = (target - (whole @ x.ravel()).reshape(count, -1)).compress(tight, axis=1)
    x[:, basic] = factors.solve(missing.ravel()).reshape(count, -1)
    y = np.zeros(target.shape)
    y[:, tight] = factors.solve(cost.compress(basic, axis=1).ravel(), "T").reshape(count, -1)
    activity = (whole @ x.ravel()).reshape(count, -1)
    reduced = cost - (whole.T @ y.ravel()).reshape(count, -1)
    fits = _optimal(columns, x, reduced, lower, upper)
    fits &= _optimal(rows, activity, y, row_lower, row_upper)
    fits &= (np.abs(activity - target)[:, tight] <= highs.PRIMAL_TOLERANCE).all(axis=1)
    optima = (cost * x).sum(axis=1).tolist()
    return {
        int(some[k]): Solution(optima[k], x[k].copy(), Duals(reduced[k], y[k]), basis)
        for k in np.flatnonzero(fits).tolist()
    }
