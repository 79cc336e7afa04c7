"""The guard: any input is admitted if a *backup* shows that the certificate survives it.

An *offset* is what is added to the certified law's input, and a backup is a list of them for the
next steps, after which the law acts alone. The closed loop is linear, so it deviates from its plan
by what the disturbances cause, which the certificate bounds, plus the *drift* that the offsets
cause, which is known. A backup is safe if each form stays within its bounds, less a reserve for
the disturbances, and if the drift ends in a box from which the law keeps all bounds for good.

The last safe backup stays safe when it is shifted by a step, and the first is all zeros. So a
solver only proposes: a backup replaces the last one only after a check in plain arithmetic.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from common.control.law import Law, Step

RIGID = 1e-3
"""How much more freely the later offsets move than the first, when the nearest input is sought."""
NEAR = 1e-2
"""In the input's units, how near the wish a solution must come for the wish itself to be tried."""
FARTHEST = 1e3
"""No offset exceeds so many of its units. The allowance for rounding counts on that."""


class GuardTables(NamedTuple):
    """A series has one entry for all steps, or one for each. z is the closed loop's deviation."""

    transition: Any
    """The series of Phi in `z+ = Phi z + drive v`, where v is the offset."""
    drive: Any
    forms: Any
    """The series of F. The forms that are bounded are `F z + direct v`."""
    direct: Any
    reading: Any
    """From z to the deviation of the measurement and the memory."""
    estimator: Any
    """From that back to an estimate of z."""
    lower: Any
    """By step and form, like the next two."""
    upper: Any
    tolerance: Any
    """For rounding. The bounds leave room for it, even if it is used at every step."""
    reserve: Any
    """A series. By steps ahead and form, the most that the unknown can add."""
    final: Any
    """The radii of the box that the drift must end in."""
    form_units: Any
    input_units: Any


class Guarded(NamedTuple):
    """The fields of `Step`, and whether the input differs from the wish."""

    u: Any
    inside: bool
    distance: float
    intervened: bool
    notes: tuple[str, ...] = ()
    """After `replan`, each forecast that is outside the range which the certificate covers."""


def most_iterations(variables: int) -> int:
    """The bound on each of the solver's two calls in a step."""
    return 6 * variables + 20


def first_units(units: Any) -> Any:
    """Nearness is measured in the inputs' own units, unless those are very far apart."""
    return np.clip(np.exp(np.log(units).mean()), units / 100, units * 100)


def _pick(series: Any, places: Any) -> Any:
    return series[np.minimum(places, len(series) - 1)]


class Backups:
    """The safe backups at one step, as `low <= rows @ offsets <= high`."""

    def __init__(self, rows: Any, low: Any, high: Any, tolerance: Any, units: Any) -> None:
        self.rows, self.low, self.high = rows, low, high
        self.tolerance, self.units = tolerance, units

    def excess(self, offsets: Any) -> tuple[Any, Any]:
        """By row, how far above and how far below its bounds it is."""
        values = self.rows @ offsets
        return values - self.high, self.low - values

    def contain(self, offsets: Any) -> bool:
        return bool((np.maximum(*self.excess(offsets)) <= self.tolerance).all())

    def nearest(self, start: Any, scale: Any, iterations: int) -> Any | None:
        """The one with the least `(offsets - start) / scale`, if it is found in time.

        This is Goldfarb and Idnani's dual method, with the active normals kept as `R' Q`.
        """
        offsets, count = start.copy(), len(start)
        Q, R, weights = np.zeros((count, count)), np.zeros((count, count)), np.zeros(count + 1)
        active, normal, left = 0, None, 0.0
        for iteration in range(iterations + 1):
            if normal is None:
                above, below = self.excess(offsets)
                worst = np.maximum(above, below)
                broken = np.where(worst > self.tolerance / 2, worst / self.units, 0.0)
                if not broken[row := int(broken.argmax())] > 0:
                    return offsets
                normal = self.rows[row] * scale * (1.0 if above[row] > below[row] else -1.0)
                left, weights[active] = worst[row], 0.0
            if iteration == iterations:
                break
            along = Q[:active] @ normal
            across = normal - along @ Q[:active]
            again = Q[:active] @ across
            along, across = along + again, across - again @ Q[:active]
            rates, length = np.linalg.solve(R[:active, :active], along), across @ across
            is_free = active < count and length > 1e-22 * (normal @ normal)
            step, leaving = left / length if is_free else math.inf, -1
            for k in np.flatnonzero(rates > 0).tolist():
                if weights[k] < step * rates[k]:
                    step, leaving = weights[k] / rates[k], k
            if not step < math.inf:
                break
            if is_free:
                offsets, left = offsets - step * scale * across, left - step * length
            weights[:active] = np.maximum(weights[:active] - step * rates, 0)
            weights[active] += step
            if leaving < 0:
                R[:active, active], R[active, active] = along, math.sqrt(length)
                Q[active], normal, active = across / R[active, active], None, active + 1
            else:
                weights[leaving:active] = weights[leaving + 1 : active + 1]
                _let_go(Q, R, leaving, active := active - 1)
        return None


