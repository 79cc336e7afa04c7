"""How much memory is left, and a hint that only glibc's allocator heeds."""

import numpy as np

from common import cgroups

_FOR_A_WORKER = 256 * 2**20
"""Bytes: up to half for its interpreter and solvers, and the rest for its share of the work."""


def recycle() -> None:
    """Reuse the memory of temporary arrays and messages.

    Until glibc has freed one large block it gives each back to the system, and faulting them in
    again takes a sixth of a large run.
    """
    np.empty(30 * 2**20, np.uint8)


def available() -> float:
    """The bytes that this process may still take, under its own limit and its cgroups' too."""
    import psutil

    free, process = [psutil.virtual_memory().available, cgroups.free_memory()], psutil.Process()
    if hasattr(process, "rlimit") and (most := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free.append(most - process.memory_info().vms)
    return float(min(free))


def workers_that_fit(wanted: int) -> int:
    """So many, or as many as there is memory for; at least one."""
    import psutil

    free = min(psutil.virtual_memory().available, cgroups.free_memory())
    return max(min(wanted, int(free // _FOR_A_WORKER)), 1)
