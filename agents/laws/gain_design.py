"""One subsystem's law, bettered by descent on the tube's own widths.

A regulator minimizes mean squares, but a tube's widths are worst cases: sums of absolute values of
the impulse response. For the mean of A, B and the assumed radii they and their gradient in K are
cheap, so a quasi-Newton method can minimize a sum of powers of them.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from common.arrays import Array
from common.certificate.closed_loop import augmented, static_gain
from common.tubes.laps import by_age, lifetime
from common.tubes.law import Design, scaled_dynamics, scaled_sensor
from common.tubes.linear import LinearAssumption

_ITERATIONS = 25
_FEWEST_AGES, _MOST_AGES = 48, 1024


class Term(NamedTuple):
    """`sum of weight * (width / reference) ** power`, over the steps and the forms."""

    weight: Array | float
    reference: Array
    power: int

    def at(self, widths: Array) -> tuple[float, Array]:
        """Its value, and its gradient in the widths."""
        ratio = widths / self.reference
        ratio = np.where(ratio < np.inf, np.minimum(ratio, 1e4), np.inf)
        part = self.weight * ratio ** (self.power - 1)
        return float((part * ratio).sum()), self.power * part / self.reference


def total(terms: Sequence[Term], widths: Array) -> tuple[float, Array]:
    """The sum of some terms, and its gradient in the widths."""
    values, slopes = zip(*(term.at(widths) for term in terms), strict=True)
    return sum(values), np.sum(slopes, axis=0)


class Impulses(NamedTuple):
    """A law's impulse responses, and the widths that they add up to, by step and form."""

    law: Array
    states: Array
    signs: Array
    powers: list[Array]
    start: Array
    per_radius: Array


