"""Running the real command, and watching the processes that it starts."""

import contextlib
import multiprocessing
import os
import secrets
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import psutil

ROOT = Path(__file__).resolve().parent.parent


class Command:
    """`python -m coordinator.run` in a child process. Its descendants carry a mark of its own."""

    def __init__(
        self, *arguments: object, env: dict[str, str] | None = None, cwd: Any = ROOT
    ) -> None:
        self.mark = secrets.token_hex(8)
        environment = (os.environ | {"RAY_ADDRESS": "local"} if env is None else env) | {
            "RUN_MARK": self.mark
        }
        line = [sys.executable, "-m", "coordinator.run", *map(str, arguments)]
        self.process = subprocess.Popen(
            line,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=environment,
            cwd=cwd,
        )
        self.log = ""
        self._seen: set[psutil.Process] = set()

    def until(self, text: str) -> None:
        """Read the progress until a line holds this text."""
        assert self.process.stderr is not None
        for line in self.process.stderr:
            self.log += line
            if text in line:
                self.descendants()
                return
        raise AssertionError(f"the run ended without printing {text!r}:\n{self.log}")

    def descendants(self) -> list[psutil.Process]:
        """Every process under the command, oldest first."""
        with contextlib.suppress(psutil.Error):
            found = psutil.Process(self.process.pid).children(recursive=True)
            self._seen.update(found)
            return sorted(found, key=lambda process: process.pid)
        return []

    def finish(self, seconds: float = 120) -> tuple[int, str]:
        """The exit code and the summary. The progress is in `log`."""
        try:
            out, err = self.process.communicate(timeout=seconds)
        except subprocess.TimeoutExpired:
            self.kill()
            raise
        self.log += err
        return self.process.returncode, out

    def kill(self) -> None:
        """End the command and every process under it."""
        for process in [*self.descendants(), self.process]:
            process.kill()
        self.process.wait()

    def strays(self, seconds: float = 10) -> list[psutil.Process]:
        """The processes that it started and that still live, after a little grace."""
        end = time.monotonic() + seconds
        while (
            left := [p for p in psutil.process_iter() if self._is_ours(p)]
        ) and time.monotonic() < end:
            time.sleep(0.2)
        return left

    def _is_ours(self, process: psutil.Process) -> bool:
        with contextlib.suppress(psutil.Error):
            alive = process.status() != psutil.STATUS_ZOMBIE
            return alive and (
                process in self._seen or process.environ().get("RUN_MARK") == self.mark
            )
        return False


def titled(processes: list[psutil.Process], title: str) -> list[psutil.Process]:
    """Those whose command line holds some text."""
    found = []
    for process in processes:
        with contextlib.suppress(psutil.Error):
            if title in " ".join(process.cmdline()):
                found.append(process)
    return found


def worker_pool() -> ProcessPoolExecutor:
    """Fresh interpreters: a fork would wait for ever on the threads of a solver used before it."""
    return ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))
