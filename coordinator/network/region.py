"""A region: some subsystems, and the contracts on their border.

It is the one way to work on a part of the network. All here costs as much as the members, their
couplings and their formulas, whatever the size of the rest.
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import numpy as np

from common.arrays import Array, Indices, Mask
from common.protocol.messages import View
from common.stl.tree import Logic
from common.tubes.local import LocalChoice
from common.tubes.program import tree_of
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate
from coordinator.network.laws import LinearLaws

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
        return sorted({span for k in self.members for span in self.instance.graph.spans[k]})

    @property
    def requirements(self) -> list[int]:
        return [*self.members, *self.spans]

    def encloses(self, requirement: int) -> bool:
        """Whether all of a requirement's owners are members."""
        return self._inside.issuperset(self.instance.graph.owners[requirement])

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
        for k in (
            filter(self.must_keep_promise, self.members)
            if len(self) < self.instance.count or self.heard
            else ()
        ):
            free[layout.promise(k)] = False
        return free

    @functools.cached_property
    def positions(self) -> Indices:
        """Of the members' parameters among the network's, ascending."""
        return np.concatenate([self.instance.layout.owned[k] for k in self.members])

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
        shares: dict[int, list[tuple[int, int]]] = {}
        for requirement in self.spans:
            span = self.instance.span(requirement)
            assert span is not None
            tree = tree_of(span, self.instance.network.horizon)
            for leaf in logic[requirement]:
                for owner, row in span.shares[tree.atom[leaf]]:
                    shares.setdefault(owner, []).append((int(tree.step[leaf]), row))
        return {
            k: LocalChoice(
                logic[k],
                tuple(shares.get(k, ())),
                *((laws.gains[k], laws.general.get(k)) if laws else ()),
            )
            for k in self.members
        }

    def views(self, iterate: Iterate) -> dict[int, View]:
        """What each member is told of an iterate."""
        return views(
            self.instance,
            self.choices(iterate.logic, iterate.laws),
            iterate.parameters,
            self.members,
        )


def views(
    instance: Instance, choices: Mapping[int, LocalChoice], parameters: Array, some: Iterable[int]
) -> dict[int, View]:
    """`Region.views` for some subsystems, when their choices are known already."""
    own, assumed = instance.layout.own, instance.layout.assumed
    return {k: View(choices[k], parameters[own[k]], parameters[assumed[k]]) for k in some}
