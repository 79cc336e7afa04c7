"""Agents in worker processes on this machine.

A worker is a fresh interpreter, not a fork or a `multiprocessing` child: those would import the
user's script again, and would need it to guard its main code.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import Future
from pathlib import Path

from agents.host import Batch, Reply
from agents.process import WORKER_ENVIRONMENT, receive, send
from common import wire
from coordinator.backends.base import WorkerLostError, in_background

_START = "import sys; sys.path[:] = sys.argv[1:]; from agents.process import main; main()"


class ProcessWorker:
    """A child process, in a session of its own so that Ctrl-C reaches only the coordinator."""

    def __init__(self) -> None:
        path = [entry for entry in sys.path if entry]
        root = str(Path(__file__).resolve().parents[2])
        self._process = subprocess.Popen(
            [sys.executable, "-c", _START, *[root] * (root not in path), *path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | WORKER_ENVIRONMENT,
            start_new_session=True,
        )

    def _exchange(self, message: bytes) -> Reply:
        assert self._process.stdin and self._process.stdout
        try:
            send(self._process.stdin, message)
            reply: Reply = wire.loads(receive(self._process.stdout))
        except (EOFError, OSError, ValueError):
            raise WorkerLostError(f"its process ended with status {self._process.wait()}") from None
        return reply

    def submit(self, batch: Batch, slow: bool) -> Future[Reply]:
        message = wire.dumps(batch)
        return in_background(lambda: self._exchange(message))

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()
        for stream in (self._process.stdin, self._process.stdout):
            with contextlib.suppress(OSError):
                assert stream is not None
                stream.close()


_early: list[ProcessWorker] = []


@contextlib.contextmanager
def head_start(count: int) -> Iterator[None]:
    """Start some workers now, so that they load their libraries while the problem is read."""
    try:
        with contextlib.suppress(OSError):
            _early.extend(ProcessWorker() for _ in range(count))
        yield
    finally:
        while _early:
            _early.pop().kill()


class ProcessBackend:
    """As many workers as asked for."""

    name = "processes"

    def __init__(self, slots: int) -> None:
        self.slots = slots
        while len(_early) > slots:
            _early.pop().kill()

    def start(self, slot: int) -> ProcessWorker | None:
        try:
            return _early.pop() if _early else ProcessWorker()
        except OSError:
            return None
