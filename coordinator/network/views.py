"""Who is in whose view."""

import functools
import itertools
from collections.abc import Container, Iterable, Iterator, Sequence

import numpy as np

from common import tuning
from common.tubes.local import WHOLE_VIEW, LocalProblem


def _felt(problem: LocalProblem) -> list[int]:
    model = problem.model
    scales = np.concatenate([[], *(source.scale for source in problem.sources)])
    gains = (np.abs(model.inflow).max(axis=0) * scales / problem.scale[: model.n, None]).max(axis=0)
    owners = np.repeat(np.array(model.sources, int), [source.seen for source in problem.sources])
    return list(dict.fromkeys(owners[gains > tuning.FELT].tolist()))


class Views:
    """A view of depth d has those within d couplings upstream, and may have a few more.

    It follows linear laws alone. So it stops at a guarded subsystem, which may do anything within
    its contract, and at those that are `apart` for a general tube. Neither has a view.
    """

    def __init__(self, problems: Sequence[LocalProblem], apart: Container[int]) -> None:
        self._problems, self._apart = problems, apart
        self._shared: dict[tuple[int, bool], dict[int, tuple[int, ...]]] = {}
        self._sizes: dict[int, list[int]] = {}
        self._everyone = tuple(range(len(problems)))

    def admits(self, k: int) -> bool:
        return not (self._problems[k].model.guarded or k in self._apart)

    @functools.cached_property
    def admitted(self) -> tuple[int, ...]:
        return tuple(filter(self.admits, self._everyone))

    @property
    def admits_all(self) -> bool:
        return len(self.admitted) == len(self._everyone)

    @functools.cached_property
    def _sources(self) -> list[list[int]]:
        felt = (_felt(own) if self.admits(k) else [] for k, own in enumerate(self._problems))
        return [list(filter(self.admits, sources)) for sources in felt]

    @functools.cached_property
    def _listeners(self) -> list[list[int]]:
        listeners: list[list[int]] = [[] for _ in self._everyone]
        for k, sources in enumerate(self._sources):
            for j in sources:
                listeners[j].append(k)
        return listeners

    def downstream(self, k: int, depth: int) -> list[int]:
        """Those that have it in their view."""
        rings = zip(range(depth + 1), self._rings(k, upstream=False), strict=False)
        return [j for _, ring in rings for j in ring]

    def _rings(self, k: int, *, upstream: bool = True) -> Iterator[list[int]]:
        near = self._sources if upstream else self._listeners
        ring, reached = [k], {k}
        while ring:
            yield ring
            ring = [*dict.fromkeys(j for i in ring for j in near[i] if j not in reached)]
            reached.update(ring)

    def of(self, k: int, depth: int, *, is_bounded: bool) -> tuple[int, ...]:
        """One that `is_bounded` is less deep where it would have too many states."""
        if not self.admits(k):
            return ()
        if depth == WHOLE_VIEW:
            return self.admitted
        if (key := (depth, is_bounded)) not in self._shared:
            self._shared[key] = self._share_out(*key)
        return self._shared[key][k]

    def upstream(self, k: int, depth: int) -> set[int]:
        rings = zip(range(depth + 1), self._rings(k), strict=False)
        return {j for _, ring in rings for j in ring}

    def _bounded(self, k: int, depth: int) -> set[int]:
        """Those upstream, through a depth that is halved until they are few enough to follow."""
        while depth and self.states(heard := self.upstream(k, depth)) > tuning.LARGEST_VIEW:
            depth //= 2
        return heard if depth else {k}

    def _share_out(self, depth: int, is_bounded: bool) -> dict[int, tuple[int, ...]]:
        """Neighbours share the union of their views, since one closed loop then serves them all."""
        views: dict[int, tuple[int, ...]] = {}
        heard_by = self._bounded if is_bounded else self.upstream
        for seed in (k for k in self.admitted if k not in views):
            union, sharing = heard_by(seed, depth), [seed]
            most = tuning.SHARED_VIEW * len(union)
            nearest = itertools.chain.from_iterable(self._rings(seed))
            for k in [j for j in itertools.islice(nearest, 1, len(union)) if j not in views]:
                if len(wider := union | heard_by(k, depth)) <= most:
                    union, sharing = wider, [*sharing, k]
            views |= dict.fromkeys(sharing, tuple(sorted(union)))
        return views

    def depth_of_whole(self) -> int:
        """About how deep a view must be to reach all that is upstream."""
        sample = {*self._everyone[:: 1 + len(self._everyone) // 50], self._everyone[-1]}
        return max(1, *(sum(1 for _ in self._rings(k)) - 1 for k in sample))

    def states(self, some: Iterable[int]) -> int:
        return sum(self._problems[k].model.n for k in some)

    def _heard(self, depth: int) -> list[int]:
        """How many states each has in a bounded view of this depth."""
        if depth not in self._sizes:
            self._sizes[depth] = [self.states(self._bounded(k, depth)) for k in self.admitted]
        return self._sizes[depth]

    def depths(self, *, exact: bool = False) -> Iterator[int]:
        """Doubling while that widens some view. For an `exact` answer, the whole comes first."""
        if not (whole := self.states(self.admitted)):
            return
        if whole > (tuning.LARGEST_WHOLE if exact else tuning.SMALL_WHOLE):
            depth, before, most = 2, list[int](), tuning.REGION_SHARE * whole
            while (heard := self._heard(depth)) != before and max(heard) <= most:
                yield depth
                depth, before = 2 * depth, heard
        elif not exact:
            heard = self._heard(len(self._everyone))
            if max(heard) <= min(tuning.PATCH_STATES, tuning.LITTLE_HEARD * whole):
                yield self.depth_of_whole() + 1
        if whole <= tuning.LARGEST_WHOLE:
            yield WHOLE_VIEW
