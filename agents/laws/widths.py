"""A linear law for every subsystem, and the least contracts that those laws keep.

Every constraint is monotone in the contracts' sizes, so the least sizes are a fixed point, which
sweeps find with no solver. Over a finite horizon it always exists, since a size depends only on
earlier ones. On a loop it exists unless the couplings amplify.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from agents.laws.group import Group
from agents.laws.views import ViewAssumption
from common import tuning
from common.arrays import Array, Mask, apply
from common.certificate.tubes import Reduction
from common.problem.model import Model
from common.tubes.law import Law
from common.tubes.linear import LinearAssumption
from common.tubes.local import ContractShape, Envelope, Spread, TubeApproximation
from common.tubes.response import LARGEST, Response

_PADDING = 1e-6
"""In scaled units, what each size is given for a solver's error in the centres."""


@dataclass(frozen=True, eq=False)
class LinearLaws:
    """Each list is by subsystem, and in scaled units. Widths are by step and form."""

    gains: Sequence[Law]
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
    is_viewed: bool = False
    rebates: Mapping[tuple[int, int], Array] = field(default_factory=dict)
    """In the problem's own units; see `ViewAssumption.rebates`."""

    @property
    def general_tubes(self) -> TubeApproximation:
        """Those of the subsystems in `general`, which are all alike."""
        return TubeApproximation(next(iter(self.general.values())))

    def widths_under(self, spread: Spread) -> Sequence[Array]:
        return {"all": self.widths, "least": self.least_widths}.get(spread, self.own_widths)

    def magnitudes(self, model: Model) -> Array:
        """Of the centres of a subsystem's sources, as far as the widths allow for them."""
        return np.hstack([self.envelopes[j].magnitudes for j in model.sources])


_BY_SUBSYSTEM = "gains", "sizes", "widths", "own_widths", "least_widths", "radii", "envelopes"


def picked(parts: Sequence[LinearLaws], places: Sequence[int]) -> LinearLaws:
    """The laws at some places, when those of the parts stand in a row."""
    starts = np.cumsum([0, *(len(part.gains) for part in parts)]).tolist()
    unbounded = {
        start + k for start, part in zip(starts, parts, strict=False) for k in part.unbounded
    }
    fields: dict[str, Any] = {}
    for name in _BY_SUBSYSTEM:
        listed = [entry for part in parts for entry in getattr(part, name)]
        fields[name] = [listed[k] for k in places]
    growing = frozenset(at for at, k in enumerate(places) if k in unbounded)
    return LinearLaws(**fields, unbounded=growing, is_viewed=parts[0].is_viewed)


def plain_envelope(contract: ContractShape, horizon: int, states: int = 0) -> Envelope:
    """For a plan that stays at its origin, and closes its loop."""
    magnitudes = np.abs(contract.offset)
    return Envelope(np.broadcast_to(magnitudes, (horizon, len(magnitudes))), np.zeros(states))


def most_sweeps(model: Model, count: int) -> int:
    """In a network of so many subsystems."""
    if not model.timeline.is_endless:
        return model.horizon + 2
    return tuning.MOST_SWEEPS + (count if count < tuning.MOST_SWEEPS else 0)


class _Part:
    """One subsystem's closed loop, whose widths follow from its sources' sizes."""

    def __init__(
        self,
        assumption: LinearAssumption,
        serves: Sequence[int],
        sources: Sequence[int],
        magnitudes: Array,
        gap: Array,
    ) -> None:
        self.assumption, self.serves, self.sources = assumption, serves, sources
        self.own = assumption.radii(magnitudes, 0 * magnitudes)
        """The radii that enter at each step when the sources' sizes are zero."""
        if assumption.problem.model.timeline.is_endless:
            self.own[-1, assumption.directions.shape[2] :][: len(gap)] += gap
        self.radii = self.own

    @property
    def response(self) -> Response:
        return self.assumption.response

    def entering(self, sizes: Array) -> Array:
        return self.own + apply(self.assumption.radius_gain, sizes)

    def widths(self) -> dict[int, Array]:
        """Under the present radii."""
        return {self.serves[0]: np.fmin(self.response.widths(self.radii), LARGEST)}

    def pull_back(self, prices: Sequence[Array]) -> Array:
        """What each radius costs by step, at prices on the widths of the whole group."""
        return self.response.pull_back(self.radii, prices[self.serves[0]])

    def least_widths(self, k: int, alone: Array, sizes: Array) -> Array:
        """Those of what has only just entered, given the least sizes of the sources."""
        part, model = self.assumption, self.assumption.problem.model
        if model.timeline.is_endless or not model.inputs:
            return alone * (not model.timeline.is_endless)
        start, fresh = part.open_loop.start, part.open_loop.G
        forms = part.forms[:, : model.n] * ~part.forms[:, model.n :].any(axis=1, keepdims=True)
        first = np.abs(forms @ start[: model.n]).sum(axis=1)
        return np.vstack([first, apply(np.abs(forms @ fresh[:, : model.n]), self.entering(sizes))])


