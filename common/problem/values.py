"""Reading single values out of plain data, with errors that name the place."""

import itertools
import unicodedata
from collections.abc import Collection
from typing import Any

import numpy as np

from common import limits
from common.arrays import Array, Table
from common.errors import InputError, brief, suggest

Shape = tuple[int | None, ...]
"""None stands for any length."""


def table(value: Any, place: str, known: Collection[str]) -> Table:
    """A table with its keys spelled as in `known`, whatever their letter case."""
    if not isinstance(value, dict):
        raise InputError(f"{place}: expected a table, found {brief(value)}")
    result = {}
    for key, entry in value.items():
        name = key
        if key not in known:
            matches = [option for option in known if option.casefold() == str(key).casefold()]
            if len(matches) != 1:
                raise InputError(f"{place}: unknown key {brief(key)}{suggest(str(key), known)}")
            name = matches[0]
            if name in value or name in result:
                raise InputError(f"{place}: '{name}' is given twice, in different letter cases")
        if entry is not None:
            result[name] = entry
    return result


def required(entries: Table, key: str, place: str, expected: str) -> Any:
    """An entry that must be there."""
    if key not in entries:
        raise InputError(f"{place}: '{key}' is missing; expected {expected}")
    return entries[key]


def listed(value: Any, place: str, expected: str) -> list[Any]:
    """A list."""
    if not isinstance(value, list):
        raise InputError(f"{place}: expected a list of {expected}, found {brief(value)}")
    return value


def text(value: Any, place: str) -> str:
    """Text, with its accents composed so that equal names compare equal."""
    if not isinstance(value, str):
        raise InputError(f"{place}: expected text, found {brief(value)}")
    if value.isascii():
        return value
    if any("\ud800" <= character <= "\udfff" for character in value):
        raise InputError(f"{place}: {brief(value)} is not valid Unicode")
    return unicodedata.normalize("NFC", value)


def flag(value: Any, place: str) -> bool:
    """True or false."""
    if not isinstance(value, bool):
        raise InputError(f"{place}: expected true or false, found {brief(value)}")
    return value


def name(value: Any, place: str) -> str:
    """A name: one line of visible text."""
    result = text(value, place)
    if not result.strip() or (not result.isprintable() and _has_control(result)):
        raise InputError(f"{place}: expected a name on one line, found {brief(value)}")
    return result


def names(value: Any, place: str) -> tuple[str, ...]:
    """A list of names."""
    return tuple([name(entry, place) for entry in listed(value, place, "names")])


def _has_control(value: str) -> bool:
    return any(unicodedata.category(character) in ("Cc", "Zl", "Zp") for character in value)


def choice(value: Any, place: str, options: Collection[str]) -> str:
    """One of a few words, in any letter case."""
    word = text(value, place).casefold()
    if word not in options:
        raise InputError(f"{place}: unknown value {brief(value)}{suggest(word, options)}")
    return word


def native(value: Any) -> Any:
    """A numpy scalar as Python's own. Anything else stays as it is."""
    if isinstance(value, np.generic | np.ndarray) and not value.ndim:
        return float(value) if value.dtype.kind == "f" else value.item()
    return value


def number(value: Any, place: str) -> float:
    """A finite number."""
    value = native(value)
    if type(value) not in (int, float) or not abs(value) <= limits.MAGNITUDE:
        raise InputError(f"{place}: expected a finite number, found {brief(value)}")
    return float(value)


def whole(value: Any, place: str, least: int) -> int:
    """An integer of at least `least`."""
    value = native(value)
    if type(value) is float and value.is_integer():
        value = int(value)
    if type(value) is not int or value < least:
        raise InputError(f"{place}: expected a whole number from {least} up, found {brief(value)}")
    return value


def array(value: Any, place: str, shape: Shape, *, null: float | None = None) -> Array:
    """An array of this shape. It is finite, unless `null` says what a null stands for."""
    if _is_plain(value, shape):
        return np.array(value, float)
    result = _numbers(value, place, shape, null)
    if not _fits(result.shape, shape):
        raise InputError(f"{place}: expected {_describe(shape)}, found {_describe(result.shape)}")
    return result


def series(value: Any, place: str, shape: Shape, steps: int) -> Array:
    """One array for all steps, or one for each; the first axis then has length 1 or `steps`."""
    if _is_plain(value, shape):
        return np.array([value], float)
    result = _numbers(value, place, shape, None)
    if _fits(result.shape, shape):
        return result[None]
    if not _fits(result.shape, (steps, *shape)):
        raise InputError(
            f"{place}: expected {_describe(shape)}, or a list of {steps} with one for each step; "
            f"found {_describe(result.shape)}"
        )
    return result


def _is_plain(value: Any, shape: Shape) -> bool:
    """A quick test for the usual case: a vector or matrix of finite numbers, in just this shape."""
    if type(value) is not list or not value or len(shape) not in (1, 2) or len(value) != shape[0]:
        return False
    most = limits.MAGNITUDE
    for row in value if len(shape) == 2 else [value]:
        if type(row) is not list or len(row) != shape[-1]:
            return False
        for entry in row:
            if (type(entry) is not float and type(entry) is not int) or not -most <= entry <= most:
                return False
    return True


def _numbers(value: Any, place: str, shape: Shape, null: float | None) -> Array:
    entries, kinds = [value], {type(value)}
    for _ in range(4):
        if kinds != {list}:
            break
        entries = list(itertools.chain.from_iterable(entries))
        kinds = set(map(type, entries))
    if null is not None and type(None) in kinds and entries == value:
        return _numbers([null if entry is None else entry for entry in value], place, shape, null)
    if not kinds <= {int, float}:
        odd = next(entry for entry in entries if type(entry) not in (int, float))
        found = "rows of unequal depth" if isinstance(odd, list) else brief(odd)
        raise InputError(f"{place}: expected {_describe(shape)}, found {found} in it")
    try:
        result = np.array(value, dtype=float)
    except OverflowError:
        raise InputError(f"{place}: expected finite numbers, found a huge one") from None
    except ValueError:
        raise InputError(
            f"{place}: expected {_describe(shape)}, found rows of unequal lengths"
        ) from None
    if not sum(map(abs, entries)) <= limits.MAGNITUDE:
        _check_finite(result, place, infinite=null is not None)
    return result


def _check_finite(result: Array, place: str, *, infinite: bool) -> None:
    bad = ~(np.abs(result) <= limits.MAGNITUDE) & ~(np.isinf(result) & infinite)
    if bad.any():
        where = ", ".join(str(index + 1) for index in np.argwhere(bad)[0])
        found = "NaN" if np.isnan(result[bad][0]) else f"{result[bad][0]:g}"
        wanted = "numbers" if infinite else "finite numbers"
        raise InputError(f"{place}: expected {wanted}, found {found} at entry {where or 1}")


def _fits(found: tuple[int, ...], shape: Shape) -> bool:
    return found == shape or (
        len(found) == len(shape) and all(b in (a, None) for a, b in zip(found, shape, strict=True))
    )


def _describe(shape: Shape) -> str:
    sizes = ["k" if size is None else str(size) for size in shape]
    if len(sizes) < 2:
        return f"a list of {sizes[0]} number{'s' * (sizes[0] != '1')}" if sizes else "a number"
    matrix = f"{sizes[-2]} x {sizes[-1]}"
    return (
        f"a {matrix} matrix" if len(sizes) == 2 else f"{' x '.join(sizes[:-2])} matrices, {matrix}"
    )
