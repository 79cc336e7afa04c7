"""The synthesis: the reductions, from the outermost in, round `coordinator.search`.

It does not know its back end.
"""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from common.arrays import Table
from common.errors import SolverError
from common.optimization.solvers.meter import METER
from common.problem.build import with_every_coupling, with_timeline
from common.problem.excerpt import uncoupled_part
from common.problem.model import Network
from common.results.record import Answer
from common.timeline import Timeline
from coordinator.answer import answer
from coordinator.context import Context
from coordinator.contracts import approximations
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate
from coordinator.options import Options
from coordinator.reductions import loose_limits, negligible, parts
from coordinator.runtime import checkpoint
from coordinator.runtime.budget import SOLVER_FAILURE, Budget, StoppedError
from coordinator.runtime.checkpoint import Snapshot
from coordinator.runtime.journal import Journal, Page, Unsaved, Watcher
from coordinator.runtime.pool import Pool
from coordinator.search.conclusion import Conclusion
from coordinator.search.general_tubes import shaped
from coordinator.search.stages import best_certificate, first_certificate
from coordinator.search.start import on_timeline


def synthesize(
    network: Network,
    options: Options,
    pool: Pool,
    watcher: Watcher,
    saved: Table | None,
    seconds: float,
) -> Answer:
    """Solve a problem within some seconds, from a checkpoint's state if there is one."""
    deadline = time.monotonic() + seconds

    def run(form: Network, watcher: Watcher, saved: Table | None) -> Answer:
        form = with_timeline(form, None, saved.get("legacy") if saved else None)
        journal = Journal(watcher, _starts(form, options, watcher, saved), form)
        budget = Budget(deadline - time.monotonic(), watcher.interrupted)
        return _Run(form, options, pool, budget, journal).to_the_end()

    def with_all() -> Answer:
        return run(with_every_coupling(network), Unsaved(watcher), None)

    if negligible.fill_a_band(network):
        watcher.note("the negligible couplings would fill a band; solving with all of them")
        return with_all()._replace(every_coupling=True)
    found = run(network, watcher, saved)
    if negligible.may_have_mattered(network, found):
        watcher.note("the negligible couplings may have mattered; solving again with all of them")
        return negligible.better(found, with_all())
    return found


def _starts(
    network: Network, options: Options, watcher: Watcher, saved: Table | None
) -> list[Snapshot]:
    starts = [blank(uncoupled_part(network, own), options) for own in parts.parts_of(network)]
    if saved is None:
        return starts
    kept = checkpoint.decode(saved, network)
    if all(approximations.allowed(state, options) for state in kept):
        return kept
    watcher.note("the checkpoint has other feedback, couplings or memory; negotiating again")
    return starts


def blank(network: Network, options: Options) -> Snapshot:
    """The start of a run: no logic, and no contracts."""
    logic = ((),) * (len(network.models) + len(network.spans))
    members = network.whole[1] if network.whole else range(len(network.models))
    return Snapshot(
        members, network, Iterate(logic, np.zeros(0), approximations.first(network, options))
    )


