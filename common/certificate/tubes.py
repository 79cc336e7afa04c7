"""Tubes and contracts, and the one rule by which a tube follows from the step before it.

A section of a tube is a matrix with a row for each signal. Column 0 is its centre and the rest
are its generators, so states and inputs share `zeta`. The next section's state rows are

    [ centre | carried generators | box around the forgotten ones | fresh generators ]

`docs/method.md` gives the rule in words. All here also serves stacked subsystems.
"""

import functools
from dataclasses import dataclass

import numpy as np

from common import limits
from common.arithmetic import gamma
from common.arrays import Array, apply, at, nonzeros, side_by_side
from common.certificate.channels import CHANNELS, Contract, start_generators
from common.problem.model import Model

_DUST = 4e-15
"""An entry under this share of the terms that it sums is taken for a zero that was rounded."""


@dataclass(frozen=True)
class Reduction:
    """How generators are kept few. Each way only enlarges a tube."""

    boxed: bool = True
    """Whether the neighbours' contracts enter as one box, or generator by generator."""
    memory: int = 0
    """Every `memory` steps, the generators at least that old are boxed. 0 keeps them all."""

    def carried(self, step: int, fresh: int, *, sliding: bool = False) -> int | None:
        """How many of the youngest generators reach `step` as they are, or None for all.

        On a loop the memory is `sliding`: the oldest join the fresh box at every step, so that all
        later sections have one shape.
        """
        if sliding:
            return (self.memory - 1) * fresh if 0 < self.memory <= step else None
        if self.memory and step % self.memory == 0 and step >= 2 * self.memory:
            return (self.memory - 1) * fresh
        return None


@dataclass(frozen=True, eq=False)
class Floors:
    """How far a guard lets its subsystem go; see `common.certificate.floors`.

    Where either is None, it keeps all that the certified law proves.
    """

    level: float | None = None
    """The robustness that its own formula keeps."""
    shares: Array | None = None
    """By step, the least value of each share."""


@dataclass(frozen=True, eq=False)
class Tube:
    """One subsystem's part of a certificate."""

    sections: list[Array]
    """One for each step from 0 to h. The last has zeros for inputs."""
    contract: Contract
    reduction: Reduction
    multipliers: list[Array] | None
    """With a template, how each section is made of its columns: the containment's witness."""
    gain: Array | None = None
    """The series of K, if the law is `u = ubar + K (x - xbar)`. The sections are then only boxes
    around the tube; see `common.certificate.check_law`."""
    observer: Array | None = None
    """With a sensor; see `common.certificate.closed_loop`."""
    view: tuple[str, ...] = ()
    """The subsystems whose exact closed loop it follows; see `common.certificate.check_view`."""
    radius: Array | None = None
    """With a view the sections are only centres, and this has the box around each."""
    floors: Floors | None = None
    """If it is guarded."""

    @functools.cached_property
    def center(self) -> Array:
        return np.array([section[:, 0] for section in self.sections])

    def zonotopes(self) -> list[Array]:
        """The sections, with any box as generators."""
        if self.radius is None:
            return self.sections
        limits.TUBE_SIZE.check(self.radius.size * self.radius.shape[1], "the tube's generators")
        pairs = zip(self.sections, self.radius, strict=True)
        return [np.hstack([center, np.diag(radius)]) for center, radius in pairs]

    def least(self, rows: Array) -> Array:
        """The least value of each linear form over each section as it is stored."""
        lowest = least(rows, stacked(self.sections))
        return lowest if self.radius is None else lowest - self.radius @ np.abs(rows.T)


