"""Progress on standard error: one live line on a terminal, and plain lines elsewhere."""

import sys
import time
from typing import Any

from coordinator.state import Progress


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
        self._started, self._last = time.monotonic(), ""
        self._live: Any = None
        if not quiet and sys.stderr.isatty():
            from rich.console import Console

            self._live = Console(stderr=True, highlight=False, markup=False).status("starting")
            self._live.start()

    def progress(self, progress: Progress) -> None:
        line = describe(progress)
        if self._live is not None:
            self._live.update(line)
        elif line != self._last:
            self.note(f"[{time.monotonic() - self._started:6.1f} s] {line}")
        self._last = line

    def note(self, text: str) -> None:
        if self._live is not None:
            self._live.console.print(text, style="dim")
        elif not self.quiet:
            print(text, file=sys.stderr, flush=True)

    def interrupted(self) -> bool:
        return self.stopping

    def close(self) -> None:
        """Take the live line away."""
        if self._live is not None:
            self._live.stop()
