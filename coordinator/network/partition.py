"""The network's graph, cut into shards."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agents.shards.shard import Roster
from common import tuning
from common.arrays import Array, Indices, grouped, ranges
from common.tubes.local import LocalProblem
from coordinator.network.graph import Graph


def shard_count(subsystems: int, workers: int = 1) -> int:
    """It depends on the workers only if there are more of them than there would be shards."""
    if subsystems <= tuning.SMALL_NETWORK:
        return subsystems
    if subsystems < tuning.HUGE_NETWORK:
        return max(min(tuning.SHARDS, subsystems // 8), min(workers, subsystems))
    # A power of two deals out evenly on the usual numbers of workers.
    return 1 << ((subsystems - 1) // tuning.SHARD).bit_length()


def _cut(graph: Graph, shards: int) -> Indices:
    """Each subsystem's shard: by a walk along the couplings, unless the file's order cuts fewer."""
    targets, sources = graph.edges
    cuts = (place * shards // graph.count for place in (graph.place, np.arange(graph.count)))
    return min(cuts, key=lambda shard_of: np.count_nonzero(shard_of[targets] != shard_of[sources]))


class Places(NamedTuple):
    """Where each shard's entries lie in a flat array that has some for every subsystem."""

    size: int
    held: list[Indices]
    """By shard: its members' entries, and then its outsiders'."""
    owned: list[Indices]

    def gathered(self, parts: Iterable[NDArray[Any]]) -> NDArray[Any]:
        """The array, from each shard's entries for its members."""
        listed = list(parts)
        whole = np.empty(self.size, listed[0].dtype)
        for places, part in zip(self.owned, listed, strict=True):
            whole[places] = part
        return whole


class Border(NamedTuple):
    """The entries of the subsystems that are sources to another shard."""

    shown: list[list[int]]
    """By shard, the places of those subsystems among its members."""
    owned: list[Indices]
    outside: list[Indices]
    """By shard, where its members' entries and its outsiders' lie among all of the border's."""
    size: int

    def exchanged(self, parts: Sequence[Array]) -> list[Array]:
        """For each shard its outsiders' entries, from each shard's own."""
        whole = np.empty(self.size)
        for places, part in zip(self.owned, parts, strict=True):
            whole[places] = part
        return [whole[places] for places in self.outside]

    def returned(self, parts: Sequence[Array]) -> list[Array]:
        """The other way: for each shard's own entries, the sum of what the others have for them."""
        whole = np.zeros(self.size)
        for places, part in zip(self.outside, parts, strict=True):
            whole[places] += part
        return [whole[places] for places in self.owned]


class Partition:
    """Each shard's members, and its *outsiders*: their sources in other shards. Both ascend."""

    def __init__(self, graph: Graph, shards: int) -> None:
        targets, sources = graph.edges
        self.shard_of = _cut(graph, shards)
        self.members = grouped(self.shard_of, shards)
        crossing = self.shard_of[targets] != self.shard_of[sources]
        by_shard = grouped(self.shard_of[targets[crossing]], shards)
        self.outsiders = [np.unique(sources[crossing][some]) for some in by_shard]

    def __len__(self) -> int:
        return len(self.members)

    def with_outsiders(self, outsiders: list[Indices]) -> "Partition":
        other = copy.copy(self)
        other.outsiders = outsiders
        return other

    def places(self, lengths: Indices, shown: Indices | None = None) -> Places:
        """For an array with so many entries for each subsystem, and so many shown to others."""
        starts, shown = np.cumsum(lengths) - lengths, lengths if shown is None else shown
        narrow: Any = np.int32 if lengths.sum() < 2**31 else np.intp
        held = []
        for own, others in zip(self.members, self.outsiders, strict=True):
            theirs = ranges(starts[others], shown[others])
            held.append(np.append(ranges(starts[own], lengths[own]), theirs).astype(narrow))
        owned = [own[: lengths[some].sum()] for own, some in zip(held, self.members, strict=True)]
        return Places(int(lengths.sum()), held, owned)

    def border(self, lengths: Indices) -> Border:
        """For an array with so many entries for each subsystem."""
        is_shown = np.zeros(len(lengths), bool)
        is_shown[np.concatenate(self.outsiders)] = True
        size, held, owned = self.places(lengths * is_shown)
        shown = [np.flatnonzero(is_shown[members]).tolist() for members in self.members]
        outside = [both[len(own) :] for both, own in zip(held, owned, strict=True)]
        return Border(shown, owned, outside, size)

    def roster(self, shard: int, problems: Sequence[LocalProblem]) -> Roster:
        members = self.members[shard].tolist()
        place = {k: at for at, k in enumerate([*members, *self.outsiders[shard].tolist()])}
        own = [problems[k] for k in members]
        sources = [tuple([place[j] for j in problem.model.sources]) for problem in own]
        return Roster(members, own, sources)
