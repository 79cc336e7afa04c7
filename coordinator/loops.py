"""For ever, the transient and the loop are of our choosing. When they fail, others are tried."""

import math
from collections.abc import Callable

from common.problem.forever import period_of
from common.problem.model import Formula, Network
from common.results.record import Answer
from common.results.summary import is_proved
from common.stl.lasso import recurrence, repeated_choices
from common.stl.syntax import Temporal, nodes
from common.timeline import Timeline
from coordinator import tuning

_MANY_DIVISORS = 12
"""A loop of so many periods can also repeat after 2, 3, 4 or 6 of them."""


def best_loop(
    network: Network, first: Answer, solve: Callable[[Timeline, bool], Answer | None]
) -> Answer:
    """The first answer, or a better one on another loop.

    `solve` is told whether it may give up a transient that is too short, and gives None for a loop
    that is too large.
    """
    if first.timeline is None or not first.timeline.is_endless:
        return first
    while first.timeline and first.status == "unfinished" and "stopped" not in first.stats:
        longer = first.timeline._replace(start=tuning.LONGER * first.timeline.start)
        first = solve(longer, True) or solve(first.timeline, False) or first._replace(timeline=None)
    if first.timeline is None:
        return first
    best, tried = first, {first.timeline}
    formulas = {*filter(None, (model.formula for model in network.models)), *network.spans}
    choosing = [formula for formula in formulas if formula.tree.choices]

    def improves(loop: Timeline) -> bool:
        nonlocal best
        if loop in tried or loop.start > tuning.LONGEST_TRANSIENT or "stopped" in best.stats:
            return False
        tried.add(loop)
        if (found := solve(loop, False)) is None:
            return False
        if better := _merit(found) > _merit(best) or found.status == best.status == "infeasible":
            best = found
        elif "stopped" in found.stats:
            best.stats.update({key: found.stats[key] for key in ("stopped", "trying")})
        return better

    def present() -> Timeline:
        assert best.timeline is not None
        return best.timeline

    for length in _lengths(choosing, period_of(network.document)):
        if _is_open(best):
            improves(Timeline(max(first.timeline.start, length), length))
    waits = any(map(_has_no_deadline, choosing))
    recurs = waits and any(recurrence(formula.written) for formula in choosing)
    while best.stats.get("short_transient") or (waits and _is_open(best)):
        start, length = tuning.LONGER * present().start, tuning.LONGER * present().period
        wider = (
            [Timeline(max(present().start, length), length)] if recurs and _is_open(best) else []
        )
        if not any(map(improves, [*wider, present()._replace(start=start)])):
            break
    return best


def _merit(found: Answer) -> tuple[bool, float]:
    """A gain in the last digits is none."""
    robustness = -math.inf if found.robustness is None else float(f"{found.robustness:.5g}")
    return found.status == "satisfied", robustness


def _is_open(found: Answer) -> bool:
    """Whether the formula is not met, and nothing shows that it cannot be."""
    return found.status == "violated" and not is_proved(found.diagnosis)


def _has_no_deadline(formula: Formula) -> bool:
    timed = (node for node in nodes(formula.written) if isinstance(node, Temporal))
    return any(not node.every and node.last is None for node in timed)


def _lengths(formulas: list[Formula], period: int) -> list[int]:
    """Loops that may suit choices which are made again and again.

    Without such choices, the mean over a longer loop's laps is as good, so the length is moot.
    """
    reaches = [reach for formula in formulas for reach in repeated_choices(formula.written)]
    if not reaches:
        return []
    lengths = [min(reaches), max(reaches), 2 * max(reaches), 2 * period, _MANY_DIVISORS * period]
    longest = max(4 * max(reaches), 2 * period, _MANY_DIVISORS)
    fitted = (max(length // period, 1) * period for length in lengths if length <= longest)
    return list(dict.fromkeys(fitted))