def _by_profile(radii: Array) -> tuple[Array, Array]:
    """`radii = profiles @ weights`. Generators whose radii keep in proportion share a profile."""
    peaks = radii.max(axis=0)
    used, shapes = np.flatnonzero(peaks), radii[:, peaks > 0] / peaks[peaks > 0]
    profiles, kinds = np.unique(shapes, axis=1, return_inverse=True)
    weights = np.zeros((profiles.shape[1], len(peaks)))
    weights[kinds.ravel(), used] = peaks[used]
    return profiles, weights


class _ViewPart(_Part):
    """A view's. Most of what enters it does not depend on the border, and is summed at once."""

    assumption: ViewAssumption

    @functools.cached_property
    def _grouped(self) -> tuple[Mask, Array, Array]:
        varies = np.zeros(self.own.shape[1], bool)
        varies[np.flatnonzero(self.assumption.radius_gain.any(axis=(0, 2)))] = True
        profiles, weights = _by_profile(self.own * ~varies)
        return varies, profiles, np.vstack([np.eye(len(varies))[varies], weights])

    @functools.cached_property
    def response(self) -> Response:
        view, timeline = self.assumption, self.assumption.problem.model.timeline
        return Response(view.open_loop, view.feedback, timeline, groups=self._grouped[2])

    @property
    def _grouped_radii(self) -> Array:
        varies, profiles, _ = self._grouped
        return np.hstack([self.radii[:, varies], profiles])

    def all_widths(self) -> Array:
        return np.fmin(self.response.widths(self._grouped_radii), LARGEST)

    def pull_back(self, prices: Sequence[Array]) -> Array:
        """Only of the radii that depend on contracts."""
        view, varies, slopes = self.assumption, self._grouped[0], np.zeros(self.radii.shape)
        placed = np.zeros((len(slopes) + 1, len(view.forms)))
        for k in self.serves:
            placed[:, view.columns[k]] = prices[k][:, view.wanted[k]]
        slopes[:, varies] = self.response.pull_back(self._grouped_radii, placed)[:, : varies.sum()]
        return slopes

    def widths(self) -> dict[int, Array]:
        widths = self.all_widths()
        return {k: self.assumption.of_member(k, widths) for k in self.serves}

    def least_widths(self, k: int, alone: Array, sizes: Array) -> Array:
        return 0 * alone


