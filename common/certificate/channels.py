"""The ways in for what a plan does not know, as the checker takes them.

This shares no code with the synthesis's account in `common.channels`, so that a mistake there
cannot give a false certificate. All here serves stacked models too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from common.arrays import Array, Mask, apply, nonzeros, side_by_side
from common.problem.model import Model


@dataclass(frozen=True, eq=False)
class Contract:
    """The promise that at each step the seen signals lie in `Z(center, template diag(size))`."""

    center: Array
    size: Array
    template: Array | None
    """None for a box."""
    overflow: Array | None = None
    """How far rounding can carry each signal beyond the promise, at each step."""

    @property
    def radius(self) -> Array:
        """Half the widths of the box around it."""
        return self.size if self.template is None else apply(np.abs(self.template), self.size)


class Generators(NamedTuple):
    """A series of directions, and by step the radius of each. With None, each has a radius of 1."""

    directions: Array
    radii: Array | None = None
    may_be_boxed: bool = False
    """Whether a tube with boxed couplings takes only the box around them."""


class Box(NamedTuple):
    """By step, a radius for each state; and the states for which it can be other than zero."""

    radius: Array | float
    states: Mask


class Rounding(NamedTuple):
    """By step and state, for a channel whose size is computed from the contracts."""

    terms: Array
    """The magnitude of what is multiplied and added to give it."""
    beyond: Array
    """What can enter besides, when rounding carries a neighbour out of its contract."""


class Channel:
    """One kind of uncertainty. To add one, write such a class and list it in `CHANNELS`.

    It overrides the methods for the places at which it enters.
    """

    def at_start(self, model: Model) -> Array | None:
        """Generators of the first state."""
        return None

    def in_outputs(self, model: Model) -> Array | None:
        """A series of generators of what the sensor reads."""
        return None

    def generators(self, model: Model, sources: Sequence[Contract]) -> Generators | None:
        """Of the next state."""
        return None

    def box(self, model: Model, sources: Sequence[Contract]) -> Box | None:
        """Around the next state."""
        return None

    def rounding(self, model: Model, sources: Sequence[Contract]) -> Rounding | None:
        return None


class Start(Channel):
    """Where in its initial set a subsystem starts."""

    def at_start(self, model: Model) -> Array:
        return model.start.generators


class Disturbance(Channel):
    """The disturbance set, with the errors of the series that drive the states."""

    def generators(self, model: Model, sources: Sequence[Contract]) -> Generators:
        return Generators(model.noise_generators)


class SensorNoise(Channel):
    def in_outputs(self, model: Model) -> Array | None:
        return model.sensor.noise_generators if model.sensor else None


class Border(Channel):
    """The neighbours that are known only by their contracts."""

    def generators(self, model: Model, sources: Sequence[Contract]) -> Generators | None:
        if not sources:
            return None
        directions = model.inflow
        if any(source.template is not None for source in sources):
            ends = np.cumsum([source.center.shape[-1] for source in sources])[:-1]
            gains = zip(np.split(model.inflow, ends, axis=-1), sources, strict=True)
            parts = [g if s.template is None else g @ s.template for g, s in gains]
            directions = side_by_side(parts)
        sizes = _joined([source.size for source in sources])
        return Generators(directions, sizes, may_be_boxed=True)

    def rounding(self, model: Model, sources: Sequence[Contract]) -> Rounding | None:
        return _through(np.abs(model.inflow), sources) if sources else None


class ModelError(Channel):
    """The next state is off by the error times the magnitudes of the sources' signals."""

    def box(self, model: Model, sources: Sequence[Contract]) -> Box | None:
        if model.inflow_error is None:
            return None
        reach = np.abs(_joined([source.center for source in sources]) - model.inflow_origin)
        reach += _joined([source.radius for source in sources])
        states = np.asarray(nonzeros(model.inflow_error).any(axis=1))
        return Box(apply(model.inflow_error, reach), states)

    def rounding(self, model: Model, sources: Sequence[Contract]) -> Rounding | None:
        if model.inflow_error is None or (box := self.box(model, sources)) is None:
            return None
        terms, beyond = _through(model.inflow_error, sources)
        return Rounding(terms + box.radius, beyond)


class LoopGap(Channel):
    """An endless plan may miss the start of its loop. The check of the tube finds by how much."""

    def box(self, model: Model, sources: Sequence[Contract]) -> Box | None:
        return Box(0.0, np.ones(model.n, bool)) if model.timeline.is_endless else None


CHANNELS = (Start(), Disturbance(), SensorNoise(), Border(), ModelError(), LoopGap())
"""Their order is that of a general tube's generators, which is part of the result format."""


def start_generators(model: Model) -> Array:
    found = [own for channel in CHANNELS if (own := channel.at_start(model)) is not None]
    return _joined(found)


def output_generators(model: Model) -> Array | None:
    """The series of them, or None if the controller is given the exact state."""
    found = [own for channel in CHANNELS if (own := channel.in_outputs(model)) is not None]
    return side_by_side(found) if found else None


def own_radius(model: Model) -> Array:
    """The series of the half-widths of the box around what enters with no neighbour."""
    found = (channel.generators(model, ()) for channel in CHANNELS)
    directions = side_by_side([own.directions for own in found if own and own.radii is None])
    return np.asarray(np.abs(directions).sum(axis=-1))


def _through(gains: Array, sources: Sequence[Contract]) -> Rounding:
    radii = [source.radius for source in sources]
    beyond = [0 * own.center if own.overflow is None else own.overflow for own in sources]
    return Rounding(apply(gains, _joined(radii)), apply(gains, _joined(beyond)))


def _joined(parts: list[Array]) -> Array:
    return np.concatenate(parts, axis=-1)
