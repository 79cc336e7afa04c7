"""Checkpoints: a run's state as versioned JSON, with a digest against damage.

The first line is a whole state. Its versions are those of a result. Each further line holds only
what has changed, with a digest that covers the digest before it. A last line that was cut off is
passed over.

A network of uncoupled parts has their members under `parts`, and each one's keys after its number
and a slash.
"""

import hashlib
import itertools
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from common.arrays import Table
from common.certificate.guarantee import check_tubes, combine
from common.certificate.tubes import Reduction
from common.certificate.verify import read_loop, read_tubes
from common.errors import InputError, brief
from common.problem import values
from common.problem.build import with_timeline
from common.problem.excerpt import ties, uncoupled_part
from common.problem.file import canonical
from common.problem.model import Network
from common.protocol.messages import LocalCertificate
from common.results.record import FORMATS
from common.stl.tree import Logic
from common.tubes.law import Law
from common.tubes.local import TubeApproximation
from coordinator.network.certificate import Certificate
from coordinator.network.iterate import Iterate
from coordinator.runtime.saved_laws import law_table, read_law

_KIND = "tubepact checkpoint"
STAGES = ("logic", "contracts", "optimize", "done")


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Enough to carry on with one part of a network. A checkpoint holds exactly this for each."""

    members: Sequence[int]
    network: Network
    """Those subsystems, on the timeline that the rest is for."""
    iterate: Iterate
    stage: str = "logic"
    """The one that comes next: `logic`, `contracts`, `optimize` or `done`."""
    potentials: tuple[float, ...] = ()
    """After each round."""
    best: Certificate | None = None
    gains: Sequence[Law] = ()
    """Of the linear laws in a checkpoint that was read. Their widths are found again."""


def fingerprint(network: Network) -> str:
    """A digest of the problem, the same whether it came from TOML, JSON or Python."""
    return digest_of(canonical(network.document | {"objective": network.objective}))


def digest_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


class Writer:
    """Turns one state after another into a checkpoint, or into a line to add to it."""

    def __init__(self, problem: str, version: int) -> None:
        """`problem` is the fingerprint."""
        self.problem, self.version = problem, version
        self._last: dict[str, Any] = {}
        self._digest, self._room = "", 0
        self._logics: dict[Logic, int] = {}

    def record(self, states: Sequence[Snapshot]) -> bytes:
        """A line to add starts with a line end. Once lines outgrow the first, all starts anew."""
        last, now = self._last, {"problem": self.problem} | self._of_parts(states)
        self._last = now
        if self._room > 0 and last.keys() == now.keys():
            changes = {key: _change(last[key], value) for key, value in now.items()}
            body = _encoded({key: change for key, change in changes.items() if change})
            if len(body) <= self._room:
                self._digest = digest_of(self._digest.encode() + body)
                self._room -= len(body)
                return b"\n" + _encoded({"sha256": self._digest, "changes": msgspec.Raw(body)})
        body = _encoded(now)
        self._digest, self._room = digest_of(body), len(body)
        head = {"kind": _KIND, "format": self.version, "sha256": self._digest}
        return _encoded(head | {"state": msgspec.Raw(body)})

    def _of_parts(self, states: Sequence[Snapshot]) -> dict[str, Any]:
        if len(states) == 1:
            return self._fields(states[0])
        fields: Table = {"parts": [list(state.members) for state in states]}
        for number, state in enumerate(states):
            fields |= {f"{number}/{key}": value for key, value in self._fields(state).items()}
        return fields

    def _fields(self, state: Snapshot) -> dict[str, Any]:
        tubes, logics, timeline = state.iterate.approximation, self._logics, state.network.timeline
        for logic in dict.fromkeys(state.iterate.logic):
            logics.setdefault(logic, len(logics))
        return (
            ({"feedback": "linear"} if tubes.linear else {})
            | (_laws(state.iterate.laws.gains) if state.iterate.laws else {})
            | ({"view": tubes.view} if tubes.view else {})
            | ({"loop": timeline._asdict()} if timeline.is_endless else {})
            | {
                "stage": state.stage,
                "potentials": state.potentials,
                "couplings": "boxed" if tubes.reduction.boxed else "exact",
                "memory": tubes.reduction.memory,
                "logics": tuple(logics),
                "logic": np.array(list(map(logics.__getitem__, state.iterate.logic))),
                "parameters": state.iterate.parameters,
                "certificate": state.best and [msgspec.Raw(p.entry) for p in state.best.parts],
            }
        )


def _laws(gains: Sequence[Law]) -> dict[str, Any]:
    """Each different law once, and each subsystem's place among them."""
    distinct = {law: place for place, law in enumerate(dict.fromkeys(gains))}
    laws = list(map(law_table, distinct))
    return {"laws": laws, "law": np.array(list(map(distinct.__getitem__, gains)))}


def _numbers(given: Any, key: str, what: str = "numbers") -> list[int]:
    return [values.whole(k, key, 0) for k in values.listed(given, key, what)]


def _gains(body: Table, network: Network) -> list[Law]:
    listed = values.listed(body.get("laws", []), "laws", "tables")
    chosen = _numbers(body.get("law", []), "law")
    if chosen and (len(chosen) != len(network.models) or max(chosen) >= len(listed)):
        raise InputError("its laws do not fit the problem")
    users = dict(zip(chosen, range(len(chosen)), strict=True))
    laws = {place: read_law(listed[place], network.models[k]) for place, k in users.items()}
    return [laws[place] for place in chosen]


