"""The steps of a problem that runs for ever: a transient, and a loop that the tubes close on.

Past the end of a list, step t takes the entry of step t - `period`. The lists are written out to
the horizon here, so that all else reads them as it does for a finite problem.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from common.arrays import Table
from common.errors import InputError
from common.problem import values
from common.problem.outline import Outline, is_between_steps
from common.problem.parts import Part
from common.problem.series import Series, ShortSeriesError, read_series, repeating
from common.stl.lasso import recurrence
from common.stl.syntax import Node, Temporal, nodes
from common.timeline import Timeline

_DEPTHS = {
    **dict.fromkeys(("A", "B", "Q", "R", "A_error", "B_error", "R_rate"), 3),
    **dict.fromkeys(("x_ref", "u_ref", "E"), 2),
    **dict.fromkeys(("state_set", "input_set", "disturbance_set", "noise_set", "rate_set"), 1),
}
"""How deep the lists nest in a value that has an entry for each step."""
_ON_STATES = ("state_set", "Q", "x_ref")
_SHORTEST_TRANSIENT = 10


def is_forever(document: Table, roots: Iterable[Node]) -> bool:
    """Whether the problem says so, by its key or by a window that ends at `inf`."""
    given = values.flag(document["forever"], "forever") if "forever" in document else None
    endless = [n for root in roots for n in nodes(root) if isinstance(n, Temporal) and n.endless]
    if endless and given is False:
        raise InputError(f"forever: it is false, but `{endless[0].text}` has no end")
    if period_of(document) != 1 and not (given or endless):
        raise InputError("period: expected it only with forever = true")
    return bool(given or endless)


def period_of(document: Table) -> int:
    return values.whole(document.get("period", 1), "period", 1)


def _varies(key: str, value: Any) -> bool:
    for _ in range(_DEPTHS.get(key, 0)):
        if not isinstance(value, list) or not value:
            return False
        value = value[0]
    return key in _DEPTHS


def _lists(outline: Outline) -> Iterator[tuple[str, list[Any]]]:
    tables = [(part.place, part.entries) for part in outline.parts]
    tables += [(f"coupling {k + 1}", own) for k, (_, _, own) in enumerate(outline.couplings)]
    for place, entries in tables:
        yield from ((f"{place}, {key}", v) for key, v in entries.items() if _varies(key, v))
        columns = entries["E"].items() if isinstance(entries.get("E"), dict) else ()
        yield from ((f"{place}, E.{key}", v) for key, v in columns if _varies("E", v))
    yield from ((f"series.{name}", list(own.values)) for name, own in read_series(outline).items())


def listed_steps(outline: Outline) -> int:
    """The steps of the longest list, and at least one period."""
    longest = period = period_of(outline.document)
    for place, listed in _lists(outline):
        if len(listed) < period:
            raise ShortSeriesError(
                f"{place}: expected one value, or a list of at least the period, {period}; "
                f"found a list of {len(listed)}",
                len(listed) if place.startswith("series.") else -1,
            )
        longest = max(longest, len(listed))
    return longest


def first_loop(outline: Outline, roots: list[Node]) -> Timeline:
    """A loop that fits the period and the recurrences, after time for the plan to settle."""
    document, period = outline.document, period_of(outline.document)
    again = 0 if period > 1 else max(map(recurrence, roots), default=0)
    length = max(period, again)
    asked = values.whole(document.get("horizon", 1), "horizon", 1) - length
    given = max(asked, listed_steps(outline) - period, *(root.need for root in roots))
    settling = 2 * max(len(part.states) + _lag(part) for part in outline.parts) + 2
    return Timeline(max(given + settling, length, _SHORTEST_TRANSIENT), length)


def _lag(part: Part) -> int:
    return max([0, *part.delays, *(link.delay for link in part.links)])


def check_loop(outline: Outline, loop: Timeline) -> None:
    """Refuse a loop in which the problem's own data do not repeat."""
    period = period_of(outline.document)
    later = is_between_steps(outline.document)  # an interval reads the step before
    least = max(listed_steps(outline) - period + later, *map(_lag, outline.parts))
    if loop.period % period or loop.start < least:
        raise InputError(
            f"loop: the problem does not repeat every {loop.period} steps from step {loop.start}"
        )


def with_series(outline: Outline, timeline: Timeline) -> tuple[Outline, dict[str, Series]]:
    """The outline and its series, in the form in which they are read over this timeline."""
    series = read_series(outline)
    if not timeline.is_endless:
        return outline, series
    return written_out(outline, timeline.horizon), repeating(series, period_of(outline.document))


def written_out(outline: Outline, horizon: int) -> Outline:
    """With an entry for every step in each list."""
    period, known = period_of(outline.document), dict[tuple[int, int], list[Any]]()

    def longer(key: str, listed: list[Any]) -> list[Any]:
        steps = horizon + (key in _ON_STATES)
        if (id(listed), steps) not in known:  # a list from the defaults stays shared
            places = Timeline(len(listed) - period, period).steps(steps)
            known[id(listed), steps] = [listed[place] for place in places]
        return known[id(listed), steps]

    def whole(entries: Table) -> Table:
        if isinstance(columns := entries.get("E"), dict):
            longest = {k: longer("E", v) for k, v in columns.items() if _varies("E", v)}
            entries = entries | {"E": columns | longest}
        return entries | {key: longer(key, v) for key, v in entries.items() if _varies(key, v)}

    return replace(
        outline,
        parts=tuple(replace(part, entries=whole(part.entries)) for part in outline.parts),
        couplings=tuple((to, source, whole(own)) for to, source, own in outline.couplings),
    )
