"""Step 2 in shards: subgradient rounds and the certificate, with one request a shard for each."""

import itertools
import math
from dataclasses import replace

import numpy as np

from agents.requests import Certify, Evaluate
from agents.shards.pieces import UnsuitedError
from agents.shards.requests import CertifyAll, EvaluateAll
from common import memory
from common.arrays import Array, Indices
from common.protocol.steps import Cuts
from common.results.record import Answer
from coordinator import tuning
from coordinator.contracts.descent import projected_descent
from coordinator.sharded.market import Bids, Market


def agree(market: Market, bids: Bids, level: float, resumed: Array | None) -> Answer:
    """Contracts with some robustness over `level` if they are found, or else with none."""
    journal, asked = market.journal, tuning.ASKED * (bids.band - level)
    spare = asked if 0 < asked < math.inf else 0.0

    def widened(factor: float) -> Bids:
        return bids._replace(parameters=bids.parameters * np.where(market.is_size, factor, 1))

    journal.begin("subgradient rounds")
    if resumed is None:
        many = tuning.MANY_SHORT * market.partition.count
        agreed, short = _descend(market, widened(tuning.FIRST_WIDENING), spare, many)
    else:
        agreed, short = _descend(market, bids._replace(parameters=resumed), spare)
    if len(short):
        with journal.timing("logic"):
            bids = market.sweep(bids, anchored=True)
        if spare and not bids.short:
            agreed, short = _descend(market, widened(tuning.WIDENING), spare)
    if len(short):
        agreed, short = _descend(market, bids, spare := 0.0)
    if len(short):
        raise UnsuitedError(f"subgradient rounds leave {len(short):,} short")
    journal.reach(market.iterate(agreed))
    with journal.timing("certificate"):
        return _certify(market, agreed, spare)


def _descend(
    market: Market, start: Bids, spare: float, many: float = math.inf
) -> tuple[Bids, Indices]:
    """The rounds, and those left short. They end at once if `many` are short in the first."""
    request, known = EvaluateAll(Evaluate(market.tubes, tuning.MARGIN, spare)), dict[int, Cuts]()
    held, members, iterate = market.places.held, market.partition.members, market.iterate(start)

    def cuts(parameters: Array, before: Array | None) -> Cuts:
        asked = None
        if before is not None:
            market.journal.reach(replace(iterate, parameters=parameters))
            moved = parameters != before
            asked = [s for s, places in enumerate(held) if moved[places].any()]
        terms = market.terms(start._replace(parameters=parameters), asked)
        known.update(market.pool.ask(request, terms))
        step = np.zeros(len(parameters))
        short = np.concatenate([members[s][own.short] for s, own in known.items()])
        for s, own in known.items() if before is not None or len(short) <= many else ():
            if len(own.short):
                step[held[s]] += own.step
        potential = sum(own.potential for own in known.values())
        return Cuts(short, potential, step, sum(own.reach for own in known.values()))

    def project(parameters: Array) -> Array:
        return np.where(market.is_size, np.maximum(parameters, 0), parameters)

    parameters, short = projected_descent(market.journal, start.parameters, cuts, project)
    return start._replace(parameters=parameters), short


def _certify(market: Market, agreed: Bids, spare: float) -> Answer:
    market.journal.report("certificate")
    memory.give_back()
    request, members = (
        CertifyAll(Certify(market.tubes, tuning.MARGIN, spare)),
        market.partition.members,
    )
    parts = market.pool.ask(request, market.terms(agreed)).values()
    if not all(part.holds for part in parts):
        raise UnsuitedError("the potentials are zero, but some tubes need a closer look")
    entries = np.empty(market.partition.count, object)
    listed = itertools.chain.from_iterable(part.entries for part in parts)
    entries[np.concatenate(members)] = np.fromiter(listed, object)
    leeways = {
        int(own[k]): leeway
        for own, part in zip(members, parts, strict=True)
        for k, leeway in part.leeways.items()
    }
    robustness, forgiven = min(p.robustness for p in parts), max(p.forgiven for p in parts)
    found = Answer("satisfied", robustness, None, entries.tolist(), [], {}, forgiven, leeways)
    return found._replace(general=True)
