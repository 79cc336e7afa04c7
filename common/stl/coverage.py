"""Which steps a `G` with no window covers: all but those from which its operand cannot be read."""

from common.stl.syntax import Node, Temporal, atoms, nodes


def uncovered(root: Node, horizon: int) -> list[str]:
    """A note for each such `G` that stops before the last sample of a signal in it."""
    notes = []
    for node in nodes(root):
        if isinstance(node, Temporal) and node.every and node.last is None:
            sampled = min((atom.need for atom in atoms(node) if atom.terms), default=node.need)
            if (ahead := node.need - node.first) > sampled:  # an input has no last sample anyway
                notes.append(
                    f"`{node.text}` has no window, and covers only steps {node.first} to "
                    f"{horizon - ahead} of 0 to {horizon}, since what is inside it looks "
                    f"{ahead} step{'s' * (ahead > 1)} ahead"
                )
    return list(dict.fromkeys(notes))
