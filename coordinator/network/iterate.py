"""Where the negotiation stands. A stage takes an iterate and returns one."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from agents.laws.widths import LinearLaws
from common.arrays import Array, Indices
from common.stl.tree import Logic
from common.tubes.local import TubeApproximation
from coordinator.network.instance import Instance


@dataclass(frozen=True, eq=False)
class Iterate:
    """The logic, the contracts and the kind of tube."""

    logic: tuple[Logic, ...]
    """By requirement."""
    parameters: Array
    """As `ParameterLayout` lays them out. They cannot be written to."""
    approximation: TubeApproximation
    laws: LinearLaws | None = None
    """If the tubes are linear."""

    def __post_init__(self) -> None:
        self.parameters.flags.writeable = False

    @classmethod
    def blank(cls, instance: Instance, approximation: TubeApproximation) -> "Iterate":
        """With no logic, no contracts and no laws."""
        return cls(
            ((),) * len(instance.requirements), np.zeros(instance.layout.size), approximation
        )

    @property
    def is_unbounded(self) -> bool:
        """Whether some tube grows without end, and not all have general ones in their place."""
        laws = self.laws
        return bool(laws and laws.unbounded and len(laws.general) < len(laws.gains))

    def heard_by_laws(self, instance: Instance) -> set[int]:
        """The subsystems with general tubes whose contracts some linear law's widths rest on."""
        general = self.laws.general.keys() if self.laws else set[int]()
        return {k for k in general if not general >= set(instance.graph.listeners[k])}

    def with_laws(self, laws: LinearLaws, instance: Instance) -> "Iterate":
        """Under other linear laws, with the least box contracts that they keep."""
        triples = zip(instance.problems, instance.layout.sizes, laws.sizes, strict=True)
        sizes = ((at, own) for problem, at, own in triples if problem.contract.template is None)
        return replace(self.updated({}, sizes), laws=laws)

    def with_other_laws(self, laws: LinearLaws, instance: Instance) -> "Iterate":
        """`with_laws`, while those that have general tubes keep them."""
        assert self.laws is not None
        return self.with_laws(replace(laws, general=self.laws.general), instance)

    def with_general(self, members: Iterable[int], tubes: TubeApproximation) -> "Iterate":
        """With these general tubes in place of the members' laws. With no laws, all get them."""
        if self.laws is None:
            return replace(self, approximation=tubes)
        general = dict.fromkeys(members, tubes.reduction)
        return replace(self, laws=replace(self.laws, general=general))

    def updated(
        self, logic: Mapping[int, Logic], parameters: Iterable[tuple[Indices | slice, Array]] = ()
    ) -> "Iterate":
        """With some requirements' logic, and the parameters at some positions, replaced."""
        chosen, values = list(self.logic), self.parameters.copy()
        for requirement, leaves in logic.items():
            chosen[requirement] = leaves
        for positions, new in parameters:
            values[positions] = new
        return replace(self, logic=tuple(chosen), parameters=values)
