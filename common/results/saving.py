"""Writing a result in the form that its name asks for."""

import itertools
import os
from pathlib import Path

import msgspec

from common.certificate.verify import CERTIFIED
from common.errors import InputError
from common.files import PathLike, protecting_inputs, write_whole
from common.problem.model import Network
from common.results import indexed, record


def wants_index(path: PathLike) -> bool:
    return Path(path).suffix.lower() in indexed.SUFFIXES


def save(path: PathLike, network: Network, answer: record.Answer) -> None:
    if wants_index(path):
        head, problem = record.head_of(network, answer), msgspec.json.encode(network.document)
        indexed.write(path, head, problem, answer.entries, overflows=answer.overflows)
    else:
        write_whole(path, record.encode(network, answer))


class _Status(msgspec.Struct):
    status: str


def _status_in(path: PathLike) -> str | None:
    """That of the result in a file, if it holds one."""
    if not os.path.isfile(path):
        return None
    try:
        with protecting_inputs(apart=True):
            return msgspec.json.decode(record.result_text(path), type=_Status).status
    except (InputError, msgspec.DecodeError, RecursionError):
        return None


def would_lose_certificate(path: PathLike, status: str) -> bool:
    """Whether a result of this status has no certificate, and the file holds one."""
    return status not in CERTIFIED and _status_in(path) in CERTIFIED


def would_lose_deployed(path: PathLike, status: str, start: PathLike | None) -> bool:
    """Whether a violated result would replace the satisfied one that its run started from."""
    if status != "violated" or start is None or not all(map(os.path.isfile, (path, start))):
        return False
    return os.path.samefile(path, start) and _status_in(path) == "satisfied"


def name_beside(path: PathLike, word: str) -> str:
    """A name that no file has: `NAME.word.json`, or else `NAME.word-2.json` and so on."""
    stem, suffix = os.path.splitext(path)
    names = (f"{stem}.{word}{f'-{k}' * (k > 1)}{suffix}" for k in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))
