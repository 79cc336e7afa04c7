"""The least contracts of a whole network under given linear laws."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from agents.laws.group import Group
from agents.laws.widths import LinearLaws, laws_of, most_sweeps, picked
from agents.shards.laws import FinishWidening, Surroundings, Sweep, Widen
from common.arrays import Array, Indices
from common.tubes.law import Law
from common.tubes.local import WHOLE_VIEW, Envelope, TubeApproximation
from coordinator.context import Context
from coordinator.contracts import effort
from coordinator.network.instance import Instance

_tokens = itertools.count()


def group_of(context: Context, tubes: TubeApproximation, leader: Indices | None = None) -> Group:
    """The whole network; or with each subsystem's `leader`, the leaders standing in for all."""
    instance = context.instance
    leader = np.arange(instance.count) if leader is None else leader
    leaders, place = np.unique(leader, return_inverse=True)
    problems = [instance.problems[k] for k in leaders.tolist()]
    sources = [place[instance.graph.sources[k]].tolist() for k in leaders.tolist()]
    group = Group(problems, sources, tubes, context.budget.remaining)
    if not tubes.view:
        return group
    views = [context.view_of(k, tubes.view) for k in range(instance.count)]
    totals = [owners for span in instance.network.spans for owners in span.shares if owners]
    totals = [owners for owners in totals if all(instance.views.admits(k) for k, _ in owners)]
    return replace(group, views=views, totals=totals if tubes.view == WHOLE_VIEW else ())


def surroundings(
    instance: Instance, members: Sequence[int], views: Sequence[Sequence[int]]
) -> tuple[list[int], Surroundings]:
    """The other subsystems in some views and on their borders, and all of that by places."""
    inside = {k for view in views for k in view}.union(members)
    others = sorted(inside.union(*(instance.graph.sources[k] for k in inside)).difference(members))
    place = {k: at for at, k in enumerate([*members, *others])}
    sources = [[place[j] for j in instance.graph.sources[k]] if k in inside else [] for k in place]
    placed = [tuple([place[k] for k in view]) for view in views]
    return others, Surroundings([instance.problems[k] for k in others], sources, placed)


def under_gains(
    context: Context,
    tubes: TubeApproximation,
    gains: Sequence[Law],
    envelopes: Sequence[Envelope] = (),
) -> LinearLaws:
    """For plans within these envelopes. One worker does it all for a small network."""
    context = replace(context, instance=context.instance.boxed or context.instance)
    if not effort.solves_by_shards(context.instance) or tubes.view == WHOLE_VIEW:
        return context.agents.call(laws_of, group_of(context, tubes), gains, envelopes)
    return by_shards(context, tubes, gains, envelopes)[0]


def by_shards(
    context: Context,
    tubes: TubeApproximation,
    gains: Sequence[Law],
    envelopes: Sequence[Envelope] = (),
) -> tuple[LinearLaws, Array]:
    """Shards sweep, and pass on the sizes at their borders, until none grows.

    With the laws comes the share of its fullest band that each tube fills.
    """
    instance, partition, token = context.instance, context.instance.partition, next(_tokens)
    around: list[Surroundings | None] = [None] * len(partition)
    if tubes.view:
        found = [
            surroundings(instance, some, [context.view_of(k, tubes.view) for k in some])
            for some in (members.tolist() for members in partition.members)
        ]
        partition = partition.with_outsiders([np.array(others, np.intp) for others, _ in found])
        around = [own for _, own in found]
    border, told = partition.border(instance.layout.lengths[:, 1]), {}
    for shard, members in enumerate(partition.members):
        held = np.append(members, partition.outsiders[shard]).tolist()
        laws = [gains[k] for k in (held if tubes.view else members.tolist())]
        kept = [envelopes[k] for k in held] if envelopes else []
        told[shard] = Sweep(laws, kept, np.zeros(0), border.shown[shard], around[shard])
    for _ in range(most_sweeps(instance.problems[0].model, instance.count)):
        swept = context.agents.ask(Widen(token, tubes), told).values()
        if not any(own.has_grown for own in swept) or any(own.is_hopeless for own in swept):
            break
        outside = border.exchanged([own.sizes for own in swept])
        told = {shard: own._replace(outside=outside[shard]) for shard, own in told.items()}
    replies = context.agents.ask(FinishWidening(token), dict.fromkeys(told)).values()
    if len(parts := list(filter(None, replies))) < len(told):
        return by_shards(context, tubes, gains, envelopes)
    order = np.argsort(np.concatenate(partition.members))
    fullness = np.concatenate([own for _, own in parts])[order]
    return picked([laws for laws, _ in parts], order.tolist()), fullness
