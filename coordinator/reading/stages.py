"""Having the workers read a problem. The coordinator passes on the facts at the borders."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

from agents.shards.pieces import LISTS, Parse, UnsuitedError
from agents.shards.reading import Find, FinishReading, Reading, ReadWiring, ShardTables
from common import limits
from common.arrays import Array, Table
from common.errors import InputError
from common.lazy import Lazy
from common.problem import values
from common.problem.file import canonical
from common.problem.model import Network
from common.tubes.layout import ParameterLayout
from common.tubes.local import LocalProblem
from coordinator.network.graph import Graph
from coordinator.network.instance import Instance
from coordinator.network.partition import Partition
from coordinator.options import Options
from coordinator.reading.cutting import Cut, wants_linear_laws
from coordinator.reading.sorting import sort
from coordinator.runtime import checkpoint
from coordinator.runtime.pool import Pool

_MOST_NOTES = 10


def read(cut: Cut, options: Options, pool: Pool, *, fingerprint: bool) -> Instance:
    """Any error is left to the reader of the whole, which can name its place in the file."""
    try:
        return _read(cut, options, pool, fingerprint)
    except InputError:
        raise UnsuitedError("a shard of it cannot be read alone") from None


def _read(cut: Cut, options: Options, pool: Pool, fingerprint: bool) -> Instance:
    head, pieces = cut.head, range(len(cut.pieces))
    pool.deal(cut.pieces)
    parsed = list(pool.ask(Parse(fingerprint), dict.fromkeys(pieces)).values())
    pool.deal([])
    cut.pieces.clear()
    (graph, partition, briefs, widths) = sort(head, parsed)
    written = [piece.written for piece in parsed]
    digest = _fingerprints(head, [piece.canonical for piece in parsed]) if fingerprint else ()
    del parsed

    signals, shards = partition.places(widths), range(len(briefs))
    pool.deal(briefs, partition.shard_of)
    seen, wiring = np.zeros(signals.size, bool), pool.ask(ReadWiring(), dict.fromkeys(shards))
    for places, (used, _) in zip(signals.held, wiring.values(), strict=True):
        seen[places[used]] = True
    if len(horizons := {horizon for _, horizon in wiring.values()}) > 1:
        raise UnsuitedError("its formulas need different horizons, and it gives none")
    if wants_linear_laws(horizon := horizons.pop(), options):
        raise UnsuitedError("its horizon asks for linear laws")
    limits.NETWORK_SIZE.check((horizon + 1) * signals.size, "the problem")

    def tell(fact: str, known: NDArray[Any]) -> None:
        for brief, places in zip(briefs, signals.held, strict=True):
            brief.facts = brief.facts._replace(**{fact: known[places]})

    def find(fact: Literal["origin", "forced", "scale"]) -> Array:
        found = pool.ask(Find(fact), {k: brief.facts for k, brief in enumerate(briefs)})
        tell(fact, known := signals.gathered(found.values()))
        return known

    tell("seen", seen)
    if find("origin").any():
        find("origin")
    find("forced")
    find("scale")
    found = pool.ask(FinishReading(), {k: brief.facts for k, brief in enumerate(briefs)}).values()
    problems = _problems(briefs, graph, partition)
    plant = Network(
        document=head,
        horizon=horizon,
        models=Lazy(graph.count, lambda k: problems[k].plant, keep=False),
        spans=(),
        objective="satisfy",
        min_robustness=values.number(head.get("min_robustness", 0), "min_robustness"),
        enclosures=tuple({pair[0].key: pair for own in found for pair in own.enclosures}.values()),
        notes=tuple(dict.fromkeys(note for own in found for note in own.notes))[:_MOST_NOTES],
        coverage=tuple(dict.fromkeys(note for own in found for note in own.coverage))[:_MOST_NOTES],
        text=lambda: _joined(
            {k: msgspec.json.encode(v) for k, v in head.items()}, written, sort=False
        ),
        fingerprints=digest,
    )
    centered = replace(plant, models=Lazy(graph.count, lambda k: problems[k].model, keep=False))
    counts = np.add.reduceat(seen.astype(np.intp), np.cumsum(widths) - widths)
    layout = ParameterLayout(horizon, np.outer(counts, [1, 1, 0]), graph.sources)
    narrowed = {k: rows for own in found for k, rows in own.narrowed.items()}
    return Instance(plant, centered, problems, graph, layout, partition, briefs, narrowed)


def _problems(
    briefs: list[ShardTables], graph: Graph, partition: Partition
) -> Sequence[LocalProblem]:
    """Each is read here, with its whole shard, when it is first asked for."""
    rosters = Lazy(len(briefs), lambda shard: Reading(briefs[shard]).roster)

    def problem(k: int) -> LocalProblem:
        shard, sources = int(partition.shard_of[k]), tuple(graph.sources[k])
        own: LocalProblem = rosters[shard].problems[
            int(np.searchsorted(partition.members[shard], k))
        ]
        plant = replace(own.plant, sources=sources)
        model = plant if own.model is own.plant else replace(own.model, sources=sources)
        return replace(own, model=model, plant=plant)

    return Lazy(graph.count, problem)


def _fingerprints(head: Table, lists: list[list[bytes]]) -> tuple[str, ...]:
    """That which `checkpoint.fingerprint` gives the whole; and that with CRLF in its strings."""
    entries = {key: canonical(value) for key, value in (head | {"objective": "satisfy"}).items()}
    pieces = list(_joined(entries, lists, sort=True))
    with_crlf = (piece.replace(rb"\n", rb"\r\n") for piece in pieces)
    return checkpoint.digest_of(pieces), checkpoint.digest_of(with_crlf)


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
