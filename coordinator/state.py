"""What a run has found so far, and how it tells the outside."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from common.arrays import Array
from common.certificate.check import Guarantee
from common.messages import Piece, Style
from common.stl.tree import Logic


@dataclass(frozen=True, eq=False)
class Certificate:
    """Checked tubes for every subsystem."""

    pieces: list[Piece]
    guarantee: Guarantee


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


class StoppedError(Exception):
    """The time limit or an interrupt came. The argument says which."""
