"""The `tubepact` command. Little is imported here, so that Ctrl-C is handled from the start."""

from collections.abc import Sequence
from typing import NoReturn

from common.command import as_process, guarded


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    from tubepact.cli.parser import dispatch

    return guarded(lambda: dispatch(argv))


def script() -> NoReturn:
    """The installed command."""
    as_process(main)
