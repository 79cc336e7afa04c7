"""The time of each row of a sheet: from dates, times of day, numbers with a unit, or steps."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from typing import Literal

import numpy as np

from common.arrays import Array
from common.errors import InputError, brief
from common.sheets.cells import DATE, NUMBER, TIME_OF_DAY
from common.sheets.table import Row, Sheet

DAY = 86400.0
_EPOCH = datetime(1970, 1, 1)
_UNITS = {
    **dict.fromkeys(("ms", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), DAY),
}
_CLOCK_NAME = re.compile(r"(?:(?i:time(?: ?stamp)?)|t)(?:[ _/]*[ _/\[(]([a-z]+)[\])]?)?")
"""With any unit. A capital `T` is a temperature."""
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_END_OF_DAY = re.compile(r"(?<=[T ])24(?=:00)")
_INTERVAL = re.compile(r"(?<=\d) [-–] (?=\d+[-./]\d+[-./]\d+ |\d\d?:\d\d$).*")

Kind = Literal["date", "time of day", "duration", "number", "step"]
"""A `number` has no unit. Times of the first three kinds are in seconds."""


@dataclass(frozen=True, eq=False)
class Clock:
    """A time for each row of a sheet, which is NaN where a row has none."""

    columns: tuple[int, ...]
    kind: Kind
    times: Array
    unit: float = 1.0
    """What one of the column's own units is worth in `times`."""
    offsets: Array = field(default_factory=lambda: np.zeros(0))
    """By row, the seconds by which a date's zone is ahead of UTC, if the dates say."""

    def text(self, moment: float) -> str:
        """A time as the file might write it."""
        moment = float(moment)
        if self.kind == "date":
            local = moment + (offset := self._offset_at(moment, self.times))
            zone = f"{'-' if offset < 0 else '+'}{_of_day(abs(offset))}" * bool(self.offsets.size)
            return (_EPOCH + timedelta(seconds=round(local, 6))).isoformat() + zone
        if self.kind == "time of day":
            day, rest = divmod(moment - float(np.nanmin(self.times)) // DAY * DAY, DAY)
            return _of_day(rest) + f" of day {day + 1:.0f}" * (day > 0)
        return f"{'step' if self.kind == 'step' else 'time'} {moment / self.unit:.12g}"

    def _offset_at(self, moment: float, times: Array) -> float:
        nearest = np.nanargmin(np.abs(times - moment))
        return float(self.offsets[nearest]) if self.offsets.size else 0.0

    def moment(self, start: object) -> float:
        """The time that a series' `start` stands for."""
        given = start.isoformat() if isinstance(start, date | time) else start
        first, on_the_clock = float(np.nanmin(self.times)), self.kind in ("date", "time of day")
        if isinstance(given, int | float) and type(given) is not bool and not on_the_clock:
            if abs(given) < 1e18:
                return given * self.unit
        elif isinstance(given, str) and (on_the_clock or self.unit == 3600):
            if (of_day := _time_of_day(given)) is not None:  # the first such time in the file
                return first + (of_day - first - self._offset_at(first, self.times)) % DAY
            if self.kind == "date" and (found := _date(given, _has_dots(given))):
                return self._on_this_clock(found)
        example = {"date": '"2025-03-30T06:00"', "time of day": '"06:00"'}.get(self.kind, "6")
        raise InputError(
            f"start: expected a time like those in the file, such as {example}; "
            f"found {brief(given)}"
        )

    def _on_this_clock(self, start: datetime) -> float:
        local, offset = _seconds(start)
        if offset is None:  # it is in the file's own zone
            return local - self._offset_at(local, self.times + (self.offsets.size and self.offsets))
        if not self.offsets.size:
            raise InputError("start: the file's times have no offset from UTC; expected none here")
        return local - offset


def _of_day(seconds: float) -> str:
    minutes, rest = divmod(round(seconds, 6), 60)
    return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}" + f":{rest:02g}" * bool(rest)


def _time_of_day(cell: str) -> float | None:
    if not (found := TIME_OF_DAY.fullmatch(cell)):
        return None
    hour = int(found[1]) % 12 + 12 * (found[4].lower() == "p") if found[4] else int(found[1])
    return 3600 * hour + 60 * int(found[2]) + float((found[3] or "0").replace(",", "."))


def _has_dots(cell: str) -> bool:
    return bool(re.match(r"\d\d?\.", cell))


def _date(cell: str, day_first: bool) -> datetime | None:
    if not DATE.match(cell):
        return None
    from dateutil.parser import parse

    cell, late = _END_OF_DAY.subn("00", _INTERVAL.sub("", cell))
    try:
        if re.match(r"\d{4}-\d\d-\d\d([T ][\d:.]+(Z|[-+][\d:]+)?)?$", cell):
            return datetime.fromisoformat(cell) + timedelta(days=late)
        day_first &= not cell[:4].isdecimal()
        found: datetime = parse(cell, dayfirst=day_first, tzinfos=lambda _, offset: offset)
        found.utcoffset()  # an impossible offset shows only here
        return found + timedelta(days=late)
    except (ValueError, OverflowError):
        return None


def _seconds(moment: datetime) -> tuple[float, float | None]:
    """Since 1970 on its own clock, and that clock's offset from UTC."""
    offset = moment.utcoffset()
    local = moment.replace(tzinfo=UTC).timestamp()
    return local, None if offset is None else offset.total_seconds()


def _unwrapped(times: Array) -> Array:
    """Times of day with their days, if they run one way round the clock. Else all are one day's."""
    known = times[~np.isnan(times)]
    moves = DAY / 2 - (DAY / 2 - np.diff(known)) % DAY
    if known.max() <= DAY and ((moves >= 0).all() or (moves <= 0).all()):
        times[~np.isnan(times)] = known[0] + np.append(0, np.cumsum(moves))
    return times


