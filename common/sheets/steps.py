"""A sheet's columns by step. A row's time decides its step; with no times, its place does."""

import math
import re
from typing import NamedTuple

import numpy as np

from common.arrays import Array
from common.errors import InputError
from common.sheets.cells import shape_of
from common.sheets.clock import IN_ORDER, Clock, clocks_of, why_no_time
from common.sheets.dates import DAY, HOUR
from common.sheets.sources import check_one_source
from common.sheets.table import STATISTIC, Keys, Sheet

_JITTER = 0.25  # the share of a step by which a logger's time may be off
_SAME = 0.01  # the share of a step by which equal times may differ
_SHARED_TIMES = (
    "choose the rows with `where`, or add a column of finer times with `time`, "
    "and the unit of its numbers with `time_unit`"
)


class Column(NamedTuple):
    """The values up to the first step that has none; why it has none; and whether that is all."""

    values: Array
    end: str
    is_whole: bool


def _snapped(places: Array, slack: float) -> Array:
    return np.where(abs(places - places.round()) <= slack, places.round(), places)


def _spacing(gaps: Array, clock: Clock) -> tuple[float, bool]:
    """The usual time between rows; and whether they are samples at that rate, or else events."""
    middle = np.sort(gaps)[(len(gaps) - 1) // 2]
    usual = gaps[abs(gaps - middle) <= _JITTER * middle]
    spacing = float(usual.mean())
    if clock.kind == "time of day" and not clock.unit and spacing > HOUR:  # a day's schedule
        return spacing, len(set(gaps)) == 1
    is_on_grid = (abs(gaps / spacing - (gaps / spacing).round()) < _SAME).all()
    share = len(usual) / len(gaps)
    return spacing, share > (0.5 if is_on_grid else 0.75)


class Timetable:
    """The rows in the order of their times, and those that each step reads."""

    def __init__(self, sheet: Sheet, dt: float | None, keys: Keys, advice: str = "") -> None:
        """`advice` ends the message about rows that are not a step apart."""
        sheet.select(keys.where)
        self.sheet, self.keys = sheet, keys
        self.clocks = clocks_of(sheet, keys, dt)
        if not self.clocks and (keys.start is not None or keys.resample or keys.time_unit):
            raise InputError(f"{sheet.path}: its keys need the rows' times; name them with `time`")
        in_order = Clock((), "step", np.arange(0.0, len(sheet.rows)))
        self.clock = clock = self.clocks[0] if self.clocks else in_order
        self._stray = self._check_untimed_rows()
        self._sort()
        # Seconds since 1970 are exact only to the microsecond.
        gaps = np.diff(self._times).round(6 if clock.kind == "date" else 15).clip(1e-15)
        step = 1 if clock.kind == "step" else dt
        spacing, is_even = _spacing(gaps, clock) if len(gaps) else (step or 1, True)
        self._step = step or spacing
        self.dt = spacing if len(gaps) and not step else dt
        is_log = not is_even and clock.kind != "time of day"
        self._check_one_source(is_log, spacing)
        if gaps.max(initial=0) > max(DAY, 1.5 * spacing) or (is_log and keys.resample):
            self._check_in_order()
        lengths = np.append(gaps[gaps < spacing], spacing) / self._step
        if not keys.resample and (abs(lengths - 1) > _SAME).all():
            if len(self._order) > 1.5 * len(self._times):
                advice = f"; several rows have the same time, so {_SHARED_TIMES}"
            apart = "steps apart" if clock.kind == "step" else f"s apart, but a step is {dt:g} s"
            raise InputError(f"{sheet.path}: rows are {spacing:g} {apart}{advice}{clock.hint()}")
        self._start = clock.moment(keys.start)
        begins = (self._times - self._start) / self._step
        if not step and keys.start is None:  # the rows say what a step is, and may drift
            begins = np.append(0, np.cumsum(_snapped(np.diff(begins), _JITTER)))
        self._place(begins, spacing / self._step if keys.resample else 1, is_even)
        self.steps = max(math.ceil(self._ends[-1]), 0)

    def _check_untimed_rows(self) -> str:
        """Refuse a row with values and no time. One may end the table: its fault is returned."""
        sheet, is_timed = self.sheet, ~np.isnan(self.clock.times)
        last_timed = np.flatnonzero(is_timed)[-1]
        stray = ""
        for place in np.flatnonzero(~is_timed):
            row = sheet.rows[place]
            label = row.cell(self.clock.columns[0])
            has_values = "number" in map(shape_of, row.cells) or label[:1].isdigit()
            if any(map(sheet.wants, row.cells)) and not has_values:
                raise InputError(f"{sheet.path}, line {row.line}: a second, different header")
            is_footnote = place > last_timed and label and not re.search(r"\d", label)
            if not has_values or is_footnote or STATISTIC.fullmatch(label):
                continue
            if stray:
                raise InputError(stray)
            stray = why_no_time(sheet, row, self.clock.columns)
            if place < last_timed:
                raise InputError(stray)
        return stray

    def _sort(self) -> None:
        """The rows of the k-th time are `_order[_bounds[k] : _bounds[k + 1]]`."""
        times = self.clock.times
        timed = np.flatnonzero(~np.isnan(times))
        self._order = timed[np.argsort(times[timed], kind="stable")]
        self._times, firsts = np.unique(times[self._order], return_index=True)
        self._bounds = np.append(firsts, len(timed))

    def _check_one_source(self, is_log: bool, spacing: float) -> None:
        sheet, per_day = self.sheet, DAY / spacing
        rows, times = [sheet.rows[place] for place in self._order], self.clock.times[self._order]
        settled = {*map(sheet.position, self.keys.where), *self.clock.columns}
        for column, name in enumerate(sheet.names):
            if column not in settled and not sheet.wants(name):
                check_one_source(sheet, column, rows, times, is_log=is_log, per_day=per_day)

    def _check_in_order(self) -> None:
        """Uneven rows that go back and forth may be several tables, or months of several years."""
        moves = np.diff(self.clock.times[np.sort(self._order)])
        if moves.min() < 0 < moves.max():
            fault = f"{self.sheet.path}: its rows are neither in order nor evenly spaced"
            raise InputError(f"{fault}; choose some with `where`, or {IN_ORDER}")

    def _place(self, begins: Array, length: float, is_even: bool) -> None:
        """Give each time its interval, in steps from step 0. `length` is the usual one's."""
        slack = 1e-6
        if not self.keys.resample and abs(begins).min() <= _SAME:  # each row is at a step
            slack = _JITTER
        elif is_even:
            slack += _SAME * min(length, 1)
        begins = _snapped(begins, slack)
        is_schedule = self.keys.resample and (not is_even or len(begins) < 3)
        last_length = length
        if is_schedule:
            last_length = max(self._rest_of_day() or (length if is_even else 1), 1)
        ends = np.append(begins[1:], _snapped(begins[-1:] + last_length, slack))
        if not is_schedule:  # a sample does not stand in for the next, if that is missing
            ends = np.where(ends - begins > 1.5 * length, begins + length, ends)
        self._begins, self._ends = begins, ends

    def _rest_of_day(self) -> float:
        """The steps from the last time of day until midnight or, if past it, until the first."""
        if self.clock.kind != "time of day":
            return 0.0
        end = self._times[0] if self._times[-1] > DAY else 0.0
        return float((end - self._times[-1]) % DAY / self._step)

    def _by_each_form(self, moment: float) -> list[float]:
        """The moment by each form that fits the dates: 11/03 may be in March or in November."""
        alike = [own for own in self.clocks if own.columns == self.clock.columns]
        shifts = {own.form: own.first() - self.clock.first() for own in reversed(alike)}
        return sorted({moment, *(moment + shift for shift in shifts.values())})

    def _text(self, moment: float) -> str:
        return " or ".join(map(self.clock.text, self._by_each_form(moment)))

    def _clock_change(self, moment: float) -> str:
        """Advice for a local time early on a Sunday, when clocks change; for others, none."""
        if self.clock.kind != "date" or self.clock.offsets is not None:
            return ""
        sunday = 3 * DAY  # 4 January 1970
        hours = ((own - sunday) % (7 * DAY) / HOUR for own in self._by_each_form(moment))
        if not any(1 <= hour < 4 for hour in hours):
            return ""
        return (
            "; if the clocks change then, put the zone in the column's name, as in (Europe/Paris)"
        )

    def _value(self, index: int, column: int) -> float:
        """At the time with this index, for which there may be several rows."""
        sheet, moment = self.sheet, self._times[index]
        rows = [sheet.rows[k] for k in self._order[self._bounds[index] : self._bounds[index + 1]]]
        rows = [row for row in rows if row.cell(column)] or rows[:1]
        values = [sheet.number(row, column) for row in rows]
        for row, value in zip(rows, values, strict=True):
            if math.isnan(value):
                fault = sheet.why_no_number(row, column)
                raise InputError(f"{fault}, so {self._text(moment)} has no value")
            if row is not rows[0] and (value != values[0] or self._clock_change(moment)):
                raise InputError(
                    f"{sheet.path}, lines {rows[0].line} and {row.line}: two values for "
                    f"{self._text(moment)}, {values[0]:g} and {value:g}; "
                    f"{_SHARED_TIMES}{self._clock_change(moment)}"
                )
        return values[0]

    def _no_row(self, step: float) -> InputError:
        moment = self._start + step * self._step
        advice = self._clock_change(moment) + self.clock.hint()
        return InputError(f"{self.sheet.path} has no row for {self._text(moment)}{advice}")

    def _mean(self, step: int, during: range, column: int) -> float:
        """Of the times whose intervals overlap a step, each weighted by its share of it."""
        edges = np.append(step, np.minimum(self._ends[during], step + 1))
        holes = edges[edges < np.append(self._begins[during], step + 1) - 1e-6]
        if len(holes):
            raise self._no_row(holes[0])
        values = [self._value(index, column) for index in during]
        return float(np.clip(np.diff(edges) @ values, min(values), max(values)))  # for round-off

    def _at(self, step: int, column: int) -> float:
        begins, resample = self._begins, self.keys.resample
        first = int(self._ends.searchsorted(step, "right"))
        end = int(begins.searchsorted(step + 1))  # the intervals up to here overlap the step
        if first == end or begins[first] > step + 1e-6:
            raise self._no_row(step)
        if resample == "mean":
            return self._mean(step, range(first, end), column)
        if resample == "hold":
            return self._value(first, column)
        if begins[first] < step:  # it belongs to an earlier step
            first += 1
        if first == end or (not resample and begins[first] > step):
            raise self._no_row(step)
        if not resample and end > first + 1:
            between = self._text(self._times[first + 1])
            raise InputError(f"{self.sheet.path}: the row for {between} lies between two steps")
        return self._value(first, column)

    def column(self, column: int, most: int) -> Column:
        """No row is read that lies past so many steps."""
        values = []
        end = f"{self.sheet.path} goes on for more than {most} steps"
        try:
            for step in range(most):
                values.append(self._at(step, column))
        except InputError as error:
            end = str(error)
        if self._stray:
            return Column(np.array(values), f"{end}; {self._stray}", is_whole=False)
        # Only a last step that the rows do not fill, or empty cells, may follow a whole column.
        unread = len(values) + 1 if self.keys.resample == "mean" else len(values)
        later = self._order[self._bounds[self._begins.searchsorted(unread)] :]
        has_more = any(self.sheet.rows[place].cell(column) for place in later)
        return Column(np.array(values), end, is_whole=len(values) < most and not has_more)
