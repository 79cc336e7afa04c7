"""What one subsystem's program is made from, and what comes of it.

Programs are in *scaled units*: each signal less its origin is divided by its typical magnitude, so
a problem behaves alike in any units. A subsystem's *parameters* are one flat vector: its contract's
centres and sizes at each step, then its shares. Its *neighbour contracts* are its sources' centres
side by side at each step, then their sizes.
"""

from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from common.arrays import Array
from common.certificate.channels import Contract
from common.certificate.tubes import Reduction
from common.problem.model import Cost, Model
from common.stl.tree import Logic
from common.tubes.law import Law


@dataclass(frozen=True, eq=False)
class ContractShape:
    """What the parameters of one subsystem's contract mean."""

    scale: Array
    """Of each seen signal."""
    template: Array | None
    origin: Array
    """Of each seen signal."""
    offset: Array
    """The same, scaled and measured from `Model.magnitude_origin`."""

    @property
    def seen(self) -> int:
        return int(self.scale.shape[-1])

    @property
    def sizes(self) -> int:
        return self.seen if self.template is None else self.template.shape[2]

    def contract(self, centers: Array, sizes: Array) -> Contract:
        """The contract in the problem's own units."""
        scale = self.scale[..., None, :]
        unit = scale if self.template is None else 1.0
        return Contract(centers * scale + self.origin[..., None, :], sizes * unit, self.template)


@dataclass(frozen=True, eq=False)
class LocalProblem:
    """All that an agent is told: its own model and how to read contracts. Never the network."""

    model: Model
    """In the signals less their origins. Programs are built from this."""
    plant: Model
    """As it was given. Tubes are checked against this."""
    origin: Array
    scale: Array
    contract: ContractShape
    sources: tuple[ContractShape, ...]
    min_robustness: float

    @property
    def title(self) -> str:
        return f"subsystem '{self.model.name}'"


class LocalChoice(NamedTuple):
    """One subsystem's part of the logic."""

    leaves: Logic = ()
    shares: tuple[tuple[int, int], ...] = ()
    """The step and row of each share that some spanning predicate needs."""
    law: Law | None = None
    """If it is linear."""
    general: Reduction | None = None
    """If it has general tubes among linear laws, how they are kept small."""
    widths: bytes = b""
    """Of its tube, if they were found on a view."""
    is_anchored: bool = False
    """Whether its contract is fixed, so that its tube may lie anywhere in it."""

    def tubes(self, usual: "TubeApproximation") -> "TubeApproximation":
        """Its own kind of tube, when the network's is this."""
        if usual.linear and self.general:
            return replace(usual, reduction=self.general, linear=False)
        return replace(usual, concentric=False) if self.is_anchored else usual


Spread = Literal["all", "own", "least", "none"]
"""What widens tubes: everything; only a subsystem's own disturbance and start; under linear laws,
only what no feedback can prevent; or nothing."""

WHOLE_VIEW = 10**9
"""The view that has the whole network in it."""


@dataclass(frozen=True)
class TubeApproximation:
    """Which tubes a program is about."""

    reduction: Reduction = field(default_factory=Reduction)
    spread: Spread = "all"
    concentric: bool = False
    """Whether each contract is centred on its tube, so that the centres are a true trajectory."""
    linear: bool = False
    """Whether each follows a linear law with a given gain, or has the paper's free gains."""
    view: int = 0
    """Through how many couplings each follows the exact closed loop of linear laws."""


@dataclass(frozen=True, eq=False)
class LocalObjective:
    """What one subsystem's program optimizes when its ports are free.

    Its *level* is how far its predicates clear `min_robustness`: as a share of each one's scale,
    or as robustness in multiples of `unit`.
    """

    margin: float
    reward: float = 1.0
    ceiling: float = 0.0
    unit: float | None = None
    penalty: float = 1e3
    """On each breach of a hard limit or of a fixed contract."""
    cost: Cost | None = None
    weight: float = 0.0
    spare: float = 0.0
    """The robustness to keep beyond `min_robustness`. The level counts from there."""
    smoothing: float = 0.0
    """The weight on the squares of the inputs' steps, and a little of it on their sizes."""
    closes: bool = True
    """Whether a plan that runs for ever must return to the start of its loop."""
    is_tied: bool = False
    """Whether its level counts only through the least level of the network."""


class GivenByLaws(NamedTuple):
    """What a joint program takes from the network's linear laws, for one subsystem."""

    widths: Array
    sizes: Array
    """Of its contract. A general tube may take less."""
    envelope: "Envelope | None" = None
    """If its plan is held to the one that the widths allow for."""
    center: Array | None = None
    """Of its contract, if that is fixed."""
    size_price: float = 0.0
    """Keeps a general tube's contract tight, where an envelope is to be drawn round it."""
    magnitude_prices: Array | None = None
    """See `Envelope.prices`."""


class BlockTerms(NamedTuple):
    """What one subsystem's block of a joint program is made from."""

    choice: LocalChoice
    objective: LocalObjective
    promise: Array | None
    """Its contract, if that must stay as it is."""
    laws: GivenByLaws | None


class Envelope(NamedTuple):
    """The features of a subsystem's plan that widen tubes, in scaled units."""

    magnitudes: Array
    """Of its contract's centres by step, measured from zero and not from the origin."""
    gap: Array
    """By which each state misses the start of the loop."""
    freedom: "Freedom | None" = None
    """If it is guarded."""
    sizes: Array | None = None
    """Of its contract, if they are drawn round a general tube and not round its law's."""
    prices: Array | None = None
    """What the magnitudes cost by the widths that they cause. A plan that is not held pays them."""

    @property
    def center(self) -> Array | None:
        """Of its contract, if that is fixed and need not follow its plan."""
        return self.freedom.center if self.freedom else None


class Freedom(NamedTuple):
    """The room that a guarded subsystem is given, in scaled units."""

    center: Array
    size: Array
    """With the centres, its contract. Its tube may need more."""
    reserve: Array
    """By step and form, what its plan leaves free."""
    share: float
    """Of the way from its tube to its bands."""


class BlockSolution(NamedTuple):
    """One subsystem's part of a joint solution."""

    x: Array
    """Its *point*; see `LocalProgram.point`."""
    centers: Array
    """Of its tube, in the problem's own units."""
    breach: float
    """The most by which it leaves a hard limit or a fixed contract."""
    binding: tuple[tuple[int, int], ...]
    """The step and row of each hard limit that the objective presses against."""
    pressed: Logic
    """The leaves of its own logic that the objective presses against."""
    tightening: float
    """By the duals, the most that the margins add to the objective."""
    width_prices: Array
    """By the duals, what the objective pays for a unit of width, by step and form."""
