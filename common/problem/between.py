"""`between_steps`: a continuous-time problem, held so that it is known at every instant.

The control points of `common.problem.flow` become hidden states: at step t + 1 they are those of
the interval that ends there. Limits and predicates are then asked of them too.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from common import limits
from common.arrays import Array, Indices, Table, apply, runs_of, side_by_side
from common.errors import InputError, brief
from common.problem import hidden, values
from common.problem.flow import Component, Grid, Held, grid_for
from common.problem.model import Limits, SharedNoise
from common.problem.outline import Outline
from common.problem.parts import Part
from common.stl.syntax import Signal

Noise = tuple[Array, Array, Array]
"""The series of centres and of generators, and the rounding."""


def is_asked(document: Table) -> bool:
    if not isinstance(given := document.get("between_steps", False), bool):
        raise InputError(f"between_steps: expected true or false, found {brief(given)}")
    method = (
        values.choice(document.get("discretize", "none"), "discretize", ("euler", "zoh", "none"))
        if given
        else "zoh"
    )
    if method != "zoh":
        raise InputError(
            "between_steps: only a model in continuous time says what happens there; expected "
            'the matrices of continuous time, with discretize = "zoh"'
        )
    return given


def _islands(gains: Sequence[dict[int, Array]]) -> list[list[int]]:
    leader = list(range(len(gains)))

    def top(k: int) -> int:
        while leader[k] != k:
            k = leader[k] = leader[leader[k]]
        return k

    for k, sources in enumerate(gains):
        for j in sources:
            leader[top(j)] = top(k)
    found: dict[int, list[int]] = {}
    for k in range(len(gains)):
        found.setdefault(top(k), []).append(k)
    return list(found.values())


class _Island:
    """A connected part of the network, with each member's places in z."""

    def __init__(
        self,
        members: list[int],
        parts: Sequence[Part],
        given: tuple[Sequence[dict[int, Array]], ...],
        dt: float,
    ) -> None:
        widths, counts = (
            [len(getattr(parts[k], key)) for k in members] for key in ("signals", "states")
        )
        limits.HELD_SIZE.check(size := sum(widths) + sum(counts), "between_steps")
        self.signals, self.rows = (
            dict(zip(members, runs_of(own), strict=True)) for own in (widths, counts)
        )
        self.noises = {k: sum(widths) + rows for k, rows in self.rows.items()}
        series = []
        for blocks in given:
            steps = max((len(gain) for k in members for gain in blocks[k].values()), default=1)
            limits.NETWORK_SIZE.check(steps * size**2, "between_steps")
            series.append(whole := np.zeros((steps, sum(counts), size)))
            for k, rows in self.rows.items():
                for j, gain in blocks[k].items():
                    whole[:, rows[:, None], self.signals[j]] = dt * gain[:, : len(rows)]
        series[0][:, :, sum(widths) :] = dt * np.eye(sum(counts))
        states = np.concatenate([self.signals[k][: len(rows)] for k, rows in self.rows.items()])
        self.component = Component(series[0], series[1], states)


