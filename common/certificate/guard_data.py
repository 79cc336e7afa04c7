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
from common.control.backups import FARTHEST, Backups, most_iterations
from common.control.guard import GuardTables, first_units, response_of
from common.problem.model import Model

LEAST_AHEAD, _MOST_OFFSETS = 48, 160
"""A backup's steps, as long as its offsets are not more than the second."""
_PAD = 1e-7
"""The share of its scale that each bound keeps for the guard's own rounding, at least."""
_SINGLE = 1.1 * 2.0**-24
"""The most that rounding to single precision changes a number by, as a share; and a tenth more."""
_MOST = 1e-3
"""The share of its scale that a bound gives up for that at most."""


class GuardData(NamedTuple):
    tables: GuardTables
    signal_forms: Array
    """The bounded forms, over the subsystem's signals."""
    center: Array
    """By step, the plan, from which the tables' bounds are measured."""
    bears_single: bool
    """Whether the plan has the slack for measurements that are rounded to single precision."""

    @property
    def precision(self) -> str:
        """For an exported file."""
        if self.bears_single:
            return "The guard's guarantee covers measurements that are rounded to single precision."
        return "The plan has no slack for single precision: put such rounding in noise_set."

    @property
    def arguments(self) -> tuple[GuardTables, list[float], int]:
        """Of `GuardedLaw.with_guard`."""
        units, offsets = first_units(self.tables.input_units), len(self.tables.first_backup)
        return self.tables, units.tolist(), most_iterations(offsets)


def _each(series: Array, places: Indices) -> Array:
    """Its entries at some steps; or its one entry, for all."""
    return series if len(series) == 1 else series[places.clip(max=len(series) - 1)]


def _later(model: Model, ahead: int) -> Indices:
    """For each step, the one that comes so many after it. Past a finite end, that is h + 1."""
    steps = np.arange(model.horizon) + ahead
    return model.timeline.wrap(steps).clip(max=model.horizon + 1)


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


def power_of_two(sizes: Array) -> Array:
    """Near each size. Dividing by it rounds nothing."""
    return np.asarray(2.0 ** np.round(np.log2(np.where(sizes > 0, sizes, 1.0))))


def _input_units(model: Model, reach: Reach) -> Array:
    """How large an offset may have to be: the input's range, or what the law makes of a state's."""
    spans = signal_spans(model)
    spans = np.where(spans > 0, spans, np.abs(reach.center).max(axis=0))
    driven = np.abs(reach.closed.signals[:, model.n :]).max(axis=0) @ reach.radius.max(axis=0)
    return power_of_two(np.maximum(spans[model.n :], driven))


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
    return ahead if model.timeline.is_endless else min(ahead, model.horizon + 1)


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
        widths = follower(transition, rows, start, directions, radii, model.timeline).widths()[0]
        widths = widths[:h, size:] + apply(np.abs(rows), reach.state_error[:h])
        reserve += widths.reshape(reserve.shape)
    return reserve * (1 + 1e-9)


def _aftermath(model: Model, transition: Array, forms: Array, first: int) -> tuple[Array, Array]:
    """Of a drift at any step from the `first` on, under the law alone, by entry of that drift.

    These are bounds on its size in each form at any later step, and on the sum of its sizes.
    """
    size, h = transition.shape[1], model.horizon
    is_constant = len(transition) == len(forms) == 1
    steps = np.arange(first, model.timeline.distinct)[: 1 if is_constant else None]
    power, peak, total = np.eye(size)[None], np.zeros(forms.shape[1:]), np.zeros((size, size))
    highest = power[0]
    for _ in range(MOST_STEPS if model.timeline.is_endless else h + 1 - first):
        peak = np.maximum(peak, np.abs(_each(forms, steps) @ power).max(axis=0))
        sizes = np.abs(power).max(axis=0)
        total, highest = total + sizes, np.maximum(highest, sizes)
        if (sizes <= 1e-14 * highest).all():
            break
        power = _each(transition, steps) @ power
        steps = model.timeline.wrap(steps + 1)
    else:
        peak += np.inf if model.timeline.is_endless else 0.0
    return peak, total


def _final_box(peak: Array, slack: Array, typical: Array) -> Array:
    """Radii of a drift that the law can be left alone with. `slack` is the least of each form."""
    used = np.where(peak > 0, peak / np.maximum(slack, 1e-300)[:, None], 0.0)
    alone = np.minimum(1 / np.maximum(used.max(axis=0), 1e-300), FARTHEST * typical)
    return np.asarray(np.nan_to_num(0.99 * alone / max((used @ alone).max(), 1.0)))


def _blur(reach: Reach, tube: Tube, drive: Array, summed: Array, drift: Array) -> list[Array]:
    """Bounds on what single precision adds to the reading, to the input at once, and to z.

    `drift` bounds the drift, and so the size of what is measured.
    """
    model, closed = reach.dynamics.model, reach.closed
    n, p, reading = model.n, len(model.outputs), np.abs(reading_of(model, tube))
    size = reach.radius.max(axis=0) + drift
    size[:n] += np.abs(tube.center[:, :n]).max(axis=0)
    bias = np.abs(model.sensor.noise_center).max(axis=0)[:p] if model.sensor else 0.0
    read = np.zeros(len(reading))
    read[:p] = _SINGLE * (reading[:p] @ size + bias)
    entries = np.arange(p) + (n if model.sensor else 0)  # of z: the noise, or else the states
    applied = np.abs(closed.signals[:, n:, entries]).max(axis=0) @ read[:p]
    if model.sensor:
        entering = np.abs(closed.transition[..., entries]).max(axis=0) @ read[:p]
        entering[n - model.remembered : n] += np.abs(model.recall[:, :p]).reshape(-1, p) @ read[:p]
    else:
        entering = np.abs(drive).max(axis=0) @ applied
    return [read, applied, summed @ entering]


