"""The tables of a guard, from a checked tube. `common.control.guard` says how they are used."""

from typing import NamedTuple

import numpy as np

from common import limits
from common.arithmetic import gamma
from common.arrays import Array, Indices, apply, over
from common.certificate.check_law import forms_asked, slip_of
from common.certificate.estimation import estimator_of, reading_of
from common.certificate.floors import FREE, kept_predicates, kept_shares
from common.certificate.following import MOST_STEPS, follower
from common.certificate.margins import signal_spans
from common.certificate.reach import Reach
from common.certificate.tubes import Dynamics, Tube
from common.control.guard import FARTHEST, GuardTables
from common.problem.model import Model

LEAST_AHEAD, _MOST_OFFSETS = 48, 160
"""A backup's steps, as long as its offsets are not more than the second."""
_PAD = 1e-7
"""The share of its scale that each bound keeps for the guard's own rounding, at least."""


class GuardData(NamedTuple):
    tables: GuardTables
    signal_forms: Array
    """The bounded forms, over the subsystem's signals."""
    center: Array
    """By step, the plan, from which the tables' bounds are measured."""


def _each(series: Array, places: Indices) -> Array:
    """Its entries at some steps; or its one entry, for all."""
    return series if len(series) == 1 else series[places.clip(max=len(series) - 1)]


def _later(model: Model, ahead: int) -> Indices:
    """For each step, the one that comes so many after it. Past a finite end, that is h + 1."""
    steps = np.arange(model.horizon) + ahead
    return model.loop.wrap(steps) if model.loop else steps.clip(max=model.horizon + 1)


def _bounds(reach: Reach, tube: Tube) -> tuple[Array, Array, Array]:
    """The distinct forms; and on their deviations, by side and step, the limits and the others."""
    model, floors, contract = reach.dynamics.model, tube.floors, tube.contract
    assert floors is not None
    seen, h = np.eye(len(model.signals))[model.seen], model.horizon
    asked = [(-model.limits.matrix, -model.limits.bound)]
    for sign in (1, -1):
        least = sign * contract.center - contract.size
        asked.append((sign * seen, np.vstack([least, np.full(len(seen), -np.inf)])))
    if formula := model.formula:
        margins = reach.margins(formula.matrix, formula.by_step).of(0)
        kept = kept_predicates(model, margins, floors).proved
        with np.errstate(invalid="ignore"):
            least = np.where(np.isfinite(kept) & (kept > FREE), kept - formula.by_step, -np.inf)
        asked.append((formula.matrix, least))
    if len(model.shares):
        kept = kept_shares(reach.margins(model.shares, np.zeros(1)).of(0), floors).proved
        asked.append((model.shares, np.where(kept > FREE, kept, -np.inf)))
    found: dict[bytes, Array] = {}
    for kind, (rows, least) in enumerate(asked):
        for row, column in zip(rows, least.T, strict=True):
            if row.any() and np.isfinite(column).any():
                sign = np.sign(row[row.nonzero()[0][0]])
                own = found.setdefault((sign * row + 0.0).tobytes(), np.full((2, 2, h + 1), np.inf))
                room = own[min(kind, 1), int(sign < 0)]
                np.minimum(room, tube.center @ row - column, out=room)
    if not found:
        found[np.eye(len(model.signals))[-1].tobytes()] = np.full((2, 2, h + 1), np.inf)
    rooms = np.stack(list(found.values()), axis=-1)
    return np.array(list(map(np.frombuffer, found))), rooms[0], rooms[1]


def _input_units(model: Model, reach: Reach) -> Array:
    """How large an offset may have to be: the input's range, or what the law makes of a state's."""
    spans = signal_spans(model)
    spans = np.where(spans > 0, spans, np.abs(reach.center).max(axis=0))
    driven = np.abs(reach.closed.signals[:, model.n :]).max(axis=0) @ reach.radius.max(axis=0)
    units = np.maximum(spans[model.n :], driven)
    return np.asarray(2.0 ** np.round(np.log2(np.where(units > 0, units, 1.0))))


