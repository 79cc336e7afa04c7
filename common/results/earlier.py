"""An earlier result, as much of it as a new run can start from. None of it is trusted."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import msgspec

from common.arrays import Table
from common.certificate.verify import read_loop
from common.errors import InputError
from common.files import PathLike
from common.problem.model import Network
from common.results.record import FORMATS, Answer, head_of, read_result, result_text
from common.timeline import Timeline


class Earlier(NamedTuple):
    entries: dict[str, bytes]
    """By subsystem's name."""
    problem: bytes
    """Its JSON."""
    head: Table
    """Some of the result's other keys: at least `format`, `horizon`, `loop` and `enclosures`."""

    @property
    def timeline(self) -> Timeline | None:
        """If it runs for ever."""
        return read_loop(self.head.get("loop"))


class _Named(msgspec.Struct):
    name: str


class _File(msgspec.Struct):
    format: int
    status: str
    problem: msgspec.Raw
    subsystems: list[msgspec.Raw]
    horizon: Any = None
    loop: Any = None
    enclosures: Any = None


def _earlier(entries: Iterable[bytes], problem: bytes, head: Table) -> Earlier:
    name_of = msgspec.json.Decoder(_Named).decode
    return Earlier({name_of(entry).name: entry for entry in entries}, problem, head)


def earlier_of(network: Network, answer: Answer) -> Earlier:
    return _earlier(answer.entries, msgspec.json.encode(network.document), head_of(network, answer))


def read_earlier(path: PathLike) -> Earlier:
    """From a result file."""
    try:
        found = msgspec.json.decode(result_text(path), type=_File)
        if found.format in FORMATS:
            read_loop(found.loop)  # a damaged one is refused now, and not after the work
            head = {key: getattr(found, key) for key in ("format", "horizon", "loop", "enclosures")}
            return _earlier(map(bytes, found.subsystems), bytes(found.problem), head)
        cause = "its format is unknown"
    except (msgspec.DecodeError, RecursionError) as error:
        cause = str(error)
    read_result(path)  # this names the usual causes
    raise InputError(f"{path}: not a whole result: {cause}")
