"""What a run has found so far, and how it tells the outside."""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import msgspec

from common.arrays import Array
from common.certificate.entries import from_entry
from common.certificate.guarantee import Guarantee, bear_overflows, combine
from common.messages import Piece, Style
from common.problem.model import Network
from common.stl.tree import Logic


@dataclass(frozen=True, eq=False)
class Certificate:
    """Checked tubes for every subsystem."""

    pieces: list[Piece]
    guarantee: Guarantee


def certificate_of(network: Network, pieces: list[Piece]) -> Certificate | None:
    """The certificate that the agents' parts add up to, if they do."""
    tubes = functools.cache(
        lambda k: from_entry(network.models[k], msgspec.json.decode(pieces[k].entry))
    )
    verdicts = bear_overflows(network, tubes, [piece.verdict for piece in pieces])
    if any(verdict.faults for verdict in verdicts):
        return None
    final = list(pieces)
    for k, verdict in enumerate(verdicts):
        if verdict is not pieces[k].verdict:
            entry = msgspec.json.decode(pieces[k].entry) | {"robustness": verdict.score.robustness}
            final[k] = Piece(verdict, msgspec.json.encode(entry))
    return Certificate(final, combine(network, tubes, verdicts))


@dataclass(eq=False)
class State:
    """Enough to carry on from. A checkpoint holds exactly this."""

    parameters: Array
    logic: list[Logic]
    """For each requirement: each subsystem's own formula, then each span."""
    style: Style
    stage: str = "logic"
    """`logic`, `contracts`, `optimize` or `done`."""
    potentials: list[float] = field(default_factory=list)
    """After each round."""
    best: Certificate | None = None


class Progress(NamedTuple):
    """One line of live progress."""

    stage: str
    round: int = 0
    potential: float | None = None
    short: int | None = None
    """How many subsystems are still short."""


class Display(Protocol):
    """The user's end of a run."""

    def progress(self, progress: Progress) -> None: ...

    def note(self, text: str) -> None: ...

    def interrupted(self) -> bool: ...


class Watcher(Display, Protocol):
    """A display that can also keep checkpoints."""

    saving: bool

    def save(self, checkpoint: bytes) -> None: ...


class Detached:
    """The watcher of work that was left behind: it hears nothing, and says to stop."""

    saving = False

    def progress(self, progress: Progress) -> None: ...

    def note(self, text: str) -> None: ...

    def save(self, checkpoint: bytes) -> None: ...

    def interrupted(self) -> bool:
        return True


class StoppedError(Exception):
    """The time limit or an interrupt came. The argument says which."""
