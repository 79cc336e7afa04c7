"""A sharded run from its pieces to its answer, with its budget and its checkpoints."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agents.shards.pieces import UnsuitedError
from common import memory
from common.arrays import Array, Table
from common.optimization.solvers.meter import METER
from common.problem import values
from common.results.record import Answer, Heading
from common.tubes.local import TubeApproximation
from coordinator import tuning
from coordinator.context import allowance
from coordinator.network.iterate import Iterate
from coordinator.options import Options
from coordinator.runtime import checkpoint
from coordinator.runtime.budget import Budget, StoppedError
from coordinator.runtime.journal import Journal
from coordinator.runtime.keeper import Keeper
from coordinator.runtime.pool import Pool
from coordinator.sharded import reading
from coordinator.sharded.cutting import Cut
from coordinator.sharded.market import Market
from coordinator.sharded.negotiation import agree
from coordinator.strategy import diagnosis
from coordinator.strategy.answer import MORE_TIME, statistics
from coordinator.strategy.approximations import first_general


class Outcome(NamedTuple):
    answer: Answer
    heading: Heading | None
    """None if the run was stopped before the problem was read."""


def synthesize(cut: Cut, options: Options, pool: Pool, keeper: Keeper, seconds: float) -> Outcome:
    """A satisfying certificate, unless the run is stopped or `UnsuitedError` is raised."""
    used, budget, headings = METER.read(), Budget(seconds, keeper.interrupted), list[Heading]()
    memory.recycle()
    blank = checkpoint.Snapshot(Iterate((), np.zeros(0), TubeApproximation()))
    journal, pool.check = Journal(keeper, blank, None), budget.check

    def work() -> Answer:
        journal.begin("shards")
        journal.report("reading")
        with journal.timing("reading"):
            shards = reading.read(cut, options, pool, fingerprint=keeper.saving)
        memory.give_back()
        headings.append(heading := shards.heading)
        for note in heading.notes:
            keeper.note(note)
        saved = keeper.body(shards.fingerprint)
        journal.begin("local logic")
        journal.report("logic")
        with journal.timing("logic"):
            tubes = first_general(heading.horizon, options)
            market = Market(shards, tubes, pool, journal)
            bids = market.first_offers(shards.members, allowance(budget, tuning.SEARCH_WORK))
        # The logic is chosen again on resuming, for the bases that the offers leave behind.
        resumed = _resumed(saved, market.iterate(bids), keeper, journal) if saved else None
        if keeper.saving:
            journal.writer = checkpoint.Writer(shards.fingerprint, heading.earliest, None)
        if resumed is None:
            journal.reach(market.iterate(bids), "contracts")
        with journal.timing("contracts"):
            level = values.number(cut.head.get("min_robustness", 0), "min_robustness")
            return agree(market, bids, level, resumed)

    with np.errstate(all="ignore"):
        try:
            answer = budget.supervise(work)
            journal.first_certificate = time.monotonic()
        except StoppedError as stop:
            journal.stats |= {"stopped": stop.args[0], "advice": MORE_TIME}
            answer = Answer(
                "unfinished", None, None, [], diagnosis.stopped_in(journal.activity), {}
            )
        finally:
            journal.close()
    pool.charge_coordinator(METER.since(used))
    answer.stats.update(statistics(options, pool, journal))
    return Outcome(answer, headings[0] if headings else None)


def _resumed(saved: Table, iterate: Iterate, keeper: Keeper, journal: Journal) -> Array:
    """A checkpoint's parameters, if it is of a run such as this one."""
    state = checkpoint.decode_like(saved, iterate)
    if state is None:
        raise UnsuitedError("the checkpoint is further on than shards go")
    keeper.announce(state)
    journal.snapshot = replace(state, potentials=())
    journal.potentials += state.potentials
    return state.iterate.parameters
