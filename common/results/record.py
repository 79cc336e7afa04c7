"""The result file."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

import msgspec

from common import limits
from common.arrays import Table
from common.certificate.dropped import dropped_entries
from common.certificate.entries import enclosure_entry
from common.certificate.rounding import TubeError
from common.errors import InputError, brief
from common.files import PathLike, read_text
from common.problem.file import from_json
from common.problem.legacy import LAST_FORMAT
from common.problem.model import Network
from common.results import indexed
from common.timeline import Timeline

FORMATS = (1, 2, 3, 4, 5, 6)
"""Version 2 adds linear laws, and 3 loops, sensors, model error, series, prices and rates.
Version 4 adds the negligible couplings, and 5 views, given laws, delays, links, the time between
steps and guards. Version 6 reads some problems in another way; see `common.problem.legacy`."""
_LARGE = 2**22
"""Characters."""
EXIT_CODES = {"satisfied": 0, "violated": 3, "infeasible": 4, "unfinished": 5}


class Answer(NamedTuple):
    """A result without its problem. Each subsystem's entry is already JSON."""

    status: str
    robustness: float | None
    cost: float | None
    entries: list[bytes]
    diagnosis: list[Table]
    stats: Table
    forgiven: float = 0.0
    leeways: Mapping[int, TubeError] = {}
    """Of the controllers that need one. They are not written: the check finds them again."""
    timeline: Timeline | None = None
    """The one that the tubes close on, which need not be the first that suits the problem."""
    overflows: bool = False
    """Whether rounding can carry some subsystem out of its contract."""
    every_coupling: bool = False
    """Whether it is for the problem with none dropped as negligible."""
    legacy: bool = False
    """Whether it is for the reading of an earlier checkpoint, which it was resumed from."""


def format_of(network: Network) -> int:
    """Of its results and checkpoints. A run that an earlier checkpoint began keeps that reading."""
    return LAST_FORMAT if network.legacy else FORMATS[-1]


def head_of(network: Network, answer: Answer) -> Table:
    """The file's keys, but for the problem and the subsystems."""
    return {
        "format": format_of(network),
        "status": answer.status,
        "robustness": answer.robustness,
        **({"sampled": True} if network.sampled else {}),
        "cost": answer.cost,
        "forgiven": answer.forgiven,
        "horizon": network.timeline.horizon,
        **({"loop": network.timeline._asdict()} if network.timeline.is_endless else {}),
        "diagnosis": answer.diagnosis,
        "notes": [*network.notes, *answer.stats.get("warnings", ())],
        "stats": answer.stats,
        "enclosures": [enclosure_entry(*pair) for pair in network.enclosures],
        **({"dropped": dropped_entries(network)} if network.dropped else {}),
    }


def encode(network: Network, answer: Answer) -> Iterator[bytes]:
    """The file's content in pieces, a line for each key and for each subsystem."""
    yield b"{\n"
    for key, value in head_of(network, answer).items():
        yield b'"%s": %s,\n' % (key.encode(), msgspec.json.encode(value))
    yield b'"problem": %s,\n' % msgspec.json.encode(network.document)
    yield b'"subsystems": ['
    for position, entry in enumerate(answer.entries):
        yield b",\n" if position else b"\n"
        yield entry
    yield b"\n]}\n"


class _Conflict(msgspec.Struct):
    constraint: str
    detail: str
    steps: list[int]


class _Shortfall(msgspec.Struct):
    subsystem: str
    constraint: str
    detail: str
    step: int
    shortfall: float | None
    deadline: bool
    cause: Literal[
        "formula",
        "limits",
        "disturbance",
        "contracts",
        "law",
        "rounding",
        "unstable",
        "given",
        "unknown",
    ]
    conflicts: list[_Conflict] = []
    subsystems: list[str] = []


class _Seconds(msgspec.Struct):
    logic: float
    contracts: float
    total: float


class _Stats(msgspec.Struct):
    method: str
    backend: str
    rounds: int
    seconds: _Seconds
    potentials: list[float] = []
    gap: float = 0.0
    redeploy: list[str] = []
    removed: list[str] = []
    warnings: list[str] = []


class _Entry(msgspec.Struct):
    robustness: float | None


class _Claims(msgspec.Struct):
    """The types of what is read back from a result besides its problem and its tubes."""

    status: Literal["satisfied", "violated", "infeasible", "unfinished"]
    robustness: float | None
    cost: float | None
    diagnosis: list[_Shortfall]
    stats: _Stats
    subsystems: list[Any]
    forgiven: float = 0.0


def decode(document: Table, network: Network) -> Answer:
    """The answer in a result's plain data."""
    try:
        claims = msgspec.convert(document, _Claims)
        entries = [msgspec.json.encode(entry) for entry in document["subsystems"]]
        for entry in entries:
            msgspec.json.decode(entry, type=_Entry)
    except (msgspec.ValidationError, UnicodeError, RecursionError) as error:
        raise InputError(f"not a whole result: {error}") from None
    wanted = len(network.models) if claims.status in ("satisfied", "violated") else 0
    if len(entries) != wanted:
        raise InputError(f"subsystems: expected {wanted} entries, found {len(entries)}")
    figures = claims.status, claims.robustness, claims.cost
    return Answer(*figures, entries, document["diagnosis"], document["stats"], claims.forgiven)


def result_text(path: PathLike) -> str:
    """The JSON of a result in either form."""
    if not indexed.is_indexed(path):
        return read_text(path, limits.RESULT_BYTES)
    limits.RESULT_BYTES.check(os.stat(path).st_size, str(path))
    with indexed.opened(path) as result:
        return result.whole().decode()


def parse(text: str, path: PathLike) -> Table:
    """A large result's entries stay JSON, in which they take a tenth of the memory."""
    if len(text) > _LARGE:
        with contextlib.suppress(msgspec.DecodeError, KeyError, RecursionError):
            top = msgspec.json.decode(text, type=dict[str, msgspec.Raw])
            entries = msgspec.json.decode(top.pop("subsystems"), type=list[msgspec.Raw])
            return from_json(msgspec.json.encode(top).decode(), path) | {"subsystems": entries}
    return from_json(text, path) if text.lstrip().startswith("{") else {}


def read_result(path: PathLike) -> Table:
    """The plain data in a result file. What it claims is for `verify` to check."""
    document = parse(result_text(path), path)
    if "status" not in document or "problem" not in document:
        raise InputError(f"{path}: not a result file; `tubepact run PROBLEM --out FILE` writes one")
    if document.get("format") not in FORMATS:
        found = brief(document.get("format"))
        raise InputError(
            f"{path}: this version of tubepact reads result formats 1 to {FORMATS[-1]}, not {found}"
        )
    return document
