"""`between_steps`: a continuous-time problem, held so that it is known at every instant.

The control points of `common.problem.curves` become hidden states: at step t + 1 they are those of
the interval that ends there. Limits and predicates are then asked of them too. An input that
shares a predicate with a state gets a hidden copy, which has its value in that interval.
"""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from common import limits
from common.arrays import Array, at
from common.errors import InputError
from common.problem import hidden, regions
from common.problem.bands import bands_of
from common.problem.bounds import added_note, dropped_note
from common.problem.component import StepMaps
from common.problem.curves import Grid, grid_for, refined
from common.problem.held import HeldIsland, LegacyHeldIsland, Member
from common.problem.island import BySource, Island, connected
from common.problem.kernels import FEW_STEPS, parts_for
from common.problem.model import Limits, Model, SharedNoise
from common.problem.outline import Outline, negligible_of
from common.problem.parts import Part
from common.problem.regions import Noise, Regions
from common.problem.remainder import Form, Room, rooms
from common.problem.requirements import Requirements
from common.problem.series import read_noise
from common.sets import box_rows
from common.stl.syntax import Signal

_WORTH_REFINING = 50
"""A remainder up to so many times too large is made small by more pieces, which cost less time
than a model error does."""


def _limited(outline: Outline) -> Iterator[list[Signal]]:
    """The states of each row of a state set. Those of a zonotope count as one row."""
    for k, part in enumerate(outline.parts):
        given, n = part.entries.get("state_set", []), len(part.states)
        for entries in given if isinstance(given, list) else [given]:
            region = regions.read(entries, f"{part.place}, state_set", n)
            region = box_rows(*region) if isinstance(region, tuple) else region
            for row in getattr(region, "H", np.ones((1, n))):
                yield [(k, state) for state in np.flatnonzero(row).tolist()]


def _to_enclose(
    outline: Outline, islands: list[Island], predicates: list[list[Signal]]
) -> tuple[list[Part], Array, int]:
    """The parts, with the states that need control points and the inputs that need a copy.

    With them come the eigenvalues of those states' islands, and the states' greatest degree.
    """
    degrees, is_first_order = dict[Signal, int](), dict[Signal, bool]()
    for island in islands:
        states = [(k, state) for k, rows in island.rows.items() for state in range(len(rows))]
        degrees |= zip(states, island.component.degrees().tolist(), strict=True)
        is_first_order |= zip(states, island.component.are_first_order().tolist(), strict=True)
    enclosed, copied = ([set[int]() for _ in outline.parts] for _ in range(2))
    for form in [*predicates, *_limited(outline)]:
        states = [signal for signal in form if signal in degrees]
        is_at_ends = len(states) == 1 and is_first_order[states[0]]
        if outline.legacy and len(states) < len(form):
            continue
        for k, place in set(form) - set(states):
            copied[k].add(place - outline.parts[k].input_places(0).start)
        # A straight course needs no points, unless it is added to one that is not straight.
        if any(degrees[state] > 1 for state in states) and (outline.legacy or not is_at_ends):
            for k, state in states:
                enclosed[k].add(state)
    curved = [island for island in islands if any(enclosed[k] for k in island.members)]
    parts = [
        replace(part, enclosed=tuple(sorted(own)), held=tuple(sorted(inputs)))
        for part, own, inputs in zip(outline.parts, enclosed, copied, strict=True)
    ]
    rates = np.concatenate([[], *(island.eigenvalues for island in curved)])
    degree = max((degrees[k, state] for k, own in enumerate(enclosed) for state in own), default=0)
    return parts, rates, degree


def _hard_box(part: Part, given: Limits) -> Array:
    """By step, over its signals. Of the hidden ones, only past inputs act on anything."""
    n, m, box = len(part.states), len(part.inputs), np.array(given.box())[:, :-1]
    whole = np.zeros((*box.shape[:2], len(part.signals)))
    whole[..., :n], whole[..., part.input_places(0)] = box[..., :n], box[..., n:]
    if part.past:
        before = hidden.inputs_before(part, given)
        lower, upper = box[0, :, n:].min(axis=0), box[1, :, n:].max(axis=0)
        ever = np.array([np.minimum(lower, before), np.maximum(upper, before)])
        whole[..., -(part.past + 1) * m : -m] = np.tile(ever, part.past)[:, None]
    return whole