def _dated(sheet: Sheet, rows: Sequence[Row], columns: tuple[int, ...], start: object) -> Clock:
    """Whether 03/04 is in March or in April is settled by which keeps the rows closer together."""
    cells = [" ".join(map(row.cell, columns)) for row in rows]
    ambiguous = any(re.match(r"\d\d?[-./]\d", cell) for cell in cells[:20])
    dots, readings = any(map(_has_dots, cells[:20])), []
    for day_first in (dots, not dots) if ambiguous else (False,):
        found = [_seconds(d) if (d := _date(cell, day_first)) else (math.nan, 0) for cell in cells]
        local, offsets = np.array(found, float).T
        zoneless = np.isnan(offsets)
        if zoneless.any() and (odd := ~zoneless & ~np.isnan(local)).any():
            line = rows[max(odd.argmax(), zoneless.argmax())].line
            raise InputError(
                f"{sheet.path}, line {line}: some times have an offset from UTC and some have "
                "none; expected all alike"
            )
        if np.isnan(local).all():
            raise InputError(f"{sheet.path}, line {rows[0].line}: {brief(cells[0])} is no date")
        offsets = offsets[:0] if zoneless.any() else offsets
        readings.append(Clock(columns, "date", local - (offsets.size and offsets), 1.0, offsets))

    def doubt(clock: Clock) -> tuple[float, bool]:
        first, last = np.nanmin(clock.times), np.nanmax(clock.times)
        return last - first, start is not None and not first <= clock.moment(start) <= last

    return min(readings, key=doubt)


def _by_parts(sheet: Sheet, rows: Sequence[Row], parts: dict[str, int]) -> Clock:
    """From columns such as `hour` and `minute`, with `year`, `month` and `day` or without."""
    numbers = {key: np.array([sheet.number(row, k) for row in rows]) for key, k in parts.items()}
    columns = tuple(parts.values())
    units = [key for key in parts if key in _UNITS]
    if parts.keys() >= {"year", "month", "day"}:
        calendar = [numbers[key] for key in _CALENDAR[:3]]
        days = [f"{y:04.0f}-{m:02.0f}-{d:02.0f}" for y, m, d in np.transpose(calendar)]
        times = np.array([_seconds(d)[0] if (d := _date(day, False)) else math.nan for day in days])
        return Clock(columns, "date", times + sum(_UNITS[k] * numbers[k] for k in units[1:]))
    times = np.sum([_UNITS[key] * numbers[key] for key in units], axis=0)
    if units[0] == "hour" and not np.isnan(times).all():
        times = _unwrapped(times)
    return Clock(columns, "duration", times, _UNITS[units[0]])


def _stated_unit(sheet: Sheet, column: int, suffix: str | None) -> float | None:
    under = sheet.other_names[column] if column < len(sheet.other_names) else ""
    return _UNITS.get(suffix or under.strip("[]()").lower())


def clock_of(sheet: Sheet, rows: Sequence[Row], start: object = None) -> Clock | None:
    """The clock of these rows, if some column is one.

    Dates and times of day are known by their looks. Numbers are known by their column's name, and
    a short name such as `t` or `hour` is not taken for a clock when it is asked for as a signal.
    """

    def like(pattern: re.Pattern[str], column: int) -> bool:
        cells = [row.cell(column) for row in rows[:50]]
        whole = pattern.match if pattern is DATE else pattern.fullmatch
        return 2 * sum(bool(whole(cell)) for cell in cells) > sum(map(bool, cells))

    def numbers(column: int) -> Array:
        return np.array([sheet.number(row, column) for row in rows])

    columns = range(len(sheet.names))
    dates, times = ([k for k in columns if like(kind, k)] for kind in (DATE, TIME_OF_DAY))
    counting = {
        name: k
        for names in (sheet.other_names, sheet.names)
        for k, name in reversed(list(enumerate(names)))
        if like(NUMBER, k) and (name.lower() in ("time", "step") or not sheet.is_wanted(name))
    }
    plain = {name.lower().removesuffix("s"): k for name, k in counting.items()}
    parts = {key: plain[key] for key in _CALENDAR if key in plain}
    if timed := [k for k in dates if any(":" in row.cell(k) for row in rows[:50])]:
        return _dated(sheet, rows, (timed[0],), start)
    if dates and not times and "hour" in parts:
        days = _dated(sheet, rows, (dates[0],), start).times
        within = {key: k for key, k in parts.items() if key in _CALENDAR[3:]}
        hours = sum(_UNITS[key] * numbers(k) for key, k in within.items())
        return Clock((dates[0], *within.values()), "date", days + hours)
    if dates and (times or len({row.cell(dates[0]) for row in rows[:3]}) == len(rows[:3])):
        return _dated(sheet, rows, (dates[0], *times[:1]), start)
    if times:
        of_day = np.array([_time_of_day(row.cell(times[0])) for row in rows], float)
        return Clock((times[0],), "time of day", _unwrapped(of_day))
    for name, k in counting.items():
        found = _CLOCK_NAME.fullmatch(name)
        if found and (found[1] is None or found[1] in _UNITS):
            if unit := _stated_unit(sheet, k, found[1]):
                return Clock((k,), "duration", unit * numbers(k), unit)
            return Clock((k,), "number", numbers(k))
    if "step" in plain:
        return Clock((plain["step"],), "step", numbers(plain["step"]))
    if not parts.keys() >= {"year", "month", "day"}:  # a day of the month starts again
        parts = {key: k for key, k in parts.items() if key in _CALENDAR[3:]}
    return _by_parts(sheet, rows, parts) if parts else None
