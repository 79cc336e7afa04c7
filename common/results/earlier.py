"""An earlier result, as much of it as a new run can start from. None of it is trusted."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import msgspec

from common.certificate.verify import read_loop
from common.errors import InputError
from common.files import PathLike
from common.results.record import FORMATS, read_result, result_text
from common.stl.lasso import Loop


class Earlier(NamedTuple):
    entries: dict[str, bytes]
    """By subsystem's name."""
    loop: Loop | None


class _Named(msgspec.Struct):
    name: str


class _File(msgspec.Struct):
    format: int
    status: str
    problem: msgspec.Raw
    subsystems: list[msgspec.Raw]
    loop: Any = None


def earlier_of(entries: Iterable[bytes], loop: Loop | None) -> Earlier:
    name_of = msgspec.json.Decoder(_Named).decode
    return Earlier({name_of(entry).name: entry for entry in entries}, loop)


def read_earlier(path: PathLike) -> Earlier:
    """From a result file. Its problem is passed over."""
    try:
        found = msgspec.json.decode(result_text(path), type=_File)
        if found.format in FORMATS:
            return earlier_of(map(bytes, found.subsystems), read_loop(found.loop))
        cause = "its format is unknown"
    except (msgspec.DecodeError, RecursionError) as error:
        cause = str(error)
    read_result(path)  # this names the usual causes
    raise InputError(f"{path}: not a whole result: {cause}")
