"""Parts of a network that nothing ties together are solved apart, so that none limits another."""

import itertools
import math
from collections.abc import Hashable, Sequence

from common import tuning
from common.problem.model import Model, Network
from common.timeline import Timeline
from coordinator.network.graph import Graph


def parts_of(network: Network) -> list[Sequence[int]]:
    """The members of each. Where very many parts are of one kind, they make one."""
    graph, kinds = Graph(network, with_dropped=True), dict[Hashable, list[list[int]]]()
    for members in graph.groups(range(graph.count), coupled=True):
        kind = len(members) > 1, frozenset(_kind(network.models[k]) for k in members)
        kinds.setdefault(kind, []).append(sorted(members))
    parts: list[Sequence[int]] = []
    for alike in kinds.values():
        parts += alike if len(alike) <= tuning.MOST_PARTS else [sorted(itertools.chain(*alike))]
    return sorted(parts, key=min)


def _kind(model: Model) -> Hashable:
    """What bears on the laws and the tubes that a subsystem may have."""
    shape = model.n, len(model.inputs)
    return shape, model.is_ideal, model.guarded, model.law is None, model.has_template


def common_timeline(timelines: Sequence[Timeline]) -> Timeline:
    """One on which the tubes of all these can close. A result has but one."""
    period = math.lcm(*(own.period for own in timelines))
    if period > tuning.LONGEST_TRANSIENT:
        return max(timelines)
    return Timeline(max(own.start for own in timelines), period)
