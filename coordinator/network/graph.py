"""Who is next to whom, through a coupling or a formula."""

import functools
import itertools
from collections.abc import Container, Iterable, Iterator

import numpy as np

from common.arrays import Indices
from common.problem.model import Network


class Graph:
    """Requirements are numbered as the subsystems are, and then one for each span."""

    def __init__(self, network: Network, *, with_dropped: bool = False) -> None:
        self.sources = [list(model.sources) for model in network.models]
        for coupling in network.dropped if with_dropped else ():
            self.sources[coupling.target].append(coupling.source)
        self.count = len(self.sources)
        targets = np.repeat(np.arange(self.count), list(map(len, self.sources)))
        self.edges = targets, np.fromiter(itertools.chain.from_iterable(self.sources), np.intp)
        self.listeners: list[list[int]] = [[] for _ in self.sources]
        for k, sources in enumerate(self.sources):
            for j in sources:
                self.listeners[j].append(k)
        self._next = [a + b for a, b in zip(self.sources, self.listeners, strict=True)]
        self.owners = [[k] for k in range(self.count)]
        self.owners += [sorted(span.root.owners) for span in network.spans]
        self.spans: list[list[int]] = [[] for _ in self.sources]
        for requirement, owners in enumerate(self.owners[self.count :], self.count):
            for owner in owners:
                self.spans[owner].append(requirement)

    @property
    def is_coupled(self) -> bool:
        return bool(len(self.edges[0]))

    @property
    def has_neighbours(self) -> bool:
        """Whether a coupling joins two subsystems. A model error couples one to itself."""
        return bool((self.edges[0] != self.edges[1]).any())

    def rings(self, seeds: Iterable[int], *, coupled: bool = True) -> Iterator[list[int]]:
        """The seeds, then those one step away, and so on. Without `coupled`, by spans alone."""
        ring = list(dict.fromkeys(seeds))
        reached, crossed = set(ring), set[int]()
        while ring:
            yield ring
            spans = [
                s for s in dict.fromkeys(s for k in ring for s in self.spans[k]) if s not in crossed
            ]
            crossed.update(spans)
            near = [j for k in ring for j in self._next[k]] if coupled else []
            near += [j for span in spans for j in self.owners[span]]
            ring = [j for j in dict.fromkeys(near) if j not in reached]
            reached.update(ring)

    def nearest(self, seeds: Iterable[int], most: int, besides: Container[int] = ()) -> list[int]:
        """Up to so many subsystems, the nearest to the seeds first."""
        found = (k for ring in self.rings(seeds) for k in ring if k not in besides)
        return list(itertools.islice(found, most))

    def around(self, seeds: Iterable[int], steps: int) -> list[int]:
        """All within some steps of the seeds, in order."""
        rings = zip(range(steps + 1), self.rings(seeds), strict=False)
        return sorted(k for _, ring in rings for k in ring)

    def groups(self, seeds: Iterable[int], *, coupled: bool) -> list[list[int]]:
        """The connected parts that hold a seed, each in an order that keeps neighbours together."""
        groups, placed = [], set[int]()
        for seed in seeds:
            if seed not in placed:
                groups.append([k for ring in self.rings([seed], coupled=coupled) for k in ring])
                placed.update(groups[-1])
        return groups

    @functools.cached_property
    def place(self) -> Indices:
        """Of each subsystem in `order`."""
        return np.argsort(self.order)

    @functools.cached_property
    def order(self) -> list[int]:
        """Every subsystem, depth first, so that neighbours stay near each other."""
        order: dict[int, None] = {}
        pending = list(reversed(range(self.count)))
        while pending:
            if (k := pending.pop()) not in order:
                order[k] = None
                pending += sorted(self._next[k], reverse=True)
        return list(order)
