"""Where a branch of a formula holds the plan back: take other logic."""

import math
from collections.abc import Iterator
from dataclasses import replace

from common import tuning
from coordinator.contracts import effort
from coordinator.logic.other import Proposer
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
