"""Sparse programs and their solutions, in a form that belongs to no solver."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from common.arrays import Array, Mask

if TYPE_CHECKING:
    from scipy.sparse import csc_array


@dataclass(frozen=True, eq=False)
class Columns:
    """A matrix by compressed columns. Plain arrays, so that a worker need not import scipy."""

    start: NDArray[np.int32]
    index: NDArray[np.int32]
    value: Array

    @classmethod
    def of(cls, matrix: Any) -> Columns:
        """From any scipy sparse matrix."""
        csc = matrix.tocsc()
        return cls(csc.indptr.astype(np.int32), csc.indices.astype(np.int32), csc.data)


@dataclass(eq=False)
class Program:
    """Minimize `offset + cost @ x + |squares @ x|^2` with x and `columns @ x` within bounds."""

    cost: Array
    lower: Array
    upper: Array
    columns: Columns
    row_lower: Array
    row_upper: Array
    squares: csc_array | None = None
    offset: float = 0.0
    integer: Mask | None = None

    @property
    def matrix(self) -> csc_array:
        from scipy.sparse import csc_array

        arrays = self.columns.value, self.columns.index, self.columns.start
        return csc_array(arrays, shape=(len(self.row_lower), len(self.cost)))

    def pin(self, where: Any, values: Array | float) -> None:
        """Fix some columns. Their reduced costs are then the optimum's subgradient in them."""
        self.lower[where] = self.upper[where] = values

    def value(self, x: Array) -> float:
        """The objective at a point."""
        curved = 0.0 if self.squares is None else np.sum((self.squares @ x) ** 2)
        return float(self.offset + self.cost @ x + curved)


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's answer. A dual is the optimum's rate of change in the bound that it belongs to."""

    value: float
    x: Array
    column_duals: Array
    row_duals: Array
    basis: Any = None


def extend(program: Program, added: Program) -> Program:
    """`program` with more columns and rows. `added`'s matrix spans the old columns and its own."""
    from scipy import sparse

    old, new = len(program.cost), len(added.cost)
    shape = len(added.row_lower), old + new
    below = sparse.csc_array((added.columns.value, added.columns.index, added.columns.start), shape)

    def widen(matrix: Any) -> Any:
        return sparse.hstack([matrix, sparse.csc_array((matrix.shape[0], new))], format="csc")

    return Program(
        cost=np.concatenate([program.cost, added.cost]),
        lower=np.concatenate([program.lower, added.lower]),
        upper=np.concatenate([program.upper, added.upper]),
        columns=Columns.of(sparse.vstack([widen(program.matrix), below])),
        row_lower=np.concatenate([program.row_lower, added.row_lower]),
        row_upper=np.concatenate([program.row_upper, added.row_upper]),
        squares=None if program.squares is None else widen(program.squares),
        offset=program.offset,
    )


def stack(programs: list[Program]) -> Program:
    """Independent programs as one."""
    from scipy import sparse

    def joined(field: str) -> Array:
        return np.concatenate([getattr(program, field) for program in programs])

    squares = None
    if any(program.squares is not None for program in programs):
        blocks = [
            sparse.csc_array((0, len(p.cost))) if p.squares is None else p.squares for p in programs
        ]
        squares = sparse.block_diag(blocks, format="csc")
    return Program(
        cost=joined("cost"),
        lower=joined("lower"),
        upper=joined("upper"),
        columns=Columns.of(sparse.block_diag([program.matrix for program in programs])),
        row_lower=joined("row_lower"),
        row_upper=joined("row_upper"),
        squares=squares,
        offset=sum(program.offset for program in programs),
    )
