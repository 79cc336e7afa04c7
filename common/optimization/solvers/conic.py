"""A program as equalities and one-sided inequalities, which interior-point solvers want."""

import numpy as np
from scipy import sparse

from common.arrays import Array
from common.optimization.program import Duals, Program, Solution


class Conic:
    """`matrix @ x == bound` in the first `equalities` rows, and `<=` in the rest."""

    def __init__(self, program: Program) -> None:
        self.program = program
        rows = sparse.vstack([program.matrix, sparse.eye_array(len(program.cost))], format="csr")
        lower = np.concatenate([program.row_lower, program.lower])
        upper = np.concatenate([program.row_upper, program.upper])
        fixed = lower == upper
        above, below = ~fixed & (upper < np.inf), ~fixed & (lower > -np.inf)
        self.origin = np.concatenate([np.flatnonzero(mask) for mask in (fixed, above, below)])
        self.sign = np.ones(len(self.origin))
        self.sign[len(self.sign) - below.sum() :] = -1
        self.equalities = int(fixed.sum())
        self.matrix = (sparse.diags_array(self.sign) @ rows[self.origin]).tocsc()
        self.bound = np.concatenate([upper[fixed], upper[above], -lower[below]])

    def solution(self, x: Array, multipliers: Array) -> Solution:
        """From a point and the multipliers of `matrix @ x - bound` in the Lagrangian."""
        rows = len(self.program.row_lower)
        duals = np.bincount(self.origin, -self.sign * multipliers, rows + len(x)).astype(float)
        return Solution(self.program.value(x), x, Duals(duals[rows:], duals[:rows]))
