"""The costs, on a tube's centres."""

import numpy as np

from common.arrays import Array
from common.optimization.program import Program
from common.problem.model import Cost
from common.tubes.pattern import Pattern

SIZE_WEIGHT = 0.05
"""Of an input's square, against 1 for the square of its step."""


def add_cost(program: Program, pattern: Pattern, scale: Array, cost: Cost, weight: float) -> None:
    """`weight * sum_t e_t' W_t e_t`, where e is the centre less the reference; and the prices."""
    from scipy.sparse import csc_array

    columns = pattern.center_columns
    weights, reference = weight * cost.weight * np.outer(scale, scale), cost.reference / scale
    program.cost[columns[columns >= 0]] += weight * (cost.price * scale)[columns >= 0]
    program.offset = weight * cost.constant
    if not weights.any():
        return
    values, vectors = np.linalg.eigh(weights)
    t, k = np.nonzero(values > 1e-14 * values.max())
    roots = np.sqrt(values[t, k])[:, None] * vectors[t, :, k]
    row, signal = np.nonzero((roots != 0) & (columns[t] >= 0))
    entries = roots[row, signal], (row, columns[t[row], signal])
    squares = csc_array(entries, shape=(len(t), len(program.cost)))
    targets = (roots * reference[t]).sum(axis=1)
    program.cost -= 2 * (squares.T @ targets)
    program.squares = squares if len(t) else None
    program.offset += float(targets @ targets)


def add_smoothing(program: Program, pattern: Pattern, weight: float) -> None:
    """`weight` times the mean of `|ubar_t+1 - ubar_t|^2`, and a little of `|ubar_t|^2`."""
    from scipy import sparse

    inputs = pattern.center_columns[:-1, pattern.shape.states :]
    picks = sparse.eye_array(len(program.cost), format="csr")[inputs.ravel()]
    steps = picks[inputs.shape[1] :] - picks[: -inputs.shape[1]]
    squares = sparse.vstack([steps, np.sqrt(SIZE_WEIGHT) * picks], format="csc")
    program.squares = np.sqrt(weight / len(inputs)) * squares
