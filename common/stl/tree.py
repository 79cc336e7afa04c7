"""A formula unrolled over time into one and/or graph of (predicate, step) leaves."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from common.arrays import Array, Indices
from common.stl import syntax
from common.stl.lasso import closed
from common.stl.syntax import Atom, Node, Temporal, nodes
from common.timeline import Timeline

Logic = tuple[int, ...]
"""The leaves that the chosen branches need, in order."""

_TRUE, _FALSE = -1, -2


@dataclass(frozen=True, eq=False)
class Tree:
    """Vertices are numbered leaves first, then gates with children before parents."""

    atom: Indices
    step: Indices
    gates: tuple[tuple[bool, tuple[int, ...]], ...]
    """For each gate, whether it needs every child, and its children. The last is the root."""

    @property
    def leaves(self) -> Logic:
        return tuple(range(len(self.atom)))

    @property
    def vertices(self) -> int:
        return len(self.atom) + len(self.gates)

    @functools.cached_property
    def choices(self) -> int:
        """The number of branches among which the logic chooses."""
        return sum(len(children) for every, children in self.gates if not every)

    def children(self, vertex: int) -> tuple[int, ...]:
        return self.gates[vertex - len(self.atom)][1]

    def evaluate(self, leaves: Array) -> list[float]:
        """Every vertex's robustness, from the leaves'."""
        values: list[float] = leaves.tolist()
        for every, children in self.gates:
            below = [values[child] for child in children]
            values.append(min(below, default=math.inf) if every else max(below))
        return values

    @functools.cached_property
    def mandatory(self) -> Logic:
        """The leaves that every logic needs."""
        return tuple(sorted(self.needs({})[0]))

    def needs(self, chosen: Mapping[int, int]) -> tuple[list[int], list[int]]:
        """The leaves that some choices need, and the choices that those leave to be made."""
        count, needed, undecided = len(self.atom), {self.vertices - 1}, []
        for gate in reversed(range(count, self.vertices)):
            if gate not in needed:
                continue
            if self.gates[gate - count][0]:
                needed.update(self.children(gate))
            elif gate in chosen:
                needed.add(chosen[gate])
            else:
                undecided.append(gate)
        return [vertex for vertex in needed if vertex < count], undecided

    def select(self, merit: Sequence[float]) -> Logic:
        """The leaves needed when each disjunction takes its child of greatest merit."""
        gates, by_merit = enumerate(self.gates, len(self.atom)), merit.__getitem__
        chosen = {gate: max(below, key=by_merit) for gate, (every, below) in gates if not every}
        return tuple(sorted(self.needs(chosen)[0]))


def unrolled_size(root: Node, horizon: int) -> int:
    """An upper bound on the edges of the unrolled graph, found without building it."""
    return extent(root, horizon)[0]


def extent(root: Node, horizon: int) -> tuple[int, dict[Node, tuple[int, int]]]:
    """That bound, and the first and the last step at which each node is read."""
    times = {root: (0, 0)}
    size = 0
    for node in reversed(nodes(root)):
        early, late = times[node]
        fan, reach = max(1, len(node.children)), (early, late)
        if isinstance(node, Temporal):
            window = node.window(early, horizon)
            start = window.start if fan == 1 else early
            fan = (window.stop - start) * (4 * fan - 3)
            reach = (start, node.window(late, horizon)[-1])
        size += (late - early + 1) * fan
        for child in node.children:
            known = times.get(child, reach)
            times[child] = min(known[0], reach[0]), max(known[1], reach[1])
    return size, times


@functools.lru_cache(maxsize=4096)
def unroll(root: Node, timeline: Timeline) -> Tree:
    """The and/or graph of a formula. One that is always true, or never, has no leaves."""
    return _tree(_Graph(syntax.atoms(root), timeline), root)


def beginning(root: Node, horizon: int) -> Tree:
    """What an endless formula asks of the first steps, when all that comes later is granted."""
    whole = closed(root, Timeline(horizon + 1, 1))
    return _tree(_Graph(syntax.atoms(whole), Timeline(horizon)), whole)


def _tree(graph: "_Graph", root: Node) -> Tree:
    top = graph.vertex(root, 0)
    used = {top}
    for vertex in range(top, -1, -1):
        if vertex in used and vertex in graph.gates:
            used.update(graph.gates[vertex][1])
    leaves = sorted((v for v in used if v in graph.leaves), key=graph.leaves.__getitem__)
    gates = sorted(v for v in used if v in graph.gates)
    number = {vertex: index for index, vertex in enumerate(leaves + gates)}
    listed = [(graph.gates[g][0], tuple(number[c] for c in graph.gates[g][1])) for g in gates]
    step, atom = np.array([graph.leaves[v] for v in leaves], np.intp).reshape(-1, 2).T
    return Tree(atom, step, (*listed, (True, (number[top],) if top >= 0 else ())))


class _Graph:
    def __init__(self, atoms: Sequence[Atom], timeline: Timeline) -> None:
        self.row = {atom: row for row, atom in enumerate(atoms)}
        self.horizon, self.timeline = timeline.horizon, timeline
        self.known: dict[tuple[Node, int], int] = {}
        self.leaves: dict[int, tuple[int, int]] = {}
        self.gates: dict[int, tuple[bool, tuple[int, ...]]] = {}

    def vertex(self, node: Node, now: int) -> int:
        now, ends = self.timeline.wrap(now), not self.timeline.is_endless
        if ends and isinstance(node, Atom) and now + node.need > self.horizon:
            return _TRUE  # only the `beginning` of a formula reads so far
        if (node, now) not in self.known:
            self.known[node, now] = self._build(node, now)
        return self.known[node, now]

    def _build(self, node: Node, now: int) -> int:
        if isinstance(node, Atom):
            constant = node.constant + (float(node.course.at(now)) if node.course else 0.0)
            if math.isinf(constant):
                return _TRUE if constant > 0 else _FALSE
            vertex = len(self.leaves) + len(self.gates)
            self.leaves[vertex] = now, self.row[node]
            return vertex
        every: bool = node.every  # type: ignore[attr-defined]
        if not isinstance(node, Temporal):
            return self._gate(every, [self.vertex(child, now) for child in node.children])
        window = node.window(now, self.horizon)
        goals = [self.vertex(node.children[-1], t) for t in window]
        if len(node.children) == 1:
            return self._gate(every, goals)
        branches, guard = [], _FALSE if every else _TRUE
        for t in range(now, window.stop):
            guard = self._gate(not every, [guard, self.vertex(node.children[0], t)])
            if t >= window.start:
                branches.append(self._gate(not every, [guard, goals[t - window.start]]))
        return self._gate(every, branches)

    def _gate(self, every: bool, children: list[int]) -> int:
        neutral, absorbing = (_TRUE, _FALSE) if every else (_FALSE, _TRUE)
        kept = tuple(dict.fromkeys(child for child in children if child != neutral))
        if absorbing in kept:
            return absorbing
        if len(kept) < 2:
            return kept[0] if kept else neutral
        vertex = len(self.leaves) + len(self.gates)
        self.gates[vertex] = every, kept
        return vertex
