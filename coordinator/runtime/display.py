"""Progress on standard error: one live line on a terminal, and plain lines elsewhere."""

import os
import sys
import threading
import time
from typing import Any, NamedTuple, Protocol, TextIO

from common.command import tell
from common.errors import printable

_HEARTBEAT = 3.0
"""Seconds of silence after which the last line is said again."""


class Progress(NamedTuple):
    """One line of live progress."""

    stage: str
    round: int = 0
    potential: float | None = None
    short: int | None = None
    """How many subsystems are still short."""


class Display(Protocol):
    """The user's end of a run."""

    def progress(self, progress: Progress) -> None: ...

    def note(self, text: str) -> None: ...

    def interrupted(self) -> bool: ...


def describe(progress: Progress) -> str:
    """One line of progress."""
    parts = [progress.stage]
    if progress.potential is not None:
        parts += [f"round {progress.round}", f"potential {progress.potential:.3g}"]
    if progress.short is not None:
        parts.append(f"{progress.short} subsystem{'s' * (progress.short != 1)} short")
    return "  ".join(parts)


class Terminal:
    """Shows a run, and carries the flag that a signal handler raises to stop it."""

    def __init__(self, *, quiet: bool = False) -> None:
        self.quiet, self.stopping = quiet, False
        self._started, self._last = time.monotonic(), "starting"
        self._spoken, self._closed = self._started, threading.Event()
        self._live: Any = None
        self._copy: TextIO | None = None
        if not quiet and sys.stderr.isatty():
            from rich.console import Console

            own = sys.stderr
            if own is sys.__stderr__:  # its own descriptor stays live while a solver is silenced
                own = self._copy = os.fdopen(os.dup(2), "w", encoding=sys.stderr.encoding)
            self._live = Console(file=own, highlight=False, markup=False).status("starting")
            self._live.start()
        elif not quiet:
            threading.Thread(target=self._beat, name="heartbeat", daemon=True).start()

    def _beat(self) -> None:
        while not self._closed.wait(0.25):
            if (now := time.monotonic()) > self._spoken + _HEARTBEAT:
                self.note(f"[{now - self._started:6.1f} s] {self._last}: still working")

    def progress(self, progress: Progress) -> None:
        line = describe(progress)
        if self._live is not None:
            self._live.update(line)
        elif line != self._last:
            self.note(f"[{time.monotonic() - self._started:6.1f} s] {line}")
        self._last = line

    def note(self, text: str) -> None:
        if self._live is not None:
            self._live.console.print(printable(text), style="dim")
        elif not self.quiet:
            self._spoken = time.monotonic()
            tell(text)

    def interrupted(self) -> bool:
        return self.stopping

    def close(self) -> None:
        """Take the live line away."""
        self._closed.set()
        if self._live is not None:
            self._live.stop()
        if self._copy is not None:
            self._copy.close()
