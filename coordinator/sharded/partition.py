"""The network's graph, cut into shards. The cuts depend on the problem alone."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from agents.shards.pieces import Signals, Tables, UnsuitedError
from agents.shards.reading import Brief, Facts
from common.arrays import Indices, Table
from coordinator import tuning


class Places(NamedTuple):
    """Where each shard's entries lie in a flat array that has some for every subsystem."""

    size: int
    held: list[Indices]
    """By shard: its members' entries, and then its outsiders'."""
    owned: list[Indices]
    starts: Indices
    """By subsystem."""

    def gathered(self, parts: Iterable[NDArray[Any]]) -> NDArray[Any]:
        """The array, from each shard's entries for its members."""
        listed = list(parts)
        whole = np.empty(self.size, listed[0].dtype)
        for places, part in zip(self.owned, listed, strict=True):
            whole[places] = part
        return whole


def shard_count(subsystems: int) -> int:
    """A power of two, which deals out evenly on the usual numbers of workers."""
    return 1 << ((subsystems - 1) // tuning.SHARD).bit_length()


def _unpacked(lists: Iterable[bytes], kind: Any) -> Iterator[Any]:
    return itertools.chain.from_iterable(map(msgspec.msgpack.Decoder(list[kind]).decode, lists))


def _packed(tables: NDArray[np.object_]) -> bytes:
    """MessagePack values as one list."""
    return b"".join([b"\xdd", len(tables).to_bytes(4), *tables.tolist()])


def ranges(starts: Indices, lengths: Indices) -> Indices:
    """Runs of consecutive numbers, in a row."""
    ends = np.cumsum(lengths)
    return np.asarray(np.arange(lengths.sum()) + np.repeat(starts - ends + lengths, lengths))


def _order(count: int, targets: Indices, sources: Indices) -> Indices:
    """One that keeps neighbours close: the file's, unless reverse Cuthill-McKee does better."""

    def crossing(place: Indices) -> float:
        return float(np.mean(place[targets] // tuning.SHARD != place[sources] // tuning.SHARD))

    given = np.arange(count)
    if not len(targets) or crossing(given) < 0.5:
        return given
    from scipy.sparse import csgraph, csr_array

    graph = csr_array((np.ones(len(targets), bool), (targets, sources)), (count, count))
    order: Indices = csgraph.reverse_cuthill_mckee(graph).astype(np.intp)
    return order if crossing(np.argsort(order)) < crossing(given) else given


class Partition:
    """Each shard's members and outsiders, both ascending, and the brief that tells a worker."""

    def __init__(self, head: Table, parsed: list[Tables]) -> None:
        names = np.fromiter(_unpacked((piece.names for piece in parsed), str), object)
        index = dict(zip(names.tolist(), itertools.count()))
        self.count = count = len(names)
        try:
            targets, sources = (
                np.fromiter(map(index.__getitem__, _unpacked(ends, str)), np.intp)
                for ends in ([p.targets for p in parsed], [p.sources for p in parsed])
            )
        except KeyError:
            raise UnsuitedError("a coupling's end is unknown") from None
        if len(index) < count:
            raise UnsuitedError("a name is used twice")
        self.degrees = np.bincount(targets, minlength=count)
        kinds: list[Signals] = [kind for piece in parsed for kind in piece.signals]
        firsts = np.cumsum([0, *(len(piece.signals) for piece in parsed)])
        kind_of = np.concatenate([p.signals_of + at for p, at in zip(parsed, firsts, strict=False)])
        states, inputs = np.array([(len(x), len(u)) for x, u in kinds])[kind_of].T
        self.widths: Indices = states + inputs
        shards = shard_count(count)
        self.shard_of = np.argsort(_order(count, targets, sources)) * shards // count
        self.members, incoming = (
            _groups(self.shard_of[ends], shards) for ends in (np.s_[:], targets)
        )
        self.outsiders = [
            np.setdiff1d(sources[couplings], own)
            for own, couplings in zip(self.members, incoming, strict=True)
        ]
        subsystems, couplings = (
            np.fromiter(_unpacked(lists, msgspec.Raw), object)
            for lists in ([p.subsystems for p in parsed], [p.couplings for p in parsed])
        )
        signals = np.fromiter(kinds, object)
        self.briefs = [
            Brief(
                f"the shard of subsystem '{names[own[0]]}'",
                float(states[own] @ self.widths[own]),
                head,
                (_packed(subsystems[own]), _packed(couplings[links])),
                (msgspec.msgpack.encode(names[others].tolist()), signals[kind_of[others]].tolist()),
                Facts(),
                tuning.BUNCHING,
            )
            for own, links, others in zip(self.members, incoming, self.outsiders, strict=True)
        ]

    def places(self, lengths: Indices) -> Places:
        """For an array with so many entries for each subsystem."""
        starts = np.cumsum(lengths) - lengths
        both = map(np.concatenate, zip(self.members, self.outsiders, strict=True))
        narrow: Any = np.int32 if lengths.sum() < 2**31 else np.intp
        held = [ranges(starts[some], lengths[some]).astype(narrow) for some in both]
        owned = [own[: lengths[some].sum()] for own, some in zip(held, self.members, strict=True)]
        return Places(int(lengths.sum()), held, owned, starts)


def _groups(shard_of: Indices, shards: int) -> list[Indices]:
    ends = np.cumsum(np.bincount(shard_of, minlength=shards))
    return np.split(np.argsort(shard_of, kind="stable"), ends[:-1])
