"""Cohorts of like subsystems. Each shares the law that is designed for its *leader*."""

from collections.abc import Sequence

import numpy as np

from agents.shards.laws import DescribeTraits
from common import tuning
from common.arrays import Array, Indices
from common.tubes.law import Law
from coordinator.context import Context
from coordinator.contracts import effort


def leaders(
    context: Context,
    gains: Sequence[Law] = (),
    apart: Sequence[int] = (),
    *,
    always: bool = False,
    by_kind: bool = False,
) -> Indices:
    """Each subsystem's leader, which is the hardest of its cohort.

    A cohort has one of the `gains`, if they are given. Those `apart` lead before any other. In a
    small network each leads itself, unless cohorts are `always` wanted. `by_kind` pays no heed to
    the sizes of their numbers.
    """
    instance = context.instance
    if effort.designs_each(instance) and not always:
        return np.arange(instance.count)
    found = context.agents.ask(DescribeTraits(), dict.fromkeys(range(len(instance.partition))))
    kinds: dict[tuple[bytes, Law | None], dict[int, Array]] = {}
    for own, traits in zip(instance.partition.members, found.values(), strict=True):
        for k, kind, numbers in zip(own.tolist(), *traits, strict=True):
            kinds.setdefault((kind, gains[k] if gains else None), {})[k] = numbers
    leader = np.empty(instance.count, np.intp)
    for alike in kinds.values():
        members, features = np.array(list(alike)), np.array(list(alike.values()))
        floor = tuning.SLIGHT * np.abs(features).mean(axis=0)
        order = np.lexsort((members, -features[:, -1], ~np.isin(members, apart)))
        members, features = members[order], features[order]
        while len(members):
            sizes = np.maximum(np.maximum(np.abs(features), np.abs(features[0])), floor)
            near = (np.abs(features - features[0]) <= tuning.ALIKE * sizes).all(axis=1) | by_kind
            near &= ~np.isin(members, apart)
            near[0] = True
            leader[members[near]] = members[0]
            members, features = members[~near], features[~near]
    return leader
