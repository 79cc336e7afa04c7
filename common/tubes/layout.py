"""Where each subsystem's parameters lie in one flat vector."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np

from common.arrays import Indices, Mask, ranges
from common.lazy import Lazy
from common.tubes.local import LocalProblem


def parameter_counts(problems: Iterable[LocalProblem]) -> Indices:
    """For each subsystem, how many centres, sizes and shares it has at a step."""
    counts = [(p.contract.seen, p.contract.sizes, len(p.model.shares)) for p in problems]
    return np.array(counts, np.intp).reshape(-1, 3)


class ParameterLayout:
    """For each subsystem, the positions of what it owns and of what it assumes."""

    def __init__(self, horizon: int, counts: Indices, sources: Sequence[Sequence[int]]) -> None:
        self._steps, self._sources = (horizon, horizon, horizon + 1), sources
        self.lengths: Indices = counts * self._steps
        """Of each one's centres, sizes and shares."""
        self.starts: Indices = np.append(0, self.lengths.sum(axis=1).cumsum())
        self.size, count = int(self.starts[-1]), len(counts)
        self.own = Lazy(count, lambda k: slice(*self.starts[k : k + 2].tolist()))
        self.owned = Lazy(count, lambda k: np.arange(self.own[k].start, self.own[k].stop))
        """The same, as positions."""
        self.centers, self.sizes, self.shares = (
            Lazy(count, functools.partial(self._by_step, kind), keep=False) for kind in range(3)
        )
        self.assumed = Lazy(count, self._assumed)

    def _by_step(self, kind: int, k: int) -> Indices:
        lengths = self.lengths[k].tolist()
        start = int(self.starts[k]) + sum(lengths[:kind])
        return np.arange(start, start + lengths[kind]).reshape(self._steps[kind], -1)

    def _assumed(self, k: int) -> Indices:
        sources, none = self._sources[k], np.zeros((self._steps[0], 0), np.intp)
        centers = np.concatenate([none, *(self.centers[j] for j in sources)], axis=1)
        sizes = np.concatenate([none, *(self.sizes[j] for j in sources)], axis=1)
        return np.concatenate([centers, sizes], axis=None)

    @functools.cached_property
    def is_size(self) -> Mask:
        return np.repeat(np.tile([False, True, False], len(self.lengths)), self.lengths.ravel())

    def positions(self, some: Indices) -> Indices:
        """Of some subsystems' parameters, in a row."""
        return ranges(self.starts[some], self.lengths[some].sum(axis=1))

    def promise(self, k: int) -> slice:
        """The positions of a subsystem's centres and sizes."""
        return slice(self.own[k].start, self.own[k].stop - int(self.lengths[k, 2]))
