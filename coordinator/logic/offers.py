"""Step 1 by subsystem: each picks its logic and offers a tube against the others' offers.

A mixed-integer program is the last resort. One *representative* of each kind of subsystem solves
it, and the rest of that kind take its logic, starting from its basis. It is picked by the problem
alone, so the outcome does not depend on how subsystems are dealt to workers.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from agents.potential import OfferTerms
from agents.requests import ChooseLogic, MakeOffer
from agents.shards.requests import DescribeMembers, MakeOffers
from common import tuning
from common.arrays import Array, Indices
from common.protocol.messages import PackedBasis
from common.tubes.local import LocalObjective
from coordinator.context import Context
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region

FIRST_OBJECTIVE = LocalObjective(tuning.MARGIN, ceiling=1.0, penalty=10)


def first_logic(context: Context, blank: Iterate) -> tuple[Iterate, dict[int, PackedBasis | None]]:
    """Each subsystem's own logic with a contract at rest, and a basis for its first offer."""
    instance = context.instance
    context.journal.report("logic")
    kind_of, resting = _kinds(context)
    representatives = np.unique(kind_of, return_index=True)[1]
    chosen, iterate = Region(instance, representatives.tolist()), replace(blank, parameters=resting)
    allowance = context.allowance(tuning.SEARCH_WORK)
    gap = tuning.GAP if instance.graph.is_coupled else tuning.LOOSE_GAP
    search = ChooseLogic(
        blank.approximation, allowance, gap, (), tuning.MANY_BRANCHES, tuning.SMALL_TUBE
    )
    asked = {k: (view, FIRST_OBJECTIVE) for k, view in chosen.views(iterate).items()}
    iterate = iterate.updated(context.agents.ask(search, asked, allowance.seconds))

    offer = MakeOffer(blank.approximation, tuning.MARGIN, tuning.OFFER_ROOM, lend_basis=True)
    terms = {k: OfferTerms(view, anchored=False) for k, view in chosen.views(iterate).items()}
    offers, leader = context.agents.ask(offer, terms), representatives[kind_of].tolist()
    logic = {k: iterate.logic[own] for k, own in enumerate(leader)}
    return iterate.updated(logic), {k: offers[own].basis for k, own in enumerate(leader)}


def _kinds(context: Context) -> tuple[Indices, Array]:
    """Each subsystem's kind, and the parameters if all stay where they start."""
    instance, known = context.instance, dict[bytes, int]()
    shards = context.agents.ask(DescribeMembers(), dict.fromkeys(range(len(instance.partition))))
    kind_of = np.empty(instance.count, np.intp)
    for members, own in zip(instance.partition.members, shards.values(), strict=True):
        kind_of[members] = np.take(
            [known.setdefault(k, len(known)) for k in own.kinds], own.kind_of
        )
    return kind_of, instance.places.gathered(own.resting for own in shards.values())


def first_offers(context: Context, blank: Iterate) -> tuple[Iterate, int]:
    """Each subsystem's own logic and first contract, and how many are still short."""
    instance, (iterate, bases) = context.instance, first_logic(context, blank)
    request = MakeOffer(blank.approximation, tuning.MARGIN, tuning.OFFER_ROOM)
    whole = Region.whole(instance)
    for sweep in range(tuning.OFFER_SWEEPS if instance.graph.is_coupled else 1):
        iterate, levels = offer_again(context, whole, iterate, request, bases, anchored=sweep > 0)
        context.journal.report("logic", short=(short := int((levels < 0).sum())))
    return iterate, short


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
    context: Context,
    region: Region,
    iterate: Iterate,
    request: MakeOffer,
    bases: Mapping[int, PackedBasis | None] | None = None,
    *,
    anchored: bool = True,
) -> tuple[Iterate, Array]:
    """With the members' new offers; and by subsystem, the level that each reaches.

    An offer that is `anchored` keeps its contract's centres, on which the neighbours have planned.
    """
    instance, levels = context.instance, np.full(context.instance.count, np.inf)
    found = context.agents.ask(
        MakeOffers(request, anchored), region.positions_by_shard(iterate, bases)
    )
    parameters = iterate.parameters.copy()
    for shard, offers in found.items():
        members = np.array(region.in_shard(shard))
        parameters[instance.layout.positions(members)], levels[members] = offers
    return replace(iterate, parameters=parameters), levels
