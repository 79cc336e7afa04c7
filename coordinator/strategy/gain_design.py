"""One subsystem's law, bettered by descent on the tube's own widths.

A regulator minimizes mean squares, but a tube's widths are worst cases: sums of absolute values of
the impulse response. For the mean of A, B and the assumed radii they and their gradient in K are
cheap, so a quasi-Newton method can minimize a sum of powers of them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from common.arrays import Array
from common.certificate.closed_loop import augmented, static_gain
from common.tubes.laps import by_age, lifetime
from common.tubes.law import Design, scaled_dynamics, scaled_sensor
from common.tubes.linear import LinearAssumption

_ITERATIONS = 25
_FEWEST_AGES, _MOST_AGES = 32, 1024


class Term(NamedTuple):
    """`sum of weight * (width / reference) ** power`, over the steps and the forms."""

    weight: Array | float
    reference: Array
    power: int

    def at(self, widths: Array) -> tuple[float, Array]:
        """Its value, and its gradient in the widths."""
        ratio = np.minimum(widths / self.reference, 1e12)
        part = self.weight * ratio ** (self.power - 1)
        return float((part * ratio).sum()), self.power * part / self.reference


class WidthModel:
    """A subsystem's widths as a function of a constant law. At the present law it is exact.

    The law's `parameters` are its gain's entries, and then its observer's L.
    """

    def __init__(self, assumption: LinearAssumption, radii: Array, widths: Array) -> None:
        """`radii` are the assumed ones' means over the steps, and `widths` the present ones."""
        problem, loop = assumption.problem, assumption.problem.model.loop
        self.assumption, self.radii, self.widths = assumption, radii, widths
        gain, L = Design.unpacked(problem, assumption.gain)
        gain = gain.sum(axis=0) / np.count_nonzero(gain, axis=0).clip(1)
        self._shape, self.parameters = gain.shape, np.append(gain, [] if L is None else L)
        self._dynamics, self._C = scaled_dynamics(problem).mean(axis=0), scaled_sensor(problem)[0]
        memory = 0 if self._C is None else gain.shape[1] - len(self._C)
        A, B, self._reading = augmented(self._dynamics[None], self._C, memory)
        self._A, self._B = A[0], B[0]
        start, fresh = assumption.generators
        self.generators = np.hstack([start, fresh[np.abs(fresh).sum(axis=(1, 2)).argmax()]])
        self.initial, self.correction = start.shape[1], np.ones(widths.shape)

        # A step of the loop has seen every age. The oldest count extra, for those left out.
        self._seen, self._counted = np.arange(len(widths)), np.ones(len(widths))
        if loop:
            lasting = lifetime(assumption.closed.transition, loop, 1e-2) or _MOST_AGES
            ages = max(int(np.clip(2 * lasting, _FEWEST_AGES, _MOST_AGES)), len(widths))
            self._seen[loop.start :] = ages - 1
            self._counted = np.where(np.arange(ages) < 0.8 * ages, 1.0, 5.0)
        modelled = self._forward(self.parameters)[0]
        self.correction = np.clip((widths + 1e-12) / (modelled + 1e-12), 0.1, 10)

    def design(self, parameters: Array) -> Design:
        gain, L = np.split(parameters, [math.prod(self._shape)])
        n = len(self._dynamics)
        return Design(gain.reshape(1, *self._shape), None if self._C is None else L.reshape(n, -1))

    def _law(self, parameters: Array) -> Array:
        """From the closed loop's state to `[du; m+]`."""
        law = self.design(parameters).law(self._dynamics[None], self._C)
        return np.asarray(static_gain(*law)[0] @ self._reading)

    def _in_parameters(self, slope: Array) -> Array:
        """The gradient in the parameters, from that in `_law`."""
        if (C := self._C) is None:
            return slope.ravel()
        (p, n), m, slope = C.shape, self._shape[0], slope @ self._reading.T
        estimate = slope[m : m + n]
        now, K, past = np.split(slope[:m] + self._dynamics[:, n:].T @ estimate, [p, p + n], axis=1)
        L = estimate[:, :p] - estimate[:, p : p + n] @ C.T
        return np.append(np.hstack([K, now - K @ C.T, past]), L)

    def _forward(self, parameters: Array) -> tuple[Array, Array, Array, Array, list[Array]]:
        """The widths, the law, the responses of z and of the forms by age, and powers of Phi."""
        law, n, steps = self._law(parameters), len(self._dynamics), len(self.widths)
        forms, ages = self.assumption.forms, len(self._counted)
        states, powers = by_age(self._A + self._B @ law, self.generators, ages)
        seen = forms[:, n:] @ law[: self._shape[0]]
        seen[:, :n] += forms[:, :n]
        responses = (seen @ states).reshape(len(forms), ages, self.generators.shape[1])
        sizes, entered = np.abs(responses), np.zeros((len(forms), ages))
        entered[:, 1:] = np.cumsum((sizes[..., self.initial :] @ self.radii) * self._counted, 1)[
            :, :-1
        ]
        widths = sizes[:, :steps, : self.initial].sum(axis=2) + entered[:, self._seen]
        return widths.T * self.correction, law, states, responses, powers

    def loss(self, parameters: Array, terms: Sequence[Term]) -> tuple[float, Array, Array]:
        """The sum of the terms, and its gradients in the parameters and the neighbours' sizes."""
        widths, law, states, responses, powers = self._forward(parameters)
        values, slopes = zip(*(term.at(widths) for term in terms), strict=True)
        slope, count = (np.sum(slopes, axis=0) * self.correction).T, self.generators.shape[1]
        n, m, by_seen = len(self._dynamics), self._shape[0], np.zeros(responses.shape[:2])
        np.add.at(by_seen.T, self._seen, slope.T)
        later = (np.cumsum(by_seen[:, ::-1], axis=1)[:, ::-1] - by_seen) * self._counted
        in_radii = np.einsum("ft,ftg->g", later, np.abs(responses[..., self.initial :]))
        in_forms = np.sign(responses)
        in_forms[:, len(widths) :, : self.initial] = 0
        in_forms[:, : len(widths), : self.initial] *= slope[..., None]
        in_forms[..., self.initial :] *= later[..., None] * self.radii
        in_signals = self.assumption.forms.T @ in_forms.reshape(len(slope), -1)
        adjoint = law[:m].T @ in_signals[n:]
        adjoint[:n] += in_signals[:n]
        for doubling, power in enumerate(powers):
            shift = count * 2**doubling
            adjoint[:, :-shift] += power.T @ adjoint[:, shift:]
        in_law = self._B.T @ adjoint[:, count:] @ states[:, : states.shape[1] - count].T
        in_law[:m] += in_signals[n:] @ states.T
        gains = self.assumption.radius_gain.mean(axis=0)
        return sum(values), self._in_parameters(in_law), in_radii[: len(gains)] @ gains

    def _units(self) -> Array | None:
        """A unit of each parameter moves some state by about its own width in a step."""
        n, reach = len(self._dynamics), self.widths.max(axis=0)
        states = read = np.maximum(reach[:n], 1e-6 * reach[:n].max())
        if not self.parameters.size or not states.all():
            return None
        unit = 0.3 / (np.abs(self._dynamics[:, n:]) / states[:, None]).max(axis=0).clip(1e-9)
        unit = np.sqrt(unit * np.maximum(reach[n : n + len(unit)], 1e-3 * unit))[:, None]
        if self._C is None:
            return np.ravel(0.2 * unit / states)
        outputs = np.maximum(np.abs(self._C) @ states, 1e-12)
        read = np.append(states, np.resize(outputs, self._shape[1] - n))
        return np.append(0.2 * unit / read, 0.2 * states[:, None] / outputs)

    def minimized(self, terms: Sequence[Term]) -> bytes | None:
        """A law with a lower sum of the terms, if one is found."""
        from scipy.optimize import minimize

        if (unit := self._units()) is None:
            return None
        model = self.assumption.problem.model

        def logarithm(step: Array) -> tuple[float, Array]:
            value, slope, _ = self.loss(self.parameters + unit * step, terms)
            if not (0 < value < np.inf and np.isfinite(slope).all()):
                return 1e3, step
            return np.log(value), unit * slope / value

        start, effort = np.zeros(unit.size), _ITERATIONS * (4 if model.sensor else 1)
        options = {
            "maxiter": effort,
            "maxfun": effort * 12 // 5,
            "ftol": 1e-4 / (effort // 25) ** 2,
        }
        found = minimize(logarithm, start, jac=True, method="L-BFGS-B", options=options)
        if not found.fun < logarithm(start)[0] - 1e-4:
            return None
        parameters = self.parameters + unit * found.x
        transition = self._A + self._B @ self._law(parameters)
        if model.loop and lifetime(transition[None], model.loop) is None:
            return None
        return self.design(parameters).packed()
