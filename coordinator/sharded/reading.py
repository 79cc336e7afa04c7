"""Having the workers read a problem. The coordinator passes on the facts at the borders."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from agents.shards.pieces import LISTS, UnsuitedError
from agents.shards.requests import Find, Muster, Parse, ReadWiring
from agents.shards.shard import Members
from common import limits
from common.arrays import Array, Indices, Table
from common.errors import InputError
from common.problem.file import canonical
from common.results.record import Heading
from coordinator.options import Options
from coordinator.runtime import checkpoint
from coordinator.runtime.pool import Pool
from coordinator.sharded.cutting import Cut, wants_linear_laws
from coordinator.sharded.partition import Partition

_MOST_NOTES = 10


class Shards(NamedTuple):
    """A problem that the workers hold, ready to be solved."""

    partition: Partition
    members: list[Members]
    seen: Indices
    """How many signals each subsystem has under contract."""
    heading: Heading
    fingerprint: str
    """If it was asked for."""


def read(cut: Cut, options: Options, pool: Pool, *, fingerprint: bool) -> Shards:
    """Any error is left to the reader of the whole, which can name its place in the file."""
    try:
        return _read(cut, options, pool, fingerprint)
    except InputError:
        raise UnsuitedError("a shard of it cannot be read alone") from None


def _read(cut: Cut, options: Options, pool: Pool, fingerprint: bool) -> Shards:
    head, pieces = cut.head, range(len(cut.pieces))
    pool.deal(cut.pieces, list(pieces))
    parsed = list(pool.ask(Parse(fingerprint), dict.fromkeys(pieces)).values())
    pool.deal([], [])
    cut.pieces.clear()
    partition, written = Partition(head, parsed), [piece.written for piece in parsed]
    digest = _fingerprint(head, [piece.canonical for piece in parsed]) if fingerprint else ""
    del parsed

    briefs, signals = partition.briefs, partition.places(partition.widths)
    pool.deal(briefs, shards := list(range(len(briefs))))
    seen, wiring = np.zeros(signals.size, bool), pool.ask(ReadWiring(), dict.fromkeys(shards))
    for places, (used, _) in zip(signals.held, wiring.values(), strict=True):
        seen[places[used]] = True
    if len(horizons := {horizon for _, horizon in wiring.values()}) > 1:
        raise UnsuitedError("its formulas need different horizons, and it gives none")
    if wants_linear_laws(horizon := horizons.pop(), options):
        raise UnsuitedError("its horizon asks for linear laws")
    limits.NETWORK_SIZE.check((horizon + 1) * signals.size, "the problem")

    def tell(fact: str, values: NDArray[Any]) -> None:
        for brief, places in zip(briefs, signals.held, strict=True):
            brief.facts = brief.facts._replace(**{fact: values[places]})

    def find(fact: Literal["origin", "forced", "scale"]) -> Array:
        found = pool.ask(Find(fact), {k: brief.facts for k, brief in enumerate(briefs)})
        tell(fact, values := signals.gathered(found.values()))
        return values

    tell("seen", seen)
    if find("origin").any():
        find("origin")
    find("forced")
    find("scale")
    members = list(pool.ask(Muster(), {k: b.facts for k, b in enumerate(briefs)}).values())
    enclosures = {repr(entry): entry for own in members for entry in own.enclosures}
    heading = Heading(
        partition.count,
        horizon,
        None,
        tuple(dict.fromkeys(note for own in members for note in own.notes))[:_MOST_NOTES],
        tuple(dict.fromkeys(note for own in members for note in own.coverage))[:_MOST_NOTES],
        list(enclosures.values()),
        3 if "series" in head else 1,
        lambda: _joined({k: msgspec.json.encode(v) for k, v in head.items()}, written, sort=False),
    )
    counts = np.add.reduceat(seen.astype(np.intp), signals.starts)
    return Shards(partition, members, counts, heading, digest)


def _fingerprint(head: Table, lists: list[list[bytes]]) -> str:
    """That which `checkpoint.fingerprint` gives the whole."""
    entries = {key: canonical(value) for key, value in (head | {"objective": "satisfy"}).items()}
    return checkpoint.digest_of(_joined(entries, lists, sort=True))


def _joined(head: dict[str, bytes], lists: list[list[bytes]], *, sort: bool) -> Iterator[bytes]:
    """The problem's JSON, from its head's values and each piece's part of the two lists."""
    entries = {key: [value] for key, value in head.items()}
    for key, parts in zip(LISTS, zip(*lists, strict=True), strict=True):
        if between := [text for part in parts if part for text in (b", ", part)]:
            entries[key] = [b"[", *between[1:], b"]"]
    for position, key in enumerate(sorted(entries) if sort else entries):
        yield b'%s"%s": ' % (b", " if position else b"{", key.encode())
        yield from entries[key]
    yield b"}"
