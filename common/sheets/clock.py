"""The time of each row of a sheet. Where two readings would place the rows apart, it is refused."""

import itertools
import math
import re
from datetime import timedelta
from typing import Any, Literal, NamedTuple

import numpy as np

from common.arrays import Array
from common.errors import InputError, brief
from common.sheets.dates import DAY, EPOCH, HOUR, LATEST, offsets_by_name, readings
from common.sheets.layout import Row
from common.sheets.table import Keys, Sheet
from common.sheets.time_columns import (
    UNITS,
    Columns,
    are_ends,
    spelt_unit,
    stated_unit,
    time_columns,
    unix_unit,
)

IN_ORDER = "name no column with `time`, to take the rows in order"
_IN_SECONDS = re.compile(r"(?i)_?((elapsed|sim)?.?time ?(stamp)?|t|zeit|elapsed)")
_HOUR_24 = re.compile(r"(^|\d[ T])24(:00)*$")
_SERIAL_1970 = 25569  # the number that a spreadsheet gives to 1 January 1970


class Clock(NamedTuple):
    """One reading of the rows' times."""

    columns: Columns
    kind: Literal["date", "time of day", "duration", "step"]
    times: Array  # in seconds or steps; NaN where a row has none; in UTC if there are offsets
    unit: str | None = None  # of times that are numbers; empty if they state none
    offsets: Array | None = None  # the seconds by which each row's local time is ahead of UTC
    form: str = ""  # the format of times that are dates

    def first(self) -> float:
        return float(np.nanmin(self.times))

    def gaps(self) -> Array:
        return np.diff(self.times[~np.isnan(self.times)]).round(3)

    def hint(self) -> str:
        return "; if its times are not seconds, say so with `time_unit`" if self.unit == "" else ""

    def ahead(self, moment: float, *, is_local: bool = False) -> float:
        """The offset of the row that is nearest to a moment."""
        if self.offsets is None:
            return 0.0
        times = self.times + self.offsets if is_local else self.times
        return float(self.offsets[np.nanargmin(abs(times - moment))])

    def text(self, moment: float) -> str:
        if self.kind == "step":
            return f"step {moment:.12g}"
        if self.kind == "duration" or abs(moment) > LATEST:
            return f"time {moment / UNITS[self.unit or 's']:.12g}"
        ahead = self.ahead(moment)
        local = EPOCH + timedelta(seconds=round(moment + ahead, 6))
        if self.kind == "time of day":
            time = str(local.time()).removesuffix(":00")
            return time if local.day == 1 else f"{time} of day {local.day}"
        zone = "" if self.offsets is None else f" UTC{ahead / HOUR:+g}"
        return local.isoformat() + zone

    def moment(self, start: Any) -> float:
        """The time of step 0. With no date, `start` is the first such time in the file."""
        if start is None:
            return self.first()
        if type(start) in (int, float) and abs(start) < 1e19 and self.unit is not None:
            return float(start * UNITS[self.unit or "s"])
        found = readings([str(start)], self.form) or readings([str(start)])
        is_one_time = len({reading.local[0] for reading in found}) == 1
        if not is_one_time or self.kind == "step" or (found[0].form and self.kind != "date"):
            raise InputError(f"start: {brief(start)} is no time like the file's{self.hint()}")
        local, offset = found[0].local[0], found[0].offsets[0]
        if not found[0].form:
            first_local = self.first() + self.ahead(self.first())
            local += DAY * math.ceil((first_local - local) / DAY - 1e-3)
        if math.isnan(offset):
            offset = self.ahead(local, is_local=True)
        elif self.offsets is None:
            raise InputError(
                "start: expected no offset from UTC, since the file gives none; or put the zone in "
                "the column's name, as in (CET/CEST) with summer time or (UTC+1) without"
            )
        return float(local - offset)


