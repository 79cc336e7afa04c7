"""A validated problem: one model for each subsystem, and the formulas that span them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from common.arrays import Array, Indices, Table
from common.sets import Enclosure, Polytope, Zonotope
from common.stl.intervals import lasting_atoms
from common.stl.syntax import Atom, Node
from common.stl.tree import Tree, unroll
from common.timeline import Timeline

Template = str | Array
"""`"box"`, `"uncoupled"`, or a series of matrices."""


@dataclass(frozen=True, eq=False)
class Formula:
    """A formula and its predicates."""

    root: Node
    atoms: tuple[Atom, ...]
    constant: Array
    timeline: Timeline = field(kw_only=True)
    """Even if it is endless, every window of `root` has an end; see `common.stl.lasso`."""
    on_traces: Node = field(kw_only=True)
    """The form in which it is scored on a finite trace."""
    written: Node = field(kw_only=True)
    """With its windows as they were given."""

    offsets: Array | None = field(default=None, kw_only=True)
    """What known series add to the constants, by step and predicate."""

    @property
    def tree(self) -> Tree:
        """Its and/or graph."""
        return unroll(self.root, self.timeline)

    @property
    def by_step(self) -> Array:
        """The constants, with a row for each step if they vary."""
        return self.constant if self.offsets is None else self.constant + self.offsets

    def constants(self, steps: Any, atoms: Any) -> Array:
        """Of some predicates, each at its step."""
        constant: Array = self.constant[..., atoms]
        return constant if self.offsets is None else constant + self.offsets[steps, atoms]

    def extended(self, values: Array) -> Array:
        """Values with a row for each step, continued round the loop as far as `root` reads."""
        if not self.timeline.is_endless:
            return values
        return values.take(self.timeline.steps(self.root.need + 1), axis=-2)


@dataclass(frozen=True, eq=False)
class OwnFormula(Formula):
    """A formula over one subsystem: predicate k is `matrix[k] @ signals + constant[k]`."""

    matrix: Array


@dataclass(frozen=True, eq=False)
class Span(Formula):
    """A formula over several subsystems: a predicate is its constant plus its owners' shares."""

    shares: tuple[tuple[tuple[int, int], ...], ...]
    """For each predicate, each owner and the row of that owner's `Model.shares`."""


@dataclass(frozen=True, eq=False)
class Limits:
    """The hard limits: `matrix[k] @ signals <= bound[t, k]`, with inf where a row does not hold."""

    matrix: Array
    bound: Array
    state_rows: int
    """The rows of the state set come first; the rest are the input set's."""
    rate_rows: int = 0
    """But so many at the end are the rate set's."""
    is_exact: bool = True
    """False if a zonotope with too many facets was shrunk."""

    def key(self, row: int) -> str:
        """The one in the problem that a row comes from."""
        inputs = "input_set" if row < len(self.matrix) - self.rate_rows else "rate_set"
        return "state_set" if row < self.state_rows else inputs

    def box(self) -> tuple[Array, Array]:
        """The lower and upper bound at each step that rows over one signal alone put on it."""
        shape = len(self.bound), self.matrix.shape[1]
        lower, upper = np.full(shape, -np.inf), np.full(shape, np.inf)
        for row in np.flatnonzero(np.count_nonzero(self.matrix, axis=1) == 1):
            signal = self.matrix[row].nonzero()[0][0]
            weight = self.matrix[row, signal]
            side, tighter = (upper, np.minimum) if weight > 0 else (lower, np.maximum)
            side[:, signal] = tighter(side[:, signal], self.bound[:, row] / weight)
        return lower, upper


@dataclass(frozen=True, eq=False)
class Cost:
    """The sum over steps of `e @ weight @ e`, where e is the signals less the reference.

    To that come the signals at their prices, and a constant.
    """

    weight: Array
    reference: Array
    price: Array
    constant: float = 0.0

    def of(self, signals: Array) -> float:
        """The cost of a trajectory, with a row for each of the h + 1 steps."""
        error = signals - self.reference
        squares = np.einsum("ti,tij,tj->", error, self.weight, error)
        return float(squares + np.sum(self.price * signals) + self.constant)

    def typical(self, scale: Array) -> float:
        """The size of its terms when each signal is one scale from its reference."""
        squares = (np.abs(self.weight) @ scale @ scale).sum()
        return float(squares + (np.abs(self.price) @ scale).sum())


