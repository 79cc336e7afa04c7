"""A sheet's columns by step. A row's time decides its step; with no times, its place does."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from common.arrays import Array, Indices
from common.errors import InputError, brief
from common.limits import SERIES_LENGTH
from common.sheets.cells import STATISTIC, TOTAL, is_data, is_number
from common.sheets.clock import DAY, Clock, clock_of
from common.sheets.table import Row, Sheet

RESAMPLINGS = ("mean", "first", "hold")
_JITTER = 0.25
"""The share of the rows' spacing by which a logger's time may be early or late."""
_SAME = 0.01
"""Two spacings that differ by a smaller share than this are the same."""


class Column(NamedTuple):
    """The values from step 0 up to the first step that has none."""

    values: Array
    end: str
    """Why that step has none."""
    is_whole: bool
    """Whether the column simply ends there. Otherwise it goes on after a fault."""


def _label(row: Row) -> str:
    return next(cell for cell in row.cells if cell)


def _without_summaries(rows: list[Row]) -> list[Row]:
    """Without totals, and the statistics that go with them."""
    labels = [_label(row) for row in rows]
    totals = [bool(TOTAL.fullmatch(label)) for label in labels]
    kept = [row for row, total in zip(rows, totals, strict=True) if not total]
    while any(totals) and kept and STATISTIC.fullmatch(_label(kept[-1])):
        kept.pop()
    return kept


class Timetable:
    """The rows in the order of their times, and those that each step reads."""

    def __init__(
        self,
        sheet: Sheet,
        dt: float | None,
        start: object = None,
        resample: str | None = None,
        *,
        advice: str = "",
    ) -> None:
        """`advice` ends the message about rows that are not a step apart."""
        self.sheet, self._resample, self._advice = sheet, resample, advice
        self._rows = _without_summaries(sheet.rows)
        if not self._rows:
            raise InputError(f"{sheet.path}: expected rows of numbers under the header")
        self.clock = clock = clock_of(sheet, self._rows, start)
        self._stray: str | None = None
        """What is wrong with a last row that has values but no time."""
        self.dt, self.steps = dt, len(self._rows)
        """The seconds a step, if they were given or the times say; and how many steps have rows."""
        if clock is None:
            if start is not None or resample:
                raise InputError(
                    f"{sheet.path}: start and resample need the rows' times; expected a column "
                    "of dates or times of day, or one named time or step"
                )
            return
        self._sort(clock)
        self._set_step(clock, dt)
        self.first = self._times[0] if start is None else clock.moment(start)
        """The time of step 0."""
        self._place(clock)

    def _sort(self, clock: Clock) -> None:
        """Group the rows by their times. One with values and no time must not be lost."""
        timed = np.flatnonzero(~np.isnan(clock.times))
        for k in np.flatnonzero(np.isnan(clock.times)).tolist():
            row, column = self._rows[k], clock.columns[0]
            text, last = row.cell(column), not len(timed) or k > timed[-1]
            worded = bool(text) and not text[0].isdigit() and not is_data([text])
            if any(map(self.sheet.is_wanted, row.cells)) and not is_data(row.cells):
                raise InputError(f"{self.sheet.path}, line {row.line}: a second, different header")
            has_values = any(map(is_number, row.cells)) or text[:1].isdigit()
            if (worded and last) or STATISTIC.fullmatch(text) or not has_values:
                continue
            fault = (
                f"{self.sheet.path}, line {row.line}, column '{self.sheet.names[column]}': "
                f"expected a time, found {brief(text) if text else 'an empty cell'}"
            )
            if not last or not len(timed):
                raise InputError(fault)
            self._stray = self._stray or fault
        self._order = timed[np.argsort(clock.times[timed], kind="stable")]
        self._times, self._firsts = np.unique(clock.times[self._order], return_index=True)
        gaps = np.diff(self._times)
        self._spacing = float(np.sort(gaps)[(len(gaps) - 1) // 2]) if len(gaps) else math.nan
        usual = np.abs(gaps - self._spacing) <= _JITTER * self._spacing
        self._is_regular = 2 * usual.sum() > len(gaps) or not len(gaps)
        if usual.any():
            self._spacing = float(gaps[usual].mean())

    def _set_step(self, clock: Clock, dt: float | None) -> None:
        """Find a step's length on this clock, and refuse rows with another spacing."""
        spacing, path = self._spacing, self.sheet.path
        if dt is None and clock.kind != "step":
            if self._resample:
                raise InputError("resample: expected the problem to give dt, the seconds a step")
            self.dt, self._step = (None, 1.0) if math.isnan(spacing) else (spacing, spacing)
        elif clock.kind == "step":
            given = dt or self._resample or self._advice or math.isnan(spacing)
            self._step = 1.0 if given else spacing
        else:
            assert dt is not None
            self._step = dt if clock.kind != "number" else self._unitless_step(dt)
        one_apart = np.abs(np.diff(self._times) / self._step - 1) <= _SAME
        if math.isnan(spacing) or abs(spacing / self._step - 1) <= _SAME:
            self._spacing = self._step
        elif not self._resample and spacing > self._step and one_apart.any():
            self._spacing = self._step  # the rest are gaps
        elif not self._resample:
            k = int(np.abs(np.diff(self._times) - spacing).argmin())
            apart = f"{spacing:.6g} {'steps' if clock.kind == 'step' else 's'} apart"
            raise InputError(
                f"{path}: its rows are {apart}, as at {clock.text(self._times[k])} and "
                f"{clock.text(self._times[k + 1])}"
                + f", but a step is {dt or 0:g} s" * (clock.kind != "step")
                + self._advice
                + "; or name the column step if it counts steps, or give its unit, as in time [h]"
                * (clock.kind == "number")
            )

    def _unitless_step(self, dt: float) -> float:
        """Plain numbers are seconds, unless that cannot be and another unit fits the step."""
        if self._resample:
            return dt
        too_short = self._times[-1] - self._times[0] < dt * (1 - _SAME)
        steps = [1000 * dt, *([1.0, dt / 60, dt / 3600, dt / DAY] if too_short else [])]
        return next((step for step in steps if abs(self._spacing / step - 1) <= _SAME), dt)

    def _place(self, clock: Clock) -> None:
        """Give each time its interval, measured in steps from step 0."""
        times, spacing, schedule = self._times, self._spacing, False
        if self._resample and not self._is_regular:  # each row holds until the next
            ticks, schedule = (times - times[0]) / spacing, True
        else:
            gaps = np.diff(times) / spacing
            on_time = (np.abs(gaps - np.round(gaps)) <= _JITTER) & (gaps > _JITTER)
            ticks = np.append(0, np.cumsum(np.where(on_time, np.round(gaps), gaps)))
        nearest = int(np.abs(times - self.first).argmin())
        ticks += (times[nearest] - self.first) / spacing - ticks[nearest]
        length = spacing / self._step
        self._begins = np.round(ticks * length, 6)
        self._ends = np.round(self._begins + length, 6)
        if schedule:
            rest = -times[-1] % DAY / self._step if clock.kind == "time of day" else 0.0
            self._ends[-1] = self._begins[-1] + max(rest, 1)
        self._ends[:-1] = (
            self._begins[1:] if schedule else self._ends[:-1].clip(None, self._begins[1:])
        )
        self.steps = max(math.ceil(self._ends[-1]), 0)

    def covers(self, moment: float) -> bool:
        """Whether a time on this sheet's clock lies among its rows."""
        return bool(self._times[0] <= moment <= self._times[-1])

    def _read_at(self, step: int) -> tuple[Indices, Array] | float:
        """The times that a step reads, with their weights; or else where a row is missing."""
        begins, ends = self._begins, self._ends
        first = int(np.searchsorted(ends, step, "right"))
        if first == len(begins) or begins[first] > step:
            return step
        if self._resample == "hold":
            return np.array([first]), np.ones(1)
        last = int(np.searchsorted(begins, step + 1, "left"))
        if self._resample == "mean":
            covered = np.minimum(ends[first:last], step + 1)
            if (holes := covered < np.append(begins[first + 1 : last], step + 1)).any():
                return float(covered[holes.argmax()])
            return np.arange(first, last), covered - np.maximum(begins[first:last], step)
        if self._resample == "first":
            first += bool(begins[first] < step)
            return (np.array([first]), np.ones(1)) if first < last else step
        return (np.arange(first, last), np.ones(last - first)) if begins[first] == step else step

    def _value(self, k: int, column: int) -> float | str:
        """At the k-th time, or else what is wrong there."""
        assert self.clock is not None
        last = self._firsts[k + 1] if k + 1 < len(self._firsts) else None
        rows = [self._rows[index] for index in self._order[self._firsts[k] : last]]
        values = [self.sheet.number(row, column) for row in rows]
        for row, value in zip(rows, values, strict=True):
            if math.isnan(value):
                when = self.clock.text(self._times[k])
                return f"{self.sheet.why_no_number(row, column)}, so {when} has no value"
            if value != values[0]:
                return (
                    f"{self.sheet.path}, lines {rows[0].line} and {row.line}, column "
                    f"'{self.sheet.names[column]}': two values for "
                    f"{self.clock.text(self._times[k])}, {values[0]:g} and {value:g}"
                )
        return values[0]

    def column(self, name: str) -> Column:
        """Of a name that the sheet knows."""
        column = self.sheet.position(name)
        return self._by_time(column, self.clock) if self.clock else self._by_place(column)

    def _by_place(self, column: int) -> Column:
        rows, values = self._rows, list[float]()
        for k, row in enumerate(rows):
            if math.isnan(value := self.sheet.number(row, column)):
                whole = not any(later.cell(column) for later in rows[k:])
                return Column(np.array(values), self.sheet.why_no_number(row, column), whole)
            values.append(value)
        return Column(np.array(values), f"{self.sheet.path} ends at line {rows[-1].line}", True)

    def _by_time(self, column: int, clock: Clock) -> Column:
        values, path = list[float](), self.sheet.path
        for step in itertools.count():
            SERIES_LENGTH.check(step, str(path))
            read = self._read_at(step)
            if not isinstance(read, tuple):
                end = f"{path} has no row for {clock.text(self.first + read * self._step)}"
                break
            if len(read[0]) > 1 and not self._resample:
                between = clock.text(self._times[read[0][1]])
                end = f"{path}: the row for {between} lies between two steps{self._advice}"
                return Column(np.array(values), end, False)
            found = [self._value(k, column) for k in read[0].tolist()]
            if end := next((fault for fault in found if isinstance(fault, str)), ""):
                break
            numbers = np.array(found, float)
            mean = found[0] if len(found) == 1 else numbers @ read[1] / read[1].sum()
            values.append(min(max(float(mean), numbers.min()), numbers.max()))
        # Only a last step that the rows do not fill, or empty cells, may follow a whole column.
        later = self._begins >= step + (self._resample == "mean")
        rest = self._order[self._firsts[later.argmax()] :] if later.any() else self._order[:0]
        whole = not any(self._rows[k].cell(column) for k in rest)
        if whole and self._stray:
            return Column(np.array(values), f"{end}; {self._stray}", False)
        return Column(np.array(values), end, whole)

    def samples(self, name: str, most: int | None = None) -> Array:
        """A trace's column, or so many steps of it. An input's last cell is empty."""
        values, end, whole = self.column(name)
        if most is not None and len(values) >= most:
            return values[:most]
        if not whole or len(values) < max(min(self.steps, most or self.steps) - 1, 1):
            raise InputError(end)
        return values