class _Run:
    """Every part gets a certificate before any is optimized, so that a stopped run has one
    for all."""

    def __init__(
        self, network: Network, options: Options, pool: Pool, budget: Budget, journal: Journal
    ) -> None:
        self._network, self._workers = network, pool.backend.slots
        self._options, self._pool, self._budget, self._journal = options, pool, budget, journal
        self._concluded: dict[Page, Conclusion] = {}
        self._aligned: list[Page] = []
        """Copies of the pages, from when they were last all on one timeline."""

    def to_the_end(self) -> Answer:
        journal, reading = self._journal, METER.read()
        with np.errstate(all="ignore"):
            try:
                self._budget.supervise(self._solve)
            except StoppedError as stop:
                journal.stats["stopped"] = stop.args[0]
            except SolverError as error:
                journal.note(str(error))
                journal.stats["stopped"] = SOLVER_FAILURE
            finally:
                journal.close()
            self._pool.charge_coordinator(METER.since(reading))
            pages = journal.pages
            if len({page.snapshot.network.timeline for page in pages}) > 1 and self._aligned:
                pages = self._aligned
            outcomes = [(page, self._concluded.get(page)) for page in pages]
            return answer(self._network, outcomes, self._options, self._pool, journal)

    def _solve(self) -> None:
        for page in self._journal.pages:
            self._certify(page)
        if any(own.status in ("infeasible", "unfinished") for own in self._concluded.values()):
            return
        self._align(optimizing=False)
        for page in self._journal.pages:
            self._optimize(page)
        self._align(optimizing=True)

    def _align(self, *, optimizing: bool) -> None:
        """Parts that close on different loops repeat them on one that suits them all."""
        pages = self._journal.pages
        if len(timelines := {page.snapshot.network.timeline for page in pages}) > 1:
            common = parts.common_timeline(list(timelines))
            for page in (page for page in pages if page.snapshot.network.timeline != common):
                self._repeat(page, common)
                if optimizing:
                    self._optimize(page)
        self._aligned = [replace(page) for page in pages]

    def _repeat(self, page: Page, timeline: Timeline) -> None:
        self._journal.page, known = page, self._concluded.pop(page).standing
        context = replace(known.context, may_lengthen=False)
        context, design = on_timeline(context, known.iterate, timeline, repeated=True)
        start = Snapshot(page.snapshot.members, context.instance.plant, design, "contracts")
        page.snapshot = replace(start, gains=design.laws.gains if design.laws else ())
        page.stats = {}
        self._concluded[page] = first_certificate(context, page.snapshot)

    def _certify(self, page: Page) -> None:
        self._journal.page, start = page, page.snapshot
        instance = Instance.of(start.network, self._workers)
        tools = self._options, self._pool, self._budget, self._journal
        context = Context(instance, *tools)
        found = first_certificate(*prepare(context, start))
        if wider := loose_limits.with_true_limits(found, self._workers):
            found = self._again(replace(context, instance=wider))
        self._concluded[page] = found

    def _optimize(self, page: Page) -> None:
        self._journal.page = page
        if self._concluded[page].status != "satisfied":
            return
        found = best_certificate(self._concluded.pop(page))
        while larger := loose_limits.at_larger_scale(found, self._workers):
            self._journal.note("the plan reaches far toward a loose limit; solving at that scale")
            with _set_aside(page):
                again = self._again(replace(found.standing.context, instance=larger))
                again = best_certificate(again) if again.status == "satisfied" else again
            if again.status != "satisfied" or again.standing.certificate is None:
                break
            found = again
            found.standing.context.keep(found.standing.iterate, again.standing.certificate)
        self._concluded[page] = found

    def _again(self, context: Context) -> Conclusion:
        self._journal.stats.clear()
        return first_certificate(*prepare(context, blank(context.instance.plant, self._options)))


@contextlib.contextmanager
def _set_aside(page: Page) -> Iterator[None]:
    """What is found on the way may be worse, and a stopped run must not return that."""
    kept = page.snapshot, page.instance
    try:
        yield
    finally:
        page.snapshot, page.instance = kept


def prepare(context: Context, start: Snapshot) -> tuple[Context, Snapshot]:
    """Deal out the subsystems, and fix the templates, and with them the number of parameters."""
    fresh = blank(context.instance.plant, context.options).iterate
    with context.journal.timing("setup"):
        context.pool.check = context.budget.check
        if not start.iterate.approximation.linear:
            context = shaped(context, range(context.instance.count))
        context.agents.await_workers()
    instance = context.instance
    if start.stage == "logic" or len(start.iterate.parameters) != instance.layout.size:
        kept = start.gains if start.iterate.approximation == fresh.approximation else ()
        iterate = Iterate.blank(instance, fresh.approximation)
        if start.best:  # its certificate stands, and is bettered under its logic
            iterate = replace(iterate, logic=start.iterate.logic)
        start = replace(start, iterate=iterate, stage="logic", gains=kept)
    return context, start
