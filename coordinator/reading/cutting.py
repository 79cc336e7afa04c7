"""A large problem as its head and pieces of text. The pieces are not parsed here."""

import codecs
import itertools
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec
import rtoml

from agents.shards.pieces import LISTS, Piece, UnsuitedError, check_plain
from common import limits, tuning
from common.arrays import Table
from common.files import PathLike, note_input
from common.problem import values
from common.problem.file import from_json
from common.problem.outline import head_of
from common.problem.series_files import with_files_read
from coordinator.options import Options

_PIECE_BYTES, _PIECE_TABLES = 2**18, 1500
_HEADER = re.compile(rb"\n\[\[(?:subsystem|coupling)\]\]")
_NEED_THE_WHOLE = ("spec", "forever", "link", "between_steps")
_ARE_FOR_BUILDING = ("discretize", "negligible")


class Cut(NamedTuple):
    head: Table
    """The document without its subsystems and couplings."""
    pieces: list[Piece]
    subsystems: int


def suits(options: Options) -> bool:
    """Whether these options leave the coordinator with no need of the models."""
    distributed = options.method != "centralized" and options.logic == "local"
    distributed &= options.view in ("auto", 0)
    return distributed and options.feedback != "linear" and options.workers != "each"


def wants_linear_laws(horizon: int, options: Options) -> bool:
    return options.feedback == "auto" and not options.memory and horizon > tuning.SHORT_HORIZON


def cut_file(path: PathLike, chosen: Table, options: Options) -> Cut | None:
    """None unless the file is a large problem, in UTF-8, whose head allows shards.

    `chosen` overrides keys of the head.
    """
    try:
        if not os.path.isfile(path) or os.path.getsize(path) > limits.FILE_BYTES.most:
            return None
        note_input(path)
        data = Path(path).read_bytes().removeprefix(codecs.BOM_UTF8)
        toml = Path(path).suffix.lower() != ".json" and not data[:100].lstrip().startswith(b"{")
        data = data.replace(b"\r\n", b"\n") if toml else data  # as `read_text` does
        head, texts, count = _toml(data) if toml else _json(data)
        if count < tuning.HUGE_NETWORK:
            return None
        head = with_files_read(head_of(head), Path(path).parent).document
        return _cut(head | chosen, texts, toml, count, options)
    except (OSError, ValueError, LookupError, RecursionError, UnsuitedError):
        return None  # the reader of the whole will say what is wrong


def cut_document(document: Table, options: Options) -> Cut | None:
    """The same for a problem that is in memory, and valid."""
    if (count := len(document["subsystem"])) < tuning.HUGE_NETWORK:
        return None
    try:
        head = {key: value for key, value in document.items() if key not in LISTS}
        return _cut(head, _in_pieces(document), False, count, options)
    except UnsuitedError:
        return None


def _cut(
    head: Table, texts: Iterable[bytes], toml: bool, count: int, options: Options
) -> Cut | None:
    check_plain(defaults := head.get("defaults", {}))
    plain = head.keys().isdisjoint({*_ARE_FOR_BUILDING, *LISTS})
    plain &= not any(map(head.get, _NEED_THE_WHOLE))
    plain &= values.text(head.get("objective", "satisfy"), "").casefold() == "satisfy"
    plain &= not wants_linear_laws(values.whole(head.get("horizon", 1), "", 1), options)
    if not plain or not suits(options) or count > limits.SUBSYSTEMS.most:
        return None
    return Cut(head, [Piece(text, toml, defaults) for text in texts], count)


def _toml(data: bytes) -> tuple[Table, Iterable[bytes], int]:
    """Cut before tables' headers. One inside a string leaves a piece that does not parse."""
    if (count := data.count(b"\n[[subsystem]]")) < tuning.HUGE_NETWORK:
        return {}, [], 0
    cuts = [-_PIECE_BYTES]
    while found := _HEADER.search(data, cuts[-1] + _PIECE_BYTES):
        cuts.append(found.start() + 1)
    texts = (data[start:end] for start, end in itertools.pairwise([*cuts[1:], len(data)]))
    return rtoml.loads(data[: cuts[1]].decode()), texts, count


def _json(data: bytes) -> tuple[Table, Iterable[bytes], int]:
    top, lists = msgspec.json.decode(data, type=dict[str, msgspec.Raw]), {}
    for key in filter(top.__contains__, LISTS):
        lists[key] = msgspec.json.decode(top[key], type=list[msgspec.Raw])
    for text in (memoryview(top[key]) for key in lists):  # what is left is the head
        start = data.find(text[:_PIECE_BYTES])  # a search for all of it is slow
        start = start if data.startswith(text, start) else data.index(text)
        data = b"null".join([memoryview(data)[:start], memoryview(data)[start + len(text) :]])
    return from_json(data.decode(), ""), _in_pieces(lists), len(lists["subsystem"])


def _in_pieces(document: Table) -> Iterator[bytes]:
    for key in LISTS:
        tables = document.get(key, [])
        for start in range(0, len(tables), _PIECE_TABLES):
            yield msgspec.json.encode({key: tables[start : start + _PIECE_TABLES]})
