"""A host in a process of its own, which talks over its standard input and output."""

import gc
import os
import queue
import signal
import threading
import time
from collections.abc import Callable
from typing import IO

from common.command import THREAD_SETTINGS

WORKER_ENVIRONMENT = dict.fromkeys(("TUBEPACT_WORKER", *THREAD_SETTINGS), "1")
"""One thread a worker: the workers are the parallelism."""


def send(stream: IO[bytes], message: bytes) -> None:
    """Write one message, after its length."""
    stream.write(len(message).to_bytes(8, "little"))
    stream.write(message)
    stream.flush()


def receive(stream: IO[bytes]) -> bytes:
    """Read one message."""
    header = stream.read(8)
    size = int.from_bytes(header, "little")
    message = stream.read(size)
    if len(header) < 8 or len(message) < size:
        raise EOFError
    return message


def open_host() -> Callable[[bytes], bytes]:
    """A worker's handler of messages, with its libraries loaded while the coordinator is busy."""
    from agents.runtime.host import Host

    gc.set_threshold(100_000)  # agents live for the whole run and form no cycles
    return Host().handle


def _follow(parent: int) -> None:
    """End this process when its parent is gone, although another may hold its pipe open."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _listen(requests: IO[bytes], inbox: queue.SimpleQueue[bytes]) -> None:
    """End this process when its pipe closes, even in the middle of a solve.

    On Windows that is the only sign of a parent's end, since the parent's id never changes.
    """
    try:
        while True:
            inbox.put(receive(requests))
    finally:
        os._exit(0)


def main() -> None:
    """Serve until the coordinator closes the pipe. Ctrl-C is the coordinator's to handle."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a solver prints must not reach the pipe
    with open(os.devnull) as nothing:  # on Windows, a library that loads waits for a read of it
        os.dup2(nothing.fileno(), 0)
    inbox = queue.SimpleQueue[bytes]()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    threading.Thread(target=_follow, args=(os.getppid(),), daemon=True).start()

    handle = open_host()
    try:
        while True:
            send(replies, handle(inbox.get()))
    except OSError:
        os._exit(0)
