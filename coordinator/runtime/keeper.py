"""A run's watcher: it shows what the display shows, and keeps the checkpoint's file."""

import contextlib
import errno
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from common import limits
from common.arrays import Table
from common.errors import InputError
from common.files import PathLike, check_writable, write_whole
from common.problem.legacy import is_legacy
from common.problem.model import Network
from coordinator.runtime import checkpoint
from coordinator.runtime.display import Display
from coordinator.runtime.migration import migrated

if TYPE_CHECKING:
    from filelock import BaseFileLock

_LEASE = 10.0
"""Seconds without a sign of life after which a run counts as killed."""


class Keeper:
    """It has the checkpoint in memory too, for a coordinator that must start again."""

    def __init__(self, display: Display, path: PathLike | None) -> None:
        self.progress, self.note = display.progress, display.note
        self.interrupted, self.path, self.saving = display.interrupted, path, path is not None
        self.records: list[bytes] = []
        self._behind = True
        """Whether the file may differ from the records."""
        if path is not None and os.path.exists(path):
            with self._resuming():
                limits.RESULT_BYTES.check(os.stat(path).st_size, "its size")
                self.records = [Path(path).read_bytes()]

    @contextlib.contextmanager
    def _resuming(self) -> Iterator[None]:
        try:
            yield
        except (InputError, OSError) as error:
            raise InputError(
                f"{self.path}: cannot resume from this checkpoint: {error}. It is left as it is; "
                "remove it or name another file"
            ) from None

    def saved(self, network: Network) -> Table | None:
        """The plain data of the state to carry on from."""
        if not self.records:
            return None
        with self._resuming():
            version, body = checkpoint.unwrap(b"".join(self.records))
            if is_legacy(version):
                return migrated(body, network)
            checkpoint.check_problem(body, checkpoint.fingerprint(network))
            return body

    def check(self, network: Network) -> None:
        """Refuse a checkpoint that does not fit this problem."""
        if (body := self.saved(network)) is not None:
            with self._resuming():
                states = checkpoint.decode(body, network)
            rounds = len(states[0].potentials)
            stage = min((state.stage for state in states), key=checkpoint.STAGES.index)
            self.note(f"resuming from {self.path}, at stage '{stage}' after {rounds} rounds")
        elif self.records:
            self.note(
                f"resuming from {self.path} at the start: it is of this problem at the steps, "
                "and the guarantee must also hold between them"
            )

    def save(self, checkpoint: bytes) -> None:
        assert self.path is not None
        adding = checkpoint.startswith(b"\n")
        self.records = [*(self.records if adding else ()), checkpoint]
        whole, self._behind = self._behind or not adding or not os.path.isfile(self.path), True
        try:
            if whole:
                write_whole(self.path, self.records)
            else:
                with open(self.path, "ab") as file:
                    file.write(checkpoint)
                    file.flush()
                    os.fsync(file.fileno())
            self._behind = False
        except (InputError, OSError) as error:  # a full disk must not end the run as well
            self.note(f"the checkpoint was not saved: {error}")


def _locked(path: PathLike) -> "BaseFileLock":
    """The system frees a lock if the run is killed. Where it has no locks, a lease runs out."""
    import filelock

    target = Path(os.path.realpath(path))
    beside = target.with_name(f".{target.name[:100]}")
    try:
        try:
            lock: BaseFileLock = filelock.FileLock(f"{beside}.lock", fallback_to_soft=False)
            lock.acquire(timeout=0)
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
            lock = filelock.SoftFileLease(f"{beside}.lease", lease_duration=_LEASE)
            lock.acquire(timeout=1.5 * _LEASE)
    except filelock.Timeout:
        raise InputError(
            f"{path}: another run is using this checkpoint; wait for it, or name another file"
        ) from None
    except (OSError, NotImplementedError) as error:
        raise InputError(f"{path}: cannot lock this checkpoint: {error}") from None
    return lock


@contextlib.contextmanager
def keeping(display: Display, path: PathLike | None) -> Iterator[Keeper]:
    """Hold a checkpoint for this run alone."""
    if path is None:
        yield Keeper(display, None)
        return
    check_writable(path)
    lock = _locked(path)
    try:
        yield Keeper(display, path)
    finally:
        with contextlib.suppress(OSError):
            os.unlink(Path(lock.lock_file).with_suffix(".lock"))
        lock.release()
