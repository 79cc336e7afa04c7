"""Step 1 by subsystem: each picks its logic and offers a tube against the others' offers.

A mixed-integer program is the last resort. One *representative* of each kind of subsystem solves
it, and the rest of that kind take its logic, starting from its basis. It is picked by the problem
alone, so the outcome does not depend on how subsystems are dealt to workers.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from agents.potential import OfferTerms
from agents.requests import ChooseLogic, MakeOffer
from common.protocol.messages import Candidate, Offer
from common.stl.tree import Logic
from common.tubes.local import LocalObjective, TubeApproximation
from coordinator import tuning
from coordinator.context import Context
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region, views

FIRST_OBJECTIVE = LocalObjective(tuning.MARGIN, ceiling=1.0, penalty=10)


def first_offers(context: Context, blank: Iterate) -> tuple[Iterate, int]:
    """Each subsystem's own logic and first contract, and how many are still short."""
    instance = context.instance
    guess = replace(blank, parameters=instance.layout.resting(instance.count))
    market, everyone = _Market(context, guess), range(instance.count)
    context.journal.report("logic")
    market.learn()
    coupled = any(model.sources for model in instance.network.models)
    for sweep in range(tuning.OFFER_SWEEPS if coupled else 1):
        market.sweep(everyone, anchored=sweep > 0)
    return market.iterate, int((market.levels < 0).sum())


def offers_around(context: Context, plan: Iterate) -> Iterate:
    """The narrowest contracts about a plan's centres, under its logic."""
    return tighten(context, Region.whole(context.instance), plan, tuning.OFFER_SWEEPS)


def tighten(context: Context, region: Region, iterate: Iterate, sweeps: int) -> Iterate:
    """The members' contracts, shrunk onto tubes that keep near their centres."""
    request = MakeOffer(iterate.approximation, tuning.MARGIN, 0.0)
    for _ in range(sweeps):
        iterate, _ = offer_again(context, region, iterate, request)
    return iterate


def offer_again(
    context: Context, region: Region, iterate: Iterate, request: MakeOffer
) -> tuple[Iterate, dict[int, float]]:
    """With the members' offers near their present centres, and the level that each reaches."""
    terms = {
        k: OfferTerms(view, Candidate(view.choice.leaves), True)
        for k, view in region.views(iterate).items()
    }
    offers, own = context.agents.ask(request, terms), context.instance.layout.own
    offered = iterate.updated({}, [(own[k], offer.parameters) for k, offer in offers.items()])
    return offered, {k: offer.level for k, offer in offers.items()}


class _Market:
    """The offers so far, and the logic that each kind of subsystem knows."""

    def __init__(self, context: Context, start: Iterate) -> None:
        self.context, self.instance, self.iterate = context, context.instance, start
        self.kind: list[Hashable] = [
            (logic, m.dynamics.shape[1:], m.seen.tobytes(), m.limits.matrix.shape)
            for logic, m in zip(
                self.instance.logic_kinds, self.instance.network.models, strict=False
            )
        ]
        self.known: dict[Hashable, Candidate] = {}
        self.levels = np.zeros(self.instance.count)
        self.choices = Region.whole(self.instance).choices(start.logic, start.laws)

    def learn(self) -> None:
        """Have the first of each kind search, and keep its logic and basis for the others."""
        representatives = sorted(
            {kind: k for k, kind in reversed([*enumerate(self.kind)])}.values()
        )
        instance, logics = self.instance, dict[int, Logic]()
        searching: dict[TubeApproximation, list[int]] = {}
        for k in representatives:
            logics[k] = tree.leaves if (tree := instance.tree(k)) else ()
            if instance.branches(k):
                bare = instance.network.models[k].tube_entries > tuning.SMALL_TUBE
                bare &= not self.iterate.approximation.linear  # its tube adds no columns
                tubes = TubeApproximation(spread="none") if bare else self.iterate.approximation
                searching.setdefault(tubes, []).append(k)
        allowance = self.context.allowance(tuning.SEARCH_WORK)
        gap = tuning.GAP if any(m.sources for m in instance.network.models) else tuning.LOOSE_GAP
        for tubes, some in searching.items():
            own = {
                k: (view, FIRST_OBJECTIVE)
                for k, view in Region(instance, some).views(self.iterate).items()
            }
            logics |= self.context.agents.ask(
                ChooseLogic(tubes, allowance, gap), own, allowance.seconds
            )
        new = {k: Candidate(logics[k]) for k in representatives}
        for k, offer in self._offers(new, anchored=False, lend_basis=True).items():
            self.known[self.kind[k]] = offer.candidate

    def sweep(self, subsystems: Iterable[int], *, anchored: bool) -> None:
        """Each makes a new offer, under its kind's logic."""
        candidates = {k: self.known[self.kind[k]] for k in subsystems}
        offers, own = self._offers(candidates, anchored=anchored), self.instance.layout.own
        self.levels[list(offers)] = [offer.level for offer in offers.values()]
        self.iterate = self.iterate.updated(
            {k: offer.candidate.leaves for k, offer in offers.items()},
            [(own[k], offer.parameters) for k, offer in offers.items()],
        )
        self.context.journal.report("logic", short=int((self.levels < 0).sum()))

    def _offers(
        self, candidates: Mapping[int, Candidate], anchored: bool, lend_basis: bool = False
    ) -> dict[int, Offer]:
        told = views(self.instance, self.choices, self.iterate.parameters, candidates)
        terms = {k: OfferTerms(view, candidates[k], anchored) for k, view in told.items()}
        request = MakeOffer(
            self.iterate.approximation, tuning.MARGIN, tuning.OFFER_ROOM, lend_basis
        )
        return self.context.agents.ask(request, terms)
