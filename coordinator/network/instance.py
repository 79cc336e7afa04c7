"""A problem, prepared for solving. Nothing in it changes during a run."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from agents.shards.shard import Roster
from common.arrays import Array, Mask
from common.problem.model import Formula, Network, Span
from common.stl.tree import Tree
from common.tubes.layout import ParameterLayout, parameter_counts
from common.tubes.local import LocalProblem
from common.tubes.problems import local_problems
from common.units import centering
from common.units.scaling import signal_scales
from coordinator.network.graph import Graph
from coordinator.network.partition import Partition, Places, shard_count
from coordinator.network.views import Views


def _dealt(
    problems: Sequence[LocalProblem], graph: Graph, partition: Partition
) -> tuple[ParameterLayout, Partition, list[Roster]]:
    layout = ParameterLayout(problems[0].model.horizon, parameter_counts(problems), graph.sources)
    return layout, partition, [partition.roster(shard, problems) for shard in range(len(partition))]


@dataclass(frozen=True, eq=False)
class Instance:
    """A *requirement* is a subsystem's own formula, or one that spans several.

    Requirements are numbered as the subsystems are, and then one for each span.
    """

    plant: Network
    """As it was given."""
    network: Network
    """Centred on the origins."""
    problems: Sequence[LocalProblem]
    graph: Graph
    layout: ParameterLayout
    partition: Partition
    shards: Sequence[Roster]
    """What the workers are given to hold."""
    narrowed: dict[int, Mask]
    """By step and row, the very loose limits that programs bring nearer."""
    least_scales: list[Array] | None = None
    may_narrow: bool = True
    """These two are what it was asked for, and hold on any other timeline too."""
    apart: frozenset[int] = frozenset()
    """The subsystems that no view is to follow."""
    boxed: "Instance | None" = None
    """If some contracts have templates, the same with a box for each, as linear laws need."""

    @classmethod
    def of(
        cls,
        plant: Network,
        workers: int = 1,
        *,
        narrow: bool = True,
        least_scales: list[Array] | None = None,
    ) -> "Instance":
        """Every contract is a box, until `with_templates`."""
        origins = centering.origins(plant)
        given = centering.centered(plant, origins)
        scales = signal_scales(given)
        scales = list(map(np.maximum, scales, least_scales or scales))
        network = centering.without_loose_limits(given, scales, narrow)
        nearer = enumerate(map(centering.narrowed, network.models, given.models))
        narrowed, graph = {k: rows for k, rows in nearer if rows is not None}, Graph(network)
        partition = Partition(graph, shard_count(graph.count, workers))
        problems = local_problems(network, plant, origins, scales, {})
        dealt = _dealt(problems, graph, partition)
        return cls(plant, network, problems, graph, *dealt, narrowed, least_scales, narrow)

    def of_same_kind(self, plant: Network) -> "Instance":
        """That of another form of the problem, in as many shards."""
        return Instance.of(
            plant, len(self.partition), narrow=self.may_narrow, least_scales=self.least_scales
        )

    def with_templates(self, users: list[int], uncoupled: dict[int, list[Array]]) -> "Instance":
        """`uncoupled` has the tubes behind the template of that name."""
        if not users:
            return self
        tubes = dict.fromkeys(users) | uncoupled
        problems = local_problems(self.network, self.plant, self.origins, self.scales, tubes)
        layout, _, shards = _dealt(problems, self.graph, self.partition)
        return replace(self, problems=problems, layout=layout, shards=shards, boxed=self)

    @property
    def count(self) -> int:
        """Of the subsystems."""
        return self.graph.count

    @functools.cached_property
    def origins(self) -> Sequence[Array]:
        return [problem.origin for problem in self.problems]

    @functools.cached_property
    def scales(self) -> Sequence[Array]:
        return [problem.scale for problem in self.problems]

    @functools.cached_property
    def views(self) -> Views:
        return Views(self.problems, self.apart)

    @functools.cached_property
    def places(self) -> Places:
        """Of each shard's parameters among the network's."""
        lengths = self.layout.lengths
        return self.partition.places(lengths.sum(axis=1), lengths[:, :2].sum(axis=1))

    @functools.cached_property
    def formulas(self) -> Sequence[Formula | None]:
        """By requirement."""
        return [*(model.formula for model in self.network.models), *self.network.spans]

    @property
    def requirements(self) -> range:
        return range(self.count + len(self.network.spans))

    @functools.cached_property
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
        return formula.tree if formula else None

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
