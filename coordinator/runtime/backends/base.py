"""What the pool asks of a back end."""

import atexit
import contextvars
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Protocol, TypeVar

from agents.runtime.host import Batch, Reply

_PARTING_SECONDS = 5.0
_T = TypeVar("_T")


class Worker(Protocol):
    """One host, somewhere."""

    def submit(self, batch: Batch) -> Future[Reply]:
        """Send a batch. The future fails with a WorkerLostError if the worker dies."""

    def kill(self) -> None:
        """End it, in whatever state it is."""


class WorkerLostError(Exception):
    """A worker died, or could not start."""


class Backend(Protocol):
    """A supply of workers."""

    name: str
    slots: int

    def start(self, slot: int) -> Worker | None:
        """A new worker for a slot, or None when there is no room for one."""


@atexit.register
def _await_background() -> None:
    """A solver that returns while the interpreter shuts down would abort the process."""
    end = time.monotonic() + _PARTING_SECONDS
    for thread in threading.enumerate():
        if thread.name == "background":
            thread.join(max(end - time.monotonic(), 0))


def in_background(task: Callable[[], _T]) -> Future[_T]:
    """Run a task on a thread that does not keep the process alive, so a wait can be cut short."""
    future: Future[_T] = Future()

    context = contextvars.copy_context()  # numpy keeps its error settings there

    def run() -> None:
        try:
            future.set_result(context.run(task))
        except BaseException as error:  # noqa: BLE001 - handed to whoever waits
            future.set_exception(error)

    threading.Thread(target=run, name="background", daemon=True).start()
    return future
