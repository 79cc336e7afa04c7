"""Step 2, distributed: projected subgradient descent on the contracts.

Every subsystem's potential must reach zero, so each subgradient cuts off the present contracts
by itself. Each takes Polyak's step, which is the distance to its own cut and so needs no tuning.
"""

import numpy as np

from common.arrays import Array
from common.messages import Slope
from coordinator import spans
from coordinator.context import MARGIN, Run

_RELAXATION = 1.7
"""Stepping past a cut lands inside the feasible contracts, and not just ever nearer to them."""
_PATIENCE = 8
"""Rounds in which the potential must halve; otherwise the descent has stalled."""


def descend(run: Run) -> bool:
    """Step until every potential is zero. False when the steps stall; `run.slopes` says where."""
    state, ledger, rows = run.state, run.ledger, spans.active_rows(run)
    owner = np.repeat(np.arange(run.count), [len(places) for places in ledger.owned])
    run.activity = "subgradient rounds"
    spans.project(state.parameters, rows)
    asked, lowest = list(range(run.count)), list[float]()
    nearest = state.parameters, dict.fromkeys(asked, Slope(0, None))
    while True:
        slopes = run.pool.ask("evaluate", run.views(asked, state.parameters), state.style, MARGIN)
        latest = run.slopes | slopes
        run.slopes = {k: latest[k] for k in sorted(latest) if latest[k].gradient is not None}
        potential = sum(slope.value for slope in run.slopes.values())
        run.report("contracts", potential, len(run.slopes))
        if not run.slopes:
            return True
        lowest.append(min([potential, *lowest[-1:]]))
        if len(run.slopes) <= len(nearest[1]):
            nearest = state.parameters, run.slopes
        if len(lowest) > _PATIENCE and lowest[-1] > lowest[-1 - _PATIENCE] / 2:
            break
        moved = state.parameters + _step(run)
        moved[ledger.is_size] = np.maximum(moved[ledger.is_size], 0)
        spans.project(moved, rows)
        changed = np.unique(owner[moved != state.parameters]).tolist()
        if not changed or not np.abs(moved).max() < 1e9:
            break
        state.parameters = moved
        run.save()
        asked = sorted({*changed, *(j for k in changed for j in run.graph.listeners[k])})
    state.parameters, run.slopes = nearest  # a stall spreads, so go back to where it was narrowest
    return False


def _step(run: Run) -> Array:
    ledger, slopes = run.ledger, run.slopes.values()
    parts = [part for k in run.slopes for part in (ledger.owned[k], ledger.heard[k])]
    places = np.concatenate(parts)
    whose, is_heard = np.divmod(np.repeat(np.arange(len(parts)), [len(part) for part in parts]), 2)
    gradient = np.concatenate([slope.gradient for slope in slopes if slope.gradient is not None])
    # A size that is already zero cannot shrink, so it takes no part of the step.
    gradient[(ledger.is_size & (run.state.parameters <= 0))[places] & (is_heard == 1)] = 0
    values = np.array([slope.value for slope in slopes])
    squares = np.bincount(whose, gradient**2, len(values))
    lengths = values / np.where(squares > 1e-18, squares, np.inf)
    step: Array = -np.bincount(places, lengths[whose] * gradient, ledger.size).astype(float)
    reach = float((lengths * values).sum())
    # The steps add up to a cut of their own. Where they overlap, stopping at it keeps them stable.
    return step * (_RELAXATION * min(1.0, reach / max(float((step**2).sum()), 1e-300)))
