"""A linear law for every subsystem, and the least contracts that those laws keep.

Every constraint is monotone in the contracts' sizes, and a size at one step depends only on earlier
ones. So the least sizes follow from one recursion over the steps, with no solver. On a loop they
depend on later ones too, and are a fixed point, which exists unless the couplings amplify.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from common.arrays import Array, apply, at
from common.certificate.tubes import Reduction
from common.problem.model import Model
from common.tubes.linear import LinearAssumption
from common.tubes.local import Envelope, TubeApproximation
from coordinator.network.instance import Instance

_PADDING = 1e-6
"""In scaled units, what each size is given for a solver's error in the centres."""
_LARGEST = 1e9
"""A width past this says only that the laws are unstable together."""
_AHEAD, _MOST_SWEEPS, _AMPLIFIED = 3e-4, 100, 1e5
"""On a loop: the share that a size takes beyond its need; and when its growth counts as endless."""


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
    envelopes: Sequence[Envelope]
    """What the widths allow for."""
    unbounded: frozenset[int] = frozenset()
    """The subsystems whose tubes do not close. Their widths are only large."""
    general: Mapping[int, Reduction] = field(default_factory=dict)
    """The subsystems that have general tubes in place of their laws."""

    def widths_under(self, spread: Literal["all", "own", "none"]) -> Sequence[Array]:
        return self.widths if spread == "all" else self.own_widths

    def magnitudes(self, model: Model) -> Array:
        """Of the centres of a subsystem's sources, as far as the widths allow for them."""
        return np.hstack([self.envelopes[j].magnitudes for j in model.sources])

    def relaxed(self) -> "LinearLaws":
        """With the least widths. A program over these bounds what any feedback can do."""
        return replace(self, widths=self.least_widths)


class _Recursion:
    """One subsystem's part. The last axis is for all, own and least."""

    def __init__(self, assumption: LinearAssumption, own: Array) -> None:
        """`own` has the radii that enter at each step when the sources' sizes are zero."""
        model, self.assumption = assumption.problem.model, assumption
        self.responses, self.fresh = assumption.responses(), own.shape[1]
        self.initial = self.filled = self.newest = assumption.generators[0].shape[1]
        self.radii = np.append(np.ones(self.initial), own)[:, None].repeat(3, axis=1)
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
        gain = at(self.assumption.radius_gain, t)
        self.radii[self.filled : self.filled + len(gain)] += gain @ sizes
        self.filled, self.newest = self.filled + self.fresh, self.fresh

    def mean_radii(self) -> Array:
        mean: Array = self.radii[self.initial :, 0].reshape(len(self.widths) - 1, -1).mean(axis=0)
        return mean


def _side_by_side(model: Model, parts: Sequence[Array]) -> Array:
    return np.hstack([np.zeros((model.horizon, 0)), *(parts[j] for j in model.sources)])


def plain_envelopes(instance: Instance) -> list[Envelope]:
    """For plans that stay at their origins, and close their loops."""
    h = instance.network.horizon
    return [
        Envelope(np.tile(np.abs(p.contract.origin / p.contract.scale), (h, 1)), np.zeros(p.model.n))
        for p in instance.layout.problems
    ]


def laws_of(
    instance: Instance,
    tubes: TubeApproximation,
    gains: Sequence[bytes],
    envelopes: Sequence[Envelope] = (),
) -> LinearLaws:
    """The widths and the least contracts under these gains, for plans within these envelopes."""
    models, h = instance.network.models, instance.network.horizon
    tubes, envelopes = replace(tubes, spread="all"), envelopes or plain_envelopes(instance)
    pairs = zip(instance.layout.problems, gains, strict=True)
    assumptions = [LinearAssumption(problem, tubes, gain) for problem, gain in pairs]
    magnitudes, own = [envelope.magnitudes for envelope in envelopes], []
    for model, assumption, envelope in zip(models, assumptions, envelopes, strict=True):
        theirs = _side_by_side(model, magnitudes)
        own.append(assumption.radii(theirs, 0 * theirs))
        if model.loop:
            own[-1][-1, assumption.directions.shape[2] :][: model.n] += envelope.gap
    if instance.network.loop:
        return _on_loop(instance, assumptions, own, envelopes)
    parts = list(map(_Recursion, assumptions, own))
    for t in range(h + 1):
        sizes = [part.widen(t) for part in parts]
        for model, part in zip(models, parts, strict=True) if t < h else ():
            part.assume(t, np.concatenate([np.zeros((0, 3)), *(sizes[j] for j in model.sources)]))
    least = [part.widths[:-1, part.seen, 0] + _PADDING for part in parts]
    widths, alone, floor = ([part.widths[..., kind] for part in parts] for kind in range(3))
    radii = [part.mean_radii() for part in parts]
    return LinearLaws(gains, least, widths, alone, floor, radii, envelopes)


def _on_loop(
    instance: Instance,
    parts: list[LinearAssumption],
    own: list[Array],
    envelopes: Sequence[Envelope],
) -> LinearLaws:
    """Each takes a little more than it needs, in turn, until all have enough."""
    models, loop = instance.network.models, instance.network.loop
    assert loop is not None
    alone = [part.laps.widths(radii) for part, radii in zip(parts, own, strict=True)]
    sizes = [w[:-1, model.seen] + _PADDING for w, model in zip(alone, models, strict=True)]
    widths, radii, pending = list(alone), list(own), set(range(instance.count))
    hopeless = _AMPLIFIED * max(1.0, *(size.max(initial=0) for size in sizes))
    for sweep in range(_MOST_SWEEPS + instance.count * (instance.count < _MOST_SWEEPS)):
        grown = set[int]()
        for k, (model, part) in enumerate(zip(models, parts, strict=True)):
            if k in pending:
                pending.remove(k)
                added = apply(part.radius_gain, _side_by_side(model, sizes))
                radii[k] = own[k].copy()
                radii[k][:, : added.shape[1]] += added
                widths[k] = np.fmin(part.laps.widths(radii[k]), _LARGEST)
                if ((needed := widths[k][:-1, model.seen] + _PADDING) > sizes[k]).any():
                    sizes[k] = needed * (1 + _AHEAD * (1 + sweep))
                    pending.update(instance.graph.listeners[k])
                    grown.add(k)
        if not pending or max(sizes[k].max() for k in grown) > hopeless:
            break
    unbounded = frozenset(pending | {k for k, part in enumerate(parts) if not part.laps.closes})
    steady = [entering[loop.start :].mean(axis=0) for entering in radii]
    gains, none = [part.gain for part in parts], [0 * w for w in widths]
    return LinearLaws(gains, sizes, widths, alone, none, steady, envelopes, unbounded)
