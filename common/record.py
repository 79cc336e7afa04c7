"""The result file."""

import json
from collections.abc import Iterator
from typing import NamedTuple

import msgspec

from common import limits
from common.arrays import Table
from common.certificate.entries import enclosure_entry
from common.errors import InputError, brief
from common.files import PathLike, read_text
from common.problem.file import from_json
from common.problem.model import Network

FORMAT = 1
EXIT_CODES = {"satisfied": 0, "violated": 3, "infeasible": 4, "unfinished": 5}


class Answer(NamedTuple):
    """A result without its problem. Each subsystem's entry is already JSON."""

    status: str
    robustness: float | None
    cost: float | None
    entries: list[bytes]
    diagnosis: list[Table]
    stats: Table


def encode(network: Network, answer: Answer) -> Iterator[bytes]:
    """The file's content in pieces, a line for each key and for each subsystem."""
    head = {
        "format": FORMAT,
        "status": answer.status,
        "robustness": answer.robustness,
        "cost": answer.cost,
        "horizon": network.horizon,
        "diagnosis": answer.diagnosis,
        "notes": network.notes,
        "stats": answer.stats,
        "problem": network.document,
        "enclosures": [enclosure_entry(*pair) for pair in network.enclosures],
    }
    yield b"{\n"
    for key, value in head.items():
        yield b'"%s": %s,\n' % (key.encode(), msgspec.json.encode(value))
    yield b'"subsystems": ['
    for position, entry in enumerate(answer.entries):
        yield b",\n" if position else b"\n"
        yield entry
    yield b"\n]}\n"


def plain(network: Network, answer: Answer) -> Table:
    """The file's content as plain data."""
    document: Table = json.loads(b"".join(encode(network, answer)))
    return document


def read_result(path: PathLike) -> Table:
    """The plain data in a result file. What it claims is for `verify` to check."""
    text = read_text(path, limits.RESULT_BYTES)
    document = from_json(text, path) if text.lstrip().startswith("{") else {}
    if "status" not in document or "problem" not in document:
        raise InputError(f"{path}: not a result file; `tubepact run PROBLEM --out FILE` writes one")
    if document.get("format") != FORMAT:
        found = brief(document.get("format"))
        raise InputError(f"{path}: this version of tubepact reads result format 1, not {found}")
    return document
