"""Following generators through a linear closed loop, to the widths that they add up to.

Each way gives the forms' widths by step, the greatest of any lap, and by step a box around what it
stopped following. The widths of the closed loop's own states come before the forms'.
"""

import math
from typing import Protocol

import numpy as np

from common.arrays import Array, at, block_diagonal, over
from common.certificate.tails import GONE, Tail, constant_tail, tail, with_tail
from common.timeline import Timeline

MOST_STEPS, _MOST_WORK = 200_000, 1e12
"""What is still there after that is bounded by `common.certificate.tails`."""

_SMALL = 40
"""Up to so many states, the image of a box is followed step by step."""
_BLOCK = 2**18
"""The entries that are handled in one pass."""
_AGES_AT_ONCE = 64
_NO_END = "the tube does not close: a deviation does not die out under its law"


class NoBoundError(ArithmeticError):
    """The message says why."""


class Follower(Protocol):
    def widths(self) -> tuple[Array, Array]:
        """Of the start's generators, and of those that enter at each step."""

    def effect(self, defect: Array) -> tuple[Array, Array]:
        """A bound on the same for a box at each step, from step 0 on."""


def follower(
    transition: Array,
    forms: Array,
    start: Array,
    directions: Array,
    radii: Array,
    timeline: Timeline,
) -> Follower:
    """`transition`, `forms` and `directions` are series. `radii` are the directions', by step."""
    is_constant = len(transition) == len(forms) == 1 and (directions == directions[0]).all()
    if is_constant and (timeline.is_endless or not _explodes(transition[0], len(radii))):
        return _ByAge(transition[0], forms[0], start, directions[0], radii, timeline)
    own = np.broadcast_to(np.eye(len(start)), (len(forms), len(start), len(start)))
    fresh = directions * radii[:, None, :]
    return _ByStep(transition, np.concatenate([own, forms], axis=1), start, fresh, timeline)


def _explodes(transition: Array, steps: int) -> bool:
    """Whether a small closed loop grows so much that it matters at which step a defect enters."""
    if len(transition) > _SMALL:
        return False
    with np.errstate(all="ignore"):
        return bool(1e8 < np.abs(np.linalg.matrix_power(transition, steps)).max() < np.inf)


def by_profile(radii: Array) -> tuple[Array, Array]:
    """`radii = profiles @ weights`, with few profiles over the steps.

    Generators that share a profile can be summed as soon as their sizes are known.
    """
    peak = radii.max(axis=0, initial=0)
    is_flat = ((radii == peak) | (radii == 0)).all(axis=0)
    shapes, known = np.where(is_flat, radii > 0, radii).T, dict[bytes, int]()
    used = np.flatnonzero(peak != 0)
    kinds = [known.setdefault(shapes[channel].tobytes(), len(known)) for channel in used]
    weights = np.zeros((len(known), len(peak)))
    weights[kinds, used] = np.where(is_flat, peak, 1.0)[used]
    return np.array(list(map(np.frombuffer, known))).reshape(len(known), len(radii)).T, weights


def _with_forms(states: Array, forms: Array) -> Array:
    sizes: Array = np.concatenate([states, forms @ states], axis=-2)
    return np.abs(sizes, out=sizes)


def _superposed(sizes: Array, radii: Array) -> Array:
    """By step, what the radii of all steps so far add up to. `sizes` is by age, form and profile.

    The sums are plain ones, so terms that are all positive lose no relative accuracy.
    """
    ages, steps = len(sizes), len(radii)
    span = min(ages, _AGES_AT_ONCE)
    entered = np.subtract.outer(np.arange(steps + span - 1), np.arange(span))
    widths = np.zeros((steps + ages + span, sizes.shape[1]))
    for own, profile in zip(np.moveaxis(sizes, 2, 0), radii.T, strict=True):
        by_age = np.append(profile, np.zeros(span))[entered]  # zero before the first step, too
        for age in range(0, ages, span):
            part = np.ascontiguousarray(own[age : age + span])
            widths[age : age + len(by_age)] += by_age[:, : len(part)] @ part
    return widths[: steps + ages - 1]


