"""A problem, prepared for solving. Nothing in it changes during a run."""

import functools
from dataclasses import dataclass, replace

from common.arrays import Array, Mask
from common.problem.model import Formula, Network, Span
from common.stl.tree import Tree
from common.tubes.layout import ParameterLayout
from common.tubes.program import tree_of
from common.units import centering
from common.units.scaling import signal_scales
from coordinator.network.graph import Graph


@dataclass(frozen=True, eq=False)
class Instance:
    """A *requirement* is a subsystem's own formula, or one that spans several.

    Requirements are numbered as the subsystems are, and then one for each span.
    """

    plant: Network
    """As it was given."""
    network: Network
    """Centred on the origins."""
    origins: list[Array]
    scales: list[Array]
    graph: Graph
    layout: ParameterLayout
    narrowed: dict[int, Mask]
    """By step and row, the very loose input limits that programs bring nearer."""

    @classmethod
    def of(cls, plant: Network, *, narrow: bool = True) -> "Instance":
        """Until `with_templates`, a template that is to come from a tube counts as a box."""
        origins = centering.origins(plant)
        network = centering.centered(plant, origins)
        scales = signal_scales(network)
        network, given = centering.without_loose_limits(network, scales, narrow), network
        narrowed = {
            k: nearer
            for k, (model, own) in enumerate(zip(network.models, given.models, strict=True))
            if model is not own and (nearer := model.limits.bound < own.limits.bound).any()
        }
        layout = ParameterLayout(network, plant, origins, scales, {})
        return cls(plant, network, origins, scales, Graph(network), layout, narrowed)

    def with_templates(self, uncoupled: dict[int, list[Array]]) -> "Instance":
        """With the templates that these uncoupled tubes give."""
        layout = ParameterLayout(self.network, self.plant, self.origins, self.scales, uncoupled)
        return replace(self, layout=layout)

    @property
    def count(self) -> int:
        """Of the subsystems."""
        return len(self.scales)

    @functools.cached_property
    def formulas(self) -> list[Formula | None]:
        """By requirement."""
        return [*(model.formula for model in self.network.models), *self.network.spans]

    @property
    def requirements(self) -> range:
        return range(len(self.formulas))

    @property
    def typical_cost(self) -> float:
        """The size of the network's cost when every signal is as large as its scale."""
        models = zip(self.network.models, self.scales, strict=True)
        return sum(model.cost.typical(scale) for model, scale in models if model.cost)

    def span(self, requirement: int) -> Span | None:
        """The requirement's formula, if that spans subsystems."""
        return self.network.spans[requirement - self.count] if requirement >= self.count else None

    def tree(self, requirement: int) -> Tree | None:
        """A requirement's and/or graph, if it has a formula."""
        formula = self.formulas[requirement]
        return tree_of(formula, self.network.horizon) if formula else None

    def branches(self, requirement: int) -> int:
        """How many branches a requirement chooses among."""
        tree = self.tree(requirement)
        return tree.choices if tree else 0

    @functools.cached_property
    def logic_kinds(self) -> list[int]:
        """By requirement, a number that is the same where logics mean the same."""
        kinds: dict[object, int] = {}

        @functools.cache
        def kind(tree: Tree | None) -> int:
            return kinds.setdefault(tree and (tree.gates, tree.step.tobytes()), len(kinds))

        return [kind(self.tree(r)) for r in self.requirements]

    @functools.cached_property
    def has_strict_predicates(self) -> bool:
        return any(atom.strict for f in set(self.formulas) if f for atom in f.atoms)
