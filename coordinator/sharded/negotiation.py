"""Offers, subgradient rounds and the certificate, with one request to each shard for each step."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from agents.requests import Certify, ChooseLogic, Evaluate, MakeOffer
from agents.shards.pieces import UnsuitedError
from agents.shards.requests import CertifyAll, ChooseLogics, EvaluateAll, MakeOffers
from agents.shards.shard import Terms
from common import memory
from common.arrays import Array, Indices
from common.optimization.program import Allowance
from common.protocol.messages import Candidate
from common.protocol.steps import Cuts
from common.results.record import Answer
from common.tubes.local import TubeApproximation
from coordinator import tuning
from coordinator.contracts.descent import projected_descent
from coordinator.logic.offers import FIRST_OBJECTIVE
from coordinator.network.iterate import Iterate
from coordinator.runtime.journal import Journal
from coordinator.runtime.pool import Pool
from coordinator.sharded.partition import ranges
from coordinator.sharded.reading import Shards


class Negotiation:
    """The flat arrays of a sharded run: the parameters, and each subsystem's kind."""

    def __init__(
        self, shards: Shards, tubes: TubeApproximation, pool: Pool, journal: Journal
    ) -> None:
        self.partition, self.tubes, self.pool, self.journal = shards.partition, tubes, pool, journal
        self.lengths = 2 * shards.heading.horizon * shards.seen
        self.places = places = self.partition.places(self.lengths)
        self.is_size = np.zeros(places.size, bool)  # the second half of each one's parameters
        self.is_size[ranges(places.starts + self.lengths // 2, self.lengths // 2)] = True
        self.parameters = places.gathered(own.resting for own in shards.members)
        kinds: dict[bytes, int] = {}
        self.kinds = [
            [kinds.setdefault(k, len(kinds)) for k in own.kinds] for own in shards.members
        ]
        """Those in each shard."""
        self.kind_of = self.partition.places(np.ones_like(self.lengths)).gathered(
            np.take(some, own.kind_of) for some, own in zip(self.kinds, shards.members, strict=True)
        )
        self.candidates, self.band = [Candidate(())] * len(kinds), math.inf
        self.representatives: dict[int, dict[int, int]] = {}
        """By shard, for some kinds, the place among the members of one with a median of sources."""
        order = np.lexsort((self.partition.degrees, self.kind_of))
        counts = np.bincount(self.kind_of)
        for kind, k in enumerate(order[np.cumsum(counts) - 1 - counts // 2].tolist()):
            shard = int(self.partition.shard_of[k])
            place = int(np.searchsorted(self.partition.members[shard], k))
            self.representatives.setdefault(shard, {})[kind] = place

    def _terms(self, parameters: Array, shards: Iterable[int] | None = None) -> dict[int, Terms]:
        return {
            s: Terms(parameters[self.places.held[s]], [self.candidates[k] for k in self.kinds[s]])
            for s in (range(len(self.kinds)) if shards is None else shards)
        }

    def _for_representatives(self) -> dict[int, Terms]:
        terms = self._terms(self.parameters, self.representatives)
        return {s: t._replace(only=[*self.representatives[s].values()]) for s, t in terms.items()}

    def iterate(self, parameters: Array) -> Iterate:
        logics = np.fromiter((candidate.leaves for candidate in self.candidates), object)
        return Iterate(tuple(logics[self.kind_of].tolist()), parameters, self.tubes)

    def choose_logic(self, allowance: Allowance) -> None:
        """Each kind's representative searches. Its offer is the first guess at its kind's."""
        gap = tuning.GAP if self.partition.degrees.any() else tuning.LOOSE_GAP
        bare = self.tubes if not self.tubes.reduction.memory else TubeApproximation(spread="none")
        search = ChooseLogics(ChooseLogic(bare, allowance, gap), FIRST_OBJECTIVE)
        most = max(map(len, self.representatives.values()))
        found = self.pool.ask(search, self._for_representatives(), most * allowance.seconds)
        for shard, logics in found.items():
            for kind, leaves in zip(self.representatives[shard], logics, strict=True):
                self.candidates[kind] = Candidate(leaves)
        offer = MakeOffer(self.tubes, tuning.MARGIN, tuning.OFFER_ROOM, lend_basis=True)
        for _ in range(max(tuning.GUESSES, 1)):
            asked, guesses = self._for_representatives(), {}
            for shard, offers in self.pool.ask(MakeOffers(offer, anchored=False), asked).items():
                some, own = self.representatives[shard], self.partition.members[shard]
                parts = np.split(offers.parameters, np.cumsum(self.lengths[own[[*some.values()]]]))
                for kind, candidate, part in zip(some, offers.candidates, parts, strict=False):
                    self.candidates[kind], guesses[kind] = candidate, part
            if tuning.GUESSES:
                ends = np.cumsum([0, *(len(guesses[kind]) for kind in sorted(guesses))])
                table = np.concatenate([guesses[kind] for kind in sorted(guesses)])
                self.parameters = table[ranges(ends[self.kind_of], self.lengths)]

    def sweep(self, *, anchored: bool) -> None:
        """Each subsystem offers a tube against the others' last offers."""
        request = MakeOffers(MakeOffer(self.tubes, tuning.MARGIN, tuning.OFFER_ROOM), anchored)
        offers = self.pool.ask(request, self._terms(self.parameters)).values()
        self.parameters = self.places.gathered(own.parameters for own in offers)
        self.band = min(own.band for own in offers)
        memory.give_back()
        self.journal.report("logic", short=sum(own.short for own in offers))

    def descend(self, start: Array, spare: float, most_short: float) -> tuple[Array, Indices]:
        """The rounds. They end at once if more than `most_short` are short in the first."""
        request, known = EvaluateAll(Evaluate(self.tubes, tuning.MARGIN, spare)), dict[int, Cuts]()
        held, members, iterate = self.places.held, self.partition.members, self.iterate(start)

        def cuts(parameters: Array, before: Array | None) -> Cuts:
            asked = None
            if before is not None:
                self.journal.reach(replace(iterate, parameters=parameters))
                moved = parameters != before
                asked = [s for s, places in enumerate(held) if moved[places].any()]
            known.update(self.pool.ask(request, self._terms(parameters, asked)))
            step = np.zeros(len(parameters))
            short = np.concatenate([members[s][own.short] for s, own in known.items()])
            for s, own in known.items():
                if len(own.short) and (before is not None or len(short) <= most_short):
                    step[held[s]] += own.step
            potential = sum(own.potential for own in known.values())
            return Cuts(short, potential, step, sum(own.reach for own in known.values()))

        def project(parameters: Array) -> Array:
            return np.where(self.is_size, np.maximum(parameters, 0), parameters)

        return projected_descent(self.journal, start, cuts, project)

    def agree(self, level: float, resumed: Array | None) -> Answer:
        """Contracts with some robustness over `level` if they are found, or else with none."""
        journal, asked = self.journal, tuning.ASKED * (self.band - level)
        journal.begin("subgradient rounds")
        swept = resumed is not None
        for spare in dict.fromkeys([asked if 0 < asked < math.inf else 0.0, 0.0]):
            while True:
                wider = (tuning.WIDENING if spare else 1) if swept else tuning.FIRST_WIDENING
                start = self.parameters * np.where(self.is_size, wider, 1)
                many = math.inf if swept else tuning.MANY_SHORT * self.partition.count
                parameters, short = self.descend(start if resumed is None else resumed, spare, many)
                resumed = None
                if swept or not len(short):
                    break
                with journal.timing("logic"):
                    self.sweep(anchored=True)
                swept = True
            if not len(short):
                journal.reach(self.iterate(parameters))
                with journal.timing("certificate"):
                    return self._certify(parameters, spare)
        raise UnsuitedError(f"subgradient rounds leave {len(short):,} subsystems short")

    def _certify(self, parameters: Array, spare: float) -> Answer:
        self.journal.report("certificate")
        memory.give_back()
        request = CertifyAll(Certify(self.tubes, tuning.MARGIN, spare))
        parts = self.pool.ask(request, self._terms(parameters)).values()
        if not all(part.holds for part in parts):
            raise UnsuitedError("the potentials are zero, but some tubes need a closer look")
        entries = np.empty(self.partition.count, object)
        listed = itertools.chain.from_iterable(part.entries for part in parts)
        entries[np.concatenate(self.partition.members)] = np.fromiter(listed, object)
        leeways = {
            int(own[k]): leeway
            for own, part in zip(self.partition.members, parts, strict=True)
            for k, leeway in part.leeways.items()
        }
        robustness, forgiven = min(p.robustness for p in parts), max(p.forgiven for p in parts)
        found = Answer("satisfied", robustness, None, entries.tolist(), [], {}, forgiven, leeways)
        return found._replace(general=True)