def _encoded(value: Any) -> bytes:
    return msgspec.json.encode(value, enc_hook=np.ndarray.tolist)


def _change(old: Any, new: Any) -> Table | None:
    """A value's replacement, or that of the entries `at` some places in it."""
    if not isinstance(new, np.ndarray | list):
        return None if new == old else {"to": new}
    if old is None or len(old) != len(new):
        return {"to": new}
    if isinstance(new, list):
        at = [k for k, entry in enumerate(new) if entry != old[k]]
        return {"at": at, "to": [new[k] for k in at]} if at else None
    at = np.flatnonzero(old != new).tolist()
    return {"at": at, "to": new[at]} if at else None


def _apply(body: Table, digest: str, lines: list[bytes]) -> bool:
    """Make the changes in these lines, and say whether they are whole."""
    for number, line in enumerate(lines, 1):
        try:
            outer = msgspec.json.decode(line, type=dict[str, msgspec.Raw])
        except msgspec.DecodeError:
            return number == len(lines)
        digest = digest_of(digest.encode() + bytes(outer["changes"]))
        if digest != json.loads(bytes(outer["sha256"])):
            return False
        for key, change in json.loads(bytes(outer["changes"])).items():
            if "at" in change:
                for place, value in zip(change["at"], change["to"], strict=True):
                    body[key][place] = value
            else:
                body[key] = change["to"]
    return True


def unwrap(data: bytes) -> tuple[int, Table]:
    """The format and the state's plain data, if the checkpoint is whole."""
    first, *lines = data.strip().split(b"\n")
    try:
        outer = msgspec.json.decode(first, type=dict[str, msgspec.Raw])
        kind, version, digest = (
            json.loads(bytes(outer[key])) for key in ("kind", "format", "sha256")
        )
        if kind == _KIND and version not in FORMATS:
            raise InputError(
                f"it has format {brief(version)}; this version of tubepact reads 1 to {FORMATS[-1]}"
            )
        whole = kind == _KIND and hashlib.sha256(outer["state"]).hexdigest() == digest
        body = json.loads(bytes(outer["state"]))
        whole = whole and _apply(body, digest, lines)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        whole = False
    if not whole or not isinstance(body, dict):
        raise InputError("it is damaged, or is no checkpoint")
    return version, body


def check_problem(body: Table, *fingerprints: str) -> None:
    """Refuse a state that has none of these."""
    if body.get("problem") not in fingerprints:
        raise InputError("it belongs to another problem, or to another objective")


def decode(body: Table, network: Network) -> list[Snapshot]:
    """The state of each part. A certificate in it is checked again, never trusted."""
    network = with_timeline(network, None, body.get("legacy"))
    if "parts" not in body:
        return [_state(body, range(len(network.models)), network)]
    states = []
    for number, members in enumerate(_parts(body["parts"], network)):
        prefix = f"{number}/"
        own = {key.removeprefix(prefix): body[key] for key in body if key.startswith(prefix)}
        states.append(_state(own, members, uncoupled_part(network, members)))
    return states


def _parts(given: Any, network: Network) -> list[list[int]]:
    parts = [sorted(_numbers(own, "parts")) for own in values.listed(given, "parts", "lists")]
    part_of = {k: number for number, members in enumerate(parts) for k in members}
    is_cover = all(parts) and sorted(itertools.chain(*parts)) == list(range(len(network.models)))
    if not is_cover or any(len({part_of[k] for k in tie}) > 1 for tie in ties(network)):
        raise InputError("its parts do not fit the problem")
    return parts


def _state(body: Table, members: Sequence[int], network: Network) -> Snapshot:
    network = with_timeline(network, read_loop(body.get("loop")))
    formulas = [model.formula for model in network.models] + list(network.spans)
    listed = values.listed(body.get("logics"), "logics", "lists")
    logics = [tuple(_numbers(logic, "logics", "leaves")) for logic in listed]
    chosen = _numbers(body.get("logic"), "logic")
    if len(chosen) != len(formulas) or max(chosen) >= len(logics):
        raise InputError("its logic does not fit the problem")
    for formula, k in set(zip(formulas, chosen, strict=True)):
        if max(logics[k], default=-1) >= (len(formula.tree.atom) if formula else 0):
            raise InputError("its logic does not fit the problem")
    boxed = values.choice(body.get("couplings"), "couplings", ("boxed", "exact")) == "boxed"
    iterate = Iterate(
        logic=tuple(logics[k] for k in chosen),
        parameters=values.array(body.get("parameters"), "parameters", (None,)),
        approximation=TubeApproximation(
            Reduction(boxed, values.whole(body.get("memory"), "memory", 0)),
            linear=body.get("feedback") == "linear",
            view=values.whole(body.get("view", 0), "view", 0),
        ),
    )
    stage = values.choice(body.get("stage"), "stage", STAGES)
    potentials = tuple(values.array(body.get("potentials"), "potentials", (None,)).tolist())
    entries = body.get("certificate")
    best = None if entries is None else _checked(entries, network)
    return Snapshot(members, network, iterate, stage, potentials, best, _gains(body, network))


def _checked(entries: Any, network: Network) -> Certificate:
    tubes = read_tubes(network, entries)
    verdicts = check_tubes(network, tubes)
    if any(verdict.faults for verdict in verdicts):
        raise InputError("the certificate in it does not hold")
    parts = [
        LocalCertificate(verdict, msgspec.json.encode(entry)).with_verdict(verdict)
        for verdict, entry in zip(verdicts, entries, strict=True)
    ]
    return Certificate(parts, combine(network, tubes.__getitem__, verdicts))
