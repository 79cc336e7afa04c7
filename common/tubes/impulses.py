"""The impulse response of a linear system that does not vary, and how long it lasts."""

import numpy as np

from common.arrays import Array
from common.timeline import Timeline

_FOR_ROUNDING = 1.001


def by_age(transition: Array, generators: Array, ages: int) -> Array:
    """`[G, Phi G, Phi^2 G, ...]`, for a transition Phi and generators G."""
    return _doubled(generators.T, transition.T, ages)[0].T


def _doubled(rows: Array, matrix: Array, ages: int) -> tuple[Array, list[Array]]:
    """`rows @ matrix^age` for each age in turn, and the powers 1, 2, 4, ... that gave them."""
    images, done, powers = np.empty((ages * len(rows), len(matrix))), len(rows), list[Array]()
    images[:done] = rows
    while done < len(images):
        powers.append(powers[-1] @ powers[-1] if powers else matrix)
        count = min(done, len(images) - done)
        np.matmul(images[:count], powers[-1], out=images[done : done + count])
        done += count
    return images, powers


class Impulses:
    """`forms @ transition^age @ generators`, for a block of ages.

    It carries the forms backward or the generators forward, whichever are fewer.
    """

    def __init__(self, forms: Array, transition: Array, generators: Array, ages: int) -> None:
        self._is_forward, self.ages = generators.shape[1] <= len(forms), ages
        moving, self._matrix, self._still = (
            (generators.T, transition.T, forms.T)
            if self._is_forward
            else (forms, transition, generators)
        )
        self._count, self._stride = len(moving), np.zeros(0)
        self._images, self.powers = _doubled(moving, self._matrix, ages)

    def values(self) -> Array:
        """By age, form and generator."""
        values = (self._images @ self._still).reshape(self.ages, self._count, self._still.shape[1])
        return values.swapaxes(1, 2) if self._is_forward else values

    def advance(self) -> None:
        """Go on to the next block of ages."""
        if not self._stride.size:
            self._stride = np.linalg.matrix_power(self._matrix, self.ages)
        self._images = self._images @ self._stride

    def pull_back(self, slope: Array) -> tuple[Array, Array, Array]:
        """A gradient in the `values`, as those in the forms, the transition and the generators."""
        slope = slope.swapaxes(1, 2) if self._is_forward else slope
        slope = slope.reshape(len(self._images), self._still.shape[1])
        in_images, in_power = slope @ self._still.T, np.zeros(self._matrix.shape)
        for doublings, power in reversed(list(enumerate(self.powers))):
            done = self._count << doublings
            later = in_images[done : 2 * done]
            in_power = in_power @ power.T + power.T @ in_power
            in_power += self._images[: len(later)].T @ later
            in_images[: len(later)] += later @ power.T
        in_moving, in_still = in_images[: self._count], self._images.T @ slope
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
