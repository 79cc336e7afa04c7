"""A piece of a problem's text, parsed into tables that the coordinator can sort as bytes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import msgspec
import numpy as np
import rtoml

from agents.shards.shard import ShardRequest
from common.arrays import Indices, Table
from common.errors import TubepactError
from common.problem import values
from common.problem.file import canonical, from_json
from common.problem.outline import spelled_coupling, spelled_subsystems

Signals = tuple[tuple[str, ...], tuple[str, ...]]
"""The names of a subsystem's states and inputs."""

LISTS = "subsystem", "coupling"
_PLAIN = frozenset(
    {"name", "states", "inputs", "A", "B", "E", "x0", "spec", "to", "from"}
    | {"initial_set", "state_set", "input_set", "disturbance_set"}
)


class UnsuitedError(TubepactError):
    """The coordinator must read the problem itself. The message says why."""


def check_plain(entries: Table) -> None:
    """Refuse a table with costs, sensors, errors, rates or templates, which need the whole."""
    if not _PLAIN.issuperset(entries):
        raise UnsuitedError(f"it has the key '{min(entries.keys() - _PLAIN)}'")


class Tables(NamedTuple):
    """What one piece holds. Long lists are MessagePack, which keeps infinities, unlike JSON.

    They are unpacked together, and freed together: small objects that are made between lasting ones
    would keep the coordinator's heap from shrinking.
    """

    names: bytes
    signals: list[Signals]
    """Each different one, once."""
    signals_of: Indices
    subsystems: bytes
    targets: bytes
    sources: bytes
    couplings: bytes
    written: list[bytes]
    """Its subsystems, and its couplings, as they go between the brackets of a result's lists."""
    canonical: list[bytes]
    """The same for the problem's fingerprint, if that is wanted."""


@dataclass(frozen=True)
class Piece:
    """A TOML or JSON document with some of the subsystems and couplings, and nothing else."""

    text: bytes
    toml: bool
    defaults: Table

    title = "a piece of the problem"

    @property
    def work(self) -> float:
        return len(self.text)

    def read(self, *, fingerprint: bool) -> Tables:
        try:
            return self._read(fingerprint)
        except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
            # Only the reader of the whole can name the place.
            raise UnsuitedError("a piece of it cannot be read alone") from None

    def _read(self, fingerprint: bool) -> Tables:
        text = self.text.decode()
        document = rtoml.loads(text) if self.toml else from_json(text, "")
        if not document.keys() <= set(LISTS):
            raise UnsuitedError("other tables stand among its subsystems and couplings")
        subsystems, couplings = (values.listed(document.get(key, []), key, "") for key in LISTS)
        subsystems = spelled_subsystems(subsystems)
        couplings = [spelled_coupling(entry, "") for entry in couplings]
        for entries in (*subsystems, *couplings):
            check_plain(entries)
        kinds: dict[tuple[tuple[Any, ...], ...], int] = {}
        states, inputs = (self.defaults.get(key, ()) for key in ("states", "inputs"))
        given = (
            (tuple(s.get("states", states)), tuple(s.get("inputs", inputs))) for s in subsystems
        )
        signals_of = np.array([kinds.setdefault(kind, len(kinds)) for kind in given], np.intp)
        pack, both = msgspec.msgpack.Encoder().encode, (subsystems, couplings)
        return Tables(
            pack([values.text(entries["name"], "") for entries in subsystems]),
            [(_texts(kind[0]), _texts(kind[1])) for kind in kinds],
            signals_of,
            pack(subsystems),
            pack([values.text(entries["to"], "") for entries in couplings]),
            pack([values.text(entries["from"], "") for entries in couplings]),
            pack(couplings),
            [msgspec.json.encode(tables)[1:-1] for tables in both],
            [canonical(tables)[1:-1] for tables in both if fingerprint],
        )


def _texts(names: tuple[Any, ...]) -> tuple[str, ...]:
    return tuple(values.text(name, "") for name in names)


@dataclass(frozen=True)
class Parse(ShardRequest[None, Tables]):
    bulky = True
    fingerprint: bool

    def answer(self, shard: Piece, own: None) -> Tables:
        return shard.read(fingerprint=self.fingerprint)
