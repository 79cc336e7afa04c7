"""A subsystem's own choice of logic, against its neighbours' present contracts."""

import numpy as np

from common import solvers
from common.arrays import Array
from common.messages import Aim, Brief, Choice, Style
from common.program import Program
from common.stl.tree import Logic
from common.tubes.assumption import Assumption
from common.tubes.branching import Branching, own_switch, reach
from common.tubes.local import TubeProgram, tree_of


def choose(
    brief: Brief,
    style: Style,
    present: Choice,
    heard: Array,
    aim: Aim,
    solver: str,
    seconds: float,
    gap: float,
    barred: tuple[Logic, ...],
) -> Logic:
    """The logic that serves the aim best, with the tube's own constraints in the search."""
    assert brief.model.formula is not None
    tree, assumption = tree_of(brief.model.formula, brief.model.horizon), Assumption(brief, style)

    def under(leaves: Logic) -> tuple[TubeProgram, Program]:
        tubes = TubeProgram(brief, Choice(leaves), style, assumption)
        program = tubes.aimed(aim)
        program.pin(tubes.pattern.assumed, assumption.ports(heard))
        return tubes, program

    tubes, program = under(tree.leaves)
    centers, sizes = assumption.split(heard)
    lower, upper = reach(brief, *assumption.box(centers, np.zeros_like(centers), sizes))
    switch = own_switch(tubes, aim.unit, lower, upper)
    branching = Branching(program, [switch], barred)
    found = solvers.search(branching.program, seconds, gap)
    if found is None:  # fall back on the branches that look easiest to reach
        easiest = tree.select(tree.evaluate(switch.highest - program.row_lower[switch.rows]))
        return present.leaves or easiest
    (leaves,) = branching.logic(found.x)
    if barred or not present.leaves or leaves == present.leaves:
        return leaves
    old, new = (solvers.solve(under(logic)[1], solver).value for logic in (present.leaves, leaves))
    return leaves if new < old - 1e-6 * abs(old) - 1e-9 else present.leaves
