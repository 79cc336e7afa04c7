"""A result as an SQLite database, from which one subsystem is read without the rest.

It holds the JSON form's values, cut up by subsystem; `docs/formats.md` has the tables.
"""

import contextlib
import os
import sqlite3
import unicodedata
import urllib.parse
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePath
from typing import Any

import msgspec

from common.arrays import Table
from common.errors import InputError, brief
from common.files import PathLike, drafted, note_input

SUFFIXES = (".sqlite", ".db")
_APPLICATION, _VERSION = 0x54554245, 1
_DAMAGE = sqlite3.Error, msgspec.MsgspecError, TypeError, KeyError, AttributeError, UnicodeError
_LISTS = "subsystem", "coupling"
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION}; PRAGMA user_version = {_VERSION};
PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;
CREATE TABLE head (key TEXT PRIMARY KEY, value BLOB);
CREATE TABLE subsystem (position INTEGER PRIMARY KEY, name TEXT, given BLOB, entry BLOB);
CREATE TABLE coupling (position INTEGER PRIMARY KEY, target TEXT, given BLOB);
"""
_INDICES = "CREATE INDEX names ON subsystem (name); CREATE INDEX targets ON coupling (target);"


class _Named(msgspec.Struct):
    name: str = ""
    to: str = ""


class _Names:
    """What belongs in the column beside a table: a subsystem's name, or a coupling's target."""

    def __init__(self, defaults: bytes | msgspec.Raw) -> None:
        self._decode = msgspec.json.Decoder(_Named).decode
        self._default = self._decode(defaults).name

    def __call__(self, given: bytes | msgspec.Raw) -> str:
        found = self._decode(given)
        return unicodedata.normalize("NFC", found.name or found.to or self._default)


def _is_too_long(path: Path) -> bool:
    """Whether SQLite may refuse to open this name. The database then passes through memory."""
    return len(os.fsencode(path)) > (240 if os.name == "nt" else 480)


def address(path: PurePath) -> str:
    """An absolute path as a URI to read. SQLite takes no host, so a share's stays in the path."""
    name = urllib.parse.quote(os.fsencode(path.as_posix()), "/:")
    return f"file://{'' if name.startswith('/') else '/'}{name}?mode=ro&immutable=1"


def is_indexed(path: PathLike) -> bool:
    """By its content. A pipe is never one, and must not be read to find that out."""
    with contextlib.suppress(OSError, ValueError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return file.read(16) == b"SQLite format 3\0"
    return False


def write(
    path: PathLike, head: Table, problem: bytes, entries: Sequence[bytes], *, overflows: bool
) -> None:
    """`head` has the result's other keys. The file is written whole or not at all."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"{path}: cannot write it: a database needs a plain file")
    top = msgspec.json.decode(problem, type=dict[str, msgspec.Raw])
    subsystems, couplings = (
        msgspec.json.decode(top.pop(key, b"[]"), type=list[msgspec.Raw]) for key in _LISTS
    )
    name = _Names(top.get("defaults", b"{}"))
    keys = head | {"problem": top, "overflows": overflows}
    rows = {
        "head VALUES (?, ?)": ((key, msgspec.json.encode(value)) for key, value in keys.items()),
        "subsystem VALUES (?, ?, ?, ?)": (
            (k, name(given), bytes(given), entries[k] if entries else None)
            for k, given in enumerate(subsystems)
        ),
        "coupling VALUES (?, ?, ?)": ((k, name(c), bytes(c)) for k, c in enumerate(couplings)),
    }
    with drafted(path) as draft:
        long = _is_too_long(draft)
        try:
            with contextlib.closing(sqlite3.connect(":memory:" if long else draft)) as database:
                database.executescript(_SCHEMA)
                for table, listed in rows.items():
                    database.executemany(f"INSERT INTO {table}", listed)
                database.executescript(_INDICES)
                database.commit()
                if long:
                    draft.write_bytes(database.serialize())
        except sqlite3.Error as error:
            raise InputError(f"{path}: cannot write it: {error}") from None


class Indexed:
    """An open one. Nothing in it is trusted."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._ask = database.execute
        self._name = _Names(msgspec.json.encode(self.value("problem").get("defaults", {})))

    def _check(self, column: str, label: object, given: bytes) -> None:
        if label != self._name(given):
            raise sqlite3.DataError(
                f"the {column} column says {brief(label)} beside the table of "
                f"{brief(self._name(given))}"
            )

    def value(self, key: str) -> Any:
        """Of one of the result's keys, or None. The problem comes without its two lists."""
        row = self._ask("SELECT value FROM head WHERE key = ?", [key]).fetchone()
        return row and msgspec.json.decode(row[0])

    def subsystem(self, name: str) -> tuple[Table, bytes] | None:
        """Its table in the problem, and its entry in the result."""
        row = self._ask("SELECT given, entry FROM subsystem WHERE name = ?", [name]).fetchone()
        if row is None:
            return None
        self._check("name", name, row[0])
        return msgspec.json.decode(row[0]), row[1] or b""

    def couplings_to(self, name: str) -> list[Table]:
        rows = self._ask("SELECT given FROM coupling WHERE target = ? ORDER BY position", [name])
        listed = [given for (given,) in rows]
        for given in listed:
            self._check("target", name, given)
        return list(map(msgspec.json.decode, listed))

    def whole(self) -> bytes:
        """The result's JSON, once the columns and indices that `subsystem` goes by are checked."""
        for column, table in (("name", "subsystem"), ("target", "coupling")):
            for label, given in self._ask(f"SELECT {column}, given FROM {table}"):
                self._check(column, label, given)
        if (report := self._ask("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DataError(report)

        def listed(column: str, table: str) -> list[msgspec.Raw]:
            rows = self._ask(f"SELECT {column} FROM {table} ORDER BY position")
            return [msgspec.Raw(text) for (text,) in rows if text is not None]

        head = {key: msgspec.Raw(v) for key, v in self._ask("SELECT key, value FROM head")}
        head.pop("overflows")
        problem: Table = msgspec.json.decode(head["problem"], type=dict[str, msgspec.Raw])
        problem |= {key: tables for key in _LISTS if (tables := listed("given", key))}
        return msgspec.json.encode(
            head | {"problem": problem, "subsystems": listed("entry", "subsystem")}
        )


@contextlib.contextmanager
def opened(path: PathLike) -> Iterator[Indexed]:
    """For reading alone."""
    try:
        note_input(path)
        long = _is_too_long(target := Path(path).resolve())
        name = ":memory:" if long else address(target)
        with contextlib.closing(sqlite3.connect(name, uri=True)) as database:
            if long:
                database.deserialize(target.read_bytes())
            kind, version = (
                database.execute(f"PRAGMA {key}").fetchone()[0]
                for key in ("application_id", "user_version")
            )
            views = database.execute("SELECT 1 FROM sqlite_master WHERE type = 'view'").fetchone()
            if kind != _APPLICATION or views:
                raise InputError(f"{path}: this database is not a result")
            if version != _VERSION:
                raise InputError(f"{path}: this version of tubepact reads index 1, not {version}")
            yield Indexed(database)
    except _DAMAGE as error:
        raise InputError(f"{path}: not a whole result: {error}") from None
