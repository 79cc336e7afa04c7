"""The errors that tubepact raises on purpose."""

import difflib
import re
from collections.abc import Iterable

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """With every control character but the line end spelled out, so that no terminal obeys it."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


class TubepactError(Exception):
    """The base of every error that tubepact raises on purpose."""

    exit_code = 1

    def __str__(self) -> str:
        return printable(super().__str__())


class InputError(TubepactError, ValueError):
    """A problem, formula, file or option is wrong. The message names the place and the cause."""

    exit_code = 2


class SetupError(TubepactError, RuntimeError):
    """The environment is broken: no cluster, no such solver, workers that keep dying."""


class OutsideTubeError(TubepactError, ValueError):
    """A state lies outside its tube, where the certificate says nothing."""

    exit_code = 3


class SolverError(SetupError):
    """No solver could finish a program that has a solution."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The tail of a message about an unknown name: the nearest known one, or a few of them."""
    names = list(known)
    by_case = {name.casefold(): name for name in names}
    close = difflib.get_close_matches(word.casefold()[:100], by_case, n=1)
    if close:
        return f"; did you mean '{by_case[close[0]]}'?"
    if not names:
        return ""
    return f"; expected one of {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}"


def brief(value: object) -> str:
    """A value, short enough for a message."""
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, list | tuple):
        return f"a list of {len(value)}"
    if isinstance(value, int) and abs(value) > 10**30:
        return "a huge number"
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


class UnreadError(Exception):
    """The run was stopped before its problem was read."""
