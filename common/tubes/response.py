"""The closed loop of a view under linear laws, and the widths of its tube.

A subsystem alone is a view of one. With z the states and the laws' memories, and M their feedback,

    z+ = (A + B M R) z + G w + B M V v        forms = (F + U M R) z + U M V v

Here w has a radius for each generator at each step, and each entry of the noise v is within 1. A
form's width is the sum of the magnitudes of its impulse responses, times their radii. So it is
linear in the radii. A step of a loop has the greatest width of its laps, which is still convex.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from common.arrays import Array, at, block_diagonal, flat, over, side_by_side
from common.timeline import Timeline
from common.tubes.impulses import Impulses, convolved, lifetime, tail

LARGEST = 1e9
"""In scaled units, a width past this says only that the laws are unstable."""
MOST_AGES = 2**16
"""An endless response is followed to its end if it dies out within so many steps."""
_BEFORE_A_TAIL, _LONGEST, _TAIL_WORK = 2**15, 2**30, 1e10
"""Of one that lasts longer: the ages that are followed, the most that a bound on the rest covers,
and the products that this bound may take."""
_GONE, _FADED = 1e-11, 1e-14
"""The share of itself at which a response has died out: for ever, and over a horizon."""
_AGES_AN_OCTAVE = 16
"""An estimate on a loop takes so many between each age and its double, since old ones vary
little."""
_BLOCK, _MOST_KEPT, _MOST_ENTRIES = 2**18, 2e6, 3e7
"""The magnitudes that are found in one pass; that are kept if they can be found again; in all."""


class OpenLoop(NamedTuple):
    """The matrices above. A, B, G and V are series. `start` has the generators of the first z."""

    A: Array
    B: Array
    R: Array
    F: Array
    U: Array
    G: Array
    V: Array
    start: Array


class Response:
    """Radii are by step and generator, or one row for all steps. Widths are by step and form."""

    def __init__(
        self,
        plant: OpenLoop,
        feedback: Array,
        timeline: Timeline,
        *,
        groups: Array | None = None,
        counted: Array | None = None,
    ) -> None:
        """Generators may be in `groups`, each with one radius and a row that weighs its members.

        A design wants an estimate and its `gradient`. It gives matrices that do not vary, and says
        by `counted` how many ages to follow, and how much each counts for.
        """
        self._plant, self._timeline, self._counted = plant, timeline, counted
        read, noisy = feedback @ plant.R, feedback @ plant.V
        self.transition = plant.A + plant.B @ read
        self._seen, self._direct = plant.F + plant.U @ read, plant.U @ noisy
        self._fresh = side_by_side([plant.G, plant.B @ noisy])
        self._is_steady = len(self.transition) == 1 and bool((self._fresh == self._fresh[0]).all())
        self._groups = np.eye(plant.G.shape[2]) if groups is None else groups
        self.closes = True
        """Whether the widths are bounded."""
        self._start: Array
        """The widths that the start causes, over all the steps that are followed."""
        self._kernels: list[Array] = []
        """Magnitudes, by group and with the noise last: of what enters once, and on every lap."""
        if counted is not None:
            self._estimate(counted)
            return
        ages, tail_laps = self._length()
        self._steps = timeline.whole_laps(timeline.horizon + ages)
        (self._follow_ages if self._is_steady else self._follow_steps)(tail_laps)

    def widths(self, radii: Array) -> Array:
        return self._timeline.greatest_over_laps(self._unrolled(radii))

    def pull_back(self, radii: Array, prices: Array) -> Array:
        """A subgradient in the radii, by step, of the widths at these prices."""
        timeline = self._timeline
        if not timeline.is_endless:
            return self._pulled(prices, 0)[:, :-1]
        prices = timeline.where_greatest(self._unrolled(radii), prices)
        slopes = self._pulled(prices, 0)
        again = self._pulled(timeline.summed_over_laps(prices, backward=True), -1)
        slopes[timeline.lap] = again[timeline.lap]
        return slopes[:, :-1]

    def per_radius(self) -> Array:
        """Of an estimate: by step, form and generator, what a lasting radius of 1 adds."""
        sizes = self._every_age(self._kernels[0][..., :-1])
        return self._timeline.greatest_over_laps(self._held(sizes.cumsum(axis=0) - sizes))

    def gradient(self, radii: Array, prices: Array) -> Array:
        """Of an estimate with one row of radii: that of the priced widths, in the feedback."""
        assert self._counted is not None
        plant, first, ages = self._plant, self._plant.start.shape[1], len(self._counted)
        placed = self._timeline.where_greatest(self._unrolled(radii), prices)
        by_age = np.zeros((ages, placed.shape[1]))
        by_age[: len(placed)] = placed[:ages]
        by_age[-1] += placed[ages:].sum(axis=0)
        later = by_age[::-1].cumsum(axis=0)[::-1] - by_age
        slope = np.sign(self._values)
        for columns, paid in ((np.s_[:first], by_age), (np.s_[first:], later)):
            paid = np.add.reduceat(paid * self._counted[:, None], self._impulses.ages)
            slope[..., columns] *= paid[..., None]
        slope[..., first : first + radii.shape[1]] *= radii[0]
        in_seen, in_transition, in_generators = self._impulses.pull_back(slope)
        B, in_direct = plant.B[0], np.sign(self._direct[0]) * prices.sum(axis=0)[:, None]
        in_noisy = plant.U.T @ in_direct + B.T @ in_generators[:, first + radii.shape[1] :]
        in_read = plant.U.T @ in_seen + B.T @ in_transition
        return np.asarray(in_read @ plant.R.T + in_noisy @ plant.V[0].T)

    @property
    def left_out(self) -> float:
        """Of an estimate: the share of a deviation that is left after about half of its ages."""
        return float(np.abs(self._impulses.powers[-1]).max()) if self._impulses.powers else 0.0

    def _unrolled(self, radii: Array) -> Array:
        """The widths at every step that is followed."""
        timeline, at_once = self._timeline, np.abs(self._direct).sum(axis=2)
        if len(at_once) > 1:
            at_once = at_once[timeline.steps(self._steps).clip(max=timeline.horizon - 1)]
        radii = np.concatenate([radii, np.ones((len(radii), 1))], axis=1)
        if self._is_steady and len(self._kernels) == 1 and (radii == radii[0]).all():
            added = self._every_age(self._kernels[0] @ radii[0])
            return np.asarray(self._start + at_once + self._held(added.cumsum(axis=0) - added))
        once = np.array(np.broadcast_to(radii, (timeline.horizon, radii.shape[1])))
        once[timeline.lap] = 0
        widths: Array = self._start + at_once + self._caused(once, 0)
        if timeline.is_endless:
            widths += timeline.summed_over_laps(self._caused(radii - once, -1))
        return widths

    def _every_age(self, taken: Array) -> Array:
        """An estimate takes only some of the old ages. Each stands in for those up to the next."""
        if self._counted is None:
            return taken
        return np.asarray((taken[self._standing_in].T * self._counted).T)

    def _held(self, by_age: Array) -> Array:
        """Over all the steps that are followed, with the oldest age standing for later ones."""
        if len(by_age) >= self._steps:
            return by_age[: self._steps]
        return by_age.take(np.arange(self._steps), axis=0, mode="clip")

    def _caused(self, radii: Array, kernel: int) -> Array:
        """The widths of what enters once at each stored step, with these radii."""
        if not self._is_steady:
            listed = np.append(0, radii)
            return np.array([sizes @ listed[: sizes.shape[1]] for sizes in self._by_step()])
        widths = np.zeros((self._steps, self._start.shape[1]))
        if self._timeline.is_endless:
            spectrum = self._spectra[kernel] @ np.fft.rfft(radii, self._padded, 0)[..., None]
            found = np.maximum(np.fft.irfft(spectrum[..., 0], self._padded, 0), 0)
        else:  # plain sums, since the early widths of an unstable loop would drown in a transform's
            found = convolved(self._kernels[kernel], radii)
        widths[1:] = found[: self._steps - 1]
        return widths

    def _pulled(self, prices: Array, kernel: int) -> Array:
        """The transpose of `_caused`."""
        h = self._timeline.horizon
        if not self._is_steady:
            slopes = np.zeros(1 + h * (len(self._groups) + 1))
            for price, sizes in zip(prices, self._by_step(), strict=True):
                slopes[: sizes.shape[1]] += price @ sizes
            return slopes[1:].reshape(h, -1)
        if not self._timeline.is_endless:
            return convolved(self._kernels[kernel].swapaxes(1, 2), prices[:0:-1])[h - 1 :: -1]
        spectrum = np.fft.rfft(prices[1:], self._padded, 0)[:, None] @ self._spectra[kernel].conj()
        return np.fft.irfft(spectrum[:, 0], self._padded, 0)[:h]

    @property
    def _padded(self) -> int:
        return 1 << (self._steps + self._timeline.horizon).bit_length()

    @functools.cached_property
    def _spectra(self) -> list[NDArray[np.complex128]]:
        return [np.fft.rfft(kernel, self._padded, axis=0) for kernel in self._kernels]

    def _length(self) -> tuple[int, int]:
        """How many ages to follow past the horizon, and how many more laps a tail must bound."""
        timeline, forms = self._timeline, self._seen.shape[1]
        if not timeline.is_endless:
            return 0, 0
        entering = 1 if self._is_steady else timeline.horizon
        each = max(forms * (len(self._groups) + 1) * entering, 1)
        ages = lifetime(self.transition, timeline, _GONE, MOST_AGES)
        if ages is not None and ages * each <= _MOST_ENTRIES:
            return ages, 0
        size, count = len(self._plant.start), self._fresh.shape[2] + self._plant.start.shape[1]
        laps = (_TAIL_WORK / size**2 / (timeline.period * forms + count + 1)) ** 2
        longest = int(min(_LONGEST, laps * timeline.period))
        ages = lifetime(self.transition, timeline, _FADED, longest)
        if ages is None:
            self.closes = False
            return 2 * timeline.horizon, 0
        followed = min(_BEFORE_A_TAIL, int(_MOST_ENTRIES / 4 / each))
        return max(2 * timeline.horizon, followed), max(ages // timeline.period, 1)

    def _sums(self) -> Array:
        """From the start's generators, the entering ones and the noise's, to their groups."""
        start, noise = (np.ones((own.shape[-1], 1)) for own in (self._plant.start, self._plant.V))
        return block_diagonal([start, self._groups.T, noise])

    def _estimate(self, counted: Array) -> None:
        first, count = self._plant.start.shape[1], self._plant.G.shape[2]
        generators = np.hstack([self._plant.start, self._fresh[0]])
        most = _AGES_AN_OCTAVE if self._timeline.is_endless else 0
        self._impulses = Impulses(self._seen[0], self.transition[0], generators, len(counted), most)
        self._standing_in = self._impulses.ages.searchsorted(np.arange(len(counted)), "right") - 1
        self._values, self._steps = self._impulses.values(), self._timeline.whole_laps(len(counted))
        sizes = np.abs(self._values)
        noise = sizes[..., first + count :].sum(axis=2, keepdims=True)
        self._start = self._held(self._every_age(sizes[..., :first].sum(axis=2)))
        self._kernels = [np.concatenate([sizes[..., first : first + count], noise], axis=2)]

    def _follow_ages(self, tail_laps: int) -> None:
        """In a closed loop that does not vary, only a generator's age matters."""
        timeline = self._timeline
        seen = self._seen[0]
        transition = self.transition[0]
        sums = self._sums()
        generators = np.hstack([self._plant.start, self._fresh[0]])
        used = sums.any(axis=1) & generators.any(axis=0)
        generators, sums = generators[:, used], sums[used]
        fewer, more = sorted([len(seen), generators.shape[1]])
        block = min(max(_BLOCK // max(fewer * max(more, len(transition)), 1), 1), self._steps)
        impulses, blocks = Impulses(seen, transition, generators, block), list[Array]()
        for _ in range(0, self._steps, block):
            if blocks:
                impulses.advance()
            blocks.append(np.fmin(np.abs(impulses.values()), LARGEST) @ sums)
        sizes = np.concatenate(blocks)[: self._steps]
        kernels = [sizes]
        if tail_laps:
            # What enters once stays at its peak; of every lap's, the next lap has the sum.
            transitions, forms = (over(own[None], timeline.period) for own in (transition, seen))
            left = np.linalg.matrix_power(transition, self._steps) @ generators
            total, peak = tail(transitions, forms, left, tail_laps)
            self._steps = timeline.whole_laps(self._steps + timeline.horizon + 2 * timeline.period)
            once, again = np.zeros((2, self._steps - len(sizes), *sizes.shape[1:]))
            once[:], again[: len(total)] = peak.max(axis=0) @ sums, total @ sums
            kernels = [np.concatenate([sizes, rest]) for rest in (once, again)]
        self._start = kernels[0][..., 0].copy()
        felt = np.flatnonzero((sizes > _FADED * sizes.max(axis=0))[..., 1:].any(axis=(1, 2)))
        ages = None if tail_laps else felt.max(initial=0) + 2
        self._kernels = [kernel[:ages, :, 1:].copy() for kernel in kernels]

    def _follow_steps(self, tail_laps: int) -> None:
        """In one that varies, the generators of each stored step are followed by themselves."""
        timeline, self._tail_laps = self._timeline, tail_laps
        self._steps += timeline.period * bool(tail_laps)
        entries = self._steps * self._seen.shape[1] * timeline.horizon * (len(self._groups) + 1)
        if timeline.is_endless or entries <= 2 * _MOST_KEPT:
            self._kernels = list(self._stepping())
        self._start = np.array([sizes[:, 0] for sizes in self._by_step()])

    def _by_step(self) -> Iterable[Array]:
        return self._kernels or self._stepping()

    def _stepping(self) -> Iterator[Array]:
        """At each step, by form: the start's magnitude, and then each earlier step's groups'."""
        timeline, generators, sums = self._timeline, self._plant.start, self._sums()
        first, h, width = generators.shape[1], timeline.horizon, self._fresh.shape[2]

        def grouped(sizes: Array) -> Array:
            steps = (sizes.shape[1] - first) // max(width, 1)
            entered = sizes[:, first:].reshape(len(sizes), steps, width) @ sums[first:, 1:]
            return np.hstack([sizes[:, :first].sum(axis=1, keepdims=True), flat(entered)])

        followed = timeline.steps(self._steps - timeline.period * bool(self._tail_laps))
        for t, step in enumerate(followed.clip(max=h - 1)):
            yield grouped(np.fmin(np.abs(at(self._seen, step) @ generators), LARGEST))
            generators = at(self.transition, step) @ generators
            if t < h:
                generators = np.hstack([generators, at(self._fresh, t)])
        if self._tail_laps:  # one more lap stands for all that follow
            transitions = over(self.transition, h)[timeline.lap]
            seen = over(self._seen, h)[timeline.lap]
            total, peak = tail(transitions, seen, generators, self._tail_laps)
            enters_once = np.arange(generators.shape[1]) < first + timeline.start * width
            yield from map(grouped, np.where(enters_once, peak, total))
