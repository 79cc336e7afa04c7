"""Keeping what a solver's C code prints away from the user."""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator

_lock = threading.Lock()


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Discard what is written to descriptor 2, while Python's own standard error still works.

    SCIP and its LP solver write errors and warnings there, whatever their settings.
    """
    if not _lock.acquire(blocking=False):  # another thread has done it
        yield
        return
    with contextlib.ExitStack() as undo:
        undo.callback(_lock.release)
        with contextlib.suppress(OSError):  # it is closed
            kept = undo.enter_context(open(os.dup(2), "w", 1, errors="backslashreplace"))
            if sys.stderr is sys.__stderr__:
                undo.enter_context(contextlib.redirect_stderr(kept))
            undo.callback(os.dup2, kept.fileno(), 2)
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), 2)
        yield
