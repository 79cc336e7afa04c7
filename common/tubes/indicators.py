"""The binaries of a formula's and/or graph, and which of them force each vertex to hold.

Each disjunction that must hold takes exactly one branch, by a binary for each. A vertex that some
of one disjunction's branches need is then forced by the *sum* of their binaries, which is far
tighter in a relaxation than a bound from each alone: the left side of an until at step t is forced
by every branch from t on. Nothing forces the converse, which a formula without negations does not
need.
"""

from typing import NamedTuple

from common.stl.tree import Tree


class Indicator(NamedTuple):
    """A sum of columns that is at most 1. The vertex must hold when it is 1."""

    family: int
    """Columns of one family add up to at most 1."""
    columns: frozenset[int]


ALWAYS = Indicator(-1, frozenset())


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
        return Indicator(column, frozenset([column]))

    def encode(self, tree: Tree) -> list[Indicator]:
        """Each vertex's indicator."""
        leaves = len(tree.atom)
        forcing: list[list[Indicator]] = [[] for _ in range(tree.vertices - 1)] + [[ALWAYS]]
        found = [ALWAYS] * tree.vertices
        for vertex in reversed(range(tree.vertices)):  # parents come after their children
            found[vertex] = own = self._any(forcing[vertex])
            every, children = tree.gates[vertex - leaves] if vertex >= leaves else (True, ())
            if every:
                for child in children:
                    forcing[child].append(own)
                continue
            branches = [self._column(integer=True) for _ in children]
            self.add_row(branches, sorted(own.columns), own == ALWAYS, own == ALWAYS)
            for child, branch in zip(children, branches, strict=True):
                forcing[child].append(Indicator(branches[0], frozenset([branch])))
        return found