def _limit_forms(k: int, given: Limits) -> Iterator[Form]:
    for row, bounds in zip(given.matrix[: given.state_rows], given.bound.T, strict=False):
        terms = {(k, place): -weight for place, weight in enumerate(row.tolist()) if weight}
        if np.isfinite(bounds).any():
            yield Form(terms, float(bounds.min()))


class Between:
    """The discrete models' numbers, made from the continuous-time gains and errors.

    Those have each subsystem's own `[A B]` among its couplings.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        outline: Outline,
        gains: BySource,
        errors: BySource,
        formulas: Requirements,
        sets: Regions,
    ) -> None:
        if outline.dt is None:
            raise InputError("dt: missing; expected the seconds a step, to discretize by")
        groups = connected(own | doubts for own, doubts in zip(gains, errors, strict=True))
        islands = [Island(group, outline.parts, gains, errors, outline.dt) for group in groups]
        forms = formulas.lasting()
        parts, rates, degree = _to_enclose(outline, islands, [list(form.terms) for form in forms])
        self._negligible = 0 if outline.legacy else negligible_of(outline.document)
        self._timeline, members, bands = formulas.timeline, [], functools.cache(bands_of)
        for k, part in enumerate(outline.parts):
            given = sets.limits(part)
            forms += _limit_forms(k, given) if parts[k].enclosed else ()
            asked = None
            if self._negligible:
                asked = bands(formulas.own[k], sets.horizon, len(part.signals))[:, :-1]
            noise, hard = read_noise(part, sets, formulas.series), _hard_box(part, given)
            members.append(Member(parts[k], sets.start(part), noise, hard, asked))
        self._rooms = defaultdict(Room, rooms(forms, [own.at_the_start() for own in members]))
        grid = grid_for(rates, degree, legacy=outline.legacy)
        excess = self._hold(islands, members, grid)
        if 1 < excess < _WORTH_REFINING and not formulas.timeline.is_endless and not any(errors):
            self._hold(islands, members, refined(grid, rates, excess))
        self._island = {k: held for held in self._islands for k in held.island.members}
        self.dropped = tuple(own for held in self._islands for own in held.dropped)

    def is_inexact(self, k: int) -> bool:
        """Whether some remainder in a subsystem's island is a model error."""
        return self._island[k].excess > 1

    def _hold(self, islands: list[Island], members: list[Member], grid: Grid) -> float:
        """Hold the islands on a grid, and give the greatest of their `excess`."""
        members = [own._replace(part=replace(own.part, points=grid.points)) for own in members]
        self.parts = tuple(member.part for member in members)
        for part in self.parts:
            place = f"{part.place}, with the points that between_steps = true adds"
            limits.SIGNALS.check(len(part.signals), place)
        self._known, self._islands = dict[object, StepMaps](), list[HeldIsland]()
        kind = LegacyHeldIsland if grid.legacy else HeldIsland
        for island in islands:
            numbers = self._step_maps(island, grid, members)
            held = kind(island, numbers, members, self._timeline)
            self._islands.append(held)
            if self._negligible and len(island.members) > 1:
                held.drop(self._negligible)
            if numbers.remainder.any():
                held.bound_remainder(self._rooms)
        return max(held.excess for held in self._islands)

    def _step_maps(self, island: Island, grid: Grid, members: list[Member]) -> StepMaps:
        """An island's maps for each step. Like islands, and like steps, share the work."""
        component = island.component
        is_disturbed = any(members[k].noise[1].any() for k in island.members)
        has_law = any("law" in self.parts[k].entries for k in island.members)
        is_long = self._timeline.is_endless or self._timeline.horizon > FEW_STEPS
        parts = parts_for(island.eigenvalues) if is_disturbed and (has_law or is_long) else 1
        enclosed = [(k, state) for k in island.members for state in self.parts[k].enclosed]
        asked = np.array([island.rows[k][state] for k, state in enclosed], np.intp)
        on_a_bound = np.array([self._rooms[own].starts_on_a_bound for own in enclosed], bool)
        found = []
        for step in range(max(len(component.M), len(component.error))):
            given = at(component.M, step), at(component.error, step), component.states, asked
            key = parts, *((own.shape, own.tobytes()) for own in (*given, on_a_bound))
            if key not in self._known:
                self._known[key] = component.step_maps(step, grid, parts, asked, on_a_bound)
            found.append(self._known[key])
        held = StepMaps(*map(np.array, zip(*found, strict=True)))
        if not all(np.isfinite(part).all() for part in held):
            raise InputError(
                "discretize: the system overflows within one step; expected a smaller dt"
            )
        return held

    def matrices(self) -> tuple[list[dict[int, Array]], list[dict[int, Array]]]:
        """The discrete gains and errors, by target and source."""
        gains, errors = [], []
        for k, part in enumerate(self.parts):
            held = self._island[k]
            gains.append(held.blocks(k, held.gain, with_own=True))
            errors.append(held.blocks(k, held.error, with_own=False))
            for place in (part.input_places(0).start + own for own in part.held):
                gains[k][k][:, part.at_the_end(place), place] = 1
        return gains, errors

    def noise(self, k: int, sources: Sequence[int]) -> tuple[Noise, list[SharedNoise]]:
        return self._island[k].noise(k, sources)

    def _of_signals(self, k: int, values: Array, fill: Array | float) -> Array:
        """A member's entries of values over its island's signals, with its control points'."""
        part = self.parts[k]
        whole = np.zeros((*values.shape[:-1], len(part.signals))) + fill
        whole[..., part.beside_points] = values[..., self._island[k].island.signals[k]]
        return whole

    def origin(self, k: int) -> Array:
        """The signals from which the model errors in them are measured."""
        return self._of_signals(k, self._island[k].origin, 0.0)

    def _added(self, k: int) -> Array:
        return self._of_signals(k, self._island[k].added, np.array([[-np.inf], [np.inf]]))

    def limits(self, k: int, model: Model) -> Limits:
        """With the rows for the control points, and those that dropped couplings rely on."""
        found = _with_limits_between(model.limits, self.parts[k])
        return _with_box(found, self._added(k), model.n)

    def notes(self) -> list[str]:
        """On the negligible couplings."""
        if not self._negligible:
            return []
        count = sum(held.dropped_count for held in self._islands)
        boxes = ((part, self._added(k)) for k, part in enumerate(self.parts))
        added = [
            (f"{part.name}.{part.signals[place]}", box[0, place], box[1, place])
            for part, box in boxes
            for place in np.flatnonzero(np.isfinite(box[0]))
        ]
        notes = [dropped_note(count)] if count else []
        notes += [added_note(len(added), *added[0])] if added else []
        for k, place in [signal for held in self._islands for signal in held.unbounded][:1]:
            name = self.parts[k].signals[self.parts[k].beside_points[place]]
            notes.append(
                f"the negligible couplings from {self.parts[k].name}.{name} were kept, "
                "since neither a limit nor the formula bounds it"
            )
        return notes


