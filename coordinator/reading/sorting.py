"""Sorting the pieces' tables into shards, without unpacking them."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from agents.shards.pieces import Signals, Tables, UnsuitedError
from agents.shards.reading import Facts, ShardTables
from common.arrays import Indices, Table, grouped
from coordinator.network.graph import Graph
from coordinator.network.partition import Partition, shard_count


def _unpacked(lists: Iterable[bytes], kind: Any) -> Iterator[Any]:
    return itertools.chain.from_iterable(map(msgspec.msgpack.Decoder(list[kind]).decode, lists))


def _packed(tables: NDArray[np.object_]) -> bytes:
    """MessagePack values as one list."""
    return b"".join([b"\xdd", len(tables).to_bytes(4), *tables.tolist()])


class Sorted(NamedTuple):
    graph: Graph
    partition: Partition
    briefs: list[ShardTables]
    widths: Indices
    """How many signals each subsystem has."""


def sort(head: Table, parsed: list[Tables]) -> Sorted:
    names = np.fromiter(_unpacked((piece.names for piece in parsed), str), object)
    index, count = dict(zip(names.tolist(), itertools.count())), len(names)
    try:
        targets, sources = (
            np.fromiter(map(index.__getitem__, _unpacked(ends, str)), np.intp)
            for ends in ([p.targets for p in parsed], [p.sources for p in parsed])
        )
    except KeyError:
        raise UnsuitedError("a coupling's end is unknown") from None
    if len(index) < count:
        raise UnsuitedError("a name is used twice")
    distinct = np.sort(np.unique(targets * count + sources, return_index=True)[1])
    graph = Graph(count, targets[distinct], sources[distinct])
    partition = Partition(graph, shard_count(count))

    kinds: list[Signals] = [kind for piece in parsed for kind in piece.signals]
    firsts = np.cumsum([0, *(len(piece.signals) for piece in parsed)])
    kind_of = np.concatenate([p.signals_of + at for p, at in zip(parsed, firsts, strict=False)])
    states, inputs = np.array([(len(x), len(u)) for x, u in kinds])[kind_of].T
    subsystems, couplings = (
        np.fromiter(_unpacked(lists, msgspec.Raw), object)
        for lists in ([p.subsystems for p in parsed], [p.couplings for p in parsed])
    )
    signals = np.fromiter(kinds, object)
    incoming = grouped(partition.shard_of[targets], len(partition))
    briefs = [
        ShardTables(
            own,
            f"the shard of subsystem '{names[own[0]]}'",
            float(states[own] @ (states + inputs)[own]),
            head,
            (_packed(subsystems[own]), _packed(couplings[links])),
            (msgspec.msgpack.encode(names[others].tolist()), signals[kind_of[others]].tolist()),
            Facts(),
        )
        for own, links, others in zip(partition.members, incoming, partition.outsiders, strict=True)
    ]
    return Sorted(graph, partition, briefs, states + inputs)
