"""A linear law for every subsystem, and the least contracts that those laws keep.

Every constraint is monotone in the contracts' sizes, and a size at one step depends only on earlier
ones. So the least sizes follow from one recursion over the steps, with no solver.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from common.arrays import Array, at
from common.certificate.tubes import Reduction
from common.tubes.linear import LinearAssumption
from common.tubes.local import TubeApproximation
from coordinator.network.instance import Instance

_PADDING = 1e-6
"""In scaled units, what each size is given for a solver's error in the centres."""
_LARGEST = 1e9
"""A width past this says only that the laws are unstable together."""


@dataclass(frozen=True, eq=False)
class LinearLaws:
    """Each list is by subsystem, and in scaled units. Widths are by step and form."""

    gains: Sequence[bytes]
    sizes: Sequence[Array]
    widths: Sequence[Array]
    own_widths: Sequence[Array]
    """Those that its own start and disturbance cause."""
    least_widths: Sequence[Array]
    """Those that no feedback of any kind can go under: it acts a step after the disturbance."""
    radii: Sequence[Array]
    """The means over the steps of those that each assumes."""
    general: Mapping[int, Reduction] = field(default_factory=dict)
    """The subsystems that have general tubes in place of their laws."""

    def widths_under(self, spread: Literal["all", "own", "none"]) -> Sequence[Array]:
        return self.widths if spread == "all" else self.own_widths

    def relaxed(self) -> "LinearLaws":
        """With the least widths. A program over these bounds what any feedback can do."""
        return replace(self, widths=self.least_widths)


class _Recursion:
    """One subsystem's part. The last axis is for all, own and least."""

    def __init__(self, assumption: LinearAssumption) -> None:
        model, self.assumption = assumption.problem.model, assumption
        self.responses, self.fresh = assumption.responses(), assumption.radius_base.shape[-1]
        self.initial = self.filled = self.newest = model.start.generators.shape[1]
        self.radii = np.ones((self.initial + model.horizon * self.fresh, 3))
        self.widths = np.zeros((model.horizon + 1, len(assumption.forms), 3))
        self.has_feedback, self.seen = bool(model.inputs), model.seen
        self.on_states = ~assumption.forms[:, model.n :].any(axis=1)

    def widen(self, t: int) -> Array:
        """Find the widths at a step, and return the contract's sizes."""
        response = next(self.responses)
        self.widths[t] = np.fmin(response @ self.radii[: self.filled], _LARGEST)
        if self.has_feedback:
            last = slice(self.filled - self.newest, self.filled)
            self.widths[t, :, 2] = (response[:, last] @ self.radii[last, 2]) * self.on_states
        sizes: Array = self.widths[t, self.seen] * [1, 0, 1] + [_PADDING, 0, 0]
        return sizes

    def assume(self, t: int, sizes: Array) -> None:
        base, gain = at(self.assumption.radius_base, t), at(self.assumption.radius_gain, t)
        self.radii[self.filled : self.filled + self.fresh] = base[:, None] + gain @ sizes
        self.filled, self.newest = self.filled + self.fresh, self.fresh

    def mean_radii(self) -> Array:
        mean: Array = self.radii[self.initial :, 0].reshape(len(self.widths) - 1, -1).mean(axis=0)
        return mean


def laws_of(instance: Instance, tubes: TubeApproximation, gains: Sequence[bytes]) -> LinearLaws:
    """The widths and the least contracts under these gains."""
    models, h = instance.network.models, instance.network.horizon
    pairs = zip(instance.layout.problems, gains, strict=True)
    parts = [_Recursion(LinearAssumption(problem, tubes, gain)) for problem, gain in pairs]
    for t in range(h + 1):
        sizes = [part.widen(t) for part in parts]
        for model, part in zip(models, parts, strict=True) if t < h else ():
            part.assume(t, np.concatenate([np.zeros((0, 3)), *(sizes[j] for j in model.sources)]))
    least = [part.widths[:-1, part.seen, 0] + _PADDING for part in parts]
    widths, own, floor = ([part.widths[..., kind] for part in parts] for kind in range(3))
    return LinearLaws(gains, least, widths, own, floor, [part.mean_radii() for part in parts])
