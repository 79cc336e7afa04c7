"""Results: the status, the tubes, the controllers and the check."""

from __future__ import annotations

import functools
import json
import math
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import msgspec

from common.arrays import Array, Table
from common.certificate import verify as checker
from common.certificate.check import Verdict
from common.certificate.entries import from_entry
from common.certificate.guarantee import full_tube
from common.certificate.guard_data import GuardData
from common.certificate.law_data import LawData
from common.certificate.rounding import TubeError
from common.certificate.tubes import Tube
from common.errors import InputError
from common.files import PathLike, write_whole
from common.problem.build import reads_differently, with_timeline
from common.problem.model import Network
from common.results import indexed, record, saving
from common.results.controllers import controller_data
from common.results.summary import summary
from tubepact import notebook
from tubepact.controller import Controller, controller_of
from tubepact.parts import Zonotope, position_of

if TYPE_CHECKING:
    from tubepact.problem import Problem, Written


class Result:
    """What `synthesize` found, or `load_result` read. `print(result)` gives a summary."""

    def __init__(
        self, network: Network, answer: record.Answer, stored: Table | None = None
    ) -> None:
        self._network, self._answer, self._stored = network, answer, stored
        self._written: Written | None = None
        self._files: tuple[str, ...] = ()
        """Those of the results that it was read from or started from."""
        self._tubes: dict[int, Tube] = {}
        self._guarded: dict[int, LawData] = {}

    @property
    def status(self) -> str:
        """`satisfied`, `violated`, `infeasible` or `unfinished`."""
        return self._answer.status

    @property
    def robustness(self) -> float | None:
        """The robustness guaranteed under every disturbance, or None without a certificate."""
        return self._answer.robustness

    @property
    def cost(self) -> float | None:
        """What the controllers pay from the start's centre, with each disturbance at its centre.

        None where the problem has no cost.
        """
        return self._answer.cost

    @property
    def diagnosis(self) -> list[dict[str, Any]]:
        """Unless satisfied, what falls short, worst first."""
        return self._answer.diagnosis

    @property
    def stats(self) -> dict[str, Any]:
        """How the run went: the method, the back end, the rounds and the seconds."""
        return self._answer.stats

    @property
    def problem(self) -> Problem:
        """The problem that was solved."""
        from tubepact.problem import Problem

        network = self._network
        if network.legacy and reads_differently(network):
            network = with_timeline(network, network.timeline, legacy=False)
        return Problem._of(replace(network, legacy=False), self._written)

    def _find(self, subsystem: str) -> int:
        return position_of(subsystem, self._network.index)

    def _tube(self, k: int) -> Tube:
        """With all its generators."""
        return full_tube(self._network, self._stored_tube, k)

    def _stored_tube(self, k: int) -> Tube:
        if self.status not in checker.CERTIFIED:
            raise InputError(f"the result is {self.status}: it holds no tubes and no controllers")
        if k not in self._tubes:
            entry = json.loads(self._answer.entries[k])
            self._tubes[k] = from_entry(self._network.models[k], entry)
        return self._tubes[k]

    def _own_robustness(self) -> list[float | None]:
        """What each subsystem claims of its own formula; None where that is infinite."""
        return [json.loads(entry)["robustness"] for entry in self._answer.entries]

    @functools.cached_property
    def _examined(self) -> tuple[checker.Verification, list[Verdict]]:
        return checker.examine(self._stored or record.parse(b"".join(self._content()).decode(), ""))

    def _leeway(self, k: int) -> TubeError | None:
        """What a controller needs of the check. A result that fails it has no controllers."""
        if self._stored is None:  # its certificate was checked as it was made
            return self._answer.leeways.get(k)
        return self._checked()[k].leeway

    def _checked(self) -> list[Verdict]:
        verification, verdicts = self._examined
        if not verification:
            raise InputError(
                f"the result fails its check, so it guarantees nothing: {verification.failures[0]}"
            )
        return verdicts

    def controller(self, subsystem: str) -> Controller:
        """One subsystem's controller, `u = controller(x, t)`. A loaded result is verified first."""
        k = self._find(subsystem)
        return controller_of(self._network, self._stored_tube, k, self._law(k))

    def _law(self, k: int) -> LawData:
        if law := self._guarded.get(k):
            return law
        self._stored_tube(k)
        verdicts = self._checked() if self._network.models[k].guarded else []
        leeway = self._leeway(k)
        law = controller_data(self._network, self._stored_tube, k, leeway, enumerate(verdicts))
        return self._guarded.setdefault(k, law) if law.guard else law

    def _guard(self, k: int) -> GuardData | None:
        return self._law(k).guard if self._network.models[k].guarded else None

    def state_tube(self, subsystem: str) -> list[Zonotope]:
        """The sets that a subsystem's state stays in, at steps 0 to h."""
        k = self._find(subsystem)
        return _zonotopes(self._tube(k).zonotopes(), slice(len(self._network.models[k].own_states)))

    def input_tube(self, subsystem: str) -> list[Zonotope]:
        """The sets that its input stays in, at steps 0 to h - 1. Empty without inputs."""
        k = self._find(subsystem)
        model, sections = self._network.models[k], self._tube(k).zonotopes()
        return _zonotopes(sections[:-1] if model.inputs else [], slice(model.n, None))

    def to_dict(self) -> dict[str, Any]:
        """The result in its file's structure."""
        document: Table = json.loads(b"".join(self._content()))
        return document

    def save(self, path: PathLike) -> None:
        """Write the result file, whole or not at all. `NAME.sqlite` is indexed by subsystem.

        It raises `InputError` rather than replace a certificate with a result that has none, or
        the satisfied result that this one started from with a violated one.
        """
        if saving.would_lose_certificate(path, self.status):
            raise InputError(
                f"{path} holds a certificate, and this result is {self.status} and has none; "
                "save it under another name"
            )
        if any(saving.would_lose_deployed(path, self.status, start) for start in self._files):
            raise InputError(
                f"{path} holds the satisfied result that this violated one started from; "
                "save it under another name"
            )
        if not saving.wants_index(path):
            write_whole(path, self._content())
        elif self._stored is None:
            saving.save(path, self._network, self._answer)
        else:
            head = {k: v for k, v in self._stored.items() if k not in ("problem", "subsystems")}
            problem = msgspec.json.encode(self._network.document)
            verification, verdicts = self._examined
            overflows = not verification or any(own.overflow is not None for own in verdicts)
            indexed.write(path, head, problem, self._answer.entries, overflows=overflows)

    def _content(self) -> list[bytes]:
        if self._stored is not None:
            return [msgspec.json.encode(self._stored), b"\n"]
        return list(record.encode(self._network, self._answer))

    def __str__(self) -> str:
        return summary(self._answer, self._network)

    def _repr_html_(self) -> str:
        return notebook.result_table(self._network, str(self), self._own_robustness())

    def __repr__(self) -> str:
        return f"<Result: {self.status}, robustness {self.robustness}>"


def _zonotopes(sections: list[Array], rows: slice) -> list[Zonotope]:
    return [Zonotope(section[rows, 0].copy(), section[rows, 1:].copy()) for section in sections]


def load_result(path: PathLike) -> Result:
    """Read a result file. It is checked by `verify`, and before any controller is given."""
    document = record.read_result(path)
    try:
        network = checker.stored_network(document)
        answer = record.decode(document, network)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if answer.robustness is None and answer.entries:
        answer = answer._replace(robustness=math.inf if answer.status == "satisfied" else -math.inf)
    result = Result(network, answer, document)
    result._files = (os.path.abspath(path),)
    return result


def verify(result: Result | PathLike) -> checker.Verification:
    """Check every claim of a result or its file, with no solver. True when all of them hold."""
    if isinstance(result, Result):
        return result._examined[0]
    return checker.verify(record.read_result(result))


def as_result(result: Result | PathLike) -> Result:
    """A result, read from its file if need be."""
    return result if isinstance(result, Result) else load_result(result)
