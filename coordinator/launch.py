"""Starting a run: on which back end, and cleaning up after it."""

import contextlib
import time

from common import limits
from common.command import cores
from common.errors import SetupError
from common.optimization import solvers
from common.problem.model import Network
from common.results.earlier import Earlier
from common.results.record import Answer
from coordinator import restart
from coordinator.network.partition import shard_count
from coordinator.options import Options
from coordinator.runtime.backends.address import TooFewError, already_joined, find_cluster, is_named
from coordinator.runtime.backends.base import Backend
from coordinator.runtime.backends.processes import ProcessBackend, keep_early, usual_workers
from coordinator.runtime.backends.serial import SerialBackend
from coordinator.runtime.keeper import Keeper
from coordinator.runtime.pool import Pool

_WORTH_PROCESSES = 60_000
"""Entries in all tubes together, under which starting workers takes longer than they save."""
_COORDINATOR_TRIES = 3
_Workers = tuple[int, dict[str, int]]
"""How many a Ray cluster is to run, and each node's CPUs for them."""


def _count(workers: int) -> str:
    return f"{workers} worker{'s' * (workers != 1)}"


class Launch:
    """One run. `started` is when its work began, on the monotonic clock.

    With `on_workers`, `auto` takes worker processes even where this process would be quicker.
    """

    def __init__(
        self, options: Options, keeper: Keeper, started: float, *, on_workers: bool = False
    ) -> None:
        solvers.check_installed(options.solver)
        self.options, self.keeper, self.started = options, keeper, started
        self._on_workers = on_workers
        self._joining: float | None = None

    @property
    def _remaining(self) -> float:
        return self.started + self.options.seconds - time.monotonic()

    def solve(self, network: Network, earlier: Earlier | None) -> Answer:
        self.keeper.check(network)
        for note in network.notes:
            self.keeper.note(note)
        count = len(network.models)
        count = shard_count(count, count)
        with contextlib.ExitStack() as stack:
            if workers := self._ray(stack, count):
                return self._timed(self._in_actor(network, earlier, workers))
        entries = sum(model.tube_entries for model in network.models)
        backend = self._local_backend(count, small=entries < _WORTH_PROCESSES)
        return self._timed(self._here(network, earlier, backend))

    def _timed(self, answer: Answer) -> Answer:
        seconds = answer.stats["seconds"]
        seconds["total"] = time.monotonic() - self.started
        if "first_certificate" in seconds:
            seconds["first_certificate"] += seconds["total"]
        if self._joining is not None:
            seconds["joining"] = self._joining
        return answer

    def _local_workers(self, most: int) -> int:
        wanted = self.options.workers
        workers = most if wanted == "each" else min(int(wanted or usual_workers()), most)
        limits.LOCAL_WORKERS.check(workers, "workers")
        return workers

    def _local_backend(self, most: int, *, small: bool) -> Backend:
        options = self.options
        workers = 1 if options.backend == "serial" else self._local_workers(most)
        alone = not self._on_workers and (workers == 1 or (small and options.workers is None))
        serial = options.backend == "serial" or (options.backend == "auto" and alone)
        keep_early(0 if serial else workers)
        chosen: Backend = SerialBackend() if serial else ProcessBackend(workers)
        self.keeper.note(f"back end: {chosen.name}, {_count(chosen.slots)}")
        return chosen

    def _here(self, network: Network, earlier: Earlier | None, backend: Backend) -> Answer:
        options, keeper, saved = self.options, self.keeper, self.keeper.saved(network)
        pool = Pool(backend, options.solver, options.worker_timeout, keeper.note)
        with contextlib.closing(pool):
            pool.start()
            return restart.run(network, options, pool, keeper, saved, earlier, self._remaining)

    def _ray(self, stack: contextlib.ExitStack, most: int) -> _Workers | None:
        """Be part of the Ray that the options ask for, until the stack closes.

        `auto` passes over a cluster that it cannot use, unless that was named.
        """
        named = self.options.backend == "ray" or is_named(self.options.address)
        if self.options.backend in ("auto", "ray"):
            try:
                return self._join(stack, most, named=named)
            except SetupError as error:
                if named or isinstance(error, TooFewError):
                    raise
                stack.close()
                self.keeper.note(f"running on this machine, without Ray: {error}")
        return None

    def _join(self, stack: contextlib.ExitStack, most: int, *, named: bool) -> _Workers | None:
        options, joined = self.options, already_joined()
        address = None if joined else find_cluster(options.address)
        if (private := address is None and not joined) and options.backend != "ray":
            return None
        from coordinator.runtime.backends.cluster import connected

        began, cpus = time.monotonic(), self._local_workers(most) if private else 0
        stack.enter_context(connected(address, cores() if options.workers == "each" else cpus))
        from coordinator.runtime.backends.capacity import planned_workers

        workers = planned_workers(options, most, self.keeper, self._remaining, named=named)
        keep_early(0)
        cluster = f"the cluster at {address or 'ray.init'}"
        where = "a private Ray on loopback" if private else cluster
        self.keeper.note(f"back end: ray, {_count(workers[0])}, on {where}")
        self._joining = time.monotonic() - began
        return workers

    def _in_actor(self, network: Network, earlier: Earlier | None, workers: _Workers) -> Answer:
        from coordinator.actor import CoordinatorLostError, Job

        keeper, job = self.keeper, Job(network, self.options, earlier)
        for _ in range(_COORDINATOR_TRIES):
            try:
                return job.drive(keeper, keeper.saved(network), self._remaining, workers)
            except CoordinatorLostError as error:
                keeper.note(str(error))
                if keeper.interrupted() or self._remaining < 0:  # only the checkpoint is left
                    return self._here(network, earlier, SerialBackend())
        raise SetupError("the coordinator was lost again and again; is the Ray cluster still up?")
