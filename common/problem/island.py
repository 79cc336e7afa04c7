"""A connected part of a continuous-time network, which is held as one."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np

from common import limits
from common.arrays import Array, Indices, runs_of
from common.problem.component import Component
from common.problem.parts import Part

BySource = Sequence[dict[int, Array]]
"""For each target and source, a series of matrices over the source's signals."""


def connected(sources: Iterable[Iterable[int]]) -> list[list[int]]:
    """The subsystems of each island, in order. The checker runs this, and does not import scipy."""
    neighbours = list(map(set, sources))
    for k, own in enumerate(map(list, neighbours)):
        for j in own:
            neighbours[j].add(k)
    found, left = [], set(range(len(neighbours)))
    for first in range(len(neighbours)):
        members, border = list[int](), {first} & left
        while border:
            members += border
            left -= border
            border = {j for k in border for j in neighbours[k] if j in left}
        if members:
            found.append(sorted(members))
    return found


class Island:
    """Its members' places in z, which has their signals and then a disturbance for each state."""

    def __init__(
        self,
        members: list[int],
        parts: Sequence[Part],
        gains: BySource,
        errors: BySource,
        dt: float,
    ) -> None:
        widths = [len(parts[k].signals) for k in members]
        counts = [len(parts[k].states) for k in members]
        self.members, self.width, self.n = members, sum(widths), sum(counts)
        limits.HELD_SIZE.check(self.width + self.n, "discretize = 'zoh'")
        self.signals = dict(zip(members, runs_of(widths), strict=True))
        """Where each member's signals lie in z."""
        self.rows = dict(zip(members, runs_of(counts), strict=True))
        """Where its states lie among the island's."""
        self.owners: Indices = np.repeat(np.arange(len(members)), widths)
        """For each signal, its owner's place among the members."""
        self.states = np.concatenate([self.signals[k][: len(self.rows[k])] for k in members])
        rates = self._whole(gains)
        rates[:, :, self.width :] = np.eye(self.n)
        self.component = Component(dt * rates, dt * self._whole(errors), self.states)

    @functools.cached_property
    def eigenvalues(self) -> Array:
        return self.component.eigenvalues()

    def _whole(self, blocks: BySource) -> Array:
        size = self.width + self.n
        steps = max((len(gain) for k in self.members for gain in blocks[k].values()), default=1)
        limits.NETWORK_SIZE.check(steps * size**2, "discretize = 'zoh'")
        whole = np.zeros((steps, self.n, size))
        for k, rows in self.rows.items():
            for j, gain in blocks[k].items():
                whole[:, rows[:, None], self.signals[j]] = gain[:, : len(rows)]
        return whole
