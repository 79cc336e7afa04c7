"""Step 1 for several subsystems at once: one mixed-integer program over their joined programs."""

import numpy as np

from common import solvers
from common.arrays import Array
from common.stl.tree import Logic
from common.tubes.branching import FARTHEST, Branching, Switch, extremes, own_switch, reach
from common.tubes.local import level_weights
from coordinator.context import Run
from coordinator.goals import Goal
from coordinator.joint import Joint, Whole
from coordinator.spans import shared_rows

_Bounds = dict[int, tuple[Array, Array]]


def choose_jointly(
    run: Run, goal: Goal, members: list[int], seconds: float, gap: float, floor: float = -np.inf
) -> tuple[list[Logic], Array] | None:
    """The logic with the members' part chosen anew, and the parameters of the plan behind it.

    A span with an owner outside the members keeps its logic. With a `floor`, the search is for an
    improvement: promises to outsiders are kept, and most branches are discarded unseen.
    """
    inside = set(members)
    spans = {span for k in members for span in run.graph.spans[k]}
    free = [*members, *sorted(s for s in spans if inside.issuperset(run.graph.owners[s]))]
    trees = {r: tree for r in free if (tree := run.tree(r)) and tree.leaves}
    if not trees:
        return None
    every = [trees[r].leaves if r in trees else leaves for r, leaves in enumerate(run.state.logic)]
    whole = Whole(Joint(run, goal, members, every, border="kept" if floor > -np.inf else "free"))
    if floor > -np.inf:
        _demand(whole, list(trees), floor)
    bounds = _reachable(whole)
    branching = Branching(whole.program, [_switch(whole, r, bounds) for r in trees])
    found = run.patiently(
        lambda: solvers.search(branching.program, min(seconds, run.remaining), gap)
    )
    if found is None:
        return None
    chosen = dict(zip(trees, branching.logic(found.x), strict=True))
    x = found.x[: len(whole.program.cost)]
    plan = whole.outcome(x, np.zeros(len(whole.program.row_lower))).parameters
    return [chosen.get(r, leaves) for r, leaves in enumerate(run.state.logic)], plan


def _demand(whole: Whole, requirements: list[int], floor: float) -> None:
    """Allow no breach, no tied level under the floor, and no other under zero."""
    program, goal = whole.program, whole.joint.goal
    for k, tubes in whole.tubes.items():
        slacks = program.upper[whole.corner[k][1] :][tubes.pattern.slacks]
        np.minimum(slacks, goal.margin, out=slacks)
    for r in requirements:
        program.lower[whole.column[whole.joint.level[r]]] = (
            floor if r in goal.tied else -goal.margin
        )


def _reachable(whole: Whole) -> _Bounds:
    """Bounds on the members' signals. Each pass narrows what the next assumes of the others."""
    joint, bounds = whole.joint, _Bounds()
    ledger = joint.run.ledger
    centers, play = joint.run.state.parameters.copy(), np.zeros(ledger.size)
    centers[joint.place >= 0] = 0
    for k in joint.members:
        play[ledger.centers[k]] = FARTHEST
    for _ in range(min(joint.run.network.horizon + 1, 12)):
        for k, assumption in joint.assumptions.items():
            brief = ledger.briefs[k]
            middle, sizes = assumption.split(centers[ledger.heard[k]])
            box = assumption.box(middle, assumption.split(play[ledger.heard[k]])[0], sizes)
            bounds[k] = reach(brief, *box)
            lower, upper = (bound[:-1, brief.model.seen] for bound in bounds[k])
            centers[ledger.centers[k]], play[ledger.centers[k]] = (
                (upper + lower) / 2,
                (upper - lower) / 2,
            )
    return bounds


def _switch(whole: Whole, requirement: int, bounds: _Bounds) -> Switch:
    joint, run = whole.joint, whole.joint.run
    unit, level = joint.goal.aim(requirement).unit, int(whole.column[joint.level[requirement]])
    if requirement < run.count:
        own = own_switch(whole.tubes[requirement], unit, *bounds[requirement])
        rows = own.rows + whole.corner[requirement][0]
        return Switch(own.tree, rows, level, own.weights, own.lowest, own.highest)
    tree = run.tree(requirement)
    assert tree is not None
    shared = list(shared_rows(run, run.network.spans[requirement - run.count], tree.leaves))
    ends = np.zeros((2, len(shared)))
    for leaf, row in enumerate(shared):
        for k, slot in row.owners:
            terms = run.network.models[k].shares[slot, None] * run.scales[k] / row.scale
            ends[:, leaf] += np.ravel(extremes(terms, *(bound[row.step] for bound in bounds[k])))
    rows = whole.first_link + np.array(joint.span_rows[requirement])
    weights = level_weights(np.array([row.scale for row in shared]), unit)
    return Switch(tree, rows, level, weights, ends[0] - 1e-3, ends[1])
