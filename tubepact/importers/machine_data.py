"""The dynamic data of a grid's machines: from a table, from a PSS/E `.dyr` file, or by default."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from common.errors import InputError
from common.files import PathLike, read_text
from common.problem import values
from common.sheets.table import Sheet, matching


class Machine(NamedTuple):
    """On its own rating. A `rating` or an `xd` that is None is left to the case or a default."""

    bus: int
    rating: float | None
    H: float
    xd: float | None
    D: float
    governor: tuple[float, float, float] | None
    """TGOV1's T1, T2 and T3, in seconds."""
    unit: str = ""
    """Tells it from others at its bus."""


USUAL_XD, USUAL_DAMPING, USUAL_GOVERNOR = 0.3, 2.0, (0.49, 2.1, 7.0)
_COLUMNS = ("bus", "rating", "H", "xd", "D", "T1", "T2", "T3")
_MODELS = {"GENCLS": (2, 0, 1, None), "GENROU": (14, 4, 5, 8), "GENSAL": (12, 3, 4, 7)}
"""For each, how many constants it has, and the places of H, D and X'd among them."""
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|/|[^\s,/'"]+""")


def read_machines(path: PathLike, notes: list[str]) -> list[Machine]:
    found = _dyr(path, notes) if Path(path).suffix.lower() == ".dyr" else _table(path)
    for machine in found:
        place = f"{path}, the machine at bus {machine.bus}"
        T1, T2, T3 = machine.governor or USUAL_GOVERNOR
        positive = {"rating": machine.rating, "H": machine.H, "xd": machine.xd, "T1": T1, "T3": T3}
        for key, value in (positive | {"D": machine.D, "T2": T2}).items():
            if value is not None and not (value > 0 if key in positive else value >= 0):
                raise InputError(f"{place}, {key}: expected a positive number, found {value:g}")
    if not found:
        raise InputError(f"{path}: expected at least one machine")
    return found


def _table(path: PathLike) -> list[Machine]:
    sheet = Sheet(path, _COLUMNS)
    columns = {key: sheet.position(own) for key in _COLUMNS if (own := matching(key, sheet.known))}
    if missing := [key for key in ("bus", "H") if key not in columns]:
        raise InputError(f"{path}: no column '{missing[0]}'; expected {', '.join(_COLUMNS)}")
    machines = []
    for row in sheet.rows:
        given = {}
        for key, column in columns.items():
            if row.cell(column) or key in ("bus", "H"):
                if math.isnan(value := sheet.number(row, column)):
                    raise InputError(sheet.why_no_number(row, column))
                given[key] = value
        place, times = (
            f"{path}, line {row.line}",
            [given[key] for key in _COLUMNS[5:] if key in given],
        )
        if len(times) not in (0, 3):
            raise InputError(f"{place}: expected all of T1, T2 and T3, or none for no governor")
        governor = (times[0], times[1], times[2]) if times else None
        bus = values.whole(given["bus"], f"{place}, bus", 0)
        machines.append(
            Machine(
                bus, given.get("rating"), given["H"], given.get("xd"), given.get("D", 0.0), governor
            )
        )
    return machines


def _records(path: PathLike) -> Iterator[tuple[int, list[str]]]:
    """Each with its first line. A slash ends it, and the rest of that line is a comment."""
    record, first = list[str](), 0
    for number, line in enumerate(read_text(path).splitlines(), 1):
        tokens = [] if line.lstrip().startswith(("@!", "!", "#")) else _TOKEN.findall(line)
        first = first if record else number
        record += [token.strip("'\"").strip() for token in itertools.takewhile("/".__ne__, tokens)]
        if "/" in tokens and record:
            yield first, record
            record = []
    if record:
        raise InputError(f"{path}, line {first}: the record has no end; expected a /")


def _constants(record: list[str], count: int, place: str) -> list[float]:
    try:
        numbers = [float(token.upper().replace("D", "E")) for token in record[3:]]
    except ValueError:
        numbers = []
    if len(numbers) != count or not all(map(math.isfinite, numbers)):
        raise InputError(
            f"{place}: expected {count} numbers for {record[1]}, found '{' '.join(record[3:])}'"
        )
    return numbers


def _dyr(path: PathLike, notes: list[str]) -> list[Machine]:
    machines: dict[tuple[int, str], Machine] = {}
    governors, passed = dict[tuple[int, str], list[float]](), Counter[str]()
    for line, record in _records(path):
        place, kind = f"{path}, line {line}", record[min(1, len(record) - 1)].upper()
        if kind not in (*_MODELS, "TGOV1"):
            passed[kind] += 1
            continue
        if len(record) < 3 or not record[0].isdecimal():
            raise InputError(f"{place}: expected a bus's number, the model and the machine's id")
        if (key := (int(record[0]), record[2])) in (governors if kind == "TGOV1" else machines):
            raise InputError(f"{place}: machine '{key[1]}' at bus {key[0]} has two such records")
        if kind == "TGOV1":
            governors[key] = _constants(record, 7, place)
            continue
        count, H, D, xd = _MODELS[kind]
        own = _constants(record, count, place)
        machines[key] = Machine(key[0], None, own[H], xd and own[xd], own[D], None, key[1])
    for key, (_, T1, _, _, T2, T3, damping) in governors.items():
        if key in machines:
            machines[key] = machines[key]._replace(
                governor=(T1, T2, T3), D=machines[key].D + damping
            )
        else:
            passed["TGOV1 of no machine"] += 1
    if passed:
        listed = ", ".join(f"{count} {kind}" for kind, count in sorted(passed.items()))
        notes.append(f"these records are passed over: {listed}")
    return list(machines.values())
