"""The logic of a whole region at once: one search over its joined programs."""

from collections.abc import Container, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from common import tuning
from common.arrays import Array
from common.optimization import solvers
from common.optimization.program import Allowance
from common.stl.tree import Logic
from common.tubes.branching import (
    FARTHEST,
    Branching,
    Switch,
    extremes,
    own_switch,
    reach,
    with_room_for_strict,
)
from common.tubes.diving import best_under
from common.tubes.program import level_weights
from coordinator.context import Context
from coordinator.contracts.centralized import CentralizedProgram
from coordinator.contracts.joint import JointProgram
from coordinator.contracts.objectives import JointObjective, JointSolution
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region
from coordinator.network.spans import shared_rows

_Bounds = dict[int, tuple[Array, Array]]


class Chosen(NamedTuple):
    """See `common.optimization.program.Searched`."""

    solution: JointSolution | None
    bound: float
    is_complete: bool


def choose_jointly(
    context: Context,
    region: Region,
    start: Iterate,
    objective: JointObjective,
    allowance: Allowance,
    gap: float,
    floor: float = -np.inf,
    among: Sequence[int] | None = None,
    kept: Container[int] = (),
) -> Chosen:
    """The best logic for the requirements that the region encloses, and the plan behind it.

    With a `floor`, the search is for an improvement, and most branches are discarded unseen. With
    `among`, it is for those requirements, against the outsiders' shares, and the rest are ignored.
    Those that are `kept` have the logic of the start.
    """
    free = filter(region.encloses, region.requirements) if among is None else among
    free = [r for r in free if r not in kept]
    every = _leaves(region, free)
    if not every and among is None:
        return Chosen(None, -np.inf, is_complete=True)
    ignored = {} if among is None else dict.fromkeys(region.requirements, ())
    whole = CentralizedProgram(JointProgram(region, start, objective, ignored | every))
    if floor > -np.inf:
        _demand(whole, list(every), floor)
    branching = Branching(whole.program, _switches(whole, every))
    found, bound, is_complete = context.call(solvers.search, branching.program, allowance, gap)
    if found is None:
        return Chosen(None, bound, is_complete)
    logic = dict(zip(every, branching.logic(found.x), strict=True))
    return Chosen(_solution(whole, found.x[: len(whole.program.cost)], logic), bound, is_complete)


def dive_jointly(
    context: Context,
    region: Region,
    start: Iterate,
    objective: JointObjective,
    among: Sequence[int],
    level: float,
) -> JointSolution | None:
    """A logic that gives these tied requirements this level or more, if a short dive finds one.

    As in `choose_jointly`, the other requirements are ignored.
    """
    every, ignored = _leaves(region, among), dict.fromkeys(region.requirements, ())
    whole = CentralizedProgram(JointProgram(region, start, objective, ignored | every))
    switches = _switches(whole, every)
    trees, rows = [switch.tree for switch in switches], [switch.rows for switch in switches]
    cutoff = -objective.level_reward * level
    found = context.call(best_under, whole.program, trees, rows, cutoff)
    if found is None:
        return None
    point, logics = found
    return _solution(whole, point, dict(zip(every, logics, strict=True)))


def _leaves(region: Region, requirements: Sequence[int]) -> dict[int, Logic]:
    trees = {r: region.instance.tree(r) for r in requirements}
    return {r: tree.leaves for r, tree in trees.items() if tree and tree.leaves}


def _switches(whole: CentralizedProgram, requirements: Iterable[int]) -> list[Switch]:
    """One for each requirement. The rows of its strict predicates are tightened in the program."""
    instance, bounds, switches = whole.joint.region.instance, _reachable(whole.joint), []
    for r in requirements:
        switches.append(switch := _switch(whole, r, bounds))
        if (formula := instance.formulas[r]) and not instance.network.min_robustness:
            with_room_for_strict(whole.program, switch.rows, formula, switch.tree)
    return switches


def _solution(whole: CentralizedProgram, x: Array, logic: dict[int, Logic]) -> JointSolution:
    region, margin = whole.joint.region, whole.joint.objective.margin
    solution = whole.solution(x, np.zeros(len(whole.program.row_lower)))
    for k, tubes in whole.tubes.items():  # every share is what the plan gives, needed or not
        places = region.locate(region.instance.layout.shares[k].ravel())
        tightest = tubes.tightest(x[whole.corner[k][1] :][: tubes.pattern.width], margin)
        solution.parameters[places] = tightest[tubes.pattern.shares.ravel()]
    return replace(solution, logic={**solution.logic, **logic})


def _demand(whole: CentralizedProgram, requirements: list[int], floor: float) -> None:
    """Allow no breach, no tied level under the floor, and no other under zero."""
    program, objective = whole.program, whole.joint.objective
    for k, tubes in whole.tubes.items():
        slacks = program.upper[whole.corner[k][1] :][tubes.pattern.slacks]
        np.minimum(slacks, objective.margin, out=slacks)
    for r in requirements:
        least = floor if r in objective.tied else -objective.margin
        program.lower[whole.column[whole.joint.level[r]]] = least


def _reachable(joint: JointProgram) -> _Bounds:
    """Bounds on the members' signals. Each pass narrows what the next assumes of the others."""
    region, bounds = joint.region, _Bounds()
    layout, outside = region.instance.layout, joint.start.parameters
    centers, play = np.zeros((2, len(region.positions) + 1))  # the last stands for outsiders
    own = {k: region.locate(layout.centers[k].ravel()) for k in region.members}
    play[np.concatenate(list(own.values()))] = FARTHEST
    coupled = any(len(layout.assumed[k]) for k in region.members)
    for _ in range(min(region.instance.network.horizon + 1, tuning.REACH_PASSES) if coupled else 1):
        for k, assumption in joint.assumptions.items():
            problem, places = region.instance.problems[k], region.locate(layout.assumed[k])
            theirs = np.where(places >= 0, centers[places], outside[layout.assumed[k]])
            middle, sizes = assumption.split(theirs)
            box = assumption.box(middle, assumption.split(play[places])[0], sizes)
            bounds[k] = reach(problem, *box)
            lower, upper = (bound[:-1, problem.model.seen].ravel() for bound in bounds[k])
            centers[own[k]], play[own[k]] = (upper + lower) / 2, (upper - lower) / 2
    return bounds


def _switch(whole: CentralizedProgram, requirement: int, bounds: _Bounds) -> Switch:
    joint, instance = whole.joint, whole.joint.region.instance
    unit = joint.objective.local(requirement).unit
    level = int(whole.column[joint.level[requirement]])
    if instance.span(requirement) is None:
        own = own_switch(whole.tubes[requirement], unit, *bounds[requirement])
        rows = own.rows + whole.corner[requirement][0]
        return replace(own, rows=rows, level=level)
    tree = instance.tree(requirement)
    assert tree is not None
    shared = list(shared_rows(instance, requirement, tree.leaves))
    ends = np.zeros((2, len(shared)))
    for leaf, row in enumerate(shared):
        for k, slot in (owner for owner in row.owners if owner[0] in joint.region):
            terms = instance.network.models[k].shares[slot, None] * instance.scales[k] / row.scale
            ends[:, leaf] += np.ravel(extremes(terms, *(bound[row.step] for bound in bounds[k])))
    rows = whole.first_link + np.array(joint.span_rows[requirement])
    weights = level_weights(np.array([row.scale for row in shared]), unit)
    return Switch(tree, rows, level, weights, ends[0] - 1e-3, ends[1], np.arange(len(rows)))
