"""An island after one step, cut into each member's couplings and disturbance."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from common.arrays import Array, Indices, Mask, apply, block_diagonal, runs_of, side_by_side
from common.problem.bounds import LAPS, widened
from common.problem.component import StepMaps
from common.problem.island import Island
from common.problem.merging import in_a_row
from common.problem.model import Dropped, SharedNoise
from common.problem.parts import Part
from common.problem.ranges import Steps, center_and_radius, hull, times, within
from common.problem.regions import Noise
from common.problem.remainder import SMALL, Remainder, Room
from common.sets import Zonotope
from common.stl.syntax import Signal
from common.timeline import Timeline

_WORTH_SHARING = 0.05
"""The share of some state's disturbance from which a source's keeps its own generators."""


class Member(NamedTuple):
    """What is given of one subsystem. A box has its signals' lower and upper ends, by step."""

    part: Part
    """With its control points."""
    start: Zonotope
    noise: Noise
    """In continuous time."""
    hard: Array
    """The box of its hard limits."""
    asked: Array | None
    """That of its formula, if couplings may be dropped."""

    def at_the_start(self) -> tuple[Array, Array]:
        """The centres and the radii of its signals. An input is in the middle of its limits."""
        center, n = center_and_radius(self.hard[:, 0])[0], len(self.part.states)
        center[:n] = self.start.center
        return center, np.pad(self.start.radius, (0, len(center) - n))


