"""Having laws designed on views: on the whole network if that is cheap, or else on patches."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from agents.laws.design import patch_for_prices
from agents.laws.group import Group
from agents.laws.view_design import first_gains
from agents.laws.widths import picked
from common import tuning
from common.arrays import Array, Indices
from common.tubes.law import Law
from common.tubes.law_units import without_design
from common.tubes.local import WHOLE_VIEW, TubeApproximation
from coordinator.context import Context
from coordinator.contracts import effort
from coordinator.contracts.widths import group_of, surroundings
from coordinator.laws import cohorts
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate


def _patch(instance: Instance, seed: int) -> list[int]:
    """The nearest first. Its sources make a subsystem's widths; listeners only fill a small one.

    A listener that hears more than a patch holds would be all border, and is left out.
    """
    views, members = instance.views, [seed]
    for depth in range(1, instance.count):
        is_few = len(members) < tuning.PATCH_MEMBERS
        listeners = views.downstream(seed, depth * is_few)
        near = sorted(views.upstream(seed, depth))
        near += [k for k in listeners if views.states(views.upstream(k, 1)) <= tuning.PATCH_STATES]
        new = [k for k in dict.fromkeys(near) if k not in members]
        if not new or (not is_few and views.states(members) >= tuning.PATCH_STATES):
            break
        members += new[: max(2, tuning.PATCH_STATES // instance.problems[seed].model.n // 2)]
    return members


def _patch_group(
    context: Context, tubes: TubeApproximation, seed: int
) -> tuple[Group, list[int], list[int]]:
    """A patch with its border; who is at each place in it; and the places whose widths count.

    Those are the inner half, and with no border also all that the seed hears.
    """
    instance, members = context.instance, _patch(context.instance, seed)
    others, (theirs, sources, views) = surroundings(instance, members, [members])
    problems = [*(instance.problems[k] for k in members), *theirs]
    group = Group(problems, sources, tubes, context.budget.remaining, [views[0]] * len(members))
    heard = () if others else instance.views.upstream(seed, len(members))
    inner = [at for at, k in enumerate(members) if 2 * at < len(members) or k in heard]
    return group, [*members, *others], inner


def gains_on_views(
    context: Context, tubes: TubeApproximation, limits_only: bool, alone: Sequence[Law]
) -> list[Law]:
    """Each subsystem's. One that no view admits keeps the law that was designed for it `alone`."""
    instance = context.instance
    gains = list(alone or map(without_design, instance.problems))
    if not instance.network.is_determined and instance.views.admitted:
        design = _on_the_whole if effort.whole_view_is_cheap(instance) else _on_patches
        for k, law in design(context, tubes, limits_only).items():
            gains[k] = law
    return gains


def _on_the_whole(context: Context, tubes: TubeApproximation, limits_only: bool) -> dict[int, Law]:
    members = context.instance.views.admitted
    group = replace(group_of(context, replace(tubes, view=WHOLE_VIEW)), totals=())
    shared = {k: k for k in members}
    if context.instance.views.states(members) > tuning.LARGE_VIEW:
        # A few numbers settle far sooner.
        leader = cohorts.leaders(context, always=True, by_kind=True).tolist()
        shared = {k: leader[k] for k in members}
    return context.agents.call(first_gains, group, members, shared, {}, limits_only)


def _on_patches(context: Context, tubes: TubeApproximation, limits_only: bool) -> dict[int, Law]:
    """A cohort's law is designed in a patch round its leader."""
    instance, gains = context.instance, dict[int, Law]()
    leader = cohorts.leaders(context, always=True).tolist()
    for seed in sorted({leader[k] for k in instance.views.admitted}):
        if seed in gains or not instance.problems[seed].model.inputs:
            continue
        group, places, inner = _patch_group(context, tubes, seed)
        members = places[: len(group)]
        kept = {at: gains[leader[k]] for at, k in enumerate(members) if leader[k] in gains}
        free = {at: leader[k] for at, k in enumerate(members) if at not in kept}
        found = context.agents.call(first_gains, group, inner, free, kept, limits_only)
        gains |= {free[at]: found[at] for at in inner if at in free}
    return {k: gains[leader[k]] for k in instance.views.admitted if leader[k] in gains}


def priced_on_patches(
    context: Context,
    design: Iterate,
    leader: Indices,
    prices: Mapping[int, Array],
    spare: float | None,
    caution: int,
) -> list[Law] | None:
    """Everyone's laws, once those of the dear cohorts are designed again; None if none moves.

    `prices` are each cohort's, by its leader. See `laws_for_prices` for the rest.
    """
    laws, leads, moved = design.laws, leader.tolist(), dict[int, Law]()
    assert laws is not None
    shares = {k: float((own * laws.widths[k]).sum()) for k, own in prices.items()}
    for seed in sorted(shares, key=shares.__getitem__, reverse=True):
        if shares[seed] < tuning.DEAR or seed in moved or not context.instance.views.admits(seed):
            continue
        group, places, inner = _patch_group(context, design.approximation, seed)
        group = replace(group, logic=[design.logic[k] for k in places])
        cohort = [leads[k] for k in places]  # all that follows is by place in the patch
        inside = Counter(cohort[at] for at in inner)
        shared_prices = {at: prices[cohort[at]] / inside[cohort[at]] for at in inner}
        movable = {at: cohort[at] for at in group.view if cohort[at] in inside.keys() - moved}
        present = picked([laws], places)
        present = replace(present, gains=list(map(moved.get, cohort, present.gains)))
        given = group, present, shared_prices, movable, spare, caution
        found = context.agents.call(patch_for_prices, *given)
        moved |= {own: found[at] for at, own in movable.items()}
    gains = [moved.get(own, law) for own, law in zip(leads, laws.gains, strict=True)]
    return None if gains == list(laws.gains) else gains
