"""The errors that tubepact raises on purpose."""

import difflib
from collections.abc import Iterable


class TubepactError(Exception):
    """The base of every error that tubepact raises on purpose."""

    exit_code = 1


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
