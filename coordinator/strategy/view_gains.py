"""Having laws designed on views: on the whole network if that is cheap, or else on patches."""

from dataclasses import replace

import numpy as np

from agents.laws.group import Group
from agents.laws.view_design import LARGE_VIEW, first_gains
from agents.laws.views import asked_forms
from common.channels import Entry, fixed_generators
from common.tubes.law import Law
from common.tubes.law_units import without_design
from common.tubes.local import WHOLE_VIEW, TubeApproximation
from coordinator.context import Context
from coordinator.contracts.widths import group_of, surroundings
from coordinator.network.instance import Instance
from coordinator.strategy import cohorts

_MOST_WORK = 3e8
"""The multiplications in one pass over the whole network's closed loop."""
_PATCH_STATES, _PATCH_MEMBERS = 48, 6
"""A patch grows until it has both so many states and so many members."""


def _whole_is_cheap(instance: Instance) -> bool:
    models = instance.network.models
    forms = sum(len(asked_forms(problem)) for problem in instance.problems)
    channels = sum(fixed_generators(m, entry).shape[2] for m in models for entry in Entry)
    ages = 512 if instance.network.timeline.is_endless else instance.network.horizon
    return ages * sum(m.n for m in models) ** 2 * min(forms, channels) <= _MOST_WORK


def can_redesign(context: Context, tubes: TubeApproximation) -> bool:
    """Whether laws on these views can be bettered by a joint program's duals."""
    is_free = not context.instance.network.is_determined
    return is_free and tubes.view == WHOLE_VIEW and _whole_is_cheap(context.instance)


def _patch(instance: Instance, seed: int) -> list[int]:
    """The nearest first. Sources come before listeners, since they make a subsystem's widths."""
    members, depth = [seed], 0
    while depth < instance.count and (
        len(members) < _PATCH_MEMBERS or instance.views.states(members) < _PATCH_STATES
    ):
        depth += 1
        near = [*instance.views.of(seed, depth), *instance.views.downstream(seed, depth)]
        if not (new := [k for k in dict.fromkeys(near) if k not in members]):
            break
        members += new[: max(2, _PATCH_STATES // instance.problems[seed].model.n // 2)]
    return members


def gains_on_views(context: Context, tubes: TubeApproximation, limits_only: bool) -> list[Law]:
    """Each subsystem's. In a large network, a cohort's is designed in a patch round its leader."""
    instance, everyone = context.instance, range(context.instance.count)
    if instance.network.is_determined:
        return list(map(without_design, instance.problems))
    if _whole_is_cheap(instance):
        group = replace(group_of(context, replace(tubes, view=WHOLE_VIEW)), totals=())
        shared = {k: k for k in everyone}
        if instance.views.states(everyone) > LARGE_VIEW:  # a few numbers settle far sooner
            shared = dict(enumerate(cohorts.leaders(context, always=True, by_kind=True).tolist()))
        found = context.agents.call(first_gains, group, everyone, shared, {}, limits_only)
        return [found[k] for k in everyone]
    leader, gains = cohorts.leaders(context, always=True).tolist(), dict[int, Law]()
    for seed in np.unique(leader).tolist():
        if seed in gains or not instance.problems[seed].model.inputs:
            continue
        members = _patch(instance, seed)
        _, (others, sources, views) = surroundings(instance, members, [members])
        problems = [*(instance.problems[k] for k in members), *others]
        group = Group(problems, sources, tubes, context.budget.remaining, [views[0]] * len(members))
        inner = range((len(members) + 1) // 2)
        kept = {at: gains[leader[k]] for at, k in enumerate(members) if leader[k] in gains}
        free = {at: leader[k] for at, k in enumerate(members) if at not in kept}
        found = context.agents.call(first_gains, group, inner, free, kept, limits_only)
        gains |= {free[at]: found[at] for at in inner if at in free}
    return [gains.get(k) or without_design(instance.problems[k]) for k in leader]
