"""Traces and series as CSV: a header of names, then a row for each step."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping

import numpy as np

from common.arrays import Array
from common.errors import InputError, brief
from common.files import PathLike, read_text, write_whole

_NUMBER = re.compile(r"[-+−]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_FORMULA_STARTS = ("=", "+", "-", "@", "'")
"""A spreadsheet would run a cell that starts so; a leading apostrophe keeps it text."""
_UNIT = re.compile(
    r"[\[(].*[\])]|[-–1%]|((°|º|deg)?[CFK]|°|deg|degrees|rad|rpm|p\.?u\.?|min|sec|ppm|[€$£]|EUR|USD|GBP"
    r"|[µumckMG]?(s|h|m|g|l|L|N|Nm|W|Wh|J|V|A|Hz|Pa|bar|var|VA)|[-/*·^ ²³23])+"
)
CLOCKS = ("time", "t")
_Row = tuple[int, list[str]]


def write_csv(path: PathLike, trace: Mapping[str, Array], dt: float | None) -> None:
    """Write a trace. An input's cell in the last row is empty."""
    steps = max(map(len, trace.values()))
    columns: dict[str, Iterable[object]] = {"step": range(steps)}
    if dt is not None:
        columns["time"] = [f"{step * dt:.12g}" for step in range(steps)]
    columns |= {name: [*series.tolist(), ""][:steps] for name, series in trace.items()}
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow("'" * name.startswith(_FORMULA_STARTS) + name for name in columns)
    writer.writerows(zip(*columns.values(), strict=True))
    content = text.getvalue()
    write_whole(path, content.encode("utf-8" if content.isascii() else "utf-8-sig"))


def matching(name: str, names: Iterable[str]) -> str | None:
    """The name among others: exactly, or else the only one that differs just in letter case."""
    alike = [other for other in names if other.casefold() == name.casefold()]
    return name if name in alike else alike[0] if len(alike) == 1 else None


class Sheet:
    """A CSV file as people save it. Only the columns that are asked for must hold numbers."""

    def __init__(self, path: PathLike, decimal: str | None = None) -> None:
        self.path = path
        text = unicodedata.normalize("NFC", read_text(path))
        readings = {delimiter: self._table(text, delimiter) for delimiter in ";\t,"}
        self._delimiter = max(readings, key=lambda delimiter: _fitness(readings[delimiter]))
        if not readings[self._delimiter]:
            raise InputError(f"{path}: expected a row of names, and rows of numbers under it")
        above, (self._header_line, header), *self._rows = readings[self._delimiter]
        if _are_units(self._rows[0][1]) and len(self._rows) > 1:  # with a 1 among them
            above, self._rows = (0, []), self._rows[1:]
        # Of two rows of text, either may hold the names, so a column is found by both.
        other = (
            above[1]
            if len(above[1]) == len(header) and (len(header) == 1 or all(above[1][1:]))
            else []
        )
        if other and _are_units(header) and (len(header) > 1 or header[0][0] in "[(°%"):
            header, other = other, header
        header[0] = header[0].removeprefix("# ")  # as numpy writes it
        self.names = [
            cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell
            for cell in header
        ]
        self._others = other
        self.known = list(dict.fromkeys(self.names + other))
        """All that a column can be asked for by."""
        for line, cells in self._rows:
            if any(cells[len(header) :]):
                raise InputError(
                    f"{path}, line {line}: {len(cells)} cells under {len(header)} names"
                )
        self.steps = len(self._rows)
        if decimal not in (None, ".", ","):
            raise InputError(f"decimal: expected '.' or ',', found {brief(decimal)}")
        self._decimal = decimal or self._find_decimal()

    def _table(self, text: str, delimiter: str) -> list[_Row]:
        """The row above the header, the header, and the rows under it, but for empty ones."""
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error:
            return []
        rows = [(line, cells) for line, cells in rows if any(cells)]
        first = next(
            (
                k
                for k in range(1, len(rows))
                if _is_data(rows[k][1]) and not _is_data(rows[k - 1][1])
            ),
            None,
        )
        return [] if first is None else [(0, []), *rows][first - 1 :]

    def _find_decimal(self) -> str:
        cells = [(line, c) for line, row in self._rows for c in row if _NUMBER.fullmatch(c)]
        marked = {mark: [(line, c) for line, c in cells if mark in c] for mark in ".,"}
        clear = [mark for mark in ".," if any(not _GROUPED.fullmatch(c) for _, c in marked[mark])]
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

    def column(self, name: str) -> Array:
        """A column's numbers. Its last cell may be empty, as an input's is."""
        names = self.names if name in self.names else self._others
        if names.count(name) > 1:
            raise InputError(
                f"{self.path}, line {self._header_line}: two columns are named '{name}'"
            )
        k = names.index(name)
        cells = [(line, row[k] if k < len(row) else "") for line, row in self._rows]
        if len(cells) > 1 and not cells[-1][1]:
            cells.pop()
        return np.array([self._number(cell, line, name) for line, cell in cells])

    def _number(self, cell: str, line: int, name: str) -> float:
        if _NUMBER.fullmatch(cell) and ("." if self._decimal == "," else ",") not in cell:
            value = float(cell.replace(",", ".").replace("−", "-"))
            if math.isfinite(value):
                return value
        found = brief(cell) if cell else "an empty cell"
        raise InputError(
            f"{self.path}, line {line}, column '{name}': expected a finite number with the "
            f"decimal mark '{self._decimal}', found {found}"
        )

    def spacing(self, name: str) -> float | None:
        """The constant step of a column, if there is such a column with two rows or more."""
        found = matching(name, self.known)
        if found is None or len(values := self.column(found)) < 2:
            return None
        step = float(values[-1] - values[0]) / (len(values) - 1)
        uneven = np.abs(np.diff(values) - np.median(np.diff(values))) > 0.01 * abs(step)
        if step <= 0 or uneven.any():
            line = self._rows[int(uneven.argmax()) + 1][0]
            raise InputError(
                f"{self.path}, line {line}, column '{found}': expected it to rise in equal steps"
            )
        return step


def _are_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    worded = any(not _NUMBER.fullmatch(cell) and cell not in "-–" for cell in filled)
    return worded and all(_UNIT.fullmatch(cell) for cell in filled)


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    numbers = sum(
        bool(_NUMBER.fullmatch(cell)) or cell.lower() in ("nan", "inf", "-inf") for cell in filled
    )
    return numbers > 0 and (
        2 * numbers > len(filled) or len(filled) == len(cells) > 1 or numbers > 1
    )


def _fitness(rows: list[_Row]) -> tuple[int, int]:
    """How well a delimiter explains a file: numbers in rows that fit the header, then its width."""
    if not rows:
        return -1, 0
    width = len(rows[1][1])
    fitting = [cells for _, cells in rows[2:] if not any(cells[width:])]
    return sum(bool(_NUMBER.fullmatch(cell)) for cells in fitting for cell in cells), width
