"""The table in a CSV file: its delimiter, its header, its rows and its decimal mark."""

import csv
import io
import math
import unicodedata
from collections.abc import Collection, Iterable
from typing import NamedTuple

from common.errors import InputError, brief
from common.files import PathLike, read_text
from common.sheets.cells import GROUPED, NUMBER, are_units, is_data, is_time
from common.sheets.writing import FORMULA_STARTS


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class _Table(NamedTuple):
    above: Row
    """The row over the header. Of two rows of text, either may hold the names."""
    header: Row
    rows: list[Row]


def matching(name: str, names: Iterable[str]) -> str | None:
    """The name among others: exactly, or else the only one that differs just in letter case."""
    alike = [other for other in names if other.casefold() == name.casefold()]
    return name if name in alike else alike[0] if len(alike) == 1 else None


def _name(cell: str) -> str:
    cell = cell.removeprefix("# ")  # as numpy writes a header
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(FORMULA_STARTS) else cell


class Sheet:
    """A CSV file as people save it. Only the cells that are asked for must hold numbers."""

    def __init__(self, path: PathLike, wanted: Collection[str], decimal: str | None = None) -> None:
        """`wanted` has the names that may be asked for. They tell the header from other text."""
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal: expected '.' or ',', found {brief(decimal)}")
        self.path, self._wanted = path, {name.casefold() for name in wanted}
        text = unicodedata.normalize("NFC", read_text(path))
        tables = {mark: table for mark in ";\t," if (table := self._table(text, mark))}
        if not tables:
            raise InputError(f"{path}: expected a row of names, and rows of numbers under it")
        self._delimiter = max(tables, key=lambda mark: self._fitness(tables[mark]))
        above, (self._header_line, header), self.rows = tables[self._delimiter]
        other = above.cells
        if len(other) != len(header) or not all(other[1:]):
            other = []
        if are_units(self.rows[0].cells) and len(self.rows) > 1:  # with a 1 among them
            other, self.rows = self.rows[0].cells, self.rows[1:]
        elif other and are_units(header) and (len(header) > 1 or header[0][0] in "[(°%"):
            header, other = other, header
        self.names, self.other_names = list(map(_name, header)), list(map(_name, other))
        """The second are the units, if there is a row of them."""
        self.known = list(dict.fromkeys(self.names + self.other_names))
        """All that a column can be asked for by."""
        self._decimal = decimal or self._find_decimal()

    def is_wanted(self, name: str) -> bool:
        return _name(name).casefold() in self._wanted

    def _table(self, text: str, delimiter: str) -> _Table | None:
        """The table whose header names most of what is wanted; of equals, the longest."""
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error:
            return None
        rows = [Row(0, []), *(row for row in rows if any(row.cells))]
        data = [False, *(is_data(row.cells) for row in rows[1:])]
        headers = [k for k in range(1, len(rows) - 1) if data[k + 1] and not data[k]]
        if not headers:
            return None

        def names(k: int) -> list[str]:
            return rows[k].cells + ([] if data[k - 1] else rows[k - 1].cells)

        ends = dict(zip(headers, [*headers[1:], len(rows)], strict=True))
        best = max(headers, key=lambda k: (self._count_wanted(names(k)), ends[k] - k))
        own = set(filter(None, rows[best].cells))  # an earlier header may begin the same table
        first = next(k for k in headers if len(own.intersection(rows[k].cells)) >= min(len(own), 2))
        # Another table follows where an empty line comes before a header with nothing wanted.
        others = (
            k
            for k in headers
            if k > first
            and rows[k].line > rows[k - 1].line + 1
            and sum(map(bool, rows[k].cells)) > 1
            and not self._count_wanted(names(k))
        )
        above = Row(0, []) if data[first - 1] else rows[first - 1]
        repeated = rows[first].cells, above.cells  # as where two exports were joined
        body = rows[first + 1 : next(others, None)]
        return _Table(above, rows[first], [row for row in body if row.cells not in repeated])

    def _count_wanted(self, cells: list[str]) -> int:
        return len(set(filter(self.is_wanted, cells)))

    def _fitness(self, table: _Table) -> tuple[bool, int, int]:
        """How well a delimiter explains a file: by its names, its values, and then its width."""
        width = len(table.header.cells)
        fitting = [cells for _, cells in table.rows[:200] if not any(cells[width:])]
        values = sum(bool(NUMBER.fullmatch(c)) or is_time(c) for cells in fitting for c in cells)
        return self._count_wanted(table.header.cells + table.above.cells) > 0, values, width

    def _find_decimal(self) -> str:
        cells = [(line, c) for line, row in self.rows for c in row if NUMBER.fullmatch(c)]
        marked = {mark: [(line, c) for line, c in cells if mark in c] for mark in ".,"}
        clear = [mark for mark in ".," if any(not GROUPED.fullmatch(c) for _, c in marked[mark])]
        if len(clear) == 1:
            return clear[0]
        usual = "," if self._delimiter == ";" and len(self.names) > 1 else "."
        odd = marked["." if usual == "," else ","]
        if odd:
            raise InputError(
                f"{self.path}, line {odd[0][0]}: cannot tell whether '{odd[0][1]}' has a decimal "
                "mark or a thousands separator; give the decimal mark with --decimal"
            )
        return usual

    def position(self, name: str) -> int:
        """Of the column of a known name."""
        names = self.names if name in self.names else self.other_names
        if names.count(name) > 1:
            raise InputError(
                f"{self.path}, line {self._header_line}: two columns are named '{name}'"
            )
        return names.index(name)

    def number(self, row: Row, column: int) -> float:
        """NaN unless the cell holds a finite number, in a row that fits under the header."""
        cell, foreign = row.cell(column), "." if self._decimal == "," else ","
        if any(row.cells[len(self.names) :]) or not NUMBER.fullmatch(cell) or foreign in cell:
            return math.nan
        value = float(cell.replace(",", ".").replace("−", "-"))
        return value if math.isfinite(value) else math.nan

    def why_no_number(self, row: Row, column: int) -> str:
        place = f"{self.path}, line {row.line}"
        if any(row.cells[len(self.names) :]):
            return f"{place}: {len(row.cells)} cells under {len(self.names)} names"
        found = brief(row.cell(column)) if row.cell(column) else "an empty cell"
        return (
            f"{place}, column '{self.names[column]}': expected a finite number with the "
            f"decimal mark '{self._decimal}', found {found}"
        )
