"""Who is next to whom, through a coupling or a formula."""

import functools
from collections.abc import Iterable, Iterator

import numpy as np

from common.arrays import Indices
from common.problem.model import Network


class Graph:
    """Requirements are numbered as the subsystems are, and then one for each span."""

    def __init__(self, network: Network) -> None:
        self.count = len(network.models)
        self.listeners: list[list[int]] = [[] for _ in network.models]
        for k, model in enumerate(network.models):
            for source in model.sources:
                self.listeners[source].append(k)
        self._next = [
            [*m.sources, *theirs] for m, theirs in zip(network.models, self.listeners, strict=True)
        ]
        self.owners = [[k] for k in range(self.count)] + [
            sorted(s.root.owners) for s in network.spans
        ]
        self.spans: list[list[int]] = [[] for _ in network.models]
        for requirement in range(self.count, len(self.owners)):
            for owner in self.owners[requirement]:
                self.spans[owner].append(requirement)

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