def _first_backup(model: Model, tables: GuardTables, has_final_box: bool) -> Array | None:
    """Offsets that leave room for single precision where the plan's first steps have none."""
    ahead, forms = tables.reserve.shape[1:]
    steps = model.timeline.steps(ahead)
    response = response_of(tables, steps)
    low, high = tables.least_drift[steps].ravel(), tables.most_drift[steps].ravel()
    for row in np.flatnonzero((low > 0) | (high < 0)).tolist():
        # The guard sets the first input itself, and what no input reaches is not blurred.
        if row < forms or not response.slope(row).any():
            low[row], high[row] = min(low[row], 0.0), max(high[row], 0.0)
    tolerance = tables.tolerance[steps].ravel() + np.maximum(low, -high).clip(min=0) / 100
    final = tables.final if has_final_box else tables.final[:0]
    return Backups(
        response,
        np.append(low, -final),
        np.append(high, final),
        np.append(tolerance, 1e-3 * final),
        1 / np.append(np.tile(tables.form_units, ahead), final + 1e-300),
        most_iterations(len(response.units)),
    ).found(np.zeros(len(response.units)))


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
    peak, summed = _aftermath(model, transition, forms, 0)
    pushed = np.abs(drive).max(axis=0) @ (FARTHEST * units)
    largest = summed @ pushed + reach.radius.max(axis=0)
    extent = np.abs(tube.center[:, :n]).max(axis=0)
    largest[:n] += extent
    terms = summed @ (np.abs(transition).max(axis=0) @ largest + pushed) + largest
    terms = np.abs(forms).max(axis=0) @ terms + np.abs(rows) @ np.abs(tube.center).max(axis=0)
    scales = np.abs(rows) @ signal_spans(model)
    pad = np.maximum(_PAD * scales, 4 * gamma(2 * size + ahead * len(units)) * terms)

    reading, estimator = reading_of(model, tube), estimator_of(dynamics, tube)
    unknown, (width, error) = np.eye(size) - estimator @ reading, reach.widths(rows)
    sides = np.minimum(limited, promised)
    slack = sides - width - error
    spare = (slack - 2 * pad - error).clip(0, -FREE)
    first = min(ahead, model.timeline.start)
    least = spare[:, first : model.timeline.distinct].min(axis=(0, 1))

    # So does single precision, at the size that the measurement has at the farthest bound.
    travel = summed @ pushed / FARTHEST
    farthest = np.where(np.isfinite(sides), sides, 0).max(axis=(0, 1))
    moved = np.abs(forms).max(axis=0) @ travel
    travel *= np.clip((farthest / np.where(moved > 0, moved, np.inf)).max(), 1, FARTHEST)
    read, applied, blurred = _blur(reach, tube, drive, summed, travel)
    needed = np.abs(forms).max(axis=0) @ blurred + np.abs(rows[:, n:]) @ applied
    needed += peak @ (np.abs(estimator) @ read + np.abs(unknown) @ blurred)
    has_final_box = model.timeline.is_endless or ahead <= h
    single = np.fmin(needed, np.minimum(least / 4 if has_final_box else np.inf, _MOST * scales))
    on_inputs = applied + np.abs(reach.closed.signals[:, n:]).max(axis=0) @ blurred

    reserve = _reserves(reach, forms, unknown, ahead)
    for k in range(1, ahead):  # limits on the present input are kept exactly, and need no pad
        reserve[:, k] += pad + single + _each(error, _later(model, k))
    rooms = np.minimum(limited, promised - pad - error - single * rows[:, n:].any(axis=1))
    later_peak = _aftermath(model, transition, forms, first)[0]
    typical = largest + np.abs(estimator) @ read + 1e-100
    tables = GuardTables(
        transition=transition,
        drive=drive,
        forms=forms,
        direct=rows[:, n:],
        reading=reading,
        estimator=estimator,
        lower=-rooms[0].clip(max=-FREE),
        upper=rooms[1].clip(max=-FREE),
        least_drift=single - spare[0],
        most_drift=spare[1] - single,
        tolerance=np.clip(slack.min(axis=0), 0, pad) / (4 * ahead),
        reserve=reserve[:1] if (reserve == reserve[0]).all() else reserve,
        final=_final_box(later_peak, (least - 2 * single).clip(min=0), typical),
        faded=2.0**-53 * (reach.radius.max(axis=0) + np.pad(extent, (0, size - n))) + 1e-100,
        form_units=np.where(scales > 0, scales, 1.0),
        input_units=units,
        blur=np.nan_to_num(np.append(read + np.abs(reading) @ blurred, on_inputs), posinf=0.0),
        first_backup=np.zeros(ahead * len(units)),
    )
    if (backup := _first_backup(model, tables, has_final_box)) is None:
        tables = tables._replace(least_drift=-spare[0], most_drift=spare[1])
        return GuardData(tables, rows, tube.center, False)
    bears_single = bool((single == needed).all())
    return GuardData(tables._replace(first_backup=backup), rows, tube.center, bears_single)
