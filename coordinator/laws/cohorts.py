"""Cohorts of like subsystems. Each shares the law that is designed for its *leader*."""

from collections import Counter
from collections.abc import Container, Sequence

import numpy as np

from agents.shards.laws import DescribeTraits
from common import tuning
from common.arrays import Array, Indices
from common.tubes.law import Law
from coordinator.context import Context


def leaders(
    context: Context,
    gains: Sequence[Law] = (),
    *,
    first: Sequence[int] = (),
    alone: Container[int] = (),
    always: bool = False,
    by_kind: bool = False,
) -> Indices:
    """Each subsystem's leader, which is the hardest of its cohort.

    A cohort has one of the `gains`, if they are given. Those `first` lead before any other. Those
    `alone` lead themselves, and so do those of a kind that has few, unless cohorts are `always`
    wanted. `by_kind` pays no heed to the sizes of their numbers.
    """
    instance = context.instance
    found = context.agents.ask(DescribeTraits(), dict.fromkeys(range(len(instance.partition))))
    counts = Counter(kind for traits in found.values() for kind in traits.kinds)
    kinds: dict[tuple[bytes, Law | None], dict[int, Array]] = {}
    for own, traits in zip(instance.partition.members, found.values(), strict=True):
        for k, kind, numbers in zip(own.tolist(), *traits, strict=True):
            if (always or counts[kind] > tuning.FEW_ALIKE) and k not in alone:
                kinds.setdefault((kind, gains[k] if gains else None), {})[k] = numbers
    leader = np.arange(instance.count)
    for alike in kinds.values():
        members, features = np.array(list(alike)), np.array(list(alike.values()))
        floor = tuning.SLIGHT * np.abs(features).mean(axis=0)
        order = np.lexsort((members, -features[:, -1], ~np.isin(members, first)))
        members, features = members[order], features[order]
        while len(members):
            sizes = np.maximum(np.maximum(np.abs(features), np.abs(features[0])), floor)
            near = (np.abs(features - features[0]) <= tuning.ALIKE * sizes).all(axis=1) | by_kind
            near &= ~np.isin(members, first)
            near[0] = True
            leader[members[near]] = members[0]
            members, features = members[~near], features[~near]
    return leader
