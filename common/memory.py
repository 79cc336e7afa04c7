"""How much memory is left, and two hints that only glibc's allocator heeds."""

import contextlib
import ctypes
from pathlib import Path

import numpy as np


def recycle() -> None:
    """Reuse the memory of temporary arrays and messages.

    Until glibc has freed one large block it gives each back to the system, and faulting them in
    again takes a sixth of a large run.
    """
    np.empty(30 * 2**20, np.uint8)


def give_back() -> None:
    """Return to the system what has been freed among blocks that are still in use."""
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def available() -> float:
    """The bytes that this process may still take, under its own limit and its cgroup's too."""
    import psutil

    free, process = [float(psutil.virtual_memory().available)], psutil.Process()
    if hasattr(process, "rlimit") and (most := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free.append(most - process.memory_info().vms)
    with contextlib.suppress(OSError, ValueError):  # there is no cgroup, or it has no limit
        free.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - process.memory_info().rss)
    return min(free)
