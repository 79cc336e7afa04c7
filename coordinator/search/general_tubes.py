"""Giving some subsystems general tubes, and the templates that only those can use.

A design in which all have them, and none needs an envelope, has no laws. In any other, the laws say
who has one, and the instance says who is left out of the views and who has a template.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from agents.requests import UncoupledTube
from common.arrays import Array
from common.tubes.local import TubeApproximation
from coordinator.context import Context
from coordinator.contracts import approximations
from coordinator.laws.gains import with_first_laws
from coordinator.network.iterate import Iterate


def with_general_tubes(
    context: Context, design: Iterate, members: frozenset[int], tubes: TubeApproximation
) -> tuple[Context, Iterate]:
    """Each member gets its template too, unless a linear law hears it."""
    instance = context.instance
    if len(members) == instance.count and not approximations.needs_laws(instance.plant):
        return context, replace(design, approximation=tubes, laws=None)
    if design.approximation.view:
        context, design = _out_of_the_views(*reshaped(context, design, ()), members)
    users = (k for k in members if members.issuperset(instance.graph.listeners[k]))
    return reshaped(context, design.with_general(members, tubes), users)


def _out_of_the_views(
    context: Context, design: Iterate, members: frozenset[int]
) -> tuple[Context, Iterate]:
    """The members move to the borders. Rounds alone cannot mix the two, so there the views go."""
    context = replace(context, instance=replace(context.instance, apart=members))
    if design.laws and context.instance.views.admitted and context.options.has_joint_programs:
        return context, with_first_laws(context, design, gains=design.laws.gains)
    unviewed = approximations.linear(context.instance.plant, context.options)
    return context, with_first_laws(context, replace(design, approximation=unviewed))


def shaped(context: Context, users: Iterable[int]) -> Context:
    """With the templates that these subsystems ask for, and a box for every other contract."""
    instance = context.instance.boxed or context.instance
    asking = [k for k in users if instance.plant.models[k].has_template]
    uncoupled = dict[int, list[Array]]()
    if wanting := [k for k in asking if instance.plant.models[k].wants_uncoupled_template]:
        tubes = approximations.first_general(instance.plant.horizon, context.options)
        agents = replace(context, instance=instance).agents
        uncoupled = agents.ask(UncoupledTube(tubes), dict.fromkeys(wanting))
    return replace(context, instance=instance.with_templates(asking, uncoupled))


def reshaped(context: Context, design: Iterate, users: Iterable[int]) -> tuple[Context, Iterate]:
    """The design's logic, plan and laws, under the contracts that `shaped` gives."""
    before, context = context.instance, shaped(context, users)
    if (after := context.instance) is before:
        return context, design
    old_places = [*before.layout.centers, *before.layout.shares]
    places = zip([*after.layout.centers, *after.layout.shares], old_places, strict=True)
    plan = [(new, design.parameters[old]) for new, old in places]
    moved = replace(design, parameters=np.zeros(after.layout.size)).updated({}, plan)
    return context, moved.with_laws(design.laws, after) if design.laws else moved