def _let_go(Q: Any, R: Any, leaving: int, remaining: int) -> None:
    """Take a column from R, and make it triangular again by Givens's rotations."""
    R[:, leaving:remaining] = R[:, leaving + 1 : remaining + 1]
    for k in range(leaving, remaining):
        a, b = R[k, k], R[k + 1, k]
        turn = np.array([[a, b], [-b, a]]) / math.hypot(a, b)
        R[k : k + 2], Q[k : k + 2] = turn @ R[k : k + 2], turn @ Q[k : k + 2]
        R[k + 1, k] = 0.0


class GuardedLaw(Law):
    """A linear law with a guard. Once that has added an offset, every call goes through it."""

    def with_guard(self, tables: Any) -> Any:
        self._tables = own = GuardTables(*(np.array(part, float) for part in tables))
        self._ahead, self._offsets = own.reserve.shape[1], dict[int, tuple[Any, Any]]()
        self._iterations = most_iterations(self._ahead * len(self.inputs))
        self._drift, self._constant = np.zeros(len(own.final)), None
        return self

    def _places(self, place: int, count: int) -> Any:
        """The tables' rows for so many steps from this one on, as far as there are any."""
        steps = place + np.arange(count)
        if not self.period:
            return steps[steps <= self.horizon]
        start = self.horizon - self.period
        return np.where(steps < start, steps, start + (steps - start) % self.period)

    def _response(self, places: Any) -> tuple[Any, Any]:
        """The forms at these steps and then the last z, in terms of the first z and the offsets."""
        own, m = self._tables, len(self.inputs)
        is_constant = len(own.transition) == len(own.forms) == len(own.drive) == 1
        is_constant &= len(places) > self._ahead
        if is_constant and self._constant:
            return self._constant
        size, rows = len(own.final), []
        z = np.eye(size, size + self._ahead * m)
        for k, place in enumerate(places[: self._ahead].tolist()):
            rows.append(_pick(own.forms, place) @ z)
            z, now = _pick(own.transition, place) @ z, np.s_[:, size + k * m : size + k * m + m]
            rows[-1][now], z[now] = own.direct, _pick(own.drive, place)
        whole = np.vstack(rows + [z] * (len(places) > self._ahead))
        found: Any = whole[:, :size].copy(), whole[:, size:].copy()
        self._constant = found if is_constant else self._constant
        return found  # type: ignore[no-any-return]

    def _backups(self, place: int, estimate: Any, drift: Any, last: Any) -> Backups:
        """A row that is no worse than under the `last` backup is safe, since that one was."""
        own, places = self._tables, self._places(place, self._ahead + 1)
        (free, rows), steps = self._response(places), places[: self._ahead]
        reserve = _pick(own.reserve, place)[: len(steps)].ravel()
        count, ends = len(reserve), len(rows) > len(reserve)
        expected, before = free[:count] @ estimate, rows[:count] @ last
        final, drifted = own.final[: ends * len(drift)], free[count:] @ drift
        low = np.minimum(own.lower[steps].ravel() + reserve - expected, before)
        high = np.maximum(own.upper[steps].ravel() - reserve - expected, before)
        return Backups(
            rows,
            np.append(low, -final - drifted),
            np.append(high, final - drifted),
            np.append(own.tolerance[steps], 1e-3 * final),
            np.append(np.tile(own.form_units, len(steps)), final + 1e-300),
        )

    def _scale(self) -> Any:
        """What each offset is measured in."""
        units = self._tables.input_units
        return np.append(RIGID * first_units(units), np.tile(units, self._ahead - 1))

    def _proposed(self, backups: Backups, last: Any, wish: Any, target: Any) -> tuple[Any, bool]:
        """A backup whose first offset is near the wish, and whether that is the `target` itself."""
        units, m = self._tables.input_units, len(self.inputs)
        scale, start = self._scale(), np.append(wish, last[m:])
        found = backups.nearest(start, scale, self._iterations)
        if found is None or (np.abs(found[:m] - target) > NEAR * units).any():
            return found, False
        if (found[:m] == target).all():
            return found, True
        scale[:m] = 0.0
        exact = backups.nearest(np.append(target, found[m:]), scale, self._iterations)
        return (found, False) if exact is None else (exact, True)

    def _has_strayed(self, t: Any) -> bool:
        if isinstance(t, int | np.integer) and t == 0:
            self._offsets = {}
        strayed = any(part.any() for pair in self._offsets.values() for part in pair)
        self._drift = self._drift * strayed
        return strayed

    def _recalled(self, step: int) -> tuple[Any, Any]:
        """The drift at a step, and the backup that is left for it."""
        if not self._has_strayed(step):
            return 0 * self._drift, np.zeros(self._ahead * len(self.inputs))
        if step not in self._offsets:
            raise self._misused(
                f"subsystem '{self.name}': its guard has a memory, so it takes the steps in order; "
                f"expected step {max(self._offsets)} or 0, found {step}"
            )
        return self._offsets[step]

    def _estimated(self, place: int, known: Any, drift: Any) -> tuple[Any, Any]:
        """z as far as it is known, and the measurement as it would be with no offsets."""
        undrifted = known - self._tables.reading @ drift
        return drift + self._tables.estimator @ (undrifted - self._sections[place].xbar), undrifted

    def _wish(self, wanted: Any) -> Any:
        try:
            wish = np.asarray(np.full(len(self.inputs), math.nan) if wanted is None else wanted)
            return wish.astype(float).reshape(len(self.inputs))
        except (TypeError, ValueError):
            raise self._misused(
                f"subsystem '{self.name}': expected a wish of {len(self.inputs)} numbers; "
                f"found {wanted!r}"
            ) from None

    def guard(self, y: Any, t: int, wanted: Any) -> Guarded:
        """As `step`, with the input nearest to `wanted` that keeps the certificate.

        A wish that is not finite stands for the certified law's input. Call it once for each
        step, in order. A step of 0 starts it afresh.
        """
        wanted, (step, place, known) = self._wish(wanted), self._begin(y, t, late=True)
        if step >= self.horizon and not self.period:
            return Guarded(*Law.step(self, y, t), True)
        own, section, m = self._tables, self._sections[place], len(self.inputs)
        (drift, last), memory = self._recalled(step), known[len(self.outputs) :]
        estimate, undrifted = self._estimated(place, known, drift)
        usual = section.input(known - section.xbar)
        wish = wanted if np.isfinite(wanted).all() else usual
        target = self._limits.keep(place, np.clip(wish, -1e100, 1e100), memory)
        offset = np.clip(wish - usual, -1e100, 1e100)
        offset = offset / max(1.0, 2 * np.abs(offset / own.input_units).max() / FARTHEST)
        with np.errstate(all="ignore"):
            backups = self._backups(place, estimate, drift, last)
            backup, is_exact = self._proposed(backups, last, offset, target - usual)
            if backup is not None:
                u = target if is_exact else self._limits.keep(place, usual + backup[:m], memory)
                backup[:m] = u - usual
                is_small = (np.abs(backup.reshape(-1, m)) <= FARTHEST * own.input_units).all()
            if backup is None or not (is_small and backups.contain(backup)):
                backup, u = last, self._limits.keep(place, usual + last[:m], memory)
            after = _pick(own.transition, place) @ drift + _pick(own.drive, place) @ (u - usual)
        following = np.clip(after, -1e100, 1e100), np.append(backup[m:], np.zeros(m))
        self._offsets, self._drift = {step: (drift, last), step + 1: following}, drift
        inside, distance = self._judged(section, section.locate(undrifted)[1])
        u = self._finish(step, place, known, u)
        return Guarded(u, inside, distance, not np.array_equal(u, wanted))

    def step(self, y: Any, t: int) -> Step:
        return Step(*self.guard(y, t, None)[:3]) if self._has_strayed(t) else super().step(y, t)

    def __call__(self, x: Any, t: int) -> Any:
        if not self._has_strayed(t):
            return super().__call__(x, t)
        step, _, known = self._begin(x, t, late=False)
        if not (found := self.guard(x, t, None)).inside:
            raise self._refusal(known[: len(self.outputs)], step, f"by {found.distance:.3g}")
        return found.u
