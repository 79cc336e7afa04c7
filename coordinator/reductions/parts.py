"""Parts of a network that nothing ties together are solved apart, so that none limits another."""

import math
from collections.abc import Hashable, Sequence

from common import tuning
from common.problem.model import Model, Network
from common.timeline import Timeline
from coordinator.network.graph import Graph


def parts_of(network: Network) -> list[Sequence[int]]:
    """The members of each. If they are many, those of one kind make one part."""
    parts = Graph(network, with_dropped=True).groups(range(len(network.models)), coupled=True)
    if len(parts) > tuning.MOST_PARTS:
        kinds: dict[Hashable, list[int]] = {}
        for members in parts:
            kind = len(members) > 1, frozenset(_kind(network.models[k]) for k in members)
            kinds.setdefault(kind, []).extend(members)
        parts = list(kinds.values())
    return [sorted(members) for members in parts]


def _kind(model: Model) -> Hashable:
    """What bears on the laws and the tubes that a subsystem may have."""
    return model.is_ideal, model.guarded, model.law is None, model.has_template


def common_timeline(timelines: Sequence[Timeline]) -> Timeline:
    """One on which the tubes of all these can close. A result has but one."""
    period = math.lcm(*(own.period for own in timelines))
    if period > tuning.LONGEST_TRANSIENT:
        return max(timelines)
    return Timeline(max(own.start for own in timelines), period)
