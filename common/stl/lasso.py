"""Formulas over a run without end: a transient, and then one loop that repeats.

Every step has the same future as one of the steps before the horizon. So a window with no end
sees all that it ever will once it has covered the transient and one loop.
"""

import functools

from common.stl.syntax import Atom, Junction, Node, Temporal, junction, nodes, temporal
from common.timeline import Timeline


def closed(root: Node, timeline: Timeline, *, always: bool = True) -> Node:
    """The formula with an end to every window; or, without `always`, to all but those of `G`.

    The second form is for a finite trace, where a `G` covers the steps that there are.
    """

    @functools.cache
    def close(node: Node) -> Node:
        if isinstance(node, Atom):
            return node
        children = tuple(map(close, node.children))
        if isinstance(node, Junction):
            return junction(node.every, children, node.text)
        assert isinstance(node, Temporal)
        last = node.last
        if last is None and (always or not node.every):
            last = max(node.first, timeline.start) + timeline.period - 1
        return temporal(node.every, node.first, last, children, node.text)

    return close(root) if timeline.is_endless else root


def repeated_choices(root: Node) -> list[int]:
    """For each choice that lies under a `G` with no end, how many steps it spans."""
    endless = (n for n in nodes(root) if isinstance(n, Temporal) and n.every and n.last is None)
    inside = {node for always in endless for child in always.children for node in nodes(child)}
    return sorted(
        node.need + 1
        for node in inside
        if isinstance(node, Junction | Temporal) and (not node.every or _is_release(node))
    )


def _is_release(node: Node) -> bool:
    return isinstance(node, Temporal) and len(node.children) == 2


def recurrence(root: Node) -> int:
    """The most steps within which something must happen again and again, or 0 if nothing must."""

    @functools.cache
    def longest(node: Node, repeated: bool) -> int:
        own = 0
        if isinstance(node, Temporal):
            if repeated and not node.every:
                own = _OPEN_RECURRENCE if node.last is None else node.last - node.first + 1
            repeated |= node.every and node.last is None
        return max([own, *(longest(child, repeated) for child in node.children)])

    return longest(root, False)


_OPEN_RECURRENCE = 24
"""The loop for `G F` with no window."""