@dataclass(frozen=True, eq=False)
class Sensor:
    """The controller is given `y = C x + v`, with v in a zonotope."""

    outputs: tuple[str, ...]
    C: Array
    noise_center: Array
    noise_generators: Array
    rounding: Array
    """How far the given noise can reach beyond that zonotope."""
    arrivals: tuple[int, ...] = ()
    """With links: by output, the first step at which it has a value."""


@dataclass(frozen=True, eq=False)
class GivenLaw:
    """The user's own controller, `u = offset + gain y`. Its sensor reads its memory as well."""

    gain: Array
    offset: Array


class SharedNoise(NamedTuple):
    """Some generators of a disturbance are the image under W of a source's first ones."""

    source: int
    """Its place in `Model.sources`."""
    W: Array
    columns: Indices


@dataclass(frozen=True, eq=False)
class Model:
    """One subsystem. Its signals are its states, then its inputs.

    A series has a first axis of length 1 when it does not vary over time.
    """

    name: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    timeline: Timeline
    dynamics: Array
    """The series of `[A B]`."""
    start: Zonotope
    noise_center: Array
    noise_generators: Array
    set_rounding: Array
    """How far the given start (row 0) and disturbances (row 1) can reach beyond these zonotopes."""
    limits: Limits
    seen: Indices
    """The signals that enter some neighbour's dynamics. Only these are under contract."""
    sources: tuple[int, ...]
    inflow: Array
    """The series of `[A_ij B_ij]`, over each source's seen signals, side by side."""
    formula: OwnFormula | None
    shares: Array
    """Its part of each predicate that spans subsystems, a row for each."""
    cost: Cost | None
    templates: tuple[Template, Template]
    sensor: Sensor | None = None
    state_outputs: tuple[str, ...] = ()
    """With no sensor, the names that the user gave to the states as outputs."""
    inflow_error: Array | None = None
    """How far each entry of `inflow` may be off. With an error in its own A or B, a subsystem is
    one of its own sources, so that its contract bounds the signals that the error multiplies."""
    plan_widens_tubes: bool = False
    """Whether some channel grows with the magnitudes of its seen signals, as a model error does."""
    magnitude_origin: Array | float = 0.0
    """From where those are measured. For the error of a given matrix, that is zero."""
    inflow_origin: Array | float = 0.0
    """The sources' `magnitude_origin`, side by side."""
    hidden: int = 0
    """So many of its last states are not the user's; see `common.problem.parts`."""
    between: int = 0
    """The first so many of those are for the time between steps. Nothing depends on them."""
    recall: Array = field(default_factory=lambda: np.zeros((0, 0)))
    """From `[y; what is remembered; u]` to the next values of the states that are remembered."""
    copies: tuple[tuple[int, int, Array], ...] = ()
    """The states that equal a linear form in a source's states: each with that source's place in
    `sources`, and the form."""
    shared: tuple[SharedNoise, ...] = ()
    law: GivenLaw | None = None
    guarded: bool = False
    """Whether it may run any controller, through its guard."""

    @property
    def horizon(self) -> int:
        return self.timeline.horizon

    @property
    def remembered(self) -> int:
        """So many of its last states are kept by its controller."""
        return len(self.recall)

    @property
    def known(self) -> Indices:
        """With no sensor, the states that its law acts on. The others are points between steps."""
        return np.delete(np.arange(self.n), slice(self.n - self.hidden, self.n - self.remembered))

    @property
    def own_states(self) -> tuple[str, ...]:
        """Those that the user gave."""
        return self.states[: self.n - self.hidden]

    def measured(self, state: Array, noise: Array | float) -> Array:
        """What its controller is given, in a state and under some noise."""
        return (self.sensor.C @ state + noise if self.sensor else state)[: len(self.outputs)]

    @property
    def needs_linear_law(self) -> bool:
        """Whether a sensor, a guard or a given law rules out a general tube."""
        return bool(self.sensor or self.guarded or self.law)

    @property
    def is_ideal(self) -> bool:
        """Whether it has an end, exact states, an exact model and no guard."""
        return not (self.timeline.is_endless or self.needs_linear_law) and self.inflow_error is None

    @property
    def outputs(self) -> tuple[str, ...]:
        """What its controller is given."""
        return self.sensor.outputs if self.sensor else self.state_outputs or self.own_states

    @property
    def signals(self) -> tuple[str, ...]:
        return self.states + self.inputs

    @property
    def n(self) -> int:
        return len(self.states)

    @property
    def has_template(self) -> bool:
        """Whether it has a contract, and asks for another shape than a box."""
        is_box = all(isinstance(kind, str) and kind == "box" for kind in self.templates)
        return bool(len(self.seen)) and not is_box

    def with_box_contract(self) -> "Model":
        return replace(self, templates=("box", "box"))

    @property
    def wants_uncoupled_template(self) -> bool:
        return any(isinstance(kind, str) and kind == "uncoupled" for kind in self.templates)

    @property
    def tube_entries(self) -> int:
        """About how many numbers its tube holds, which is a measure of the work that it takes."""
        return (self.horizon**2 * self.n * len(self.signals) + 1) // 2


