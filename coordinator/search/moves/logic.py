"""Where a branch of a formula holds the plan back: take other logic."""

import math
from collections.abc import Iterator
from dataclasses import replace

from common import tuning
from coordinator.contracts import effort
from coordinator.contracts.objectives import JointObjective
from coordinator.contracts.solving import solve
from coordinator.logic.other import Proposer, best_logic
from coordinator.network.region import Region
from coordinator.search.loop import Aim, Move
from coordinator.search.standing import Rank, Standing


class OtherLogic(Move):
    """Mixed-integer searches propose, and a logic is taken if the negotiation under it gains.

    Tries that gain little or nothing are limited, unless the status is at stake.
    """

    def __call__(self, aim: Aim, present: Standing) -> Iterator[Standing]:
        context, tried = present.context, {present.iterate.logic}
        proposer = Proposer(context, decisive=aim.is_decisive)
        most = math.inf if aim.is_decisive else effort.further_programs(context, present.iterate)
        is_gaining = present.rank >= Rank.SHORT
        while is_gaining and (known := present.solution) and not known.early:
            is_gaining = False
            for proposal in proposer.proposals(known):
                if (design := present.iterate.updated(proposal)).logic in tried:
                    continue
                tried.add(design.logic)
                context.journal.stats["logics"] = context.journal.stats.get("logics", 1) + 1
                if (found := aim.negotiate(context, design, present)).beats(present, by=tuning.TIE):
                    most += found.beats(present, by=tuning.WORTH_ANOTHER_TURN)
                    yield (present := found)
                    is_gaining = len(tried) <= most
                if present is found or len(tried) > most:
                    break
        if present.solution and proposer.bound > -math.inf:
            yield replace(
                present, solution=replace(present.solution, bound_over_logics=proposer.bound)
            )


class HopefulLogic(Move):
    """The logic that would be roomiest if feedback were perfect.

    Laws are designed for a logic, and a logic is chosen under laws, so a poor pair can hold each
    other in place.
    """

    starts_afresh = True

    def __init__(self) -> None:
        self._is_tried = False

    def __call__(self, aim: Aim, present: Standing) -> Iterator[Standing]:
        context, design, known = present.context, present.iterate, present.solution
        if self._is_tried or design.laws is None or known is None or present.rank is not Rank.SHORT:
            return
        if not context.options.has_joint_programs or not any(
            map(context.instance.branches, known.short())
        ):
            return
        self._is_tried = True
        tied = frozenset(r for r, leaves in enumerate(design.logic) if leaves)
        tubes = replace(design.approximation, spread="least")
        goal = JointObjective("least level", "logic", tubes, tuning.MARGIN, tied=tied, ceiling=1.0)
        found = best_logic(context, solve(context, Region.whole(context.instance), design, goal))
        if not found.failing() and found.iterate.logic != design.logic:
            yield aim.negotiate(context, design.updated(found.logic), present)
