"""Step 1 in shards: a logic for each kind of subsystem, and the contracts to start from."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from agents.requests import ChooseLogic, MakeOffer
from agents.shards.requests import ChooseLogics, MakeOffers
from agents.shards.shard import Members, Terms
from common import memory
from common.arrays import Array, Indices
from common.optimization.program import Allowance
from common.protocol.messages import Candidate
from common.tubes.local import TubeApproximation
from coordinator import tuning
from coordinator.logic.offers import FIRST_OBJECTIVE
from coordinator.network.iterate import Iterate
from coordinator.runtime.journal import Journal
from coordinator.runtime.pool import Pool
from coordinator.sharded.partition import ranges
from coordinator.sharded.reading import Shards


class Bids(NamedTuple):
    """Where the offers stand."""

    candidates: tuple[Candidate, ...]
    """By kind."""
    parameters: Array
    levels: Array = np.zeros(0)
    """By subsystem; negative for one that falls short."""
    band: float = math.inf
    """No robustness under this logic exceeds it."""

    @property
    def short(self) -> int:
        return int((self.levels < 0).sum())


class _OnDemand(Mapping[int, Terms]):
    """Each shard's terms are made as they are sent, so that all are never held at once."""

    def __init__(self, shards: list[int], terms: Callable[[int], Terms]) -> None:
        self._shards, self._terms = shards, terms

    def __getitem__(self, shard: int) -> Terms:
        return self._terms(shard)

    def __iter__(self) -> Iterator[int]:
        return iter(self._shards)

    def __len__(self) -> int:
        return len(self._shards)


class Market:
    """Where each shard's parameters lie, and each subsystem's kind."""

    def __init__(
        self, shards: Shards, tubes: TubeApproximation, pool: Pool, journal: Journal
    ) -> None:
        self.partition, self.tubes, self.pool, self.journal = shards.partition, tubes, pool, journal
        self.lengths = 2 * shards.heading.horizon * shards.seen
        self.places = places = self.partition.places(self.lengths)
        self.is_size = np.zeros(places.size, bool)  # the second half of each one's parameters
        self.is_size[ranges(places.starts + self.lengths // 2, self.lengths // 2)] = True
        kinds: dict[bytes, int] = {}
        self.kinds = [
            [kinds.setdefault(k, len(kinds)) for k in own.kinds] for own in shards.members
        ]
        """Those in each shard."""
        self._each = self.partition.places(np.ones_like(self.lengths))
        pairs = zip(self.kinds, shards.members, strict=True)
        self.kind_of = self._each.gathered(np.take(some, own.kind_of) for some, own in pairs)

    def terms(self, bids: Bids, shards: Iterable[int] | None = None) -> Mapping[int, Terms]:
        """What these shards, or all, are told."""
        held = self.places.held
        return _OnDemand(
            list(range(len(held)) if shards is None else shards),
            lambda s: Terms(bids.parameters[held[s]], [bids.candidates[k] for k in self.kinds[s]]),
        )

    def iterate(self, bids: Bids) -> Iterate:
        logics = np.fromiter((candidate.leaves for candidate in bids.candidates), object)
        return Iterate(tuple(logics[self.kind_of].tolist()), bids.parameters, self.tubes)

    def first_offers(self, members: list[Members], allowance: Allowance) -> Bids:
        """Each kind follows a typical member."""
        counts = np.bincount(self.kind_of)
        firsts, none = np.cumsum(counts) - counts, (Candidate(()),) * len(counts)
        typical = np.lexsort((self.partition.degrees, self.kind_of))[firsts + counts // 2]
        bids = Bids(none, self.places.gathered(own.resting for own in members))
        members.clear()  # no more is needed of them, and they are large
        bids = self._following(bids, typical, allowance)
        return self.sweep(bids, anchored=False)

    def _following(self, bids: Bids, leaders: Indices, allowance: Allowance) -> Bids:
        """These choose their kinds' logic, and their offers are the guess at their kinds'."""
        partition, by_shard = self.partition, dict[int, list[int]]()
        for k in leaders.tolist():
            by_shard.setdefault(int(partition.shard_of[k]), []).append(k)
        places = {s: np.searchsorted(partition.members[s], own) for s, own in by_shard.items()}

        def told() -> dict[int, Terms]:
            terms = self.terms(bids._replace(candidates=tuple(candidates)), by_shard)
            return {s: own._replace(only=places[s].tolist()) for s, own in terms.items()}

        candidates = list(bids.candidates)
        gap = tuning.GAP if partition.degrees.any() else tuning.LOOSE_GAP
        tubes = TubeApproximation(spread="none") if self.tubes.reduction.memory else self.tubes
        search = ChooseLogics(ChooseLogic(tubes, allowance, gap), FIRST_OBJECTIVE)
        patience = len(leaders) * allowance.seconds
        for shard, logics in self.pool.ask(search, told(), patience).items():
            for k, leaves in zip(by_shard[shard], logics, strict=True):
                candidates[self.kind_of[k]] = Candidate(leaves)
        offer = MakeOffer(self.tubes, tuning.MARGIN, tuning.OFFER_ROOM, lend_basis=True)
        leader_of = np.full(len(candidates), -1)
        leader_of[self.kind_of[leaders]] = leaders
        led, starts = np.flatnonzero(leader_of[self.kind_of] >= 0), self.places.starts
        for _ in range(max(tuning.GUESSES, 1)):
            parameters = bids.parameters.copy()
            for shard, offers in self.pool.ask(MakeOffers(offer, anchored=False), told()).items():
                own = np.array(by_shard[shard])
                parameters[ranges(starts[own], self.lengths[own])] = offers.parameters
                for k, candidate in zip(own, offers.candidates, strict=True):
                    candidates[self.kind_of[k]] = candidate
            if tuning.GUESSES:
                theirs = ranges(starts[leader_of[self.kind_of[led]]], self.lengths[led])
                parameters[ranges(starts[led], self.lengths[led])] = parameters[theirs]
            bids = bids._replace(parameters=parameters)
        return Bids(tuple(candidates), bids.parameters)

    def sweep(self, bids: Bids, *, anchored: bool) -> Bids:
        """Each subsystem offers a tube against the others' last offers."""
        request = MakeOffers(MakeOffer(self.tubes, tuning.MARGIN, tuning.OFFER_ROOM), anchored)
        offers = self.pool.ask(request, self.terms(bids)).values()
        bids = Bids(
            bids.candidates,
            self.places.gathered(own.parameters for own in offers),
            self._each.gathered(own.levels for own in offers),
            min(own.band for own in offers),
        )
        memory.give_back()
        self.journal.report("logic", short=bids.short)
        return bids
