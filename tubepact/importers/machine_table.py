"""Machines and their governors from a table with a row for each."""

import math
import re

from common.errors import InputError
from common.files import PathLike
from common.problem import values
from common.sheets.layout import Row
from common.sheets.table import Sheet
from tubepact.importers.machine_data import Fleet, Governor, Machine, check_sizes, checked, unit_id

_NAMES = {
    "bus": "bus busi busno busnumber busnum busid genbus",
    "id": "id unit unitid genid machineid",
    "rating": "rating mbase mva sn",
    "H": "h",
    "xd'": "xd' x'd xdp xpd xd1 x1d xdprime",
    "xd": "xd",
    "D": "d damping",
    "governor": "governor",
    **{key: key.lower() for key in (*Governor._fields, "Dt")},
}
"""The spellings of each column's name, in lower case and with no spaces or underscores."""
_KEYS = {name: key for key, names in _NAMES.items() for name in names.split()}
_WORDS = ("id", "governor")
_SECONDS = {"s": 1, "sec": 1, "seconds": 1, "ms": 1e-3}
_PER_UNIT = {"pu": 1, "%": 0.01}
_UNITS = {
    "rating": {"mva": 1, "kva": 1e-3, "gva": 1e3},
    "H": _SECONDS | {"mws/mva": 1, "mj/mva": 1},
    **dict.fromkeys(("T1", "T2", "T3"), _SECONDS),
    **dict.fromkeys(("xd'", "xd", "D", "Dt", "VMIN", "VMAX"), _PER_UNIT),
}
_PLAIN = str.maketrans("′’´`″”", "''''\"\"", " _.·*")


def read_table(path: PathLike, notes: list[str]) -> Fleet:
    sheet = Sheet(path, _KEYS)
    columns, scales = _columns(sheet, notes)
    sheet.select({})
    rows = [row for row in sheet.rows if set(row.cells) - {"", "-", "–"}]
    machines = [_machine(sheet, row, columns, scales) for row in rows]
    if "xd" in columns and min((own.xd for own in machines if own.xd), default=0) >= 1:
        raise InputError(
            f"{path}, column '{sheet.names[columns['xd']]}': every value is 1 or more, as a "
            "synchronous reactance is; expected the transient one, in a column named Xd'"
        )
    return Fleet(machines)


def _split(heading: str) -> tuple[str, str]:
    """A column's name, and the unit in brackets after it."""
    name, _, unit = re.sub(r"[\[(]", "(", heading.casefold().translate(_PLAIN)).partition("(")
    return name, unit.rstrip(")]")


def _columns(sheet: Sheet, notes: list[str]) -> tuple[dict[str, int], dict[str, float]]:
    """The position of each column that is read, and the factor that its unit asks for."""
    headings, units = sheet.names, sheet.other_names
    columns: dict[str, int] = {}
    for k, heading in enumerate(headings):
        if (key := _KEYS.get(_split(heading)[0])) and columns.setdefault(key, k) != k:
            raise InputError(
                f"{sheet.path}: the columns '{headings[columns[key]]}' and '{heading}' both "
                f"give {key}; expected one"
            )
    if missing := [key for key in ("bus", "H") if key not in columns]:
        raise InputError(f"{sheet.path}: no column '{missing[0]}'; found {', '.join(headings)}")
    if "xd'" in columns:
        columns.pop("xd", None)
    if unread := [name for k, name in enumerate(headings) if name and k not in columns.values()]:
        notes.append(f"these columns are passed over: {', '.join(unread)}")
    scales = {}
    for key in (key for key in columns if key in _UNITS):
        heading, known = headings[columns[key]], _UNITS[key]
        unit = _split(heading)[1] or "".join(_split(units[columns[key]]))
        if unit not in (*known, "", "-", "–", "1"):
            raise InputError(
                f"{sheet.path}, column '{heading}': expected it in {' or '.join(known)}, "
                f"found '{unit}'"
            )
        scales[key] = known.get(unit, 1.0)
    return columns, scales


def _machine(sheet: Sheet, row: Row, columns: dict[str, int], scales: dict[str, float]) -> Machine:
    place, given = f"{sheet.path}, line {row.line}", {}
    for key, column in columns.items():
        if key not in _WORDS and (row.cell(column) or key in ("bus", "H")):
            if math.isnan(value := sheet.number(row, column)):
                raise InputError(sheet.why_no_number(row, column))
            given[key] = values.number(value * scales.get(key, 1), f"{place}, {key}")
    unit, model = (row.cell(columns[key]).strip("' ") if key in columns else "" for key in _WORDS)
    rating, H, xd = given.get("rating"), given["H"], given.get("xd'", given.get("xd"))
    check_sizes(place, rating=rating, H=H, xd=xd, D=given.get("D"), Dt=given.get("Dt"))
    bus = values.whole(given["bus"], f"{place}, bus", 0)
    machine = Machine(place, bus, unit_id(unit), rating, H, xd, given.get("D", 0.0))
    if model.upper() not in ("TGOV1", "NONE", "-", ""):
        return machine._replace(foreign=(place, model))
    own = {key: given[key] for key in Governor._fields if key in given}
    if not own and model.upper() != "TGOV1":
        return machine
    if not own.keys() >= {"T1", "T2", "T3"}:
        raise InputError(f"{place}: expected all of T1, T2 and T3 for its governor")
    governor = checked(Governor(**own), place)
    return machine._replace(governor=governor, D=machine.D + given.get("Dt", 0.0))
