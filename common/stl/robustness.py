"""Robustness and the Boolean verdict, from each predicate's value at each step.

A formula in negation normal form is monotone in its predicates. So, given each predicate's least
value over a tube, the same evaluation bounds the robustness of every trace in that tube.
"""

from collections.abc import Callable, Sequence

import numpy as np

from common.arrays import Array
from common.stl.syntax import Atom, Junction, Node, Signal, Temporal


def robustness(root: Node, atoms: Sequence[Atom], values: Array) -> float:
    """The robustness at step 0. `values` has a row for each atom and a column for each step."""
    return float(robustnesses(root, atoms, values))


def by_step(root: Node, atoms: Sequence[Atom], values: Array) -> Array:
    """The robustness from each step on, as far as the formula can be read."""
    steps = values.shape[1]
    return _series(root, dict(zip(atoms, values, strict=True)), steps)[: steps - root.need] + 0.0


def robustnesses(root: Node, atoms: Sequence[Atom], values: Array) -> Array:
    """`robustness` for several traces at once, which lie along a third axis of `values`."""
    series = _series(root, dict(zip(atoms, values, strict=True)), values.shape[1])
    return np.asarray(series[0] + 0.0)


def holds(
    root: Node, atoms: Sequence[Atom], values: Array, level: float = 0.0, slop: Array | float = 0.0
) -> bool:
    """Whether the robustness reaches `level`. At level 0 this is the Boolean verdict.

    `slop` is what each value is forgiven at `>=`. Nothing is at `>`.
    """
    strict = np.array([atom.strict and level == 0 for atom in atoms])[:, None]
    truth = np.where(strict, values > level, values + slop >= level)
    return robustness(root, atoms, truth.astype(float)) > 0


def weakest(root: Node, atoms: Sequence[Atom], values: Array) -> tuple[Atom, int]:
    """The predicate and the step that set the robustness."""
    known: dict[Node, Array] = dict(zip(atoms, values, strict=True))
    steps = values.shape[1]
    value = _series(root, known, steps)[0]
    node, now = root, 0
    while not isinstance(node, Atom):
        times = node.window(now, steps - 1) if isinstance(node, Temporal) else range(now, now + 1)
        places = [(node.children[-1], t) for t in reversed(times)]
        places += [(c, t) for c in node.children[:-1] for t in range(now, times.stop)]
        node, now = next((c, t) for c, t in places if known[c][t] == value)
    return node, now


def _series(node: Node, known: dict[Node, Array], steps: int) -> Array:
    """The node's robustness from step 0 on, at least as far as it is defined."""
    if node not in known:
        count = steps - node.need
        operands = [_series(child, known, steps) for child in node.children]
        if isinstance(node, Junction):
            combine = np.minimum if node.every else np.maximum
            known[node] = combine.reduce([operand[:count] for operand in operands])
        else:
            assert isinstance(node, Temporal)
            known[node] = _temporal(node, operands, count)
    return known[node]


def _temporal(node: Temporal, operands: list[Array], count: int) -> Array:
    outer, inner = (np.minimum, np.maximum) if node.every else (np.maximum, np.minimum)
    goal = operands[-1]
    result: Array
    if node.last is None:
        end = count + node.first
        if len(operands) == 1:
            result = outer.accumulate(goal[:end][::-1])[::-1][node.first :]
            return result
        guard, result = operands[0], goal[:end].copy()
        result[-1] = inner(result[-1], guard[end - 1])
        for now in range(end - 2, -1, -1):
            result[now] = inner(guard[now], outer(goal[now], result[now + 1]))
        waiting = [guard[offset : offset + count] for offset in range(node.first)]
        return np.asarray(inner.reduce([result[node.first :], *waiting]))
    if len(operands) == 1:
        result, width = goal[node.first : node.last + count], node.last - node.first + 1
        covered = 1
        while covered < width:  # double the window each pass
            shift = min(covered, width - covered)
            result = outer(result[:-shift], result[shift:])
            covered += shift
        return result
    guard = operands[0][:count]
    result = np.full(guard.shape, np.inf if node.every else -np.inf)
    for offset in range(node.last + 1):
        guard = inner(guard, operands[0][offset : offset + count])
        if offset >= node.first:
            result = outer(result, inner(guard, goal[offset : offset + count]))
    return result


def values_of(predicates: Sequence[Atom], series: Callable[[Signal], Array], steps: int) -> Array:
    """Each predicate's value by step, given each signal's series."""
    table = np.zeros((len(predicates), steps))
    for row, atom in zip(table, predicates, strict=True):
        for signal, weight in atom.terms.items():
            row += weight * series(signal)
        row += atom.constant + (atom.course.at(np.arange(steps)) if atom.course else 0.0)
    return table
