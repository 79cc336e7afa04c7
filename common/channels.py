"""The ways in for what a plan does not know, as the synthesis takes them.

A channel has *generators*: directions, each of which may be taken anywhere between minus and plus
its radius. Its *support* through a response is the most that it can cause there, which is the sum
of the response's magnitudes times those radii. A tube's width is the sum of the channels' supports.

A channel is centred on zero: the centre of a set is known, and so is a part of the model.

The simulator draws from these channels too. The checker has its own account of each, in
`common.certificate.channels`. All here serves stacked models too.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple, Protocol

import numpy as np

from common.arrays import Array, nonzeros, side_by_side
from common.problem.model import Model, SharedNoise


class Entry(Enum):
    """Where a channel's generators are added."""

    START = auto()
    STATES = auto()
    """To the next state, at every step."""
    OUTPUTS = auto()


class Source(Protocol):
    """The shape of a neighbour's contract."""

    @property
    def scale(self) -> Array: ...

    @property
    def template(self) -> Array | None: ...


class Size(NamedTuple):
    """Some radii: `constant + on_sizes @ sizes + on_magnitudes @ abs(centres)`, by step.

    The sizes and the centres are those of the sources' contracts, in scaled units. None is zero.
    """

    constant: Array | None = None
    on_sizes: Array | None = None
    on_magnitudes: Array | None = None


class Channel(ABC):
    """One kind of uncertainty. To add one, write such a class and list it in `CHANNELS`."""

    entry = Entry.STATES
    is_fixed = True
    """Whether each of its radii is 1. Otherwise they depend on the tubes."""
    grows_with_plans = False
    """Whether its size reads the magnitudes of the contracts' centres."""
    key = ""
    """Of its set in a problem file. If that is a polytope, the simulator draws from it."""

    @abstractmethod
    def generators(self, model: Model, sources: Sequence[Source]) -> Array | None:
        """A series of columns in the model's own units, or None if the model has no such thing."""

    def size(self, model: Model, sources: Sequence[Source], weights: Array) -> Size:
        """`weights @ radii`, where the radii are those of its generators."""
        return Size(constant=weights.sum(axis=-1))

    def shared(self, model: Model) -> Sequence[SharedNoise]:
        """Those of its generators that move with a neighbour's."""
        return ()

    def coupling_error(self, model: Model) -> Array | None:
        """How far each entry of the true couplings may be from the model's."""
        return None


class Start(Channel):
    """Where in its initial set a subsystem starts."""

    entry, key = Entry.START, "initial_set"

    def generators(self, model: Model, sources: Sequence[Source]) -> Array:
        return model.start.generators[..., None, :, :]


class Disturbance(Channel):
    """The disturbance set, with the errors of the series that drive the states."""

    key = "disturbance_set"

    def generators(self, model: Model, sources: Sequence[Source]) -> Array:
        return model.noise_generators

    def shared(self, model: Model) -> Sequence[SharedNoise]:
        return model.shared


class SensorNoise(Channel):
    entry, key = Entry.OUTPUTS, "noise_set"

    def generators(self, model: Model, sources: Sequence[Source]) -> Array | None:
        return model.sensor.noise_generators if model.sensor else None


class Border(Channel):
    """The neighbours that are known only by their contracts, whose sizes are its radii."""

    is_fixed = False

    def generators(self, model: Model, sources: Sequence[Source]) -> Array:
        if all(source.template is None for source in sources):
            return np.asarray(model.inflow * _scales(model, sources))
        parts, first = [], 0
        for source in sources:
            gain = model.inflow[..., first : (first := first + source.scale.shape[-1])]
            scale = source.scale[..., None, None, :]
            parts.append(gain * scale if source.template is None else gain @ source.template)
        return side_by_side(parts)

    def size(self, model: Model, sources: Sequence[Source], weights: Array) -> Size:
        return Size(on_sizes=weights)


class ModelError(Channel):
    """The next state is off by `error @ (abs(centre) + size)` of the sources' signals."""

    is_fixed, grows_with_plans = False, True

    def generators(self, model: Model, sources: Sequence[Source]) -> Array | None:
        if model.inflow_error is None:
            return None
        return np.eye(model.n)[None, :, nonzeros(model.inflow_error).any(axis=1)]

    def size(self, model: Model, sources: Sequence[Source], weights: Array) -> Size:
        assert model.inflow_error is not None
        error = model.inflow_error[:, nonzeros(model.inflow_error).any(axis=1)]
        gain = weights @ (error * _scales(model, sources))
        return Size(on_sizes=gain, on_magnitudes=gain)

    def coupling_error(self, model: Model) -> Array | None:
        return model.inflow_error


class LoopGap(Channel):
    """By how much each state of an endless plan misses the start of its loop.

    The plan decides that, so its radii are zero here; see `common.tubes.constraints.closure`.
    """

    is_fixed = False

    def generators(self, model: Model, sources: Sequence[Source]) -> Array | None:
        return np.eye(model.n)[None] if model.timeline.is_endless else None

    def size(self, model: Model, sources: Sequence[Source], weights: Array) -> Size:
        return Size()


CHANNELS = (Start(), Disturbance(), SensorNoise(), Border(), ModelError(), LoopGap())
"""Their order is that of a general tube's generators, which is part of the result format."""

FIXED = {entry: [c for c in CHANNELS if c.entry is entry and c.is_fixed] for entry in Entry}


def fixed_generators(model: Model, entry: Entry) -> Array:
    """The series of all generators at one entry whose radii do not depend on the tubes."""
    found = [own for c in FIXED[entry] if (own := c.generators(model, ())) is not None]
    if len(found) == 1:
        return found[0]
    return side_by_side(found) if found else np.zeros((1, model.n, 0))


def fixed_radius(model: Model, entry: Entry) -> Array:
    """The series of the half-widths of the box around them."""
    return np.asarray(np.abs(fixed_generators(model, entry)).sum(axis=-1))


def shared_generators(model: Model) -> list[SharedNoise]:
    """Among the fixed generators of the next state, those that move with a neighbour's."""
    return [own for channel in FIXED[Entry.STATES] for own in channel.shared(model)]


def coupling_errors(model: Model) -> list[Array]:
    return [own for channel in CHANNELS if (own := channel.coupling_error(model)) is not None]


def depends_on_plans(model: Model) -> bool:
    """Whether a plan that goes further from its origin widens this subsystem's tube."""
    return any(c.grows_with_plans and c.generators(model, ()) is not None for c in CHANNELS)


def _scales(model: Model, sources: Sequence[Source]) -> Array:
    """Of the sources' seen signals, as a factor on a series of matrices."""
    scales = [source.scale for source in sources] or [model.inflow[..., 0, 0, :]]
    return np.concatenate(scales, axis=-1)[..., None, None, :]
