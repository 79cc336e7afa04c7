"""One subsystem's gain: a linear-quadratic regulator, then descent on the tube's own widths.

A regulator minimizes mean squares, but a tube's widths are worst cases: sums of absolute values of
the impulse response. For the mean of A, B and the assumed radii they and their gradient in K are
cheap, so a quasi-Newton method can minimize a sum of powers of them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from common.arrays import Array, at
from common.tubes.linear import LinearAssumption, forms_of, scaled_dynamics
from common.tubes.local import LocalProblem

_ITERATIONS = 25


def regulator(problem: LocalProblem, weights: Array) -> bytes:
    """The gain that minimizes the weighted squares of the forms. It is constant if A and B are."""
    model, forms, dynamics = problem.model, forms_of(problem), scaled_dynamics(problem)
    n, gains = model.n, []
    if not model.inputs:
        return b""
    stage = forms.T @ (np.maximum(weights / weights.max(), 1e-12)[:, None] * forms)
    value = stage[:n, :n]
    for t in reversed(range(model.horizon)):
        whole = stage + at(dynamics, t).T @ value @ at(dynamics, t)
        curvature = whole[n:, n:] + 1e-12 * np.diag(whole.diagonal()[n:])
        gains.append(-np.linalg.solve(curvature, whole[n:, :n]))
        law = np.vstack([np.eye(n), gains[-1]])
        value = law.T @ whole @ law
        value *= min(1.0, 1e12 / np.abs(value).max())  # a mode that no input reaches can grow
        if (
            len(dynamics) == 1
            and len(gains) > 2 * n
            and (abs(gains[-1] - gains[-2]) <= 1e-3 * abs(gains[-1])).all()
        ):
            break
    return np.array(gains[-1:] if len(dynamics) == 1 else gains[::-1]).tobytes()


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
    """A subsystem's widths as a function of a constant gain. At the present gain it is exact."""

    def __init__(self, assumption: LinearAssumption, radii: Array, widths: Array) -> None:
        """`radii` are the assumed ones' means over the steps, and `widths` the present ones."""
        problem, n = assumption.problem, assumption.problem.model.n
        self.assumption, self.radii, self.widths = assumption, radii, widths
        self.dynamics, self.gain = (
            scaled_dynamics(problem).mean(axis=0),
            assumption.gain.sum(axis=0) / np.count_nonzero(assumption.gain, axis=0).clip(1),
        )
        directions = assumption.directions[np.abs(assumption.directions).sum(axis=(1, 2)).argmax()]
        initial = problem.model.start.generators / problem.scale[:n, None]
        self.generators = np.hstack([initial, directions, np.eye(n)[:, assumption.axes]])
        self.initial, self.correction = initial.shape[1], np.ones(widths.shape)
        modelled = self._forward(self.gain)[0]
        self.correction = np.clip((widths + 1e-12) / (modelled + 1e-12), 0.1, 10)

    def _forward(self, gain: Array) -> tuple[Array, Array, Array, list[Array]]:
        """The widths, the responses of the states and forms by age, and powers of `A + B K`."""
        steps, (n, count) = len(self.widths), self.generators.shape
        law = np.vstack([np.eye(n), gain])
        states, powers = self.generators, [self.dynamics @ law]
        while states.shape[1] < steps * count:  # each pass doubles the ages
            more = min(states.shape[1], steps * count - states.shape[1])
            states = np.hstack([states, powers[-1] @ states[:, :more]])
            powers.append(powers[-1] @ powers[-1])
        forms = (self.assumption.forms @ law @ states).reshape(len(self.widths.T), steps, count)
        sizes = np.abs(forms)
        widths = sizes[..., : self.initial].sum(axis=2)
        widths[:, 1:] += np.cumsum(sizes[:, :-1, self.initial :] @ self.radii, axis=1)
        return widths.T * self.correction, states, forms, powers[:-1]

    def loss(self, gain: Array, terms: Sequence[Term]) -> tuple[float, Array, Array]:
        """The sum of the terms, and its gradients in the gain and in the neighbours' sizes."""
        widths, states, forms, powers = self._forward(gain)
        values, slopes = zip(*(term.at(widths) for term in terms), strict=True)
        slope, (n, count) = (np.sum(slopes, axis=0) * self.correction).T, self.generators.shape
        later = np.cumsum(slope[:, ::-1], axis=1)[:, ::-1] - slope
        in_radii = np.einsum("ft,ftg->g", later, np.abs(forms[..., self.initial :]))
        in_forms = np.sign(forms)
        in_forms[..., : self.initial] *= slope[..., None]
        in_forms[..., self.initial :] *= later[..., None] * self.radii
        in_signals = self.assumption.forms.T @ in_forms.reshape(len(slope), -1)
        adjoint = in_signals[:n] + gain.T @ in_signals[n:]
        for doubling, power in enumerate(powers):
            shift = count * 2**doubling
            adjoint[:, :-shift] += power.T @ adjoint[:, shift:]
        in_gain = in_signals[n:] @ states.T
        in_gain += (
            self.dynamics[:, n:].T @ adjoint[:, count:] @ states[:, : states.shape[1] - count].T
        )
        return sum(values), in_gain, in_radii @ self.assumption.radius_gain.mean(axis=0)

    def minimized(self, terms: Sequence[Term]) -> bytes | None:
        """A gain with a lower sum of the terms, if one is found."""
        from scipy.optimize import minimize

        n, reach = len(self.generators), self.widths.max(axis=0)
        states = np.maximum(reach[:n], 1e-6 * reach[:n].max())
        if not self.gain.size or not states.all():
            return None
        # A unit of each variable moves some state by about its own width in a step.
        unit = 0.3 / (np.abs(self.dynamics[:, n:]) / states[:, None]).max(axis=0).clip(1e-9)
        unit = np.sqrt(unit * np.maximum(reach[n : n + len(unit)], 1e-3 * unit))[:, None] / states

        def logarithm(step: Array) -> tuple[float, Array]:
            value, slope, _ = self.loss(self.gain + 0.2 * unit * step.reshape(unit.shape), terms)
            if not (0 < value < np.inf and np.isfinite(slope).all()):
                return 1e3, step
            return np.log(value), (0.2 * unit * slope).ravel() / value

        start, options = np.zeros(unit.size), {"maxiter": _ITERATIONS, "maxfun": 60, "ftol": 1e-4}
        found = minimize(logarithm, start, jac=True, method="L-BFGS-B", options=options)
        if not found.fun < logarithm(start)[0] - 1e-4:
            return None
        return bytes((self.gain + 0.2 * unit * found.x.reshape(unit.shape)).tobytes())
