"""The processor time that this process spends inside solvers."""

import time


class Meter:
    """A context manager around each call into a solver."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.solves = 0
        self.retries = 0
        self.cut_short = 0
        self.wrong_duals = 0
        self._started = 0.0

    def __enter__(self) -> None:
        self._started = time.thread_time()

    def __exit__(self, *_: object) -> None:
        self.seconds += time.thread_time() - self._started
        self.solves += 1

    def read(self) -> dict[str, float]:
        """The totals so far, with the whole process's processor time beside them."""
        return {
            "cpu": time.process_time(),
            "solver": self.seconds,
            "solves": self.solves,
            "retries": self.retries,
            "cut_short": self.cut_short,
            "wrong_duals": self.wrong_duals,
        }

    def since(self, earlier: dict[str, float]) -> dict[str, float]:
        """What was added after an earlier reading."""
        return {key: value - earlier[key] for key, value in self.read().items()}


METER = Meter()
