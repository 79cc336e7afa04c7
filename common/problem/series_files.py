"""Series that a problem reads from CSV files."""

import itertools
from pathlib import Path
from typing import NamedTuple

from common.arrays import Table
from common.errors import InputError, suggest
from common.problem import values
from common.problem.series import series_tables
from common.sheets.steps import RESAMPLINGS, Column, Timetable
from common.sheets.table import Sheet, matching

_ADVICE = '; give the series resample = "mean", "first" or "hold"'


class FilesRead(NamedTuple):
    """A file is read as far as it is sound. A fault matters only if some step needs that row."""

    document: Table
    """With each series' values in it."""
    columns: dict[str, Column]
    """By series, the column that ends it."""

    def why_short(self, length: int) -> str:
        """The end of a message about a series that has only so many values."""
        ends = (own.end for own in self.columns.values() if len(own.values) == length)
        return "".join(f". {end}" for end in itertools.islice(ends, 1))

    def check_whole(self) -> None:
        """A run without end reads every row."""
        for name, column in self.columns.items():
            if not column.is_whole:
                raise InputError(f"series.{name}: {column.end}")


def _column_names(name: str, entry: Table) -> list[str]:
    """Those of its values, and of its errors if they have a column."""
    column, error = values.text(entry.get("column", name), "column"), entry.get("error")
    return [column, *([values.text(error, "error")] if isinstance(error, str) else [])]


def _column(timetable: Timetable, name: str) -> Column:
    sheet = timetable.sheet
    if (found := matching(name, sheet.known)) is None:
        raise InputError(f"{sheet.path} has no column '{name}'{suggest(name, sheet.names)}")
    return timetable.column(found)


def with_files_read(document: Table, folder: Path) -> FilesRead:
    """Files are looked for in the folder."""
    if "series" not in document:
        return FilesRead(document, {})
    dt = values.number(document["dt"], "dt") if "dt" in document else None
    tables, columns = series_tables(document), dict[str, Column]()
    filed = {name: own for name, own in tables.items() if isinstance(own, dict) and "file" in own}
    known, timetables = dict[str, Timetable](), dict[str, Timetable]()
    for name, entry in filed.items():
        try:
            if "values" in entry:
                raise InputError("expected either 'values' or 'file'")
            key = repr([entry.get(key) for key in ("file", "decimal", "start", "resample")])
            names = _column_names(name, entry)
            if key not in known or not matching(names[0], known[key].sheet.known):
                sharing = (pair for pair in filed.items() if pair[1]["file"] == entry["file"])
                wanted = [column for pair in sharing for column in _column_names(*pair)]
                known[key] = _timetable(entry, folder, names if key in known else wanted, dt)
            found = [_column(known[key], column) for column in names]
            columns[name] = shortest = min(found, key=lambda column: len(column.values))
            if not (length := len(shortest.values)):
                raise InputError(shortest.end)
        except InputError as error:
            cause = str(error).replace("with --decimal", "as 'decimal'")
            raise InputError(f"series.{name}: {cause}") from None
        timetables[name] = known[key]
        tables[name] = {"error": entry["error"]} if "error" in entry else {}
        tables[name] |= {
            key: column.values[:length].tolist()
            for key, column in zip(("values", "error"), found, strict=False)
        }
    _check_aligned(timetables, [name for name, entry in filed.items() if "start" not in entry])
    return FilesRead(document | {"series": tables}, columns)


def _timetable(entry: Table, folder: Path, wanted: list[str], dt: float | None) -> Timetable:
    mark = values.text(entry["decimal"], "decimal") if "decimal" in entry else None
    resample = entry.get("resample")
    resample = None if resample is None else values.choice(resample, "resample", RESAMPLINGS)
    sheet = Sheet(folder / values.text(entry["file"], "file"), wanted, mark)
    return Timetable(sheet, dt, entry.get("start"), resample, advice=_ADVICE)


def _check_aligned(timetables: dict[str, Timetable], with_no_start: list[str]) -> None:
    """Refuse files that cover the same times, but would put different ones at step 0."""
    for name, (other, theirs) in itertools.product(with_no_start, timetables.items()):
        own = timetables[name]
        if not own.clock or not theirs.clock or own.first == theirs.first:
            continue
        alike = own.clock.kind == theirs.clock.kind in ("date", "time of day")
        if alike and (own.covers(theirs.first) or theirs.covers(own.first)):
            raise InputError(
                f"series.{name}: {own.sheet.path} begins at {own.clock.text(own.first)}, but step "
                f"0 of series.{other} is at {theirs.clock.text(theirs.first)}; give each series "
                "the time of step 0 as its start"
            )
