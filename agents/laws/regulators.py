"""The textbook laws that a design starts from: linear-quadratic regulators, and Kalman filters."""

import numpy as np

from common import tuning
from common.arrays import Array, at
from common.channels import Entry
from common.tubes.assumption import Assumption
from common.tubes.law import Law, ObserverLaw
from common.tubes.law_units import without_design
from common.tubes.linear import forms_of
from common.tubes.local import LocalProblem, TubeApproximation
from common.tubes.scaled import scaled_dynamics, scaled_generators, scaled_sensor

_SETTLING = 2000
"""The most steps of a Riccati recursion toward its steady state."""


def _has_settled(gains: list[Array], n: int) -> bool:
    return len(gains) > 2 * n and bool((abs(gains[-1] - gains[-2]) <= 1e-3 * abs(gains[-1])).all())


def _state_feedback(problem: LocalProblem, weights: Array) -> Array:
    """The gain that minimizes the weighted squares of the forms. It is constant if A and B are."""
    model, forms, dynamics = problem.model, forms_of(problem), scaled_dynamics(problem)
    n, h, gains = model.n, model.horizon, []
    stage = forms.T @ (np.maximum(weights / weights.max(), 1e-12)[:, None] * forms)
    value = stage[:n, :n]
    for t in reversed(model.timeline.moves(h + _SETTLING).tolist()):
        whole = stage + at(dynamics, t).T @ value @ at(dynamics, t)
        curvature = whole[n:, n:] + 1e-12 * np.diag(whole.diagonal()[n:])
        gains.append(-np.linalg.solve(curvature, whole[n:, :n]))
        law = np.vstack([np.eye(n), gains[-1]])
        value = law.T @ whole @ law
        value *= min(1.0, 1e12 / np.abs(value).max())  # a mode that no input reaches can grow
        if (
            len(dynamics) == 1
            and _has_settled(gains, n)
            and (not model.timeline.is_endless or _is_stable(dynamics[0] @ law))
        ):
            break
    return np.array(gains[-1:] if len(dynamics) == 1 else gains[::-1][:h])


def _is_stable(matrix: Array) -> bool:
    return bool(np.abs(np.linalg.eigvals(matrix)).max() < 1)


def _filter_gain(problem: LocalProblem, C: Array) -> Array:
    """M in `estimate + M nu`, with each generator of the disturbances as a standard deviation."""
    model, A = problem.model, scaled_dynamics(problem).mean(axis=0)[:, : problem.model.n]
    assumed = Assumption(problem, TubeApproximation())
    own, noise = (scaled_generators(problem, where) for where in (Entry.STATES, Entry.OUTPUTS))
    others = np.abs(assumed.center_gain).sum(axis=2).mean(axis=0)
    start = np.abs(scaled_generators(problem, Entry.START)[0]).sum(axis=1)
    process, sensing = ((g @ g.swapaxes(1, 2)).mean(axis=0) for g in (own, noise))
    typical = max(np.sqrt(process.max()), np.sqrt(sensing.max(initial=0))) or 0.1
    process += np.diag((typical * others) ** 2 + start**2 / model.horizon + (0.03 * typical) ** 2)
    sensing += np.eye(len(C)) * (1e-3 * typical) ** 2
    spread, gains = process, []
    for _ in model.timeline.moves(_SETTLING):
        gains.append(np.linalg.lstsq(C @ spread @ C.T + sensing, C @ spread)[0].T)
        if _has_settled(gains, model.n) and _is_stable(A - A @ gains[-1] @ C):
            break
        spread = A @ (spread - gains[-1] @ C @ spread) @ A.T + process
        spread *= min(1.0, 1e10 * process.max() / np.abs(spread).max())  # an unseen mode can grow
    return np.asarray(gains[-1])


def regulator(problem: LocalProblem, weights: Array) -> Law:
    """For these weights on the forms. With a sensor, it acts on a Kalman filter's estimate."""
    if problem.model.law or not problem.model.inputs:
        return without_design(problem)
    K, C = _state_feedback(problem, weights), scaled_sensor(problem)
    if problem.model.sensor is None:
        return Law(K)
    M, A = _filter_gain(problem, C), scaled_dynamics(problem).mean(axis=0)[:, : K.shape[2]]
    past = np.zeros((*K.shape[:2], tuning.TAPS // len(C) * len(C)))
    return ObserverLaw(np.concatenate([K, K @ M, past], axis=2), A @ M)
