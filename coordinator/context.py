"""One run: its problem, its workers, its clock and its state."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import wait
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from common.arrays import Array, Table
from common.messages import Choice, Slope
from common.problem.model import Formula, Network
from common.stl.tree import Logic, Tree
from common.tubes.local import tree_of
from coordinator import centering, checkpoint, styles
from coordinator.backends.base import in_background
from coordinator.graph import Graph
from coordinator.ledger import Ledger
from coordinator.options import Options
from coordinator.pool import Pool
from coordinator.scaling import signal_scales
from coordinator.state import Certificate, Progress, State, StoppedError, Watcher, certificate_of

MARGIN = 1e-6
"""In scaled units, how much every inequality is tightened, so that a solver's error fits in it."""

_T = TypeVar("_T")


class Run:
    """What every stage of the synthesis works on."""

    def __init__(
        self,
        network: Network,
        options: Options,
        pool: Pool,
        watcher: Watcher,
        saved: Table | None,
        seconds: float,
    ) -> None:
        self.plant, self.options, self.pool, self.watcher = network, options, pool, watcher
        self.deadline = time.monotonic() + seconds
        self.origins = centering.origins(network)
        network = centering.centered(network, self.origins)
        self.scales = signal_scales(network)
        self.network = network = centering.without_loose_limits(network, self.scales)
        self.activity = "setting up"
        self.graph = Graph(network)
        self.count = len(network.models)
        self.formulas: list[Formula | None] = [*(m.formula for m in network.models), *network.spans]
        self.ledger = Ledger(network, self.plant, self.origins, self.scales, {})
        logic: list[Logic] = [()] * len(self.formulas)
        self._fresh = State(np.zeros(0), logic, styles.first(network, options))
        self.state = checkpoint.decode(saved, self.plant) if saved else self._fresh
        if saved and not styles.allowed(self.state, options):
            watcher.note("the checkpoint has other couplings or memory; negotiating again")
            self.state = replace(self._fresh, potentials=self.state.potentials)
        self.slopes: dict[int, Slope] = {}
        """Of the subsystems that the last subgradient round left short."""
        self.stats: Table = {}
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._fingerprint = checkpoint.fingerprint(network) if watcher.saving else ""
        self._next_save = 0.0
        self._shapes: dict[object, int] = {}
        pool.check = self.check
        pool.deal(self.ledger.briefs, self.graph.order())

    def prepare(self) -> None:
        """Wait for the workers, and fix the templates, and with them the number of parameters."""
        self.pool.await_workers()
        wanting = [
            k
            for k, model in enumerate(self.network.models)
            if any(isinstance(kind, str) and kind == "uncoupled" for kind in model.templates)
        ]
        if wanting:
            tubes = self.pool.ask("uncoupled", dict.fromkeys(wanting, ()), self._fresh.style)
            self.ledger = Ledger(self.network, self.plant, self.origins, self.scales, tubes)
            self.pool.deal(self.ledger.briefs, self.graph.order())
        if self.state.stage == "logic" or len(self.state.parameters) != self.ledger.size:
            zeros = np.zeros(self.ledger.size)
            self.state = replace(self._fresh, parameters=zeros, best=self.state.best)

    @property
    def remaining(self) -> float:
        return self.deadline - time.monotonic()

    def check(self) -> None:
        """End the run here if its time is up or it was interrupted."""
        if self.watcher.interrupted():
            raise StoppedError("interrupt")
        if self.remaining <= 0:
            raise StoppedError("time limit")

    def patiently(self, task: Callable[[], _T]) -> _T:
        """The result of a long call into a solver, with the run still able to stop meanwhile."""
        future = in_background(task)
        while not wait([future], 0.1).done:
            self.check()
        try:
            return future.result()
        except TimeoutError:
            raise StoppedError("time limit") from None

    @contextlib.contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Charge the time spent to a stage, and not to the stage around it."""
        start, before = time.perf_counter(), sum(self.seconds.values())
        try:
            yield
        finally:
            self.seconds[stage] += (
                time.perf_counter() - start - (sum(self.seconds.values()) - before)
            )

    def report(self, stage: str, potential: float | None = None, short: int | None = None) -> None:
        """Show progress. A potential counts as a round."""
        if potential is not None:
            self.state.potentials.append(potential)
        self.watcher.progress(Progress(stage, len(self.state.potentials), potential, short))

    def save(self, *, now: bool = False) -> None:
        """Hand out a checkpoint, at most so often that saving takes a tenth of the time."""
        start = time.monotonic()
        if self.watcher.saving and (now or start >= self._next_save):
            self.watcher.save(checkpoint.encode(self.state, self._fingerprint))
            self._next_save = start + max(1.0, 10 * (time.monotonic() - start))

    def tree(self, requirement: int) -> Tree | None:
        """A requirement's and/or graph, if it has a formula."""
        formula = self.formulas[requirement]
        return tree_of(formula, self.network.horizon) if formula else None

    def shape(self, requirement: int) -> int:
        """A number that is the same for requirements whose logics mean the same."""
        formula = self.formulas[requirement]
        if formula not in self._shapes:
            tree = self.tree(requirement)
            key = tree and (tree.gates, tree.step.tobytes())
            self._shapes[formula] = self._shapes.setdefault(key, len(self._shapes))
        return self._shapes[formula]

    def branches(self, requirement: int) -> int:
        """How many branches a requirement chooses among."""
        tree = self.tree(requirement)
        return tree.choices if tree else 0

    def choices(self, logic: list[Logic] | None = None) -> list[Choice]:
        """Each subsystem's part of a logic, by default the present one."""
        logic = logic or self.state.logic
        shares: dict[int, list[tuple[int, int]]] = {}
        for span, leaves in zip(self.network.spans, logic[self.count :], strict=True):
            tree = tree_of(span, self.network.horizon)
            for leaf in leaves:
                for owner, row in span.shares[tree.atom[leaf]]:
                    shares.setdefault(owner, []).append((int(tree.step[leaf]), row))
        return [Choice(logic[k], tuple(shares.get(k, ()))) for k in range(self.count)]

    def views(self, subsystems: Iterable[int], parameters: Array) -> dict[int, tuple[Any, ...]]:
        """For each subsystem its choice, its own parameters, and what it hears."""
        choices, own, heard = self.choices(), self.ledger.own, self.ledger.heard
        return {k: (choices[k], parameters[own[k]], parameters[heard[k]]) for k in subsystems}

    def certify(self, parameters: Array, points: Mapping[int, Array]) -> Certificate | None:
        """Have every agent build and check its tube: from its point, or else from its potential."""
        self.report("certificate")
        self.activity = "checking the tubes"
        with self.timing("certificate"):
            views = self.views(range(self.count), parameters)
            requests = {k: (*view, points.get(k)) for k, view in views.items()}
            pieces = list(self.pool.ask("certify", requests, self.state.style, MARGIN).values())
            return certificate_of(self.plant, pieces)

    def keep(self, certificate: Certificate) -> None:
        """Hold a certificate as the best so far."""
        self.state.best = certificate
        self.save(now=True)
