"""Subgradient rounds, from the first offers to a certificate."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from common import tuning
from common.arrays import Array
from coordinator.context import Context
from coordinator.contracts import effort, envelopes
from coordinator.contracts.descent import descend
from coordinator.contracts.objectives import JointObjective, JointSolution
from coordinator.contracts.solving import Certified, certify, plans_of, solve, true_run
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region
from coordinator.search.goals import spare_in_bands


class Agreement(NamedTuple):
    iterate: Iterate
    short: list[int]
    """The subsystems whose potentials are not zero, the worst first."""
    points: dict[int, Array]
    """Of those whose contracts a joint program settled."""
    may_settle: bool = True
    """False once such a program has failed. Asking for less would seldom change that."""


def by_rounds(context: Context, offered: Iterate) -> Certified | Agreement:
    """A certificate, or else where the rounds stalled. They ask for ever less to spare."""
    band, left = spare_in_bands(context, offered)
    asked = min(tuning.ASKED * band, tuning.ASKED_OF_WHAT_IS_LEFT * left)
    spares = [share * asked for share in tuning.YIELDING] if 0 < asked < math.inf else [0.0]
    most = effort.subgradient_rounds(context, offered)
    if offered.laws and most < math.inf:  # a joint program does better than no margin
        spares = spares[:1]
    found = certified_with(context, widened(context, offered, spares[0]), spares[0], most)
    for spare in spares[1:]:
        if not isinstance(found, Certified):
            found = certified_with(context, found.iterate, spare, most, found.may_settle)
    return found


def certified_with(
    context: Context,
    offered: Iterate,
    spare: float,
    most: float = math.inf,
    may_settle: bool = True,
) -> Certified | Agreement:
    """With this much robustness to spare, in at most so many rounds."""
    if offered.approximation.view:
        return _in_views(context, offered, spare, most)
    found = agree(context, offered, spare, most, may_settle)
    if found.short:
        return found
    certificate = certify(context, found.iterate, found.points, spare)
    if certificate and certificate.guarantee.satisfied:
        return Certified(found.iterate, certificate)
    context.journal.note("the potentials are zero, but the tubes did not pass; going on")
    return found


def widened(context: Context, offered: Iterate, spare: float) -> Iterate:
    """Offers are tight on their tubes. Where there is room to spare, wider ones agree sooner."""
    if not spare or offered.laws or context.journal.is_resumed:
        return offered
    factors = np.where(context.instance.layout.is_size, tuning.WIDENING, 1)
    return replace(offered, parameters=offered.parameters * factors)


def _in_views(context: Context, start: Iterate, spare: float, most: float) -> Certified | Agreement:
    """A view fixes the sizes, and needs each plan to be the centre that the others assume.

    So the contracts leave the plans only a little *play*, and less if that was too much. What is
    certified is the run in which the laws hold the network to those plans.
    """
    layout, admits = context.instance.layout, context.instance.views.admits
    for play in tuning.PLAY if most == math.inf else tuning.PLAY[-1:]:
        assert start.laws is not None
        laws, sizes = start.laws, []
        for k in filter(admits, range(context.instance.count)):
            widths = laws.widths[k][:-1, context.instance.problems[k].model.seen]
            sizes.append((layout.sizes[k], widths * (1 + play) + 2 * tuning.MARGIN))
        start, short = descend(context, start.updated({}, sizes), spare, most)
        if short:
            return Agreement(start, _worst_first(context, short), {})
        run = true_run(context, start, plans_of(context, start, spare))
        if (certificate := certify(context, start, run)) is None:
            start = envelopes.allowing_for(context, start, run)
            certificate = certify(context, start, run)
        if certificate and certificate.guarantee.satisfied:
            return Certified(start, certificate)
    return Agreement(start, [], {})


def agree(
    context: Context, start: Iterate, spare: float, most: float = math.inf, may_settle: bool = True
) -> Agreement:
    """Subgradient rounds. If they leave few short, a small joint program settles each one's
    stall."""
    iterate, short = descend(context, start, spare, most)
    short, points = _worst_first(context, short), dict[int, Array]()
    if not (may_settle and effort.settles_stalls(context, iterate, len(short))):
        return Agreement(iterate, short, points, may_settle)
    goal = JointObjective.for_contracts(iterate.approximation, context.instance.requirements)
    goal = replace(goal, margin=3 * tuning.MARGIN, spare=spare)
    while short:
        if (solution := _settled(context, short[0], iterate, goal)) is None:
            break
        iterate, points = solution.iterate, points | solution.points
        short = [k for k in short if k not in solution.region]
    return Agreement(iterate, short, points, may_settle=not short)


def _settled(
    context: Context, seed: int, start: Iterate, goal: JointObjective
) -> JointSolution | None:
    """In a region that grows round whoever is short. At its largest, any robustness will do."""
    graph, first = context.instance.graph, tuning.SETTLED_REGION[0]
    members = set(graph.nearest([seed], first))
    while True:
        solution = solve(context, Region(context.instance, members), start, goal)
        if not (failing := sorted(set(solution.failing()))):
            return solution
        room = min(len(members) // 2, effort.largest_settled(context.instance) - len(members))
        if not (added := graph.nearest(failing, max(room, 0), members)):
            break
        members.update(added)
    if not goal.spare or solution.breaching():
        return None
    tied = frozenset(r for r, leaves in solution.logic.items() if leaves)
    best = JointObjective("least level", goal.purpose, goal.approximation, goal.margin, tied=tied)
    solution = solve(context, solution.region, start, replace(best, unit=goal.spare, ceiling=1.0))
    return None if solution.failing() else solution


def _worst_first(context: Context, short: list[int]) -> list[int]:
    last = context.journal.short
    return sorted(short, key=lambda k: -last[k].value if k in last else 0.0)
