"""A builder of sparsity patterns.

Each nonzero is a constant times one entry of a vector of *coefficients*, so that a subsystem's
matrix is one gather and one product. Columns, rows and coefficients are arrays of indices, in which
-1 stands for an entry that is structurally zero.
"""

from typing import Any, NamedTuple

import numpy as np

from common.arrays import Array, Indices, Mask


class Signed(NamedTuple):
    """A matrix of variables, as `plus - minus`.

    Where an absolute value is needed both are nonnegative columns, and their sum bounds it.
    Elsewhere `plus` is a free column and `minus` is absent.
    """

    plus: Indices
    minus: Indices

    @classmethod
    def single(cls, columns: Indices) -> "Signed":
        """Variables that need no second column."""
        return cls(columns, np.full(columns.shape, -1))

    @classmethod
    def joined(cls, parts: list["Signed"], axis: int) -> "Signed":
        return cls(*(np.concatenate(side, axis) for side in zip(*parts, strict=True)))

    def part(self, where: Any) -> "Signed":
        return Signed(self.plus[where], self.minus[where])


class SparseBuilder:
    """Collects columns, rows and nonzeros."""

    def __init__(self) -> None:
        self.width = self.height = 0
        self._coefficients = 1  # entry 0 is the constant 1
        self._entries: list[list[Any]] = []
        self._lower: list[Array] = []

    def coefficients(self, *shape: int) -> Indices:
        """The next entries of the vector of coefficients."""
        count = int(np.prod(shape))
        self._coefficients += count
        return np.arange(self._coefficients - count, self._coefficients).reshape(shape)

    def columns(self, where: Mask, lower: Any) -> Indices:
        """New columns with these lower bounds, where the mask holds."""
        result, count = np.full(where.shape, -1), int(where.sum())
        result[where] = np.arange(self.width, self.width + count)
        self._lower.append(np.broadcast_to(lower, where.shape)[where].astype(float))
        self.width += count
        return result

    def rows(self, where: Mask) -> Indices:
        """New rows, where the mask holds."""
        result, count = np.full(where.shape, -1), int(where.sum())
        result[where] = np.arange(self.height, self.height + count)
        self.height += count
        return result

    def add(self, rows: Any, columns: Any, factor: Any = 1.0, coefficient: Any = 0) -> None:
        """Nonzeros, broadcast together."""
        arrays = np.broadcast_arrays(rows, columns, factor, coefficient)
        present = (arrays[0] >= 0) & (arrays[1] >= 0)
        self._entries.append([array[present] for array in arrays])

    def add_signed(self, rows: Any, entries: Signed, factor: float = 1.0) -> None:
        """Add `factor * entries` to the rows."""
        self.add(rows, entries.plus, factor)
        self.add(rows, entries.minus, -factor)

    def add_product(self, rows: Indices, mask: Mask, matrix: Indices, entries: Signed) -> None:
        """Add `matrix @ entries` to the rows. The mask has the matrix's nonzeros."""
        i, k = np.nonzero(mask)
        for columns, factor in zip(entries, (1.0, -1.0), strict=True):
            self.add(rows[i], columns[k], factor, matrix[i, k, None])

    def signed(self, where: Mask, absolute: Mask) -> Signed:
        """New variables, of which some have an absolute value."""
        plus = self.columns(where, np.where(absolute, 0, -np.inf))
        return Signed(plus, self.columns(where & absolute, 0))

    def defined(self, where: Mask, absolute: Mask) -> tuple[Indices, Signed]:
        """New variables, and rows that equate each to whatever is added to its row later."""
        rows, entries = self.rows(where), self.signed(where, absolute)
        self.add_signed(rows, entries, -1.0)
        return rows, entries

    def compress(self) -> None:
        """Finish: the matrix by compressed columns is `coefficients[source] * factor`."""
        row, column, factor, source = map(np.concatenate, zip(*self._entries, strict=True))
        order = np.lexsort((row, column))
        self.index = row[order].astype(np.int32)
        self.start = np.searchsorted(column[order], np.arange(self.width + 1)).astype(np.int32)
        self.factor, self.source = factor[order].astype(float), source[order]
        self.lower = np.concatenate(self._lower)
        self._entries.clear()
