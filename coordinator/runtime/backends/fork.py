"""A worker process that is a copy of this one, and so has its libraries loaded at once."""

import contextlib
import os
import signal
import threading
import traceback

from agents.runtime.process import WORKER_ENVIRONMENT, main


def can_fork() -> bool:
    """Only on Linux, and with no other thread: a lock that one holds stays held in the copy."""
    try:
        return len(os.listdir("/proc/self/task")) == 1
    except OSError:
        return False


class Fork:
    """A running worker, with the part of `subprocess.Popen` that its coordinator needs."""

    def __init__(self) -> None:
        (requests, ask), (hear, replies) = os.pipe(), os.pipe()
        self.stdin, self.stdout = os.fdopen(ask, "wb"), os.fdopen(hear, "rb")
        self._status: int | None = None
        self._waiting = threading.Lock()
        try:
            self._pid = os.fork()
            if self._pid == 0:
                _serve(requests, replies)
        finally:
            os.close(requests)
            os.close(replies)

    def wait(self) -> int:
        with self._waiting:
            if self._status is None:
                try:
                    self._status = os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1])
                except ChildProcessError:  # whoever started this command ignores SIGCHLD
                    self._status = 0
            return self._status

    def kill(self) -> None:
        if self._status is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self._pid, signal.SIGKILL)


def _serve(requests: int, replies: int) -> None:
    """The copy's whole life. It must never return into the coordinator's code."""
    try:
        os.setsid()
        os.dup2(requests, 0)
        os.dup2(replies, 1)
        os.closerange(3, max(map(int, os.listdir("/proc/self/fd"))) + 1)
        os.environ.update(WORKER_ENVIRONMENT)
        main()
    except Exception:  # noqa: BLE001 - printed, as a fresh interpreter would
        traceback.print_exc()
    finally:
        os._exit(1)