class WidthModel:
    """A subsystem's widths as a function of a constant law. At the present law it is exact.

    The law's `parameters` are its gain's entries, and then its observer's L.
    """

    def __init__(self, assumption: LinearAssumption, radii: Array, widths: Array) -> None:
        """`radii` are the assumed ones' means over the steps, and `widths` the present ones."""
        problem, loop = assumption.problem, assumption.problem.model.loop
        self.assumption, self.radii, self.widths = assumption, radii, widths
        gain, L, observer = Design.unpacked(problem, assumption.gain)
        gain = gain.sum(axis=0) / np.count_nonzero(gain, axis=0).clip(1)
        self._shape, self.parameters = gain.shape, np.append(gain, [] if L is None else L)
        self._fixed = None if observer is None else Design(gain[None], None, observer)
        """A law of no structure, such as the user's own, stays as it is."""
        self.parameters = self.parameters[: 0 if self._fixed else None]
        self._dynamics, self._C = scaled_dynamics(problem).mean(axis=0), scaled_sensor(problem)[0]
        memory = 0 if self._C is None else gain.shape[1] - len(self._C)
        A, B, self._reading = augmented(self._dynamics[None], self._C, memory)
        self._A, self._B = A[0], B[0]
        start, fresh = assumption.generators
        self.generators = np.hstack([start, fresh[np.abs(fresh).sum(axis=(1, 2)).argmax()]])
        self.initial, self.correction = start.shape[1], np.ones(widths.shape)

        self.size_gain = assumption.radius_gain.mean(axis=0)
        self.size_gain = np.pad(self.size_gain, ((0, len(radii) - len(self.size_gain)), (0, 0)))

        # A step of the loop has seen every age. The oldest count extra, for those left out.
        self._seen, self._counted = np.arange(len(widths)), np.ones(len(widths))
        if loop:
            lasting = lifetime(assumption.closed.transition, loop, 1e-2) or _MOST_AGES
            ages = max(int(np.clip(4 * lasting, _FEWEST_AGES, _MOST_AGES)), len(widths))
            self._seen[loop.start :] = ages - 1
            self._counted = 100 ** np.maximum(np.linspace(-1, 1, ages), 0)
        self._slowest = np.inf
        present = self.respond(self.parameters)
        if loop and present.powers:  # there are none if nothing disturbs it
            self._slowest = max(0.1, 2 * np.abs(present.powers[-1]).max())
        modelled = self.widths_of(present, radii)
        self.correction = np.clip((widths + 1e-12) / (modelled + 1e-12), 0.1, 10)

    def design(self, parameters: Array) -> Design:
        if self._fixed:
            return self._fixed
        gain, L = np.split(parameters, [math.prod(self._shape)])
        n = len(self._dynamics)
        return Design(gain.reshape(1, *self._shape), None if self._C is None else L.reshape(n, -1))

    def _law(self, parameters: Array) -> Array:
        """From the closed loop's state to `[du; m+]`."""
        law = self.design(parameters).law(self._dynamics[None], self._C)
        return np.asarray(static_gain(*law)[0] @ self._reading)

    def _in_parameters(self, slope: Array) -> Array:
        """The gradient in the parameters, from that in `_law`."""
        if (C := self._C) is None or self._fixed:
            return slope.ravel()[: len(self.parameters)]
        (p, n), m, slope = C.shape, self._shape[0], slope @ self._reading.T
        estimate = slope[m : m + n]
        now, K, past = np.split(slope[:m] + self._dynamics[:, n:].T @ estimate, [p, p + n], axis=1)
        L = estimate[:, :p] - estimate[:, p : p + n] @ C.T
        return np.append(np.hstack([K, now - K @ C.T, past]), L)

    def respond(self, parameters: Array) -> Impulses:
        law, n = self._law(parameters), len(self._dynamics)
        forms, ages = self.assumption.forms, len(self._counted)
        states, powers = by_age(self._A + self._B @ law, self.generators, ages)
        seen = forms[:, n:] @ law[: self._shape[0]]
        seen[:, :n] += forms[:, :n]
        responses = (seen @ states).reshape(len(forms), ages, self.generators.shape[1])
        sizes = np.abs(responses).swapaxes(0, 1)
        entering = sizes[..., self.initial :] * self._counted[:, None, None]
        per_radius = (np.cumsum(entering, axis=0) - entering)[self._seen]
        start = sizes[: len(self.widths), :, : self.initial].sum(axis=2)
        if (
            powers and not np.abs(powers[-1]).max() <= self._slowest
        ):  # too much of it would be left out
            start += np.inf
        widths = start * self.correction, per_radius * self.correction[..., None]
        return Impulses(law, states, np.sign(responses), powers, *widths)

    def widths_of(self, response: Impulses, radii: Array) -> Array:
        return response.start + response.per_radius @ radii

    def gradient(self, response: Impulses, radii: Array, prices: Array) -> Array:
        """In the parameters, of the widths at these prices."""
        law, states, signs, powers, *_ = response
        slope, count = (prices * self.correction).T, self.generators.shape[1]
        n, m, by_seen = len(self._dynamics), self._shape[0], np.zeros(signs.shape[:2])
        np.add.at(by_seen.T, self._seen, slope.T)
        later = (np.cumsum(by_seen[:, ::-1], axis=1)[:, ::-1] - by_seen) * self._counted
        in_forms = np.zeros(signs.shape)
        in_forms[:, : len(prices), : self.initial] = slope[..., None]
        in_forms[..., self.initial :] = later[..., None] * radii
        in_signals = self.assumption.forms.T @ (signs * in_forms).reshape(len(slope), -1)
        adjoint = law[:m].T @ in_signals[n:]
        adjoint[:n] += in_signals[:n]
        for doubling, power in enumerate(powers):
            shift = count * 2**doubling
            adjoint[:, :-shift] += power.T @ adjoint[:, shift:]
        in_law = self._B.T @ adjoint[:, count:] @ states[:, : states.shape[1] - count].T
        in_law[:m] += in_signals[n:] @ states.T
        return self._in_parameters(in_law)

    def in_sizes(self, response: Impulses, prices: Array) -> Array:
        """The gradient of the same in the sources' sizes."""
        return np.asarray(np.tensordot(prices, response.per_radius, 2) @ self.size_gain)

    def loss(self, parameters: Array, terms: Sequence[Term]) -> tuple[float, Array]:
        """The sum of the terms, and its gradient."""
        response = self.respond(parameters)
        value, prices = total(terms, self.widths_of(response, self.radii))
        return value, self.gradient(response, self.radii, prices)

    def units(self) -> Array:
        """A unit of each parameter moves some state by about its own width in a step."""
        n, reach = len(self._dynamics), self.widths.max(axis=0)
        states = read = np.maximum(reach[:n], 1e-6 * reach[:n].max())
        if not self.parameters.size or not states.all():
            return 0 * self.parameters
        unit = 0.3 / (np.abs(self._dynamics[:, n:]) / states[:, None]).max(axis=0).clip(1e-9)
        unit = np.sqrt(unit * np.maximum(reach[n : n + len(unit)], 1e-3 * unit))[:, None]
        if self._C is None:
            return np.ravel(
                0.2 * unit / states * np.isin(np.arange(n), self.assumption.problem.model.known)
            )
        outputs = np.maximum(np.abs(self._C) @ states, 1e-12)
        read = np.append(states, np.resize(outputs, self._shape[1] - n))
        return np.append(0.2 * unit / read, 0.2 * states[:, None] / outputs)

    def packed(self, parameters: Array) -> bytes | None:
        """The law, unless it must run for ever and is not stable."""
        transition, loop = (
            self._A + self._B @ self._law(parameters),
            self.assumption.problem.model.loop,
        )
        if loop and lifetime(transition[None], loop) is None:
            return None
        return self.design(parameters).packed()

    def minimized(self, terms: Sequence[Term]) -> bytes | None:
        """A law with a lower sum of the terms, if one is found."""
        iterations = _ITERATIONS * (1 if self._C is None else 2)
        found = descend(lambda p: self.loss(p, terms), self.parameters, self.units(), iterations)
        return None if found is None else self.packed(found)


def descend(
    loss: Callable[[Array], tuple[float, Array]], start: Array, units: Array, iterations: int
) -> Array | None:
    """Parameters with a lower loss, by a quasi-Newton method on its logarithm."""
    from scipy.optimize import minimize

    def logarithm(step: Array) -> tuple[float, Array]:
        value, slope = loss(start + units * step)
        if not (0 < value < np.inf and np.isfinite(slope).all()):
            return first + 10 + float(step @ step), 2 * step
        return np.log(value), units * slope / value

    if not units.any() or not np.isfinite(first := np.log(loss(start)[0])):
        return None
    tolerance = 1e-4 * (_ITERATIONS / iterations) ** 2
    options = {
        "maxiter": iterations,
        "maxfun": iterations * 12 // 5,
        "ftol": tolerance,
        "maxcor": 30,
    }
    found = minimize(logarithm, 0 * start, jac=True, method="L-BFGS-B", options=options)
    return start + units * found.x if found.fun < first - 1e-4 else None
