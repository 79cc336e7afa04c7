"""Checkpoints: a run's state as versioned JSON, with a digest against damage.

The versions are those of a result, and the earliest that can hold the state is written.
"""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

import msgspec

from common.arrays import Table
from common.certificate.guarantee import check_tubes, combine
from common.certificate.tubes import Reduction
from common.certificate.verify import read_tubes
from common.errors import InputError, brief
from common.problem import values
from common.problem.model import Network
from common.protocol.messages import LocalCertificate
from common.results.record import FORMATS, format_of
from common.tubes.local import TubeApproximation
from common.tubes.program import tree_of
from coordinator.network.certificate import Certificate
from coordinator.network.iterate import Iterate

_KIND = "tubepact checkpoint"
_STAGES = ("logic", "contracts", "optimize", "done")


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Enough to carry on from. A checkpoint holds exactly this."""

    iterate: Iterate
    stage: str = "logic"
    """The one that comes next: `logic`, `contracts`, `optimize` or `done`."""
    potentials: tuple[float, ...] = ()
    """After each round."""
    best: Certificate | None = None


def fingerprint(network: Network) -> str:
    """A digest of the problem, the same whether it came from TOML, JSON or Python."""
    plain = json.loads(msgspec.json.encode(network.document), parse_int=float)
    return _digest(plain | {"objective": network.objective})


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def encode(state: Snapshot, network: Network, problem: str) -> bytes:
    """The checkpoint of a state. `problem` is the fingerprint."""
    logics = {logic: index for index, logic in enumerate(dict.fromkeys(state.iterate.logic))}
    linear = state.iterate.approximation.linear
    version = max(
        1 + linear,
        format_of(network, [part.entry for part in state.best.parts] if state.best else []),
    )
    body = msgspec.json.encode(
        ({"feedback": "linear"} if linear else {})
        | ({"loop": network.loop._asdict()} if network.loop else {})
        | {
            "problem": problem,
            "stage": state.stage,
            "potentials": state.potentials,
            "couplings": "boxed" if state.iterate.approximation.reduction.boxed else "exact",
            "memory": state.iterate.approximation.reduction.memory,
            "logics": list(logics),
            "logic": [logics[logic] for logic in state.iterate.logic],
            "parameters": state.iterate.parameters.tolist(),
            "certificate": state.best and [msgspec.Raw(part.entry) for part in state.best.parts],
        }
    )
    digest = hashlib.sha256(body).hexdigest()
    return msgspec.json.encode(
        {"kind": _KIND, "format": version, "sha256": digest, "state": msgspec.Raw(body)}
    )


def unwrap(data: bytes, problem: str) -> Table:
    """The state's plain data, if the checkpoint is whole and belongs to this problem."""
    try:
        outer = msgspec.json.decode(data, type=dict[str, msgspec.Raw])
        kind, version, digest = (
            json.loads(bytes(outer[key])) for key in ("kind", "format", "sha256")
        )
        if kind == _KIND and version not in FORMATS:
            raise InputError(
                f"it has format {brief(version)}; this version of tubepact reads 1 to {FORMATS[-1]}"
            )
        whole = kind == _KIND and hashlib.sha256(outer["state"]).hexdigest() == digest
        body = json.loads(bytes(outer["state"]))
    except InputError:
        raise
    except (ValueError, KeyError, RecursionError):
        whole = False
    if not whole or not isinstance(body, dict):
        raise InputError("it is damaged, or is no checkpoint")
    if body.get("problem") != problem:
        raise InputError("it belongs to another problem, or to another objective")
    return body


def decode(body: Table, network: Network) -> Snapshot:
    """The state. A certificate in it is checked again, never trusted."""
    formulas = [model.formula for model in network.models] + list(network.spans)
    logics = [
        tuple(values.whole(leaf, "logics", 0) for leaf in values.listed(logic, "logics", "leaves"))
        for logic in values.listed(body.get("logics"), "logics", "lists")
    ]
    chosen = [
        values.whole(k, "logic", 0) for k in values.listed(body.get("logic"), "logic", "numbers")
    ]
    if len(chosen) != len(formulas) or max(chosen) >= len(logics):
        raise InputError("its logic does not fit the problem")
    for formula, k in set(zip(formulas, chosen, strict=True)):
        if max(logics[k], default=-1) >= (
            len(tree_of(formula, network.horizon).atom) if formula else 0
        ):
            raise InputError("its logic does not fit the problem")
    boxed = values.choice(body.get("couplings"), "couplings", ("boxed", "exact")) == "boxed"
    iterate = Iterate(
        logic=tuple(logics[k] for k in chosen),
        parameters=values.array(body.get("parameters"), "parameters", (None,)),
        approximation=TubeApproximation(
            Reduction(boxed, values.whole(body.get("memory"), "memory", 0)),
            linear=body.get("feedback") == "linear",
        ),
    )
    stage = values.choice(body.get("stage"), "stage", _STAGES)
    potentials = values.array(body.get("potentials"), "potentials", (None,)).tolist()
    entries = body.get("certificate")
    best = None if entries is None else _checked(entries, network)
    return Snapshot(iterate, stage, tuple(potentials), best)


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