class Dynamics:
    """One subsystem's dynamics on tubes, given its neighbours' contracts."""

    def __init__(self, model: Model, sources: list[Contract], reduction: Reduction) -> None:
        self.model, self.reduction = model, reduction
        steps = *model.dynamics.shape[:-3], model.horizon
        self._matrices = np.broadcast_to(model.dynamics, steps + model.dynamics.shape[-2:])
        self.promised = np.concatenate([np.zeros((*steps, 0)), *(c.center for c in sources)], -1)
        """The sources' centres, side by side."""
        self.offset = model.noise_center + apply(model.inflow, self.promised)
        coupled = apply(np.abs(model.inflow), np.abs(self.promised))
        self.offset_scale = np.abs(model.noise_center) + coupled
        self._take_channels(sources, steps)

    def _take_channels(self, sources: list[Contract], steps: tuple[int, ...]) -> None:
        """A generator that moves several states stays as it is. The others make up one box."""
        model = self.model
        listed = [own for channel in CHANNELS if (own := channel.generators(model, sources))]
        units = side_by_side([own.directions for own in listed])
        counts = [own.directions.shape[-1] for own in listed]
        sizes = [
            np.ones((*steps, count)) if own.radii is None else own.radii
            for own, count in zip(listed, counts, strict=True)
        ]
        radii = np.concatenate(sizes, axis=-1)
        kept = nonzeros((units != 0).sum(axis=-2, keepdims=True) > 1)[0]
        may_keep = [not (own.may_be_boxed and self.reduction.boxed) for own in listed]
        kept &= np.repeat(may_keep, counts)
        radius = np.abs((units * radii[..., None, :]).compress(~kept, axis=-1)).sum(axis=-1)
        touched = (nonzeros(units) & ~kept).any(axis=1)
        for box in filter(None, (channel.box(model, sources) for channel in CHANNELS)):
            radius, touched = radius + box.radius, touched | box.states
        self._axes, self._kept = np.eye(model.n)[:, touched], units.compress(kept, axis=-1)
        self.radii = np.concatenate([radii[..., kept], radius[..., touched]], axis=-1)
        """By step, the size of each generator that enters."""
        self.sources = radii.shape[-1]
        """How many generators enter at each step, before any is boxed."""

        computed, beyond = np.zeros((2, *radius.shape))
        for rounding in filter(None, (channel.rounding(model, sources) for channel in CHANNELS)):
            computed, beyond = computed + rounding.terms, beyond + rounding.beyond
        fixed = side_by_side([own.directions for own in listed if own.radii is None])
        is_summed = (np.count_nonzero(fixed, axis=-1) > 1) | (computed > 0)
        self.entering = is_summed * np.abs(fixed).sum(axis=-1) + computed
        """The magnitude of the terms that are multiplied or added to give the fresh generators."""
        self.overflow = 2 * gamma(0) * computed + beyond
        """What may enter beyond the contracts: their last digit always, and their overflows."""

    @property
    def directions(self) -> Array:
        """The series of the generators that enter, at size 1."""
        axes = np.broadcast_to(self._axes, (*self._kept.shape[:-1], self._axes.shape[1]))
        return np.concatenate([self._kept, axes], axis=-1)

    @functools.cached_property
    def fresh(self) -> Array:
        """The generators that enter at each step."""
        return np.asarray(self.directions * self.radii[..., None, :])

    def first(self) -> Array:
        """The state rows at step 0."""
        center = self.model.start.center[..., None]
        return np.concatenate([center, start_generators(self.model)], axis=-1)

    def advance(self, step: int, section: Array) -> Array:
        """The state rows after `section`."""
        image, fresh = self._matrices[..., step, :, :] @ section, self.fresh[..., step, :, :]
        image[..., 0] += self.offset[..., step, :]
        parts = [image, fresh]
        sliding, n = self.model.timeline.is_endless, self.model.n
        carried = self.reduction.carried(step + 1, fresh.shape[-1], sliding=sliding)
        if carried is not None:
            young = image.shape[-1] - carried
            box = np.abs(image[..., 1:young]).sum(axis=-1, keepdims=True) * np.eye(n)
            last = [fresh[..., :-n], fresh[..., -n:] + box] if sliding else [box, fresh]
            parts = [image[..., :1], image[..., young:], *last]
        return np.concatenate(parts, axis=-1)

    def terms(self, magnitude: Array) -> Array:
        """For each state at steps 1 to h, the size of the terms that it sums."""
        return apply(np.abs(self.model.dynamics), magnitude[..., :-1, :]) + self.offset_scale

    def under_law(self, centers: Array, gain: Array) -> list[Array]:
        """The sections of a linear law's tube about these centres, with all their generators."""
        sections, states, h = [], self.first(), self.model.horizon
        for step, center in enumerate(centers):
            inputs = at(gain, min(step, h - 1)) @ states * (step < h)
            sections.append(np.concatenate([states, inputs]))
            sections[-1][:, 0] = center
            if step < h:
                states = self.advance(step, sections[-1])
        return sections

    def propagate(self, drafts: list[Array]) -> list[Array]:
        """The sections that follow from the drafts' input rows, in plain arithmetic.

        A generator that is only rounding becomes zero, so that a tube which should be flat is.
        """
        n, stack = self.model.n, stacked(drafts)
        widths = np.abs(stack[..., :-1, :, 1:]).max(axis=-1, initial=0)
        noise = _DUST * apply(np.abs(self.model.dynamics), widths)
        sections = [np.concatenate([self.first(), drafts[0][..., n:, :]], axis=-2)]
        for step, draft in enumerate(drafts[1:]):
            states = self.advance(step, sections[-1])
            generators = states[..., 1:]
            generators[np.abs(generators) < noise[..., step, :, None]] = 0
            sections.append(np.concatenate([states, draft[..., n:, :]], axis=-2))
        return sections


def astray_at(step: int) -> str:
    """The fault of a tube whose section breaks the rule."""
    cause = "the step before and the neighbours' contracts" if step else "the initial state"
    return f"the tube at step {step} does not follow from {cause}"


def stacked(sections: list[Array]) -> Array:
    """The sections as one array, padded with zero generators."""
    *front, signals, _ = sections[0].shape
    result = np.zeros((*front, len(sections), signals, max(s.shape[-1] for s in sections)))
    for step, section in enumerate(sections):
        result[..., step, :, : section.shape[-1]] = section
    return result


def least(rows: Array, stack: Array) -> Array:
    """The least value of each linear form over each section: a row a step, a column a form."""
    image = rows @ stack
    lowest: Array = image[..., 0] - np.abs(image[..., 1:]).sum(axis=-1)
    return lowest
