"""The binaries of a formula's and/or graph, and which of them force each vertex to hold.

Each disjunction that must hold takes exactly one branch, by a binary for each. A vertex that some
of one disjunction's branches need is then forced by the *sum* of their binaries, which is far
tighter in a relaxation than a bound from each alone: the left side of an until at step t is forced
by every branch from t on. Nothing forces the converse, which a formula without negations does not
need.
"""

import collections
import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

from common.stl.tree import Tree


class Indicator(NamedTuple):
    """A sum of columns that is at most 1. The vertex must hold when it is 1."""

    family: int
    """Columns of one family add up to at most 1."""
    columns: frozenset[int]


ALWAYS = Indicator(-1, frozenset())
_MOST_CLAUSES = 64
"""Of one disjunction. Past that, binaries of its own make the smaller program."""


class Indicators:
    """New columns between 0 and 1, and rows over them."""

    def __init__(self, first_column: int) -> None:
        self.first_column = first_column
        self.integer: list[bool] = []
        self.entries: list[tuple[int, int, float]] = []
        self.bounds: list[tuple[float, float]] = []

    def _column(self, integer: bool) -> int:
        self.integer.append(integer)
        return self.first_column + len(self.integer) - 1

    def add_row(self, plus: list[int], minus: list[int], lower: float, upper: float) -> None:
        row = len(self.bounds)
        self.entries += [(row, c, 1.0) for c in plus] + [(row, c, -1.0) for c in minus]
        self.bounds.append((lower, upper))

    def _any(self, forcing: list[Indicator]) -> Indicator:
        """An indicator that is 1 whenever one of these is."""
        if ALWAYS in forcing:
            return ALWAYS
        families: dict[int, frozenset[int]] = {}
        for family, columns in forcing:
            families[family] = families.get(family, frozenset()) | columns
        if len(families) == 1:
            return Indicator(*families.popitem())
        column = self._column(integer=False)
        for columns in families.values():
            self.add_row([column], sorted(columns), 0, 1)
        return _alone(column)

    def _branches(self, own: Indicator, count: int) -> list[Indicator]:
        """Those of a disjunction, one of which is taken if it must hold."""
        columns = [self._column(integer=True) for _ in range(count)]
        self.add_row(columns, sorted(own.columns), own == ALWAYS, own == ALWAYS)
        return [Indicator(columns[0], frozenset([column])) for column in columns]

    def encode(self, tree: Tree, decided: Mapping[int, tuple[int, int]]) -> list[Indicator]:
        """Each leaf's indicator.

        A `decided` leaf holds just when some gate, which must hold, takes some branch. A branch of
        many overlapping windows has one binary for them all. What is over such vertices alone, as
        a least run time or a patrol is, becomes clauses in their binaries.
        """
        leaves, taken = len(tree.atom), dict[tuple[int, int], Indicator]()
        for gate in (deciding := dict.fromkeys(gate for gate, _ in decided.values())):
            choices = [(gate, child) for child in tree.children(gate)]
            taken |= zip(choices, self._branches(ALWAYS, len(choices)), strict=True)
        found = {leaf: taken[choice] for leaf, choice in decided.items()}
        shared = _shared(tree) - found.keys() - deciding.keys()
        found |= {vertex: _alone(self._column(integer=True)) for vertex in sorted(shared)}
        clauses = _clauses(tree, found)
        forcing: list[list[Indicator]] = [[] for _ in range(tree.vertices - 1)] + [[ALWAYS]]
        for vertex in reversed(range(tree.vertices)):  # parents come after their children
            if forcing[vertex] and vertex not in deciding:
                own = self._any(forcing[vertex])
                for clause in clauses.get(vertex, ()):
                    plus, minus = sorted(clause - own.columns), sorted(own.columns - clause)
                    self.add_row(plus, minus, own == ALWAYS, math.inf)
                if vertex not in clauses:
                    found[vertex] = own
            if vertex >= leaves and vertex in found:
                every, children = tree.gates[vertex - leaves]
                own = found[vertex]
                branches = [own] * len(children) if every else self._branches(own, len(children))
                for child, branch in zip(children, branches, strict=True):
                    forcing[child].append(branch)
        return [found[leaf] for leaf in range(leaves)]


def _alone(column: int) -> Indicator:
    return Indicator(column, frozenset([column]))


def _shared(tree: Tree) -> set[int]:
    """The branches of those disjunctions that have most of them in common with several others."""
    choices = [children for every, children in tree.gates if not every]
    uses = collections.Counter(itertools.chain(*choices))
    overlapping = (own for own in choices if 2 * sum(uses[child] > 2 for child in own) > len(own))
    return set(itertools.chain(*overlapping))


def _clauses(tree: Tree, binaries: Mapping[int, Indicator]) -> dict[int, list[frozenset[int]]]:
    """For each vertex over those with binaries alone: it holds if each set has a binary
    that is 1."""
    found = {vertex: [own.columns] for vertex, own in binaries.items()}
    for gate, (every, children) in enumerate(tree.gates, len(tree.atom)):
        if children and gate not in found and all(child in found for child in children):
            below = [found[child] for child in children]
            if every:
                found[gate] = list(dict.fromkeys(itertools.chain(*below)))
            elif math.prod(map(len, below)) <= _MOST_CLAUSES:
                found[gate] = [frozenset().union(*some) for some in itertools.product(*below)]
    return found