def _past_midnight(times: Array) -> Array:
    """Times of day with their days added, if they run one way round the clock."""
    is_known = ~np.isnan(times)
    known = times[is_known]
    moves = np.diff(known)
    if (moves >= 0).all() or known.max() > DAY:
        return times
    forward, back = moves % DAY, -moves % DAY
    longest = 0.8 * DAY if forward.sum() <= DAY else 0.5 * DAY  # a day's schedule has long pauses
    if len(moves) > 1 and back.max() < 0.5 * DAY:
        moves = -back
    elif forward.max() <= longest:
        moves = forward
    known = known[0] + np.append(0, np.cumsum(moves))
    times[is_known] = known - known.min() // DAY * DAY
    return times


def _seconds(sheet: Sheet, column: int, keys: Keys, *, is_alone: bool) -> tuple[Array, str]:
    """A column of numbers in seconds, and the unit that it was in; empty if it states none."""
    name = sheet.names[column]
    numbers = np.array([sheet.number(row, column) for row in sheet.rows]).clip(-1e30, 1e30)
    unit = keys.time_unit or stated_unit(sheet, column) or unix_unit(_typical(numbers))
    if unit in UNITS:
        return numbers * UNITS[unit], unit
    if not unit and is_alone and (keys.time or _IN_SECONDS.fullmatch(name)):
        return numbers, ""
    doubt = f"if the column '{name}' holds the times, give their unit with `time_unit`"
    if not sheet.header_line:
        doubt = f"expected a row of names; or {doubt}"
    raise InputError(f"{sheet.path}: {doubt}; or {IN_ORDER}")


def _typical(numbers: Array) -> float:
    return float(np.median(np.nan_to_num(numbers)))


def _read_numbers(sheet: Sheet, columns: Columns, keys: Keys) -> Clock:
    """The sum of columns such as `hour` and `minute`. The first says what kind of time it is."""
    parts = [_seconds(sheet, column, keys, is_alone=len(columns) == 1) for column in columns]
    times = np.sum([seconds for seconds, _ in parts], axis=0)
    _, unit = parts[0]
    if unit in ("s", "ms", "us", "ns") and unix_unit(_typical(times)) == "s":
        return Clock(columns, "date", times, unit, offsets=np.zeros(len(times)))
    if keys.time_unit == "d" and 20_000 < _typical(times) / DAY < 80_000:  # 1954 to 2119
        return Clock(columns, "date", times - _SERIAL_1970 * DAY)
    if spelt_unit(sheet.names[columns[0]]) == "h" and (times < DAY).all():
        return Clock(columns, "time of day", _past_midnight(times), unit)
    return Clock(columns, "step" if unit == "step" else "duration", times, unit)


def _since_date(sheet: Sheet, column: int, keys: Keys, dt: float | None) -> Array:
    """The seconds that a column adds to a date. A day's first step begins at midnight."""
    counts, unit = _seconds(sheet, column, keys, is_alone=False)
    if unit != "step":
        return counts
    place = f"{sheet.path}, column '{sheet.names[column]}'"
    if dt is None:
        raise InputError(f"{place}: expected dt, the seconds a step")
    first = min(counts[~np.isnan(counts)], default=0)
    if first not in (0, 1):
        doubt = "cannot tell whether a day's steps count from 0 or from 1"
        raise InputError(f"{place}: {doubt}; name this column alone with `time`")
    return (counts - first) * dt


def _read(sheet: Sheet, columns: Columns, keys: Keys, dt: float | None) -> list[Clock]:
    """A date, as text or in parts, and any numbers that count on from it; or numbers alone."""
    if keys.time_unit and len(columns) == 1:
        return [_read_numbers(sheet, columns, keys)]
    numeric = [] if keys.time_format else [own for own in columns if sheet.shape(own) == "number"]
    by_unit = {stated_unit(sheet, column): column for column in numeric}
    calendar = []
    if "month" in by_unit and "d" in by_unit:
        calendar = [by_unit[unit] for unit in ("year", "month", "d") if unit in by_unit]
    counts = [column for column in numeric if column not in calendar]
    if len(counts) == len(columns):
        return [_read_numbers(sheet, columns, keys)]

    def stamp(row: Row) -> str:
        date = "-".join(row.cell(column) for column in calendar)
        if len(calendar) == 2:
            date = f"2000-{date}"  # any leap year will do
        return " ".join([date, *(row.cell(own) for own in columns if own not in numeric)]).strip()

    counted = sum(_since_date(sheet, column, keys, dt) for column in counts)
    clocks = []
    for form, local, offsets in readings([stamp(row) for row in sheet.rows], keys.time_format):
        local = local + counted if form else _past_midnight(local + counted)
        by_name = offsets_by_name(_name(sheet, columns), local)
        offsets = np.where(np.isnan(offsets), by_name, offsets)
        clock = Clock(columns, "date" if form else "time of day", local, form=form)
        if np.isfinite(offsets).any():
            clock = clock._replace(times=local - offsets, offsets=offsets)
        clocks.append(clock)
    return clocks


