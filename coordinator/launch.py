"""Starting a run: the checkpoint, the choice of back end, and cleaning up after it."""

import contextlib
import os
import time
from collections.abc import Iterator
from pathlib import Path

from common import limits
from common.arrays import Table
from common.certificate.verify import read_loop
from common.errors import InputError, SetupError
from common.files import PathLike, check_writable, write_whole
from common.optimization import solvers
from common.problem.build import with_loop
from common.problem.model import Network
from common.results.earlier import Earlier
from common.results.record import Answer
from coordinator import restart
from coordinator.options import Options
from coordinator.runtime import checkpoint
from coordinator.runtime.backends.address import already_joined, find_cluster
from coordinator.runtime.backends.base import Backend
from coordinator.runtime.backends.processes import ProcessBackend, keep_early
from coordinator.runtime.backends.serial import SerialBackend
from coordinator.runtime.display import Display, Progress
from coordinator.runtime.pool import Pool

_WORTH_PROCESSES = 60_000
"""Entries in all tubes together, under which starting workers takes longer than they save."""
_COORDINATOR_TRIES = 3


class _Keeper:
    """The run's watcher: it shows what the display shows, and keeps the checkpoint."""

    def __init__(
        self, display: Display, network: Network, path: PathLike | None, earlier: Earlier | None
    ) -> None:
        self.earlier = earlier
        self.display, self.network, self.path = display, network, path
        self.saving = path is not None
        self.latest: bytes | None = None
        if path is not None:
            check_writable(path)
            if os.path.exists(path):
                self._resume(path)

    def _resume(self, path: PathLike) -> None:
        try:
            limits.RESULT_BYTES.check(os.stat(path).st_size, "its size")
            self.latest = Path(path).read_bytes()
            saved = self.saved() or {}
            state = checkpoint.decode(saved, with_loop(self.network, read_loop(saved.get("loop"))))
        except (InputError, OSError) as error:
            raise InputError(
                f"{path}: cannot resume from this checkpoint: {error}. It is left as it is; "
                "remove it or name another file"
            ) from None
        self.note(
            f"resuming from {path}, at stage '{state.stage}' after {len(state.potentials)} rounds"
        )

    def saved(self) -> Table | None:
        """The state to carry on from."""
        if self.latest is None:
            return None
        return checkpoint.unwrap(self.latest, checkpoint.fingerprint(self.network))

    def start(self) -> Table | Earlier | None:
        """A checkpoint is further on than an earlier result."""
        return self.saved() or self.earlier

    def progress(self, progress: Progress) -> None:
        self.display.progress(progress)

    def note(self, text: str) -> None:
        self.display.note(text)

    def interrupted(self) -> bool:
        return self.display.interrupted()

    def save(self, checkpoint: bytes) -> None:
        self.latest = checkpoint
        try:
            write_whole(self.path or "", checkpoint)
        except InputError as error:  # a full disk must not end the run as well
            self.note(f"the checkpoint was not saved: {error}")


def launch(
    network: Network,
    options: Options,
    display: Display,
    checkpoint_path: PathLike | None = None,
    started: float | None = None,
    earlier: Earlier | None = None,
) -> Answer:
    """Solve a problem. `started` is when the work began, on the monotonic clock."""
    started = started or time.monotonic()
    solvers.check_installed(options.solver)
    with _exclusive(checkpoint_path):
        return _launch(
            network, options, _Keeper(display, network, checkpoint_path, earlier), started
        )


@contextlib.contextmanager
def _exclusive(path: PathLike | None) -> Iterator[None]:
    """Hold a checkpoint for this run alone. The system frees the lock if the run is killed."""
    if path is None:
        yield
        return
    import filelock

    check_writable(path)
    target = Path(os.path.realpath(path))
    lock = filelock.FileLock(target.with_name(f".{target.name[:100]}.lock"), timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"{path}: another run is using this checkpoint; wait for it, or name another file"
        ) from None
    except (OSError, NotImplementedError) as error:
        raise InputError(f"{path}: cannot lock this checkpoint: {error}") from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            os.unlink(lock.lock_file)
        lock.release()


def _launch(network: Network, options: Options, keeper: _Keeper, started: float) -> Answer:
    for note in network.notes:
        keeper.note(note)
    deadline = started + options.seconds
    address, joined = None, already_joined()
    if options.backend in ("auto", "ray") and not joined:
        address = find_cluster(options.address)
    if options.backend == "ray" or (options.backend == "auto" and (address or joined)):
        keep_early(0)
        answer = _on_ray(network, options, keeper, address, deadline)
    else:
        backend = _local_backend(network, options)
        keep_early(backend.slots if backend.name == "processes" else 0)
        keeper.note(f"back end: {backend.name}, {_count(backend.slots)}")
        answer = _here(network, options, keeper, backend, deadline)
    seconds = answer.stats["seconds"]
    seconds["total"] = time.monotonic() - started
    if "first_certificate" in seconds:
        seconds["first_certificate"] += seconds["total"]
    return answer


def _count(workers: int) -> str:
    return f"{workers} worker{'s' * (workers != 1)}"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _local_workers(network: Network, options: Options) -> int:
    count = len(network.models)
    workers = count if options.workers == "each" else min(int(options.workers or cores()), count)
    limits.LOCAL_WORKERS.check(workers, "workers")
    return workers


def _local_backend(network: Network, options: Options) -> Backend:
    if options.backend == "serial":
        return SerialBackend()
    workers = _local_workers(network, options)
    entries = sum(model.tube_entries for model in network.models)
    small = options.workers is None and entries < _WORTH_PROCESSES
    return (
        SerialBackend()
        if options.backend == "auto" and (small or workers == 1)
        else ProcessBackend(workers)
    )


def _here(
    network: Network, options: Options, keeper: _Keeper, backend: Backend, deadline: float
) -> Answer:
    with contextlib.closing(
        Pool(backend, options.solver, options.worker_timeout, keeper.note)
    ) as pool:
        pool.start()
        return restart.run(
            network, options, pool, keeper, keeper.start(), deadline - time.monotonic()
        )


def _on_ray(
    network: Network, options: Options, keeper: _Keeper, address: str | None, deadline: float
) -> Answer:
    from coordinator.runtime.backends.cluster import connected

    began = time.monotonic()
    private = address is None and not already_joined()
    cpus = _local_workers(network, options) if private else 0
    with connected(address, cores() if options.workers == "each" else cpus):
        from coordinator.actor import CoordinatorLostError, drive, plan_workers

        workers = plan_workers(options, len(network.models))
        where = (
            "a private Ray on loopback" if private else f"the cluster at {address or 'ray.init'}"
        )
        keeper.note(f"back end: ray, {_count(workers[0])}, on {where}")
        joining = time.monotonic() - began
        for _ in range(_COORDINATOR_TRIES):
            try:
                answer = drive(
                    network, options, keeper, keeper.start(), deadline - time.monotonic(), workers
                )
                break
            except CoordinatorLostError as error:
                keeper.note(str(error))
                if (
                    keeper.interrupted() or time.monotonic() > deadline
                ):  # only the checkpoint is left
                    return _here(network, options, keeper, SerialBackend(), deadline)
        else:
            raise SetupError(
                "the coordinator was lost again and again; is the Ray cluster still up?"
            )
    answer.stats["seconds"]["joining"] = joining
    return answer
