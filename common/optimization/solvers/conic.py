"""A program as equalities and one-sided inequalities, which interior-point solvers want."""

import numpy as np
from scipy import sparse

from common.arrays import Array
from common.optimization.program import Duals, Program, Solution

_RESIDUAL = 1e-5
"""Relative to the terms in a condition. A solver's own tolerances are far under this."""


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

    def proves_optimal(self, x: Array, multipliers: Array) -> bool:
        """Whether the Karush-Kuhn-Tucker conditions hold: only then are duals a subgradient."""
        if multipliers.shape != self.bound.shape or not np.isfinite(multipliers).all():
            return False
        gradient, slack = self.program.gradient(x), self.bound - self.matrix @ x
        signed = multipliers.copy()
        signed[self.equalities :] = np.maximum(signed[self.equalities :], 0)
        terms = 1 + np.abs(gradient) + abs(self.matrix).T @ np.abs(signed)
        stationary = np.abs(gradient + self.matrix.T @ signed) <= _RESIDUAL * terms
        gap = abs(signed @ slack)
        return bool(stationary.all() and gap <= _RESIDUAL * (1 + np.abs(gradient) @ np.abs(x)))

    def solution(self, x: Array, multipliers: Array) -> Solution:
        """From a point and the multipliers of `matrix @ x - bound` in the Lagrangian."""
        rows = len(self.program.row_lower)
        duals = np.bincount(self.origin, -self.sign * multipliers, rows + len(x)).astype(float)
        return Solution(self.program.value(x), x, Duals(duals[rows:], duals[:rows]))
