"""Sparse programs and their solutions, in a form that belongs to no solver."""

from __future__ import annotations

import math
import struct
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from common.arrays import Array, Indices, Mask

if TYPE_CHECKING:
    from scipy.sparse import csc_array


@dataclass(eq=False, slots=True)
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

    @classmethod
    def listed(cls, rows: Indices, columns: Indices, values: Array, width: int) -> Columns:
        """From its entries, in any order. Those in one place add up, and zeros are left out."""
        height = int(rows.max(initial=0)) + 1
        places, which = np.unique(columns.astype(np.int64) * height + rows, return_inverse=True)
        sums = np.bincount(which, values, len(places)).astype(float)
        column, row = np.divmod(places[sums != 0], height)
        start = np.searchsorted(column, np.arange(width + 1))
        return cls(start.astype(np.int32), row.astype(np.int32), sums[sums != 0])

    def entries(self) -> tuple[Indices, Indices, Array]:
        """The row, the column and the value of each entry."""
        columns = np.repeat(np.arange(len(self.start) - 1), np.diff(self.start))
        return self.index.astype(np.intp), columns, self.value

    def plus(self, rows: Indices, columns: Indices, values: Array, width: int) -> Columns:
        """The matrix with more entries added to it."""
        pairs = zip(self.entries(), (rows, columns, values), strict=True)
        rows, columns, values = (np.concatenate(pair) for pair in pairs)
        return Columns.listed(rows, columns, values, width)


@dataclass(eq=False, slots=True)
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
        self.lower[..., where] = self.upper[..., where] = values

    def one(self, k: int) -> Program:
        """Of linear programs that are stacked on one sparsity pattern."""
        columns = Columns(self.columns.start, self.columns.index, self.columns.value[k])
        bounds = self.row_lower[k], self.row_upper[k]
        return Program(self.cost[k], self.lower[k], self.upper[k], columns, *bounds)

    def value(self, x: Array) -> float:
        """The objective at a point."""
        curved = 0.0 if self.squares is None else np.sum((self.squares @ x) ** 2)
        return float(self.offset + self.cost @ x + curved)

    def gradient(self, x: Array) -> Array:
        """Of the objective at a point."""
        return self.cost + (0 if self.squares is None else 2 * self.squares.T @ (self.squares @ x))


class Allowance(NamedTuple):
    """What a mixed-integer search may spend. Work ends it alike on any machine; time is a net."""

    work: float
    """Nodes times the program's rows."""
    seconds: float
    nonzeros: float = math.inf
    """A larger program is not searched, since its first node alone could take too long."""

    def nodes(self, program: Program) -> int:
        return int(min(max(self.work / (len(program.row_lower) + 1), 1), 2**31 - 1))


class Duals(NamedTuple):
    """Named as in HiGHS's own solution, which can then stand in for this unconverted."""

    col_dual: Array | list[float]
    row_dual: Array | list[float]


def floats(listed: Array | list[float]) -> Array:
    """A solver's vector as an array. For a list, this is three times as fast as `np.array`."""
    if isinstance(listed, list):
        return np.frombuffer(bytearray(struct.pack(f"{len(listed)}d", *listed)))
    return listed


class Solution(NamedTuple):
    """A solver's answer. A dual is the optimum's rate of change in the bound that it belongs to."""

    value: float
    x: Array
    duals: Duals = Duals([], [])
    basis: Any = None

    @property
    def column_duals(self) -> Array:
        return floats(self.duals.col_dual)

    @property
    def row_duals(self) -> Array:
        return floats(self.duals.row_dual)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process gets numbers only. HiGHS's own duals and basis cannot be pickled."""
        duals = Duals(self.column_duals, self.row_duals)
        return Solution, (self.value, self.x, duals)


class Searched(NamedTuple):
    """What a mixed-integer search came to."""

    best: Solution | None
    bound: float
    """No point has a lower value. It is infinite if there is no point."""
    is_complete: bool
    """Whether it showed the best to be within its gap of that, and was not cut short."""


def extend(program: Program, added: Program) -> Program:
    """`program` with more columns and rows. `added`'s matrix spans the old columns and its own."""
    width, squares = len(program.cost) + len(added.cost), program.squares
    rows, columns, values = added.columns.entries()
    if squares is not None:
        squares = squares.copy()
        squares.resize(squares.shape[0], width)
    return Program(
        cost=np.concatenate([program.cost, added.cost]),
        lower=np.concatenate([program.lower, added.lower]),
        upper=np.concatenate([program.upper, added.upper]),
        columns=program.columns.plus(rows + len(program.row_lower), columns, values, width),
        row_lower=np.concatenate([program.row_lower, added.row_lower]),
        row_upper=np.concatenate([program.row_upper, added.row_upper]),
        squares=squares,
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