class HeldIsland:
    """An island's discrete gain, error and disturbance, from which couplings may be dropped.

    Their rows are the states, and then the control points.
    """

    def __init__(
        self, island: Island, held: StepMaps, members: Sequence[Member], timeline: Timeline
    ) -> None:
        self.island, self._held, self._timeline = island, held, timeline
        self._members = {k: members[k] for k in island.members}
        own, width = list(self._members.values()), island.width
        points = runs_of([m.part.points * len(m.part.enclosed) for m in own], island.n)
        self._rows = {k: np.append(island.rows[k], points[at]) for at, k in enumerate(island.rows)}
        self._hard = np.concatenate([member.hard for member in own], axis=2)
        middle = in_a_row([member.noise[0] for member in own])
        reach = in_a_row([np.abs(m.noise[1]).sum(axis=2) + m.noise[2] for m in own])
        self._remainder = Remainder(island, held.remainder, middle, reach)

        self.gain, self.error = held.rows[..., :width], held.error[..., :width]
        self.center = apply(held.rows[..., width:], middle)
        self.radius = apply(held.spread, reach)
        self.radius = self.radius + apply(held.error[..., width:], np.abs(middle) + reach)
        self.origin = np.zeros(width)
        """The signals from which `error` is measured."""
        self.excess = 0.0
        """The greatest remainder, over what counts as small."""
        self.dropped: list[Dropped] = []
        self.dropped_count = 0
        self.unbounded: list[Signal] = []
        """The signals whose negligible couplings are kept, since nothing bounds them."""
        self.added = np.array([[-np.inf], [np.inf]]).repeat(width, axis=1)
        """The box that the dropped couplings add to the hard limits."""
        self._is_dropped = np.zeros(self.gain.shape[1:], bool)

    @functools.cached_property
    def _steps(self) -> Steps:
        held, n, width = self._held, self.island.n, self.island.width
        starts = [member.start for member in self._members.values()]
        center = np.concatenate([start.center for start in starts])
        radius = np.concatenate([start.radius + start.rounding for start in starts])
        error, middle, reach = held.error[:, :n], self._remainder.middle, self._remainder.reach
        return Steps(
            held.rows[:, :n, :width],
            error[..., :width] if error.any() else error[:0],
            apply(held.rows[:, :n, width:], middle),
            apply(np.abs(held.steady).sum(axis=1) + held.spread[:, :n], reach)
            + apply(error[..., width:], np.abs(middle) + reach),
            np.array([center - radius, center + radius]),
            self.island.states,
        )

    def _given_columns(self, k: int) -> Indices:
        """Those of the states and the inputs that the user gave."""
        part, signals = self._members[k].part, self.island.signals[k]
        return np.delete(signals, slice(len(part.states), len(signals) - len(part.inputs)))

    def _by_pair(self, magnitudes: Array) -> Array:
        """By target and source, the greatest entry that acts on the states."""
        island, sizes = self.island, magnitudes[:, : self.island.n].max(axis=0)
        sizes = np.maximum.reduceat(sizes, [own[0] for own in island.signals.values()], axis=1)
        return np.asarray(np.maximum.reduceat(sizes, [own[0] for own in island.rows.values()]))

    def drop(self, negligible: float) -> None:
        """Move the couplings with no greater entry into the disturbance; see `bounds`."""
        island, places = self.island, np.arange(len(self._members))
        is_apart = self._by_pair(np.abs(self.gain) + self.error) <= negligible
        is_apart[places, places] = False
        targets = np.zeros(len(self._is_dropped), np.intp)
        for place, rows in enumerate(self._rows.values()):
            targets[rows] = place
        is_given = np.zeros(island.width, bool)
        is_given[np.concatenate([self._given_columns(k) for k in island.members])] = True
        acts = (np.abs(self.gain) + self.error + self._held.remainder[..., : island.width]) > 0
        is_dropped = is_apart[targets][:, island.owners] & is_given & acts.any(axis=0)
        box = self._bounded(used := np.asarray(is_dropped.any(axis=0)))
        is_free = used & ~np.isfinite(box).all(axis=(0, 1))
        for column in np.flatnonzero(is_free).tolist():
            k = island.members[island.owners[column]]
            self.unbounded.append((k, column - int(island.signals[k][0])))
        self._is_dropped = is_dropped & ~is_free
        box = np.where(self._is_dropped.any(axis=0), box, 0)
        middle, radius = center_and_radius(box[:, :1] if (box == box[:, :1]).all() else box)
        gain, error = self.gain * self._is_dropped, self.error * self._is_dropped
        self.gain, self.error = self.gain - gain, self.error - error
        self.center = self.center + apply(gain, middle)
        self.radius = self.radius + apply(np.abs(gain), radius)
        self.radius = self.radius + apply(error, np.abs(middle) + radius)

        added = np.abs(gain) * radius.max(axis=0) + error * (np.abs(middle) + radius).max(axis=0)
        pairs = self._by_pair(np.abs(gain) + error)
        self.dropped_count = int(np.count_nonzero(pairs))
        # An exact hold couples everything, mostly by less than any rounding.
        for target, source in np.argwhere(pairs > 1e-13 * negligible).tolist():
            k, j = island.members[target], island.members[source]
            rows, columns = island.rows[k][:, None], self._given_columns(j)
            most = added[:, rows, columns].sum(axis=2).max(axis=0)
            self.dropped.append(Dropped(k, j, gain[:, rows, columns], middle[:, columns], most))

    def _bounded(self, used: Mask) -> Array:
        """The hard limits' box by step, with one made up for each used signal that has none."""
        lacking = used & ~np.isfinite(self._hard).all(axis=(0, 1))
        if lacking.any():
            h = self._hard.shape[1]
            asked = [m.asked for m in self._members.values() if m.asked is not None]
            allowed = within(self._hard, widened(np.concatenate(asked, axis=2)))
            steps = self._timeline.moves(h + LAPS // len(self._members)).tolist()
            made = widened(self._steps.by_boxes(allowed, steps))
            lacking &= np.isfinite(made).all(axis=0)
            self.added = np.where(lacking, made, self.added)
            self._hard = within(self._hard, self.added[:, None])
        return self._hard

    def bound_remainder(self, rooms: Mapping[Signal, Room]) -> None:
        """As a disturbance where it is small, and as a model error elsewhere."""
        remainder, h, allowed = self._remainder, self._hard.shape[1], [np.zeros(self.island.n)]
        for k, member in self._members.items():
            own = [SMALL * rooms[k, state].size for state in member.part.enclosed]
            allowed.append(np.repeat(own, member.part.points))
        is_endless = self._timeline.is_endless
        box = hull(self._hard) if is_endless else self._steps.by_boxes(self._hard, range(h))
        small = np.concatenate(allowed)
        if not is_endless and (remainder.over(box) > small).any():
            box = self._steps.by_responses(box, h)
        most = remainder.over(box)
        is_small = (most <= small) & np.isfinite(most)
        self.excess = float(np.nan_to_num(most / small, nan=np.inf)[~is_small].max(initial=0))
        self.radius = self.radius + np.where(is_small, most, 0)
        if not is_small.all():
            start, errs = self._steps.start.mean(axis=0), np.asarray(self.error.any(axis=(0, 1)))
            self.origin = remainder.origin(start, box, errs)
            magnitudes = self._held.remainder[..., : self.island.width] * ~is_small[:, None]
            self.error = self.error + magnitudes * ~self._is_dropped
            furthest = np.abs(box - self.origin).max(axis=0)
            dropped = times(magnitudes * self._is_dropped, furthest)
            self.radius = self.radius + remainder.at(self.origin) * ~is_small + dropped

    def blocks(self, k: int, matrices: Array, *, with_own: bool) -> dict[int, Array]:
        """By source, a member's rows of `gain` or of `error`, with all the hidden states."""
        island, part, rows = self.island, self._members[k].part, matrices[:, self._rows[k]]
        sources = {island.members[place] for place in island.owners[rows.any(axis=(0, 1))]}
        found = {}
        for j in sorted(sources | {k} if with_own else sources):
            source = self._members[j].part
            found[j] = np.zeros((len(rows), len(part.states) + part.hidden, len(source.signals)))
            found[j][:, : rows.shape[1], source.beside_points] = rows[..., island.signals[j]]
        return found

    def _steady(self, target: int, source: int) -> Array:
        """The generators that a source's disturbance has in a target's states, part by part."""
        rows, columns = self.island.rows[target], self.island.rows[source]
        parts = self._held.steady[..., rows[:, None], columns].swapaxes(0, 1)
        return side_by_side([part @ self._members[source].noise[1] for part in parts])

    def _shared(self, k: int, sources: Sequence[int]) -> Collection[int]:
        """The sources whose disturbances keep their generators in a member. The rest are boxed."""
        island, reach = self.island, self._remainder.reach.max(axis=0)
        sizes = np.abs(self._held.steady[..., island.rows[k], :]).sum(axis=1).max(axis=0) * reach
        least = _WORTH_SHARING * sizes.sum(axis=1)
        return {
            j
            for j in sources
            if j in island.rows and (sizes[:, island.rows[j]].sum(axis=1) > least).any()
        }

    def _axes(self, k: int) -> Array:
        """No predicate reads two of a state's control points, so one generator serves them all."""
        part = self._members[k].part
        points = [np.ones((part.points, 1))] * len(part.enclosed)
        return block_diagonal([np.eye(len(part.states)), *points])

    def noise(self, k: int, sources: Sequence[int]) -> tuple[Noise, list[SharedNoise]]:
        """A member's discrete disturbance, and what of it is shared with its sources."""
        island, parts, shared = self.island, [self._steady(k, k)], []
        boxed = np.abs(self._held.steady[..., island.rows[k], :]).sum(axis=1)
        boxed[..., island.rows[k]] = 0
        for j in sorted(set(self._shared(k, sources)) - {k}):
            if (carried := self._steady(k, j)).any():
                columns = sum(part.shape[2] for part in parts) + np.arange(carried.shape[2])
                shared.append(SharedNoise(sources.index(j), np.zeros((0, 0)), columns))
                parts.append(carried)
                boxed[..., island.rows[j]] = 0
        rows, others = self._rows[k], apply(boxed, self._remainder.reach)
        radius = self.radius[:, rows] + np.pad(others, ((0, 0), (0, len(rows) - others.shape[1])))
        parts = [np.pad(own, ((0, 0), (0, len(rows) - own.shape[1]), (0, 0))) for own in parts]
        box = (radius[:1] if (radius == radius[0]).all() else radius)[..., None] * self._axes(k)
        generators = side_by_side([*parts, box[..., box.any(axis=(0, 1))]])
        return (self.center[:, rows], generators, np.zeros(len(rows))), shared


class LegacyHeldIsland(HeldIsland):
    """As an earlier result has it; see `common.problem.legacy`."""

    def bound_remainder(self, rooms: Mapping[Signal, Room]) -> None:
        self.error = self.error + self._held.remainder[..., : self.island.width]
        self.radius = self.radius + self._remainder.at(self.origin)

    def _shared(self, k: int, sources: Sequence[int]) -> Collection[int]:
        return self.island.rows.keys() & sources

    def _axes(self, k: int) -> Array:
        """One for each row; but a state alone, with no error of any kind, had no box."""
        axes = np.eye(len(self._rows[k]))
        if self.island.n == 1 and not self.error.any() and not self._held.error.any():
            axes[0] = 0
        return axes
