"""A region: some subsystems, and the contracts on their border.

It is the one way to work on a part of the network. All here costs as much as the members, their
couplings and their formulas, whatever the size of the rest.
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypeVar

import numpy as np

from agents.laws.widths import LinearLaws
from agents.shards.requests import Position
from common.arrays import Indices, Mask
from common.lazy import OnDemand
from common.protocol.messages import View
from common.stl.tree import Logic
from common.tubes.local import LocalChoice
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate

_T = TypeVar("_T")
Border = Literal["kept", "free", "open"]
"""`kept`: promises to outsiders stay as they are. `free`: they may change. `open`: the members may
also assume what they like of outsiders, which makes their program a relaxation of the whole."""


class Region:
    """Its members are in ascending order."""

    def __init__(
        self,
        instance: Instance,
        members: Iterable[int],
        border: Border = "kept",
        heard: Iterable[int] = (),
    ) -> None:
        """`heard` are the members that have listeners beyond the instance."""
        self.heard = frozenset(heard)
        self.instance, self.border = instance, border
        self.members = sorted(members)
        self._inside = frozenset(self.members)

    @classmethod
    def whole(cls, instance: Instance) -> "Region":
        return cls(instance, range(instance.count))

    def with_border(self, border: Border) -> "Region":
        return Region(self.instance, self.members, border, self.heard)

    def __contains__(self, subsystem: int) -> bool:
        return subsystem in self._inside

    def __len__(self) -> int:
        return len(self.members)

    @functools.cached_property
    def spans(self) -> list[int]:
        """The spanning requirements in which a member has a share."""
        if len(self) == self.instance.count:
            return list(self.instance.requirements[len(self) :])
        return sorted({span for k in self.members for span in self.instance.graph.spans[k]})

    @property
    def requirements(self) -> list[int]:
        return [*self.members, *self.spans]

    def encloses(self, requirement: int) -> bool:
        """Whether all of a requirement's owners are members."""
        return self._inside.issuperset(self.instance.graph.owners[requirement])

    @property
    def is_whole(self) -> bool:
        return len(self) == self.instance.count and not self.heard

    @property
    def is_closed(self) -> bool:
        """Whether nothing ties a member to an outsider."""
        return len(self.instance.graph.around(self.members, 1)) == len(self)

    def must_keep_promise(self, k: int) -> bool:
        listeners = self.instance.graph.listeners[k]
        return self.border == "kept" and (k in self.heard or not self._inside.issuperset(listeners))

    @functools.cached_property
    def free(self) -> Mask:
        """Which of the network's parameters the members may change."""
        layout = self.instance.layout
        free = np.zeros(layout.size, bool)
        free[self.positions] = True
        for k in () if self.is_whole else filter(self.must_keep_promise, self.members):
            free[layout.promise(k)] = False
        return free

    @functools.cached_property
    def positions(self) -> Indices:
        """Of the members' parameters among the network's, ascending."""
        return self.instance.layout.positions(np.array(self.members, np.intp))

    def locate(self, positions: Indices) -> Indices:
        """The place of each of these in `positions`, or -1 for an outsider's."""
        places = np.searchsorted(self.positions, positions)
        found = places < len(self.positions)
        found[found] = self.positions[places[found]] == positions[found]
        return np.where(found, places, -1)

    def choices(
        self, logic: Sequence[Logic] | Mapping[int, Logic], laws: LinearLaws | None
    ) -> dict[int, LocalChoice]:
        """Each member's part of a logic, with its gain if the laws are linear."""
        shares: dict[int, tuple[tuple[int, int], ...]] = {}
        for requirement in self.spans:
            span, leaves = self.instance.span(requirement), list(logic[requirement])
            assert span is not None
            tree = span.tree
            for atom in np.unique(tree.atom[leaves]).tolist():
                steps = tree.step[leaves][tree.atom[leaves] == atom].tolist()
                rows = {row for _, row in span.shares[atom]}
                at_steps = {row: tuple((t, row) for t in steps) for row in rows}
                for owner, row in span.shares[atom]:
                    shares[owner] = shares.get(owner, ()) + at_steps[row]
        alike = functools.cache(LocalChoice)  # one that many share is sent once
        if laws is None:
            return {k: alike(logic[k], shares.get(k, ())) for k in self.members}
        found = {}
        for k in self.members:
            is_viewed = laws.is_viewed and self.instance.views.admits(k)
            law = laws.gains[k], laws.general.get(k), laws.widths[k].tobytes() if is_viewed else b""
            found[k] = alike(logic[k], shares.get(k, ()), *law, bool(laws.envelopes[k].freedom))
        return found

    def views(self, iterate: Iterate) -> dict[int, View]:
        """What each member is told of an iterate."""
        layout, parameters = self.instance.layout, iterate.parameters
        return {
            k: View(choice, parameters[layout.own[k]], parameters[layout.assumed[k]])
            for k, choice in self.choices(iterate.logic, iterate.laws).items()
        }

    @functools.cached_property
    def shards(self) -> list[int]:
        """Those that hold a member."""
        return list(np.unique(self.instance.partition.shard_of[self.members]).tolist())

    def by_shard(self, given: Mapping[int, _T]) -> dict[int, list[_T | None]]:
        """For each of its shards, what is given for each subsystem in that shard."""
        members = self.instance.partition.members
        return {shard: list(map(given.get, members[shard].tolist())) for shard in self.shards}

    def in_shard(self, shard: int) -> list[int]:
        """Its members in one shard."""
        return [k for k in self.instance.partition.members[shard].tolist() if k in self._inside]

    def positions_by_shard(
        self, iterate: Iterate, extra: Mapping[int, Any] | None = None
    ) -> Mapping[int, Position]:
        """`views` by shard. Each is made as it is sent, so that all are never held at once."""
        choices = self.by_shard(self.choices(iterate.logic, iterate.laws))
        held = self.instance.places.held
        extras = {} if extra is None else self.by_shard(extra)
        return OnDemand(
            self.shards, lambda s: Position(iterate.parameters[held[s]], choices[s], extras.get(s))
        )
