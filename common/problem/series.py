"""Known signals: forecasts, schedules and tariffs."""

from typing import Any, NamedTuple

import numpy as np

from common.arithmetic import gamma
from common.arrays import Array, Table, side_by_side
from common.errors import InputError, brief, suggest
from common.problem import values
from common.problem.outline import Outline
from common.problem.parts import Part
from common.problem.regions import Noise, Regions
from common.sheets.table import Keys
from common.timeline import Timeline

_KEYS = ("values", "error", "file", "column", *Keys._fields)


class ShortSeriesError(InputError):
    """A series has too few values. If it is from a file, the caller can add why it ends."""

    def __init__(self, message: str, length: int = -1) -> None:
        super().__init__(message)
        self.length = length


class Series(NamedTuple):
    """A value for each step, and how far the true one may be from it."""

    name: str
    values: Array
    error: Array
    period: int | None
    """For ever, by how much a step past the end goes back."""

    def over(self, steps: int, user: str) -> tuple[Array, Array]:
        """The first values and errors."""
        places = np.arange(steps)
        if self.period:
            places = Timeline(len(self.values) - self.period, self.period).steps(steps)
        elif len(self.values) < steps:
            raise ShortSeriesError(
                f"series.{self.name}: expected at least {steps} values, since {user} reads it up "
                f"to step {steps - 1}; found {len(self.values)}",
                len(self.values),
            )
        return self.values[places], self.error[places]


def series_tables(document: Table) -> dict[str, Any]:
    given = document.get("series", {})
    if not isinstance(given, dict):
        raise InputError(f"series: expected a table of named series, found {brief(given)}")
    return {
        values.name(name, "series"): values.table(entry, f"series.{name}", _KEYS)
        if isinstance(entry, dict)
        else entry
        for name, entry in given.items()
    }


def read_series(outline: Outline) -> dict[str, Series]:
    """Each series by name, as one that ends; see `repeating`."""
    found = {}
    for name, entry in series_tables(outline.document).items():
        place, entries = f"series.{name}", entry if isinstance(entry, dict) else {"values": entry}
        if not entries.keys() <= {"values", "error"}:
            raise InputError(f"{place}: expected 'values', or a 'file' in a problem file")
        given = values.required(entries, "values", place, "a list of numbers, or a 'file'")
        known = values.array(given, place, (None,))
        if not len(known):
            raise InputError(f"{place}: expected at least one value")
        error = values.series(entries.get("error", 0), f"{place}, error", (), len(known))
        if (error < 0).any():
            raise InputError(f"{place}, error: expected no negative number")
        found[name] = Series(name, known, error + 0 * known, None)
    return found


def repeating(series: dict[str, Series], period: int) -> dict[str, Series]:
    return {name: own._replace(period=period) for name, own in series.items()}


def named(series: dict[str, Series], name: Any, place: str) -> Series:
    if (text := values.text(name, place)) not in series:
        raise InputError(f"{place}: unknown series {brief(name)}{suggest(text, series)}")
    return series[text]


def read_columns(part: Part, series: dict[str, Series], h: int) -> dict[str, Array]:
    """A subsystem's E: by series, the series of its column."""
    given, place = part.entries.get("E", {}), f"{part.place}, E"
    if not isinstance(given, dict):
        raise InputError(f"{place}: expected a table with a column for each series")
    shape = (len(part.states),)
    return {
        named(series, name, place).name: values.series(column, f"{place}.{name}", shape, h)
        for name, column in given.items()
    }


def with_forcing(noise: Noise, part: Part, series: dict[str, Series], h: int) -> Noise:
    """A disturbance's centres, generators and rounding, with the series and their errors added."""
    center, generators, rounding = noise
    for name, column in read_columns(part, series, h).items():
        known, error = series[name].over(h, f"{part.place}, E,")
        pushed, doubt = column * known[:, None], column * error[:, None]
        sizes = np.abs(center) + np.abs(pushed) + np.abs(doubt)
        rounding = rounding + gamma(0) * sizes.max(axis=0)
        center, doubt = center + pushed, doubt[:1] if (doubt == doubt[0]).all() else doubt
        if doubt.any():
            generators = side_by_side([generators, doubt[..., None]])
    return center, generators, rounding


def read_noise(part: Part, sets: Regions, series: dict[str, Series]) -> Noise:
    """A subsystem's disturbance, with its series."""
    return with_forcing(sets.disturbance(part), part, series, sets.horizon)
