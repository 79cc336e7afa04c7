"""The impulse response of a linear system that does not vary, and how long it lasts."""

import functools

import numpy as np

from common.arrays import Array, Indices, flat
from common.timeline import Timeline

_FOR_ROUNDING = 1.001
_UNDERFLOWING = 1e-100
"""A smaller entry is taken for zero. Products that underflow take many times as long."""


def by_age(transition: Array, generators: Array, ages: int) -> Array:
    """`[G, Phi G, Phi^2 G, ...]`, for a transition Phi and generators G."""
    images = _doubled(generators.T, transition.T, ages, ages)[0]
    return images.reshape(-1, len(transition)).T


@functools.lru_cache(maxsize=256)
def _octaves(ages: int, most: int) -> tuple[Indices, list[Indices | slice]]:
    """The ages that are taken; and for each octave, the earlier ones from which its own follow."""
    taken, earlier = np.zeros(1, np.intp), list[Indices | slice]()
    while (first := 2 ** len(earlier)) < ages:
        places = np.flatnonzero((taken % max(first // most, 1) == 0) & (first + taken < ages))
        earlier.append(slice(len(places)) if first <= most else places)
        taken = np.append(taken, first + taken[places])
    return taken, earlier


def _doubled(rows: Array, matrix: Array, ages: int, most: int) -> tuple[Array, list[Array]]:
    """`rows @ matrix^age` for each age that is taken, and the powers 1, 2, 4, ... that gave
    them."""
    taken, octaves = _octaves(ages, most)
    images, done, powers = np.empty((len(taken), *rows.shape)), 1, list[Array]()
    images[0] = rows
    for places in octaves:
        powers.append(powers[-1] @ powers[-1] if powers else matrix)
        powers[-1] = powers[-1] * (np.abs(powers[-1]) > _UNDERFLOWING)
        earlier = images[places]
        np.matmul(_rows(earlier), powers[-1], out=_rows(images[done : done + len(earlier)]))
        done += len(earlier)
    return images, powers


def _rows(images: Array) -> Array:
    return images.reshape(len(images) * images.shape[1], images.shape[2])


class Impulses:
    """`forms @ transition^age @ generators`, for a block of ages.

    It carries the forms backward or the generators forward, whichever are fewer.
    """

    def __init__(
        self, forms: Array, transition: Array, generators: Array, ages: int, most: int = 0
    ) -> None:
        """With `most`, a power of two, it takes only so many ages, evenly, between each and
        its double."""
        self._is_forward, self._span = generators.shape[1] <= len(forms), ages
        moving, self._matrix, self._still = (
            (generators.T, transition.T, forms.T)
            if self._is_forward
            else (forms, transition, generators)
        )
        self.ages, self._octaves = _octaves(ages, most or ages)
        self._images, self.powers = _doubled(moving, self._matrix, ages, most or ages)
        self._stride = np.zeros(0)

    def values(self) -> Array:
        """By age, form and generator."""
        values = _rows(self._images) @ self._still
        values = values.reshape(*self._images.shape[:2], self._still.shape[1])
        return values.swapaxes(1, 2) if self._is_forward else values

    def advance(self) -> None:
        """Go on to the next block of ages."""
        if not self._stride.size:
            self._stride = np.linalg.matrix_power(self._matrix, self._span)
        self._images = (_rows(self._images) @ self._stride).reshape(self._images.shape)

    def pull_back(self, slope: Array) -> tuple[Array, Array, Array]:
        """A gradient in the `values`, as those in the forms, the transition and the generators."""
        slope = slope.swapaxes(1, 2) if self._is_forward else slope
        slope, images, end = _rows(slope), self._images, len(self._images)
        in_images = (slope @ self._still.T).reshape(images.shape)
        in_power = np.zeros(self._matrix.shape)
        for places, power in zip(self._octaves[::-1], self.powers[::-1], strict=True):
            earlier = images[places]
            later = _rows(in_images[end - len(earlier) : end])
            in_power = in_power @ power.T + power.T @ in_power + _rows(earlier).T @ later
            in_images[places] += (later @ power.T).reshape(earlier.shape)
            end -= len(earlier)
        in_moving, in_still = in_images[0], _rows(images).T @ slope
        if self._is_forward:
            return in_still.T, in_power.T, in_moving.T
        return in_moving, in_power, in_still


def lifetime(transition: Array, timeline: Timeline, share: float, most: int) -> int | None:
    """The steps in which any deviation on the loop shrinks to a share, if within the `most`."""
    power, steps = transition[0], 1
    if len(transition) > 1:
        power, steps = np.eye(len(power)), timeline.period
        for matrix in transition[timeline.lap]:
            power = matrix @ power
    with np.errstate(all="ignore"):
        while not np.abs(power).max() <= share:
            power, steps = power @ power, 2 * steps
            if steps > most:
                return None
    return steps


def tail(transitions: Array, forms: Array, generators: Array, laps: int) -> Array:
    """Bounds on the sum and on the peak of a response's magnitudes over very many laps.

    It is given the matrices at each step of one lap, and each bound is by that step, form and
    generator. A lap's number is some long strides and some single laps. Taking magnitudes between
    the two loses nothing where no signs cancel, and takes only the root of the work.
    """
    lap, seen = np.eye(len(generators)), []
    for transition, own in zip(transitions, forms, strict=True):
        seen.append(own @ lap)
        lap = transition @ lap
    stride = 2 ** (laps.bit_length() // 2)
    near = _sum_and_peak(np.vstack(seen), lap, stride)
    far = _sum_and_peak(generators.T, np.linalg.matrix_power(lap, stride).T, 2 * laps // stride)
    return np.asarray(_FOR_ROUNDING * near @ far.swapaxes(1, 2)).reshape(2, *forms.shape[:2], -1)


def _sum_and_peak(rows: Array, matrix: Array, count: int) -> Array:
    found = np.zeros((2, *rows.shape))
    for _ in range(count):
        found[0] += np.abs(rows)
        found[1], rows = np.maximum(found[1], np.abs(rows)), rows @ matrix
    return found


def convolved(kernel: Array, weights: Array) -> Array:
    """`result[t] = sum over s of kernel[t - s] @ weights[s]`, for every t that has a term."""
    (ages, rows, columns), steps = kernel.shape, len(weights)
    if not columns:
        return np.zeros((steps + ages - 1, rows))
    block = max(1, min(ages, 128, 2**21 // (steps * columns)))
    padded = np.zeros((steps + 2 * block - 2, columns))
    padded[block - 1 : block - 1 + steps] = weights
    shape = steps + block - 1, block * columns
    windows = np.ndarray(shape, float, padded, 0, (padded.strides[0], padded.itemsize)).copy()
    result = np.zeros((steps + ages + block, rows))
    for age in range(0, ages, block):
        part = flat(kernel[age : age + block][::-1].swapaxes(0, 1))
        result[age : age + len(windows)] += windows[:, shape[1] - part.shape[1] :] @ part.T
    return result[: steps + ages - 1]
