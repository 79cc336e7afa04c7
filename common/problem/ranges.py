"""How far an island's signals can go at the steps, under any inputs within the hard limits.

A *box* has the lower ends and then the upper ends, and either may be infinite.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from common.arrays import Array, Indices, at


def center_and_radius(box: Array) -> tuple[Array, Array]:
    """Where an end is missing, zero and infinity."""
    is_finite = np.isfinite(box).all(axis=0)
    lower, upper = np.where(is_finite, box, 0)
    return (lower + upper) / 2, np.where(is_finite, (upper - lower) / 2, np.inf)


def times(magnitudes: Array, radius: Array) -> Array:
    """Matrices times a vector, where zero times infinity is zero."""
    is_free = np.isinf(radius)
    if not is_free.any():
        return np.asarray(magnitudes @ radius)
    bounded = magnitudes @ np.where(is_free, 0, radius)
    return np.where(magnitudes[..., is_free].any(axis=-1), np.inf, bounded)


def hull(boxes: Array) -> Array:
    """Of a box for each step."""
    return np.array([boxes[0].min(axis=0), boxes[1].max(axis=0)])


def within(box: Array, other: Array) -> Array:
    """The intersection of two boxes."""
    return np.array([np.maximum(box[0], other[0]), np.minimum(box[1], other[1])])


class Steps(NamedTuple):
    """`x+ = gain @ signals + center`, to within `error @ abs(signals) + radius`. All are series."""

    gain: Array
    error: Array
    center: Array
    radius: Array
    start: Array
    """The box of the states at step 0."""
    states: Indices
    """Where they lie among the signals."""

    def by_boxes(self, allowed: Array, steps: Iterable[int]) -> Array:
        """A box for all these steps, given one that the signals keep to at each."""
        reached, visited, magnitudes = self.start, [], np.abs(self.gain)
        for t in steps:
            box = allowed[:, t].copy()
            box[:, self.states] = np.clip(reached, *box[:, self.states])
            visited.append(box)
            center, radius = center_and_radius(box)
            doubt = times(at(self.error, t), np.abs(center) + radius) if self.error.size else 0.0
            radius = times(at(magnitudes, t), radius) + doubt + at(self.radius, t)
            center = at(self.gain, t) @ center + at(self.center, t)
            reached = np.array([center - radius, center + radius])
        return hull(np.stack(visited, axis=1))

    def by_responses(self, box: Array, horizon: int) -> Array:
        """A tighter box than the given one, where the model is constant.

        Boxes grow without end round an oscillation. The sum of its responses does not.
        """
        center, radius = center_and_radius(box)
        A, inputs = self.gain[0][:, self.states], self.gain[0].copy()
        inputs[:, self.states] = 0
        doubt = times(self.error[0], np.abs(center) + radius) if self.error.size else 0.0
        if len(self.gain) > 1 or np.isinf(times(np.abs(inputs), radius) + doubt).any():
            return box
        used, (state, first) = inputs.any(axis=0), center_and_radius(self.start)
        boxed = np.diag(self.radius.max(axis=0) + doubt)
        pushes = np.hstack([inputs[:, used] * radius[used], boxed])
        starts, pushes = np.diag(first)[:, first > 0], pushes[:, pushes.any(axis=0)]
        total, visited = np.zeros(len(A)), []
        for t in range(horizon):
            width = total + np.abs(starts).sum(axis=1)
            visited.append([state - width, state + width])
            total = total + np.abs(pushes).sum(axis=1)
            state = A @ state + inputs @ center + at(self.center, t)
            starts, pushes = A @ starts, A @ pushes
        reached, tighter = hull(np.stack(visited, axis=1)), box.copy()
        if np.isfinite(reached).all():
            tighter[:, self.states] = within(box[:, self.states], reached)
        return tighter