def _ahead(model: Model, forms: Array, rooms: Array, units: Array) -> int:
    """A backup is long enough for full input to cross each band many times, or to do all it can."""
    n, most = model.n, max(_MOST_OFFSETS // len(units), 12)
    A, pushed, reached = model.dynamics[0, :, :n], model.dynamics[0, :, n:] * units, [0.0]
    width = np.where(np.isfinite(rooms.sum(axis=0)), rooms.sum(axis=0), 0).max(axis=0)
    with np.errstate(all="ignore"):
        for _ in range(most):
            reached.append(reached[-1] + np.abs(forms[:, :n] @ pushed).sum(axis=1))
            pushed = A @ pushed
        enough = np.array(reached[1:]) >= np.minimum(4 * width, 0.5 * reached[-1])
    ahead = min(max(int(enough.argmax(axis=0).max()) + 1, LEAST_AHEAD), most)
    return ahead if model.loop else min(ahead, model.horizon + 1)


def _reserves(reach: Reach, forms: Array, unknown: Array, ahead: int) -> Array:
    """By step and steps ahead, the widths of what is still to enter and of the estimate's error."""
    model, transition = reach.dynamics.model, reach.closed.transition
    (start, directions, radii), h, size = reach.generators, model.horizon, len(unknown)
    reserve = np.zeros((h, ahead, forms.shape[1]))
    entered, carried, errors = directions, unknown[None], []
    for age in range(ahead):
        now, after = _later(model, age), _later(model, age + 1)
        errors.append(_each(forms, now) @ carried)
        carried = _each(transition, now) @ carried
        widths = np.pad(apply(np.abs(_each(forms, after) @ entered), radii), ((0, 2), (0, 0)))
        entered = _each(transition, after) @ entered
        for wait in range(ahead - 1 - age):
            reserve[:, wait + age + 1] += widths[_later(model, wait)]
    if unknown.any():
        steps = max(map(len, errors))
        rows = np.concatenate([over(own, steps) for own in errors], axis=1)
        widths = follower(transition, rows, start, directions, radii, model.loop).widths()[0]
        widths = widths[:h, size:] + apply(np.abs(rows), reach.state_error[:h])
        reserve += widths.reshape(reserve.shape)
    return reserve * (1 + 1e-9)


def _aftermath(model: Model, transition: Array, forms: Array, first: int) -> tuple[Array, Array]:
    """Of a drift at any step from the `first` on, under the law alone, by entry of that drift.

    These are bounds on its size in each form at any later step, and on the sum of its sizes.
    """
    size, h = transition.shape[1], model.horizon
    steps = np.arange(first, h + (not model.loop))[
        : 1 if len(transition) == len(forms) == 1 else None
    ]
    power, peak, total = np.eye(size)[None], np.zeros(forms.shape[1:]), np.zeros((size, size))
    highest = power[0]
    for _ in range(MOST_STEPS if model.loop else h + 1 - first):
        peak = np.maximum(peak, np.abs(_each(forms, steps) @ power).max(axis=0))
        sizes = np.abs(power).max(axis=0)
        total, highest = total + sizes, np.maximum(highest, sizes)
        if (sizes <= 1e-14 * highest).all():
            break
        power = _each(transition, steps) @ power
        steps = model.loop.wrap(steps + 1) if model.loop else steps + 1
    else:
        peak += np.inf if model.loop else 0.0
    return peak, total


def _final_box(peak: Array, slack: Array, typical: Array) -> Array:
    """Radii of a drift that the law can be left alone with. `slack` is the least of each form."""
    used = np.where(peak > 0, peak / np.maximum(slack, 1e-300)[:, None], 0.0)
    alone = np.minimum(1 / np.maximum(used.max(axis=0), 1e-300), FARTHEST * typical)
    return np.asarray(np.nan_to_num(0.99 * alone / max((used @ alone).max(), 1.0)))


@np.errstate(over="ignore", invalid="ignore")
def guard_data(dynamics: Dynamics, tube: Tube) -> GuardData:
    """For a tube that has passed its check under these dynamics."""
    model, n, h = dynamics.model, dynamics.model.n, dynamics.model.horizon
    asked = forms_asked(model)
    reach = Reach(dynamics, tube, np.vstack([asked, -asked]), slip_of(model, tube))
    rows, limited, promised = _bounds(reach, tube)
    transition, forms = reach.closed.transition, rows @ reach.closed.signals
    size, units = transition.shape[1], _input_units(model, reach)
    drive = np.zeros((max(len(model.dynamics), len(transition)), size, len(units)))
    drive[:, :n] = model.dynamics[..., n:]
    if tube.observer is not None:
        drive[:, size - tube.observer.shape[1] :] = tube.observer[..., -len(units) :]
    ahead = _ahead(model, rows, np.minimum(limited, promised), units)
    limits.TUBE_SIZE.check(h * ahead * len(rows), f"subsystem '{model.name}', its guard")

    # The guard's own rounding acts like a disturbance, of the size of its largest terms.
    summed = _aftermath(model, transition, forms, 0)[1]
    pushed = np.abs(drive).max(axis=0) @ (FARTHEST * units)
    largest = summed @ pushed + reach.radius.max(axis=0)
    largest[:n] += np.abs(tube.center[:, :n]).max(axis=0)
    terms = summed @ (np.abs(transition).max(axis=0) @ largest + pushed) + largest
    terms = np.abs(forms).max(axis=0) @ terms + np.abs(rows) @ np.abs(tube.center).max(axis=0)
    scales = np.abs(rows) @ signal_spans(model)
    pad = np.maximum(_PAD * scales, 4 * gamma(2 * size + ahead * len(units)) * terms)

    reading, estimator = reading_of(model, tube), estimator_of(dynamics, tube)
    width, error = reach.widths(rows)
    reserve = _reserves(reach, forms, np.eye(size) - estimator @ reading, ahead)
    for k in range(1, ahead):  # limits on the present input are kept exactly, and need no pad
        reserve[:, k] += pad + _each(error, _later(model, k))
    rooms = np.minimum(limited, promised - pad - error).clip(max=-FREE)
    slack = np.minimum(limited, promised).min(axis=0) - width - error
    first = min(ahead, model.loop.start if model.loop else h)
    least = (slack - 2 * pad - error)[first : h + (not model.loop)].min(axis=0)
    final = _final_box(_aftermath(model, transition, forms, first)[0], least, largest + 1e-100)
    tables = GuardTables(
        *(transition, drive, forms, rows[:, n:], reading, estimator, -rooms[0], rooms[1]),
        np.clip(slack, 0, pad) / (4 * ahead),
        reserve[:1] if (reserve == reserve[0]).all() else reserve,
        final,
        np.where(scales > 0, scales, 1.0),
        units,
    )
    return GuardData(tables, rows, tube.center)
