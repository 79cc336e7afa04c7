"""For ever, the transient and the loop are of our choosing. When they fail, others are tried."""

import math
from collections.abc import Callable

from common.problem.model import Formula, Network
from common.problem.timeline import period_of
from common.results.record import Answer
from common.results.summary import is_proved
from common.stl.lasso import Loop, recurrence, repeated_choices
from common.stl.syntax import Temporal, nodes
from common.tubes.program import tree_of
from coordinator import tuning

_MANY_DIVISORS = 12
"""A loop of so many periods can also repeat after 2, 3, 4 or 6 of them."""


def best_loop(
    network: Network, first: Answer, solve: Callable[[Loop, bool], Answer | None]
) -> Answer:
    """The first answer, or a better one on another loop.

    `solve` is told whether it may give up a transient that is too short, and gives None for a loop
    that is too large.
    """
    while first.loop and first.status == "unfinished" and "stopped" not in first.stats:
        longer = first.loop._replace(start=tuning.LONGER * first.loop.start)
        first = solve(longer, True) or solve(first.loop, False) or first._replace(loop=None)
    if first.loop is None:
        return first
    best, tried = first, {first.loop}
    formulas = {*filter(None, (model.formula for model in network.models)), *network.spans}
    choosing = [formula for formula in formulas if tree_of(formula, network.horizon).choices]

    def improves(loop: Loop) -> bool:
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

    def present() -> Loop:
        assert best.loop is not None
        return best.loop

    for length in _lengths(choosing, period_of(network.document)):
        if _is_open(best):
            improves(Loop(max(first.loop.start, length), length))
    waits = any(map(_has_no_deadline, choosing))
    recurs = waits and any(recurrence(formula.written) for formula in choosing)
    while best.stats.get("short_transient") or (waits and _is_open(best)):
        start, length = tuning.LONGER * present().start, tuning.LONGER * present().period
        wider = [Loop(max(present().start, length), length)] if recurs and _is_open(best) else []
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
