"""Boxes on the signals whose couplings are dropped as negligible.

A hard limit gives one. Where there is none, one is made up: from the formula's bands, widened, and
from how far the dynamics can then take the other states. It is added to the hard limits, so the
certificate proves it, whatever becomes of the formula.
"""

import functools
from collections.abc import Callable

import numpy as np

from common.arrays import Array, Mask, Table, at
from common.errors import InputError
from common.problem.bands import bands
from common.problem.model import Network
from common.problem.parts import Part
from common.problem.ranges import within
from common.problem.regions import Regions
from common.sets import Polytope

_ROOM = 0.5
"""The share of its half-width that a band, or a reach, is widened by."""
_FAR = 1e50
LAPS = 3000
"""For ever, the reach is followed for so many more steps, shared among the subsystems."""


def _hard_box(part: Part, regions: Regions) -> Array:
    """By step, the box around a subsystem's hard limits."""
    rows, n = regions.limits(part), len(part.states)
    lower, upper = (bound[:-1] for bound in rows.box())
    for block in (slice(0, n), slice(n, None)):
        for step in np.flatnonzero(~np.isfinite(upper - lower)[:, block].all(axis=1)):
            held = np.isfinite(rows.bound[step]) & rows.matrix[:, block].any(axis=1)
            if (np.count_nonzero(rows.matrix[held], axis=1) > 1).any():
                polytope = Polytope(rows.matrix[held, block], rows.bound[step, held])
                try:
                    around = regions.geometry.enclose(polytope, "").zonotope(polytope)
                except InputError:  # unbounded, which matters only if the signal is used
                    continue
                lower[step, block] = around.center - around.radius
                upper[step, block] = around.center + around.radius
    return np.array([lower, upper])


def widened(box: Array) -> Array:
    room = _ROOM * np.nan_to_num(box[1] - box[0], posinf=0.0) / 2
    return np.array([box[0] - room, box[1] + room])


def _reach(network: Network) -> list[Array]:
    """For each subsystem, a box that holds its signals at every step. It may be infinite."""
    models, h = network.models, network.horizon
    allowed = []
    for model in models:
        hard, asked = np.array(model.limits.box()), widened(bands(model))
        allowed.append(np.clip(within(hard, asked), -_FAR, _FAR))
    states = [(m.start.center, m.start.radius) for m in models]
    hulls = [np.array([[np.inf], [-np.inf]]).repeat(len(m.signals), axis=1) for m in models]
    for t in network.timeline.moves(h + LAPS // len(models)).tolist():
        now = []
        for model, box, (center, radius), hull in zip(models, allowed, states, hulls, strict=True):
            ends = box[:, t].copy()
            ends[:, : model.n] = np.clip([center - radius, center + radius], *ends[:, : model.n])
            hull[:] = np.minimum(hull[0], ends[0]), np.maximum(hull[1], ends[1])
            now.append(np.array([ends[1] + ends[0], ends[1] - ends[0]]) / 2)
        for k, model in enumerate(models):
            entering = [now[j][:, models[j].seen] for j in model.sources]
            center, radius = np.hstack([now[k], *entering])
            gain = np.hstack([at(model.dynamics, t), at(model.inflow, t)])
            noise = np.abs(at(model.noise_generators, t)).sum(axis=1)
            if model.inflow_error is not None:
                theirs = np.abs(center) + radius
                noise = noise + at(model.inflow_error, t) @ theirs[len(model.signals) :]
            states[k] = gain @ center + at(model.noise_center, t), np.abs(gain) @ radius + noise
    wide = [np.where(np.abs(hull) < 1e-20 * _FAR, hull, [[-np.inf], [np.inf]]) for hull in hulls]
    return [
        np.delete(widened(hull), range(len(m.own_states), m.n), 1)
        for hull, m in zip(wide, models, strict=True)
    ]


class Bounds:
    """The boxes, and the limits that were added for their sake."""

    def __init__(
        self, parts: tuple[Part, ...], regions: Regions, dense: Callable[[], Network]
    ) -> None:
        """`dense` gives the problem with no coupling dropped."""
        self.parts, self.regions = parts, regions
        self._reach = functools.cache(lambda: _reach(dense()))
        self._hard = functools.cache(lambda k: _hard_box(parts[k], regions))
        self.added: dict[int, Mask] = {}

    def box(self, source: int, used: Mask, place: str) -> tuple[Array, Array]:
        """By step, the centre and the radius for the signals that are used."""
        part, ends = self.parts[source], np.where(used, self._hard(source), 0)
        if (free := ~np.isfinite(ends).all(axis=(0, 1))).any():
            ends = np.where(free, self._reach()[source][:, None], ends)
            self.added[source] = np.asarray(free | self.added.get(source, False))
        if (free := ~np.isfinite(ends).all(axis=(0, 1))).any():
            key = "state_set" if free.argmax() < len(part.states) else "input_set"
            raise InputError(
                f"{place}, but cannot go into the disturbance, since nothing bounds "
                f"'{(part.states + part.inputs)[free.argmax()]}'; expected '{part.name}' to bound "
                f"it in its {key} or its formula, or a lower negligible"
            )
        return (ends[1] + ends[0]) / 2, (ends[1] - ends[0]) / 2

    def limits(self, k: int) -> Table:
        """A subsystem's state set and input set, where they have gained a box."""
        part, box, sets = self.parts[k], self._reach()[k], {}
        given, n = self.regions.limits(part), len(part.states)
        for key, block, steps in (("state_set", slice(n), None), ("input_set", slice(n, None), -1)):
            if (added := self.added[k][block]).any():
                axes, ends = np.eye(len(added))[added], box[:, block][:, added]
                listed = []
                for bound in given.bound[:steps]:
                    own = np.isfinite(bound) & given.matrix[:, block].any(axis=1)
                    H = np.vstack([given.matrix[own, block], axes, 0.0 - axes])
                    h = np.r_[bound[own], ends[1], -ends[0]]
                    listed.append({"H": H.tolist(), "h": h.tolist()})
                sets[key] = listed[0] if all(own == listed[0] for own in listed) else listed
        return sets

    def note(self) -> str:
        k, added = next(iter(self.added.items()))
        part, signal = self.parts[k], int(added.argmax())
        count, name = sum(map(np.count_nonzero, self.added.values())), part.states + part.inputs
        return added_note(count, f"{part.name}.{name[signal]}", *self._reach()[k][:, signal])


def dropped_note(count: int) -> str:
    return f"{count} negligible couplings were moved into the disturbance sets"


def added_note(count: int, example: str, low: float, high: float) -> str:
    return (
        f"for their sake {count} signals got hard limits, such as "
        f"{low:.4g} <= {example} <= {high:.4g}"
    )