@dataclass(frozen=True, eq=False)
class Dropped:
    """A negligible coupling, which its target's disturbance covers. The true plant still has it."""

    target: int
    source: int
    gain: Array
    """The series of `[A_ij B_ij]`, over the states and inputs that the user gave."""
    assumed: Array
    """The series of the source's signals for which the disturbance's centre stands in."""
    radius: Array | float = 0.0
    """The most that it adds to the disturbance's radius in each state, where that is known."""


@dataclass(frozen=True, eq=False)
class Network:
    """The whole problem."""

    document: Table
    """The problem in the file's structure, in discrete time, with keys in their proper case."""
    horizon: int
    models: Sequence[Model]
    spans: tuple[Span, ...]
    objective: str
    min_robustness: float
    enclosures: tuple[tuple[Polytope, Enclosure], ...]
    notes: tuple[str, ...]
    """What was approximated, or left uncovered, for the user."""
    coverage: tuple[str, ...]
    """Those of the notes that limit what `satisfied` means."""
    source: Table | None = None
    """The document as it was written, if it was discretized or its defaults were filled in."""
    dropped: tuple[Dropped, ...] = ()
    sampled: bool = False
    """Whether it stands for a plant in continuous time, and knows it only at the steps."""
    legacy: bool = False
    """Whether it is read as in an earlier result; see `common.problem.legacy`."""
    whole: "tuple[Network, Sequence[int]] | None" = None
    """If it is an uncoupled part of a network: that one, whose documents it has, and its
    members."""

    @property
    def timeline(self) -> Timeline:
        return self.models[0].timeline

    @functools.cached_property
    def index(self) -> dict[str, int]:
        """Each subsystem's number, by its name."""
        return {model.name: k for k, model in enumerate(self.models)}

    @property
    def is_determined(self) -> bool:
        """Whether nothing is left to design: every subsystem has a given law, or no input."""
        return all(m.law or not m.inputs for m in self.models) and not self.has_guards

    @functools.cached_property
    def has_templates(self) -> bool:
        return any(model.has_template for model in self.models)

    @functools.cached_property
    def has_guards(self) -> bool:
        return any(model.guarded for model in self.models)

    @functools.cached_property
    def plan_widens_tubes(self) -> bool:
        """Whether some channel grows with the plan: a model error, or the gap in a loop."""
        return self.timeline.is_endless or self.magnitudes_widen_tubes

    @property
    def magnitudes_widen_tubes(self) -> bool:
        """Whether some channel grows with a plan's distance from zero, as a model error does."""
        return any(model.plan_widens_tubes for model in self.models)

    @property
    def between_steps(self) -> bool:
        return self.document.get("between_steps") is True

    @property
    def has_mixed_predicates(self) -> bool:
        """Whether one that must hold for a stretch of time reads both a state and an input."""
        formulas = (own for own in (*(m.formula for m in self.models), *self.spans) if own)
        return any(atom.inputs for own in formulas for atom in lasting_atoms(own.on_traces))

    @property
    def mixed_at_steps(self) -> bool:
        """Whether it has such predicates, and holds all but them between steps."""
        return self.legacy and self.between_steps and self.has_mixed_predicates


def limit_text(model: Model, step: int, row: int) -> tuple[str, str]:
    """The key that a hard limit comes from, and the limit as an inequality."""
    limits = model.limits
    weights, bound = limits.matrix[row], limits.bound[step, row]
    sign = -1 if weights[weights.nonzero()[0][0]] < 0 else 1
    terms = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.6g}*'}{name}"
        for weight, name in zip(sign * weights, model.signals, strict=True)
        if weight
    ]
    text = f"{' '.join(terms)[2:]} {'>=' if sign < 0 else '<='} {sign * bound + 0.0:.6g}"
    return limits.key(row), text