def _name(sheet: Sheet, columns: Columns) -> str:
    return " ".join(sheet.names[column] for column in columns)


def why_no_time(sheet: Sheet, row: Row, columns: Columns) -> str:
    place = f"{sheet.path}, line {row.line}, column '{sheet.names[columns[0]]}'"
    found = f"expected a time, all in one form, found {brief(' '.join(map(row.cell, columns)))}"
    return f"{place}: {found}; give the form with `time_format`, or other columns with `time`"


def _most_even(clocks: list[Clock]) -> list[Clock]:
    """Those that are in order and evenly spaced; or else so but for a few rows; or else all."""
    for slack in (0, DAY / 2):
        if even := [own for own in clocks if (abs(own.gaps() - own.gaps()[:1]) <= slack).all()]:
            return even
    return clocks


def _beginnings(sheet: Sheet, clock: Clock, keys: Keys) -> list[Clock]:
    """When the rows' intervals may begin. Hours from 1 to 24 may be their beginnings or ends."""
    gaps = abs(clock.gaps())
    earlier = clock._replace(times=clock.times - min(gaps[gaps > 0], default=0))
    if are_ends(sheet, clock.columns):
        if keys.resample and len(set(clock.gaps().round()) - {0}) > 2:
            raise InputError(f"{sheet.path}: its times end intervals of uneven lengths")
        return [earlier]
    if keys.time or clock.kind in ("duration", "step") or clock.first() % DAY == 0:
        return [clock]
    has_hour_24 = any(_HOUR_24.search(row.cell(clock.columns[-1])) for row in sheet.rows)
    return [clock, earlier] if has_hour_24 else [clock]


def _why_in_doubt(sheet: Sheet, one: Clock, other: Clock) -> str:
    if (one.columns, one.form) == (other.columns, other.form):
        return "the ends of their intervals; settle it with `time`"
    first, second = (f"{_name(sheet, own.columns)} {own.form}".strip() for own in (one, other))
    key = "time_format" if one.columns == other.columns else "time"
    return f"'{first}' or '{second}'; settle it with `{key}`"


def clocks_of(sheet: Sheet, keys: Keys, dt: float | None) -> list[Clock]:
    """The readings of the times that are left. They all put the same rows at the same steps."""
    candidates = time_columns(sheet) if keys.time is None else []
    if keys.time:
        candidates = [tuple(sheet.position(name) for name in keys.time)]
    clocks = [clock for columns in candidates for clock in _read(sheet, columns, keys, dt)]
    clocks = [clock for clock in clocks if np.isfinite(clock.times).any()]
    if candidates and not clocks:
        raise InputError(why_no_time(sheet, sheet.rows[0], candidates[0]))
    clocks = [own for clock in _most_even(clocks) for own in _beginnings(sheet, clock, keys)]

    def lead(clock: Clock) -> float:
        """How long after the first row step 0 is."""
        return clock.moment(keys.start) - clock.first()

    with_start = [clock for clock in clocks if 0 <= lead(clock) <= abs(clock.gaps()).sum()]
    clocks = with_start or clocks
    for one, other in itertools.pairwise(clocks):
        if lead(one) != lead(other) or not np.array_equal(one.gaps(), other.gaps()):
            raise InputError(f"{sheet.path}: its times may be {_why_in_doubt(sheet, one, other)}")
    return clocks
