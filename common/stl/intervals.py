"""Formulas that hold at every instant, and not just at the steps.

A `G` over a state formula, and the left side of a `U`, are rewritten over the *intervals* from
each step to the next. What an interval's formula is depends on how the time between is known.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from common.stl.syntax import (
    Atom,
    Junction,
    Node,
    Signal,
    Temporal,
    atoms,
    junction,
    nodes,
    temporal,
)

Points = Callable[[Signal], Sequence[Signal]]
"""For a signal, those that stand at the next step for its values since this one."""
Ends = Callable[[Signal], Signal | None]
"""For a signal, the one that has its value as the interval ends, if any has."""


def _moves(atom: Atom) -> bool:
    """Whether it reads a state. One over inputs alone changes only at the steps."""
    return len(atom.terms) > len(atom.inputs)


def _is_state_formula(node: Node) -> bool:
    """Whether it speaks of one instant. It may read inputs, which are held over an interval."""
    return not any(isinstance(part, Temporal) for part in nodes(node))


def _lasting(node: Node) -> Node | None:
    """The operand that must hold for a stretch of time, if the node has one."""
    if not isinstance(node, Temporal) or node.every != (len(node.children) == 1):
        return None
    return node.children[0] if node.last is None or node.last > node.first * node.every else None


def _conjuncts(node: Node) -> list[Node]:
    is_and = isinstance(node, Junction) and node.every
    return [part for child in node.children for part in _conjuncts(child)] if is_and else [node]


def lasting_atoms(root: Node) -> list[Atom]:
    """The predicates that move, and must hold between steps."""
    operands = filter(None, map(_lasting, nodes(root)))
    parts = (part for own in operands for part in _conjuncts(own) if _is_state_formula(part))
    return list(dict.fromkeys(a for part in parts for a in atoms(part) if _moves(a)))


def _next(node: Node) -> Node:
    return temporal(True, 1, 1, (node,), node.text)


def _a_step_late(atom: Atom) -> Atom:
    """A series keeps its value until the interval ends."""
    if atom.course is None:
        return atom
    offsets = np.append(atom.course.offsets[:1], atom.course.offsets)
    return replace(atom, course=atom.course._replace(offsets=offsets))


def _in_signals(atom: Atom, signals: Sequence[Signal]) -> Atom:
    """As it is read at the end of the interval, with these in place of its own."""
    terms = dict(zip(signals, atom.terms.values(), strict=True))
    text = f"{atom.text}, between steps"
    return replace(_a_step_late(atom), terms=terms, text=text, inputs=frozenset(), need=0)


def _at_points(atom: Atom, points: Points) -> list[Atom]:
    columns = [points(signal) for signal in atom.terms]
    return [_in_signals(atom, row) for row in zip(*columns, strict=True)] if all(columns) else []


def _with_atoms(node: Node, change: Callable[[Atom], Node]) -> Node:
    if isinstance(node, Atom):
        return change(node) if _moves(node) else node
    assert isinstance(node, Junction)
    return junction(node.every, [_with_atoms(child, change) for child in node.children], node.text)


def by_control_points(root: Node, points: Points, ends: Ends) -> Node:
    """The signals stay in the hull of their points and ends, so a branch must hold at each."""

    @functools.cache
    def throughout(atom: Atom) -> Node:
        last = [end for signal in atom.terms if (end := ends(signal))]
        if len(last) < len(atom.terms):  # an earlier result holds it at the steps alone
            return atom
        at_end = _in_signals(atom, last) if atom.inputs else _a_step_late(atom)
        later = junction(True, [*_at_points(atom, points), at_end], atom.text)
        return junction(True, [atom, _next(later)], atom.text)

    return _over_intervals(root, lambda part: _with_atoms(part, throughout))


def by_samples(root: Node, points: Points, count: int) -> Node:
    """The formula holds at each of so many samples, by any branch. This scores a run."""
    sampled = functools.cache(lambda atom: _at_points(atom, points))

    def at_samples(part: Node) -> Node:
        def at(sample: int) -> Node:
            return _with_atoms(part, lambda atom: _next(sampled(atom)[sample]))

        return junction(True, [part, *map(at, range(count))], part.text)

    return _over_intervals(root, at_samples, keeps_ends=True)


def _over_intervals(
    root: Node, interval: Callable[[Node], Node], *, keeps_ends: bool = False
) -> Node:
    @functools.cache
    def rewritten(node: Node) -> Node:
        if isinstance(node, Atom):
            return node
        children = tuple(map(rewritten, node.children))
        if isinstance(node, Junction):
            return junction(node.every, children, node.text)
        assert isinstance(node, Temporal)

        def timed(first: int, last: int | None, *operands: Node) -> Temporal:
            made = temporal(node.every, first, last, operands, node.text)
            return replace(made, endless=node.endless)

        operand, at_steps = _lasting(node), timed(node.first, node.last, *children)
        parts = _conjuncts(operand) if operand else []
        lasting = [
            part
            for part in parts
            if _is_state_formula(part) and lasting_atoms(timed(0, None, part, *children[1:]))
        ]
        if not lasting:
            return at_steps
        others = [rewritten(part) for part in parts if part not in lasting]
        between, shorter = list(map(interval, lasting)), node.last and node.last - 1
        if not node.every:  # the goal is met at the step that ends the last interval
            left = junction(True, between + others, children[0].text)
            goal = _next(junction(True, children, children[1].text))
            later = timed(max(node.first - 1, 0), shorter, left, goal)
            at_once = [junction(True, children, node.text)] * (node.first == 0)
            return junction(False, [*at_once, later], node.text)
        # An interval has both its ends, unless something in it changes at the step.
        changes = [p for p in lasting if keeps_ends or any(a.course or a.need for a in atoms(p))]
        found = [timed(node.first, shorter, junction(True, between, children[0].text))]
        if changes or others:
            at_ends = junction(True, changes + others, children[0].text)
            found.append(timed(node.first, node.last, at_ends))
        return junction(True, found, node.text)

    return rewritten(root)
