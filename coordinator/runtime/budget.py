"""The clock, and the user's wish to stop."""

import math
import time
from collections.abc import Callable
from concurrent.futures import wait
from typing import TypeVar

from coordinator.runtime.backends.base import in_background

_T = TypeVar("_T")
_GRACE = 0.2
"""Seconds that the work gets to stop by itself, before it is left behind."""
SOLVER_FAILURE = "solver's failure"
MEMORY = "lack of memory"


class StoppedError(Exception):
    """The time limit or an interrupt came, or memory ran short. The argument says which."""


class Budget:
    """How long a run may go on."""

    def __init__(self, seconds: float, interrupted: Callable[[], bool] = lambda: False) -> None:
        self._deadline, self._interrupted = time.monotonic() + seconds, interrupted

    @property
    def remaining(self) -> float:
        return self._deadline - time.monotonic()

    def check(self) -> None:
        """End the work here if its time is up or it was interrupted."""
        if self._interrupted():
            raise StoppedError("interrupt")
        if self.remaining <= 0:
            raise StoppedError("time limit")

    def supervise(self, work: Callable[[], _T]) -> _T:
        """The result of the work, done on a thread, since deep in a solver it sees no stop.

        The budget ends with this call, so work that is left behind ends at its next `check`.
        """
        future = in_background(work)
        try:
            while not wait([future], 0.05).done:
                try:
                    self.check()
                except StoppedError:
                    if not wait([future], _GRACE).done:
                        raise
            return future.result()
        except TimeoutError:  # a solver's own
            raise StoppedError("time limit") from None
        except MemoryError:
            raise StoppedError(MEMORY) from None
        finally:
            self._deadline = -math.inf