class Sweeps:
    """The search for a group's least contracts. Each member takes what it needs, in turn."""

    def __init__(
        self, group: Group, gains: Sequence[Law], envelopes: Sequence[Envelope], ahead: float
    ) -> None:
        """`envelopes` has the members', and then those of the other subsystems."""
        self.group, self.gains, self.envelopes, self._ahead = group, gains, envelopes, ahead
        self.parts, self._count = list(self._new_parts()), 0
        self._alone = {k: own for part in self.parts for k, own in part.widths().items()}
        self._widths = dict(self._alone)
        self.sizes = [self._padded(k) for k in range(len(group))]
        amplified = tuning.AMPLIFIED_IN_VIEWS if group.views else tuning.AMPLIFIED
        self._hopeless = amplified * max(1.0, *(size.max(initial=0) for size in self.sizes))
        self.sizes += [0 * outside.magnitudes for outside in envelopes[len(group) :]]
        self._listeners: list[list[_Part]] = [[] for _ in self.sizes]
        for part in self.parts:
            for j in part.sources:
                self._listeners[j].append(part)
        self._pending = {part for part in self.parts if len(part.sources)}
        self._grown: set[int] = set()

    def _new_parts(self) -> Iterator[_Part]:
        group, served = self.group, dict[tuple[int, ...], list[int]]()
        magnitudes = [envelope.magnitudes for envelope in self.envelopes]
        for k, view in enumerate(group.views):
            served.setdefault(view, []).append(k)
        alone = served.pop((), []) if served else range(len(group))
        for view, some in served.items():
            assumption = ViewAssumption(group, view, some, self.gains)
            sources = assumption.problem.model.sources
            gap = np.concatenate([self.envelopes[k].gap for k in view])
            yield _ViewPart(assumption, some, sources, self._theirs(sources, magnitudes), gap)
        for k in alone:
            own = LinearAssumption(
                group.problems[k], replace(group.tubes, spread="all"), [self.gains[k]]
            )
            sources = tuple(group.sources[k])
            yield _Part(own, [k], sources, self._theirs(sources, magnitudes), self.envelopes[k].gap)

    def _theirs(self, sources: Sequence[int], parts: Sequence[Array]) -> Array:
        nothing = np.zeros((self.group.problems[0].model.horizon, 0))
        return np.concatenate([nothing, *(parts[j] for j in sources)], axis=1)

    def _needed(self, k: int) -> Array:
        seen = np.s_[:-1, self.group.problems[k].model.seen]
        if freedom := self.envelopes[k].freedom:
            return np.maximum((self._widths[k] + freedom.reserve)[seen], freedom.size)
        return self._widths[k][seen] if (drawn := self.envelopes[k].sizes) is None else drawn

    def _padded(self, k: int) -> Array:
        rounds = self._count + bool(self.group.views)  # a view's rounding needs room as well
        return (self._needed(k) + _PADDING) * (1 + self._ahead * rounds)

    def assume(self, place: int, sizes: Array) -> None:
        """Take note of the sizes of a subsystem outside."""
        if (sizes != self.sizes[place]).any():
            self.sizes[place] = sizes
            self._pending.update(self._listeners[place])

    def sweep(self) -> bool:
        """Let each member whose sources have grown follow them. Returns whether any grew."""
        self._count, self._grown = self._count + 1, set()
        room = 1 + bool(self.group.views) * self._ahead / 2
        for part in self.parts:
            if part in self._pending:
                self._pending.remove(part)
                part.radii = part.entering(self._theirs(part.sources, self.sizes))
                self._widths |= part.widths()
                for k in part.serves:
                    if (room * self._needed(k) + 0.99 * _PADDING > self.sizes[k]).any():
                        self.sizes[k] = self._padded(k)
                        self._pending.update(self._listeners[k])
                        self._grown.add(k)
        return bool(self._grown)

    @property
    def is_hopeless(self) -> bool:
        """Whether the sizes grow without end."""
        large = any(self.sizes[k].max() > self._hopeless for k in self._grown)
        return large and self.group.problems[0].model.timeline.is_endless

    def laws(self) -> LinearLaws:
        """The members', as far as the sweeps have come."""
        group, timeline = self.group, self.group.problems[0].model.timeline
        loop = timeline.is_endless
        part_of = {k: part for part in self.parts for k in part.serves}
        parts, sizes = [part_of[k] for k in range(len(group))], [0 * own for own in self.sizes]
        for _ in range(2):  # the second pass counts what the sources cannot avoid
            least = [
                part.least_widths(k, self._alone[k], self._theirs(part.sources, sizes))
                for k, part in enumerate(parts)
            ]
            pairs = zip(least, group.problems, strict=False)
            sizes[: len(least)] = [own[:-1, problem.model.seen] for own, problem in pairs]
        endless = [p for p in self.parts if not p.response.closes or (loop and p in self._pending)]
        unbounded = [k for part in endless for k in part.serves] + list(self._grown if loop else ())
        first, envelopes, rebates = self.parts[0], self.envelopes[: len(parts)], {}
        if isinstance(first, _ViewPart) and group.totals:
            rebates = first.assumption.rebates(first.all_widths())
        reserves = [own.freedom.reserve if own.freedom else 0.0 for own in envelopes]
        return LinearLaws(
            gains=self.gains[: len(parts)],
            sizes=self.sizes[: len(parts)],
            widths=[self._widths[k] + reserve for k, reserve in enumerate(reserves)],
            own_widths=[self._alone[k] for k in range(len(parts))],
            least_widths=least,
            radii=[part.radii[timeline.steady].mean(axis=0) for part in parts],
            envelopes=envelopes,
            unbounded=frozenset(unbounded),
            is_viewed=bool(group.views),
            rebates=rebates,
        )


def laws_of(group: Group, gains: Sequence[Law], envelopes: Sequence[Envelope] = ()) -> LinearLaws:
    """The widths and the least contracts of a group with nothing outside it."""
    model = group.problems[0].model
    plain = (plain_envelope(p.contract, model.horizon, p.model.n) for p in group.problems)
    ahead = tuning.AHEAD if model.timeline.is_endless or group.views else 0.0
    sweeps = Sweeps(group, gains, envelopes or list(plain), ahead)
    for _ in range(most_sweeps(model, len(group))):
        group.check_time()
        if not sweeps.sweep() or sweeps.is_hopeless:
            break
    return sweeps.laws()
