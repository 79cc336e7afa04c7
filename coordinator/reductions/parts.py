"""Parts of a network that nothing ties together are solved apart, so that none limits another."""

import math
from collections.abc import Hashable, Sequence

from common import tuning
from common.problem.excerpt import ties
from common.problem.model import Model, Network
from common.timeline import Timeline


def parts_of(network: Network) -> list[Sequence[int]]:
    """The members of each. If they are many, those of one kind make one part."""
    if network.text:  # the workers hold it as a whole
        return [range(len(network.models))]
    parts = _components(network)
    if len(parts) > tuning.MOST_PARTS:
        kinds: dict[Hashable, list[int]] = {}
        for members in parts:
            kind = len(members) > 1, frozenset(_kind(network.models[k]) for k in members)
            kinds.setdefault(kind, []).extend(members)
        parts = list(kinds.values())
    return [sorted(members) for members in parts]


def _components(network: Network) -> list[list[int]]:
    part_of = [[k] for k in range(len(network.models))]
    for tie in ties(network):
        for k in tie[1:]:
            larger, smaller = sorted([part_of[tie[0]], part_of[k]], key=len, reverse=True)
            if smaller is not larger:
                larger += smaller
                for j in smaller:
                    part_of[j] = larger
    return list({id(members): members for members in part_of}.values())


def _kind(model: Model) -> Hashable:
    """What bears on the laws and the tubes that a subsystem may have."""
    return model.is_ideal, model.guarded, model.law is None, model.has_template


def common_timeline(timelines: Sequence[Timeline]) -> Timeline:
    """One on which the tubes of all these can close. A result has but one."""
    period = math.lcm(*(own.period for own in timelines))
    if period > tuning.LONGEST_TRANSIENT:
        return max(timelines)
    return Timeline(max(own.start for own in timelines), period)
