"""The numbers of a controller, from its certified tube."""

from typing import NamedTuple, TypeVar

import numpy as np

from common.arrays import Array, at
from common.certificate.channels import output_generators
from common.certificate.guard_data import GuardData, power_of_two
from common.certificate.resuming import likely_memory
from common.certificate.rounding import TubeError
from common.certificate.tubes import Tube, stacked
from common.control.general import Section
from common.control.law import LARGEST, TOLERANCE, InputLimits, Law, Memory
from common.control.linear import LinearSection
from common.problem.model import Model

_Law = TypeVar("_Law", bound=Law)
UNBOUNDED = 1e300


class LawData(NamedTuple):
    """All that a controller is made of, here and in the exports."""

    model: Model
    linear: bool
    sections: list[tuple[Array, ...]]
    """The arguments of each step's section."""
    limits: InputLimits
    memory: Memory
    guard: GuardData | None = None

    @property
    def period(self) -> int | None:
        return self.model.timeline.period or None

    @property
    def arrivals(self) -> tuple[int, ...]:
        """By output, the first step at which it is read."""
        given = self.model.sensor.arrivals if self.model.sensor else ()
        return given or (0,) * len(self.model.outputs)

    def built(self, kind: type[_Law]) -> _Law:
        model, section = self.model, LinearSection if self.linear else Section
        sections = [section(*arguments) for arguments in self.sections]
        names = model.name, model.own_states, model.inputs
        return kind(
            *names, sections, model.outputs, self.period, self.limits, self.memory, self.arrivals
        )


def _magnitudes(model: Model, stack: Array) -> Array:
    """Of each state at each step: what its rounding is a share of."""
    n, sizes = model.n, np.abs(stack).sum(axis=2)
    terms = (np.abs(model.dynamics) @ sizes[:-1, :, None])[..., 0]
    sizes[1:, :n] = np.maximum(sizes[1:, :n], terms)
    magnitude: Array = np.maximum.accumulate(sizes[:, :n])
    overall = np.where(magnitude[-1] > 0, magnitude[-1], magnitude.max() or 1.0)
    magnitude = np.maximum(magnitude, 1e-6 * overall)
    # Far from the origin, a state's distance from zero must not blunt the law.
    travel = np.ptp(stack[:, :n, 0], axis=0) + np.abs(stack[:, :n, 1:]).sum(axis=2).max(axis=0)
    return np.asarray(np.clip(1e3 * travel, 1e-3 * magnitude, magnitude))


def _limits(model: Model, memory: int, stack: Array) -> InputLimits:
    """The box, and the rows over several inputs or their steps. `memory` is the observer's."""
    limits, n = model.limits, model.n
    lower, upper = (np.clip(side[:-1, n:], -UNBOUNDED, UNBOUNDED) for side in limits.box())
    used = limits.matrix[:, n:].any(axis=1)
    used &= (np.count_nonzero(limits.matrix[used], axis=1) > 1).any()
    # Distances are measured in how far each input moves; or in its range, if it stays still.
    travel = np.ptp(stack[:-1, n:, 0], axis=0) + np.abs(stack[:, n:, 1:]).sum(axis=2).max(axis=0)
    widths = np.where(upper - lower < UNBOUNDED, upper - lower, 0).max(axis=0)
    units = power_of_two(np.where(travel > 1e-6 * widths, travel, widths))
    rows = limits.matrix[used, n - model.remembered :] * np.append(np.ones(model.remembered), units)
    lengths = power_of_two(np.abs(rows[:, model.remembered :]).max(axis=1, initial=0))
    rows = np.insert(rows / lengths[:, None], [model.remembered] * memory, 0, 1)
    bounds = np.minimum(limits.bound[:-1, used] / lengths, UNBOUNDED)
    return InputLimits(lower, upper, rows, bounds, units)


def _measured(model: Model, t: int, section: tuple[Array, ...], memory: int) -> tuple[Array, ...]:
    """A linear section in terms of the outputs and the observer's memory, which has no box."""
    (xbar, ubar, gain, radius, magnitude), sensor, n = section, model.sensor, model.n
    assert sensor is not None
    sizes, center, zeros = np.abs(sensor.C), at(sensor.noise_center, t), np.zeros(memory)
    generators = output_generators(model)
    assert generators is not None
    noise = np.abs(at(generators, t)).sum(axis=1) + sensor.rounding
    return (
        np.append(sensor.C @ xbar + center, zeros),
        ubar,
        gain,
        np.concatenate([sizes @ radius[:n] + noise, zeros + 10 * LARGEST, radius[n:]]),
        np.append(np.maximum(sizes @ magnitude + np.abs(center) + noise, 1e-150), zeros + 1e-150),
    )


def _past_inputs(model: Model) -> int:
    """How many of the remembered states are past inputs, which move up by one input a step."""
    kept, columns = model.recall.shape
    is_shifted = (model.recall == np.eye(kept, columns, columns - kept)).all(axis=1)
    return int(np.cumprod(is_shifted[::-1]).sum())


def _memory(model: Model, tube: Tube, sections: list[tuple[Array, Array]]) -> Memory:
    """The states that it remembers, and then the observer's own."""
    kept, m = model.remembered, len(model.inputs)
    known = len(model.outputs) + kept
    observer = np.zeros((1, 0, known + m)) if tube.observer is None else tube.observer
    steps, size, _ = observer.shape
    recall = np.insert(model.recall.reshape(kept, known + m), [known] * size, 0.0, axis=1)
    update = np.concatenate([recall[None].repeat(steps, 0), observer], axis=1)
    initial = np.append(model.start.center[model.n - kept :], np.zeros(size))
    base = np.array([np.concatenate(section) for section in sections]) @ recall.T
    likely = likely_memory(model, tube) if kept + size else np.zeros((0, known))
    past = np.array([kept - _past_inputs(model), kept])
    return Memory(initial, np.pad(base, ((0, 0), (0, size))), update, likely, past)


def law_data(model: Model, tube: Tube, leeway: TubeError | None) -> LawData:
    """With the leeway that the check relied on."""
    n, h, stack = model.n, model.horizon, stacked(tube.sections)
    if tube.radius is not None:  # one column stands for the box, since only its radius is used
        stack = np.dstack([stack, tube.radius])
    magnitude, factors = _magnitudes(model, stack), np.ones(len(stack))
    if leeway is not None:
        factors += leeway.inflation
        magnitude = np.maximum(magnitude, 10 * leeway.signals[:, :n] / TOLERANCE)
    sections: list[tuple[Array, ...]]
    known = np.arange(n) if model.sensor else model.known
    center, magnitude = stack[..., 0], magnitude[:, known]
    if tube.gain is None:
        sections = [
            (s[known, 0], factor * s[known, 1:], s[n:, 0], factor * s[n:, 1:], size)
            for s, size, factor in zip(tube.sections[:-1], magnitude, factors, strict=False)
        ]
    else:
        gain = tube.gain if model.sensor else tube.gain[..., known]
        radius = np.abs(stack[..., 1:]).sum(axis=2)[:, np.r_[known, n : stack.shape[1]]]
        sections = [
            (center[t, known], center[t, n:], at(gain, t), radius[t], magnitude[t])
            for t in range(h)
        ]
    size = 0 if tube.observer is None else tube.observer.shape[1]
    if model.sensor:
        sections = [_measured(model, t, section, size) for t, section in enumerate(sections)]
    plans = [(own[0], u) for own, u in zip(sections, stack[:h, n:, 0], strict=True)]
    memory = _memory(model, tube, plans)
    return LawData(model, tube.gain is not None, sections, _limits(model, size, stack), memory)