class Between:
    """From the continuous-time gains and errors, which have each subsystem's own among them."""

    def __init__(
        self,
        outline: Outline,
        gains: list[dict[int, Array]],
        errors: list[dict[int, Array]],
        forms: Sequence[Sequence[Signal]],
    ) -> None:
        """Each of the `forms` has the states of one limit or predicate that must always hold."""
        if outline.dt is None:
            raise InputError("dt: missing; expected the seconds a step, to discretize by")
        linked = [own | doubts for own, doubts in zip(gains, errors, strict=True)]
        islands = [
            _Island(some, outline.parts, (gains, errors), outline.dt) for some in _islands(linked)
        ]
        self._island = {k: island for island in islands for k in island.rows}
        degrees = {island: island.component.degrees() for island in islands}

        def degree(signal: Signal) -> int:
            island = self._island[signal[0]]
            return int(degrees[island][island.rows[signal[0]][signal[1]]])

        # A straight course needs no points, unless it is added to one that is not straight.
        asked = {
            signal for form in forms if any(degree(own) > 1 for own in form) for signal in form
        }
        curved = {self._island[k] for k, _ in asked}
        rates = np.concatenate([[], *(island.component.rates() for island in curved)])
        grid = grid_for(rates, max(map(degree, asked), default=0))
        states = [
            sorted(state for state in range(len(part.states)) if (k, state) in asked)
            for k, part in enumerate(outline.parts)
        ]
        self.parts = tuple(
            replace(part, enclosed=tuple(own), points=grid.points)
            for part, own in zip(outline.parts, states, strict=True)
        )
        for part in self.parts:
            limits.SIGNALS.check(len(part.signals), f"{part.place}, with its points between steps")
        self._held, self._rows = dict[_Island, Held](), dict[int, Indices]()
        for island in islands:
            self._hold(island, grid)

    @np.errstate(all="ignore")
    def _hold(self, island: _Island, grid: Grid) -> None:
        component, members = island.component, list(island.rows)
        asked = [island.rows[k][list(self.parts[k].enclosed)] for k in members]
        steps = range(max(len(component.M), len(component.error)))
        found = [component.held(step, grid, np.concatenate(asked)) for step in steps]
        self._held[island] = held = Held(*map(np.array, zip(*found, strict=True)))
        if not all(np.isfinite(part).all() for part in held):
            raise InputError(
                "discretize: the system overflows within one step; expected a smaller dt"
            )
        points = runs_of([grid.points * len(own) for own in asked], len(component.states))
        self._rows |= {
            k: np.append(island.rows[k], own) for k, own in zip(members, points, strict=True)
        }

    def _blocks(self, k: int, matrices: Array) -> dict[int, Array]:
        found = {}
        for j, columns in self._island[k].signals.items():
            block, source = matrices[:, self._rows[k][:, None], columns], self.parts[j]
            block = np.insert(block, [len(source.states)] * source.between, 0.0, axis=2)
            found[j] = hidden.with_hidden_rows(block, self.parts[k])
        return found

    def matrices(self) -> tuple[list[dict[int, Array]], list[dict[int, Array]]]:
        """The discrete gains and errors, by target and source."""
        gains, errors = [], []
        for k in range(len(self.parts)):
            held = self._held[self._island[k]]
            gains.append(
                {j: own for j, own in self._blocks(k, held.rows).items() if j == k or own.any()}
            )
            errors.append({j: own for j, own in self._blocks(k, held.error).items() if own.any()})
        return gains, errors

    def noise(
        self, k: int, given: Sequence[Noise], sources: Sequence[int]
    ) -> tuple[Noise, list[SharedNoise]]:
        """A subsystem's discrete disturbance, from every one's continuous one."""
        island, rows, n = self._island[k], self._rows[k], len(self.parts[k].states)
        held, own, shared = self._held[island], list[Array](), list[SharedNoise]()
        center, radius = np.zeros((2, 1, len(rows)))
        for j in sorted(island.rows, key=lambda j: j != k):
            (middle, generators, rounding), theirs = given[j], island.rows[j]
            carrier, error = (
                part[:, rows[:, None], island.noises[j]] for part in (held.rows, held.error)
            )
            reach = np.abs(generators).sum(axis=2) + rounding
            center = center + apply(carrier, middle)
            radius = (
                radius
                + apply(held.spread[:, rows[:, None], theirs], reach)
                + apply(error, np.abs(middle) + reach)
            )
            carried = carrier @ generators * (np.arange(len(rows)) < n)[:, None]
            if j == k or (j in sources and carried.any()):
                first = sum(part.shape[2] for part in own)
                own.append(carried)
                if j != k:
                    columns = first + np.arange(carried.shape[2])
                    shared.append(SharedNoise(sources.index(j), np.zeros((0, 0)), columns))
            else:
                radius = radius + np.abs(carried).sum(axis=2)
        if len(island.rows) == n == 1:  # one state alone is pushed furthest by a held disturbance
            radius[:, 0] *= bool(held.error.any())
        box = (radius[..., None] * np.eye(len(rows)))[..., radius.any(axis=0)]
        return (center, side_by_side([*own, box]), np.zeros(len(rows))), shared


def with_limits_between(given: Limits, part: Part) -> Limits:
    """The state set's rows, at each control point. An interval has the looser of its ends'."""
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
