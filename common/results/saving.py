"""Writing a result in the form that its name asks for."""

import os
from pathlib import Path

import msgspec

from common.certificate.verify import CERTIFIED
from common.errors import InputError
from common.files import PathLike, protecting_inputs, write_whole
from common.results import indexed, record


def wants_index(path: PathLike) -> bool:
    return Path(path).suffix.lower() in indexed.SUFFIXES


def save(path: PathLike, heading: record.Heading, answer: record.Answer) -> None:
    if wants_index(path):
        head, problem = record.head_of(heading, answer), b"".join(heading.problem())
        indexed.write(path, head, problem, answer.entries, overflows=answer.overflows)
    else:
        write_whole(path, record.encode(heading, answer))


class _Status(msgspec.Struct):
    status: str


def would_lose_certificate(path: PathLike, status: str) -> bool:
    """Whether a result of this status has no certificate, and the file holds one."""
    if status in CERTIFIED or not os.path.isfile(path):
        return False
    try:
        with protecting_inputs(apart=True):
            return msgspec.json.decode(record.result_text(path), type=_Status).status in CERTIFIED
    except (InputError, msgspec.DecodeError, RecursionError):
        return False