def _found(rest: Tail | None) -> Tail:
    if rest is None:
        raise NoBoundError(_NO_END)
    return rest


class _ByAge:
    """In a constant closed loop a generator's image depends only on its age."""

    def __init__(
        self,
        transition: Array,
        forms: Array,
        start: Array,
        fresh: Array,
        radii: Array,
        timeline: Timeline,
    ) -> None:
        size, h, self._timeline = len(transition), len(radii), timeline
        endless = timeline.is_endless
        self._profiles, weights = by_profile(radii)
        used = weights.any(axis=0) & fresh.any(axis=0)
        sums = block_diagonal([np.ones((start.shape[1], 1)), weights.T[used]])
        unit_box, given = np.eye(size, size * (size <= _SMALL)), len(sums)
        generators = np.hstack([start, fresh[:, used], unit_box])
        peak, total = 0 * generators, np.zeros((size + len(forms), unit_box.shape[1]))
        affordable = _MOST_WORK / (1 + generators.size * len(total))
        most = min(MOST_STEPS, affordable) if endless else h + 1
        kept, summed, ages = [], [], 0
        while ages < most and not (ages and (np.abs(generators) <= GONE * peak).all()):
            count = min(max(32, ages // 4), 1 + _BLOCK // (1 + peak.size), most - ages + 0.999)
            block = np.empty((int(count), *peak.shape))
            for image in block:
                image[:] = generators
                generators = transition @ generators
            sizes = _with_forms(block, forms)
            kept.append(sizes[..., :given] @ sums)
            if ages <= h:
                summed.append(total + sizes[..., given:].cumsum(axis=0))
            total, ages = total + sizes[..., given:].sum(axis=0), ages + len(block)
            peak = np.maximum(peak, sizes[:, :size].max(axis=0))
            if endless and not np.isfinite(peak).all():
                raise NoBoundError(_NO_END)
        self._sizes, self._summed, self._total = np.concatenate(kept), np.concatenate(summed), total
        self._again = self._sizes
        """The sizes by age of what enters on every lap."""
        if endless and ages >= most:
            seen = np.vstack([np.eye(size), forms])
            rest = _found(constant_tail(transition, seen, generators, timeline.period, _MOST_WORK))
            sums, generators = np.pad(sums, ((0, unit_box.shape[1]), (0, 0))), rest.left
            self._sizes, self._again = with_tail(self._sizes, rest, sums, h + 2 * timeline.period)
            self._total = total + rest.sums[..., given:].sum(axis=0)
        left = np.abs(generators) * (endless or ages <= h)
        self._left, self._box_left = left[:, :given] @ sums[:given], left[:, given:]
        self._ended = self._box_ended = np.arange(h + 1)[:, None] >= min(ages, h)
        """The steps at which the oldest generators are no longer followed."""
        if size > _SMALL:
            self._total, self._box_left = _unit_box(transition, forms, max(ages, h + 1), endless)
            self._summed, self._box_ended = self._total[None], np.ones((h + 1, 1), bool)

    def widths(self) -> tuple[Array, Array]:
        radii, (ages, count, _) = self._profiles, self._sizes.shape
        h = len(radii)
        start, period = self._timeline.start, self._timeline.period or 1
        early, late = np.zeros((2, h + (ages // period + 2) * period, count))
        early[:ages] = self._sizes[..., 0]
        early[1 : start + ages] += _superposed(self._sizes[..., 1:], radii[:start])
        if self._timeline.is_endless:
            late[start + 1 : h + ages] = _superposed(self._again[..., 1:], radii[start:])
            early_laps, laps = (part[start:].reshape(-1, period, count) for part in (early, late))
            early[start:h] = (early_laps + laps.cumsum(axis=0)).max(axis=0)
            early[h] = early[start]
        return early[: h + 1], self._ended * (self._left @ np.append(1, radii.max(axis=0)))

    def effect(self, defect: Array) -> tuple[Array, Array]:
        largest, known = np.maximum.accumulate(defect), min(len(self._summed), len(defect))
        widths = largest @ self._total.T
        widths[:known] = (self._summed[:known] @ largest[:known, :, None])[..., 0]
        if self._timeline.is_endless:
            widths[self._timeline.start :] = self._total @ largest[-1]
        return widths, self._box_ended * (self._box_left @ largest[-1])


def _unit_box(transition: Array, forms: Array, ages: int, endless: bool) -> tuple[Array, Array]:
    """A bound on the sum over all ages of the images of a unit box, and what is left of it.

    It takes long strides, and then single steps, and so only twice the root of the products.
    """
    stride, power = math.isqrt(ages) + 1, np.eye(len(transition))
    steps, strides, peak, far = _with_forms(0 * power, forms), 0 * power, power, power
    for _ in range(stride):
        steps, power = steps + _with_forms(power, forms), transition @ power
    for _ in range(MOST_STEPS // stride if endless else stride):
        strides, peak, far = strides + np.abs(far), np.maximum(peak, np.abs(far)), power @ far
        if endless and (np.abs(far) <= GONE * peak).all():
            return steps @ strides, np.abs(far)
        if endless and not np.isfinite(far).all():
            break
    if endless:
        seen = np.vstack([np.eye(len(transition)), forms])
        rest = _found(constant_tail(transition, seen, far, 1, _MOST_WORK))
        return steps @ strides + rest.sums[0], np.abs(rest.left)
    return steps @ strides, 0 * far


class _ByStep:
    """On a loop the same generators enter on every lap, so one lap's are followed to their end."""

    def __init__(
        self, transition: Array, forms: Array, start: Array, fresh: Array, timeline: Timeline
    ) -> None:
        self._transition, self._forms, self._timeline = transition, forms, timeline
        self._start, self._fresh = start, fresh[..., fresh.any(axis=(0, 1))]

    def widths(self) -> tuple[Array, Array]:
        return self._follow(self._start, self._fresh, GONE)

    def effect(self, defect: Array) -> tuple[Array, Array]:
        boxes = defect[..., None] * np.eye(defect.shape[1])
        return self._follow(boxes[0], boxes[1:], 1e-9)

    def _follow(self, start: Array, fresh: Array, gone: float) -> tuple[Array, Array]:
        transition = self._transition
        forms = self._forms
        timeline = self._timeline
        (h, size, count) = fresh.shape
        (widths, looped), left = np.zeros((2, h + 1, forms.shape[1])), np.zeros((h + 1, size))
        generators, early = start, start.shape[1] + timeline.start * count
        for t in range(h + 1):
            sizes = np.abs(at(forms, min(t, h - 1)) @ generators)
            widths[t], looped[t] = sizes.sum(axis=1), sizes[:, early:].sum(axis=1)
            if t < h:
                generators = np.hstack([at(transition, t) @ generators, fresh[t]])
        if not timeline.is_endless:
            return widths, left
        alive = np.asarray(generators.any(axis=0))
        generators, early = generators[:, alive], int(alive[:early].sum())
        most = min(MOST_STEPS, _MOST_WORK / (1 + generators.size * forms.shape[1]))
        for _ in range(int(most) // timeline.period + 1):
            left[h] = np.abs(generators).sum(axis=1)
            if (left[h] <= gone * widths[:, :size].max(axis=0)).all():
                widths[h] = widths[timeline.start]
                return widths, left
            if not np.isfinite(left[h]).all():
                raise NoBoundError(_NO_END)
            for t in range(timeline.start, h):
                sizes = np.abs(at(forms, t) @ generators)
                looped[t] += sizes[:, early:].sum(axis=1)
                widths[t] = np.maximum(widths[t], looped[t] + sizes[:, :early].sum(axis=1))
                generators = at(transition, t) @ generators
        lap = timeline.lap
        rest = _found(tail(over(transition, h)[lap], over(forms, h)[lap], generators, _MOST_WORK))
        beyond = rest.sums[..., early:].sum(axis=2) + rest.peaks[..., :early].sum(axis=2)
        widths[lap] = np.maximum(widths[lap], looped[lap] + beyond)
        widths[h], left[h] = widths[timeline.start], np.abs(rest.left).sum(axis=1)
        return widths, left
