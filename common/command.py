"""What every command shares: one clear message and an exit code, never a traceback."""

import gc
import importlib
import io
import os
import sys
import threading
from collections.abc import Callable
from typing import NoReturn

from common.errors import SetupError, TubepactError

THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def check_packages() -> None:
    """Refuse to run with another project's `agents` package in place of ours."""
    agents = importlib.import_module("agents")  # by name: it may not be the layer above at all
    if not getattr(agents, "TUBEPACT", False):
        raise SetupError(
            f"the package 'agents' at {getattr(agents, '__file__', None)} is not tubepact's. The "
            "OpenAI Agents SDK (openai-agents) installs one of that name; install tubepact in a "
            "virtual environment of its own"
        )


def guarded(command: Callable[[], int]) -> int:
    """A command's exit code, with our errors printed."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        check_packages()
        return command()
    except TubepactError as error:
        print(f"error: {error}", file=sys.stderr)
        return error.exit_code
    except MemoryError:
        print("error: out of memory", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 5
    except BrokenPipeError:  # as when the output goes to `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def leave(code: int) -> NoReturn:
    """End the process. A solver that was left running on a thread would crash an orderly exit."""
    if any(thread.name == "background" for thread in threading.enumerate()):
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(code)
    gc.freeze()  # the interpreter would search a large problem for cycles on its way out
    sys.exit(code)


def single_threaded() -> None:
    """Keep numpy to one thread, before it is imported: its matrices here are all small."""
    for name in THREAD_SETTINGS:
        os.environ.setdefault(name, "1")
