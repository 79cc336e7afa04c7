"""Two hints to glibc's allocator, for large runs. With another allocator they do nothing."""

import contextlib
import ctypes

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
