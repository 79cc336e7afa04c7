"""New tubes for a region, within the contracts that an earlier result has round it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from agents.certify_views import certify_views
from agents.laws.view_design import first_gains
from agents.potential import OfferTerms
from agents.requests import Certify, ChooseLogic, MakeOffer
from common import tuning
from common.arrays import Array
from common.certificate.tubes import Tube
from common.errors import SolverError
from common.protocol.messages import LocalCertificate
from common.tubes.law import Law
from common.tubes.law_units import scaled_law
from coordinator.context import Context
from coordinator.contracts.descent import descend
from coordinator.contracts.objectives import JointObjective
from coordinator.contracts.solving import bare, proposals, solve
from coordinator.contracts.widths import group_of
from coordinator.laws.gains import with_first_laws
from coordinator.logic.offers import FIRST_OBJECTIVE
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region
from coordinator.network.spans import leaf_levels
from coordinator.search.goals import own_goal


class Known(NamedTuple):
    """What an earlier result holds of one subsystem."""

    tube: Tube
    holds: bool
    """Whether it is still certified."""
    predicates: Array | None
    """The least value of each of its predicates, by step, if those can be found."""
    shares: Array | None


class Repaired(NamedTuple):
    parts: dict[int, LocalCertificate]
    moved: set[int]
    """Those whose contracts are new."""


def _earlier_laws(context: Context, known: Mapping[int, Known]) -> dict[int, Law]:
    problems = context.instance.problems
    linear = ((k, own.tube.gain, own.tube.observer) for k, own in known.items())
    return {k: scaled_law(problems[k], gain, L) for k, gain, L in linear if gain is not None}


def _with_laws(
    context: Context, blank: Iterate, region: Region, known: Mapping[int, Known]
) -> Iterate:
    """On a view the members' laws are designed in the loop that the others' earlier laws close."""
    instance, kept = context.instance, _earlier_laws(context, known)
    if not blank.approximation.view:
        iterate = with_first_laws(context, blank)
        assert iterate.laws is not None
        gains = [kept.get(k, law) for k, law in enumerate(iterate.laws.gains)]
        return replace(iterate, laws=replace(iterate.laws, gains=gains))
    members = {k: k for k in region.members if not (k in kept and known[k].holds)}
    kept = {k: law for k, law in kept.items() if k not in members}
    group = group_of(context, blank.approximation)
    laws = context.agents.call(first_gains, group, list(members), members, kept, False) | kept
    return with_first_laws(context, blank, gains=[laws[k] for k in range(instance.count)])


def _start(context: Context, blank: Iterate, region: Region, known: Mapping[int, Known]) -> Iterate:
    """The earlier laws, contracts and logic; and for a member that has none, its own offer."""
    instance, layout, iterate = context.instance, context.instance.layout, blank
    if blank.approximation.linear:
        iterate = _with_laws(context, blank, region, known)
    given = []
    logic = {r: t.leaves for r in region.members if (t := instance.tree(r)) and not t.choices}
    for k, (tube, _, predicates, shares) in known.items():
        problem, terms, tree = instance.problems[k], instance.problems[k].contract, instance.tree(k)
        given.append((layout.centers[k], (tube.contract.center - terms.origin) / terms.scale))
        if not (blank.approximation.view and k in region):
            given.append((layout.sizes[k], tube.contract.size / terms.scale))
        if shares is not None and len(rows := problem.model.shares):
            given.append(
                (layout.shares[k], (shares - rows @ problem.origin) / (abs(rows) @ problem.scale))
            )
        if tree and predicates is not None:
            merits = tree.evaluate(predicates[tree.step, tree.atom])
            logic |= {k: tree.select(merits)} if merits[-1] >= problem.min_robustness else {}
    iterate = iterate.updated(logic, given)
    choosing = [k for k in region.members if k not in logic and instance.tree(k)]
    iterate = _offers(context, iterate, choosing, [k for k in region.members if k not in known])
    trees = {r: tree for r in region.spans if (tree := instance.tree(r))}
    levels = {r: leaf_levels(instance, r, iterate.parameters) for r in trees}
    return iterate.updated({r: tree.select(tree.evaluate(levels[r])) for r, tree in trees.items()})


def _offers(
    context: Context, iterate: Iterate, choosing: list[int], offering: list[int]
) -> Iterate:
    instance, tubes = context.instance, iterate.approximation
    allowance = context.allowance(tuning.SEARCH_WORK)
    views = Region(instance, choosing).views(iterate)
    asked = {k: (view, FIRST_OBJECTIVE) for k, view in views.items()}
    iterate = iterate.updated(
        context.agents.ask(ChooseLogic(tubes, allowance, tuning.GAP), asked, allowance.seconds)
    )
    for sweep in range(tuning.OFFER_SWEEPS):
        views = Region(instance, offering).views(iterate)
        terms = {k: OfferTerms(v, sweep > 0) for k, v in views.items()}
        offers = context.agents.ask(MakeOffer(tubes, tuning.MARGIN, tuning.OFFER_ROOM), terms)
        iterate = iterate.updated(
            {}, [(instance.layout.own[k], o.parameters) for k, o in offers.items()]
        )
    return iterate


def repair(
    context: Context, blank: Iterate, region: Region, known: Mapping[int, Known], spare: float
) -> Repaired | None:
    """By subgradient rounds, which move only the contracts that must move, or else in one program.

    `spare` is the robustness to keep beyond `min_robustness`, if that can be done.
    """
    instance, start = context.instance, _start(context, blank, region, known)
    if start.approximation.view:
        return _in_a_view(context, start, region, known)
    points: dict[int, Array] = {}
    for asked in dict.fromkeys([spare, 0.0]):
        iterate, short = descend(context, start, asked, math.inf, region)
        if not short:
            break
    else:
        if start.laws:  # a joint program would give them the least contracts, not these
            return None
        goal = JointObjective.for_contracts(start.approximation, region.requirements)
        try:
            solution = solve(context, region, start, goal)
        except SolverError:
            return None
        if solution.short() or solution.breaching():
            return None
        iterate, points = solution.iterate, solution.points
    changed, layout = iterate.parameters != start.parameters, instance.layout
    new, promised = {k for k in region.members if k not in known}, changed & region.free
    moved = new | {k for k in region.members if promised[layout.promise(k)].any()}
    again = {*points, *moved, *(j for k in moved for j in instance.graph.listeners[k])}
    again |= {k for k in region.members if k in new or not known[k].holds}
    again |= {k for k in region.members if changed[layout.own[k]].any()}
    own = {k: (view, points.get(k)) for k, view in region.views(iterate).items() if k in again}
    return Repaired(
        context.agents.ask(Certify(iterate.approximation, tuning.MARGIN, asked), own), moved
    )


def _in_a_view(
    context: Context, start: Iterate, region: Region, known: Mapping[int, Known]
) -> Repaired | None:
    """The members' best plans beside the others' earlier ones, checked with all of them in view."""
    instance, laws = context.instance, start.laws
    if laws is None or laws.unbounded:
        return None
    others = set(instance.requirements).difference(region.requirements)
    start = start.updated(dict.fromkeys(others, ()))
    goal = own_goal(context, start) or JointObjective.for_contracts(
        start.approximation, region.requirements
    )
    solution = solve(context, Region(instance, region.members, "free"), start, goal)
    if solution.failing():
        return None
    problems, everyone = instance.problems, range(instance.count)
    plans = {
        k: (own.tube.center - problems[k].origin) / problems[k].scale for k, own in known.items()
    }
    given = proposals(instance, solution.iterate, plans | solution.points, everyone)
    views = dict.fromkeys(region.members, tuple(everyone))
    return Repaired(
        context.agents.call(certify_views, bare(instance.plant), given, views), set(region.members)
    )
