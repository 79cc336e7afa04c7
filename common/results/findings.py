"""What a tube falls short of, in the user's own words."""

from typing import NamedTuple

import numpy as np

from common.arrays import Array
from common.problem.model import Formula, Model, limit_text
from common.stl.robustness import holds, robustness, weakest
from common.stl.syntax import Node, Temporal, conjuncts, exclude, nodes


class Finding(NamedTuple):
    """One thing that falls short."""

    constraint: str
    detail: str
    step: int
    shortfall: float
    deadline: bool = False
    """Whether the step is the last that the sub-formula allows."""


def broken_limits(model: Model, most: Array, slop: Array) -> list[Finding]:
    """Each limit that the tube leaves by more than the signals' `slop`: from when, and how far.

    `most` has the greatest value of each limit's row, by step.
    """
    limits = model.limits
    excess = most - limits.bound
    broken = excess > np.abs(limits.matrix) @ slop
    findings = []
    for row in np.flatnonzero(broken.any(axis=0)).tolist():
        step = int(broken[:, row].argmax())
        findings.append(Finding(*limit_text(model, step, row), step, float(excess[:, row].max())))
    return findings


def _impossible(part: Node) -> str:
    """What to add, if an until's two sides cannot hold together."""
    for node in nodes(part):
        until = isinstance(node, Temporal) and not node.every and len(node.children) == 2
        if until and exclude(*node.children):
            left, right = (side.text for side in node.children)
            return (
                f"; an until needs both sides at its last step, and `{left}` leaves no room for "
                f"`{right}`. Write `({left} or {right}) U {right}`"
            )
    return ""


def short_parts(formula: Formula, values: Array, level: float) -> list[Finding]:
    """Each conjunct under the level, with the predicate and the step that set its robustness."""
    findings, values = [], formula.extended(values.T).T
    for part in conjuncts(formula.root):
        if not holds(part, formula.atoms, values, level):
            atom, step = weakest(part, formula.atoms, values)
            shortfall = level - robustness(part, formula.atoms, values)
            waits = isinstance(part, Temporal) and not part.every and part.last is not None
            due = waits and step + atom.need == part.need
            step = formula.timeline.wrap(step)
            findings.append(Finding(part.text, atom.text + _impossible(part), step, shortfall, due))
    return findings