def _with_box(given: Limits, box: Array, n: int) -> Limits:
    """With a limit at the steps on each signal that the box bounds."""
    if not np.isfinite(box).any():
        return given
    added = box_rows(*box)
    is_of_state = added.H[:, :n].any(axis=1)
    bound = np.tile(added.h, (len(given.bound), 1))
    bound[-1, ~is_of_state] = np.inf
    places = np.where(is_of_state, given.state_rows, len(given.matrix) - given.rate_rows)
    order = np.argsort(~is_of_state, kind="stable")
    return replace(
        given,
        matrix=np.insert(given.matrix, places[order], added.H[order], axis=0),
        bound=np.insert(given.bound, places[order], bound[:, order], axis=1),
        state_rows=given.state_rows + int(is_of_state.sum()),
    )


def _with_limits_between(given: Limits, part: Part) -> Limits:
    """The state set's rows, at each control point. An interval has the looser of its ends'."""
    if not part.enclosed:
        return given
    n, rows = len(part.states), given.matrix[: given.state_rows]
    others = np.delete(rows[:, :n], list(part.enclosed), axis=1)
    curved = np.flatnonzero(~others.any(axis=1))
    matrix = np.zeros((part.points, len(curved), rows.shape[1]))
    for place, state in enumerate(part.enclosed):
        points = np.arange(part.points)
        matrix[points, :, n + place * part.points + points] = rows[curved, state]
    bound = np.full((len(given.bound), len(curved)), np.inf)
    bound[1:] = np.maximum(given.bound[1:, curved], given.bound[:-1, curved])
    at = [given.state_rows] * (part.points * len(curved))
    return replace(
        given,
        matrix=np.insert(given.matrix, at, matrix.reshape(-1, rows.shape[1]), axis=0),
        bound=np.insert(given.bound, at, np.tile(bound, part.points), axis=1),
        state_rows=given.state_rows + len(at),
    )
