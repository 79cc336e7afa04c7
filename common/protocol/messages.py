"""What the coordinator and the agents tell each other, in the scaled units of `common.tubes`."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import msgspec

from common.arrays import Array
from common.certificate.check import Verdict
from common.certificate.entries import floors_entry, from_entry, to_entries
from common.certificate.tubes import Floors, Tube
from common.problem.model import Model
from common.tubes.local import LocalChoice

PackedBasis = tuple[bytes, bytes]


class View(NamedTuple):
    """What one subsystem is told of an iterate."""

    choice: LocalChoice
    parameters: Array
    neighbour_contracts: Array


class Offer(NamedTuple):
    """A subsystem's best tube against its neighbours' last offers."""

    basis: PackedBasis | None
    """That on which it ended, if it was asked to lend that to like subsystems."""
    parameters: Array
    level: float
    """Negative when the tube falls short of its formula or of its limits."""


class Subgradient(NamedTuple):
    """A subsystem's potential, and its subgradient in its parameters and its neighbours'."""

    value: float
    gradient: Array | None
    """None when nothing but the margin is short."""
    worst: tuple[int, int, float] = (0, 0, 0.0)
    """The kind, the step and the size of its largest slack."""


class LocalCertificate(NamedTuple):
    """One subsystem's part of a result."""

    verdict: Verdict
    entry: bytes
    """Its entry in the result file. The agent encodes it, so that the coordinator need not."""

    @classmethod
    def of(cls, models: Sequence[Model], tube: Tube, verdicts: Sequence[Verdict]) -> list[Self]:
        """From one checked tube, or from stacked ones."""
        entries = to_entries(models, tube, [verdict.score.robustness for verdict in verdicts])
        return list(map(cls, verdicts, map(msgspec.json.encode, entries)))

    def tube(self, model: Model) -> Tube:
        return from_entry(model, msgspec.json.decode(self.entry))

    def with_verdict(self, verdict: Verdict, floors: Floors | None = None) -> "LocalCertificate":
        """The same tube, claiming what another check of it found."""
        entry = msgspec.json.decode(self.entry) | {"robustness": verdict.score.robustness}
        entry |= {"guard": floors_entry(floors)} if floors else {}
        return LocalCertificate(verdict, msgspec.json.encode(entry))
