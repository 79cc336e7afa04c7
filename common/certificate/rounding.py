"""Rounding errors, carried along a tube.

A stored tube misses the exact recursion by a *defect* d_t at each step. The true state is then
`x_t = c_t + G_t zeta + e_t`, with the error `e_{t+1} = A_t e_t + d_{t+1}`.
"""

from typing import NamedTuple

import numpy as np

from common.arithmetic import gamma
from common.arrays import Array, apply

_SMALLEST_DEFECT = 1e-150
"""Its square does not underflow."""
_UNSTABLE = 1e3
"""An error of this many times the sum of its defects is worth handing to the feedback."""
_INFLATIONS = (1e-11, 1e-8, 1e-5)
"""The scales of inflation that are tried. A larger one lets thinner generators take the error."""
_CONTROLLER_ROUNDING = 1e-12
"""Added to the inflation at each step, for the controller's own arithmetic."""


class TubeError(NamedTuple):
    """How far the true signals can be from a tube, or from stacked ones."""

    signals: Array
    """By step and signal."""
    inflation: Array
    """By step: the part of that error which is `abs(zeta) <= 1 + inflation`."""


def carry(A: Array, stack: Array, defect: Array) -> TubeError:
    """The error that the defects add up to, in stacked tubes.

    An unstable A amplifies it. There the error is moved into zeta, where the tube's own feedback
    acts on it, so far as the generators span it. The controller is inflated to match.
    """
    n, defect = A.shape[-1], np.where(defect > 0, np.maximum(defect, _SMALLEST_DEFECT), defect)
    signals, inflation = np.zeros(stack.shape[:-1]), np.zeros(stack.shape[:2])
    signals[..., :n] = _open_loop(A, defect)
    grown = ~(signals[..., :n].max(axis=1) <= _UNSTABLE * defect.sum(axis=1)).all(axis=1)
    for k in np.flatnonzero(grown & (stack.shape[2] > n)).tolist():
        radius = np.abs(stack[k, ..., 1:]).sum(axis=-1)
        unit = np.ptp(stack[k, ..., 0], axis=0) + radius.max(axis=0) + 1e-300
        for scale in _INFLATIONS:
            left, widened = _fed_back(A[k], stack[k, :, :n, 1:], defect[k], scale)
            error = widened[:, None] * radius
            error[:, :n] += left
            present = np.nan_to_num((signals[k] / unit).sum(), nan=np.inf, posinf=np.inf)
            if widened[-1] < 1e-2 and 100 * (error / unit).sum() < present:
                signals[k], inflation[k] = error, widened
    return TubeError(signals, inflation)


class _Bound(NamedTuple):
    """An error inside a box, and inside the ellipsoid of shape `terms * spread`.

    The error is a sum of `terms` vectors v_k, each times a number in [-1, 1], and `spread` is at
    least the sum of `v_k v_k'`. The box is tight for small dynamics; the ellipsoid does not wrap.
    """

    box: Array
    spread: Array
    terms: int

    def after(self, matrix: Array, defect: Array) -> "_Bound":
        """The bound on `matrix @ error + d`, for any `abs(d) <= defect`."""
        n, sizes = matrix.shape[-1], np.abs(matrix)
        reach = apply(sizes, np.sqrt(self.spread.diagonal(0, -2, -1)))
        added = defect**2 + n * gamma(2 * n) * reach**2  # the second term covers this product
        spread = matrix @ self.spread @ matrix.swapaxes(-1, -2) + added[..., None] * np.eye(n)
        ellipsoid = np.sqrt((self.terms + n) * spread.diagonal(0, -2, -1))
        box = np.fmin(apply(sizes, self.box) + defect, ellipsoid) * (1 + gamma(n + 4))
        return _Bound(box, spread, self.terms + n)


def _initial(defect: Array) -> _Bound:
    n = defect.shape[-1]
    return _Bound(defect, defect[..., None] ** 2 * np.eye(n), n)


def _open_loop(A: Array, defect: Array) -> Array:
    bound, errors = _initial(defect[:, 0]), defect.copy()
    for step in range(A.shape[1]):
        bound = bound.after(A[:, step], defect[:, step + 1])
        errors[:, step + 1] = bound.box
    return errors


def _fed_back(A: Array, generators: Array, defect: Array, scale: float) -> tuple[Array, Array]:
    """The error that is left at each step, and the inflation that takes up the rest.

    For any L, `e = G (L e) + (I - G L) e`. L is the Kalman gain for a zeta of this scale.
    """
    n, defect = A.shape[-1], 1.01 * defect  # an inflated generator's defect is inflated too
    bound, left, inflation = _initial(defect[0]), defect.copy(), np.zeros(len(defect))
    for step in range(1, len(defect)):
        bound, G = bound.after(A[step - 1], defect[step]), generators[step]
        gram = G @ G.T + np.diag(bound.box / scale) ** 2
        if not np.isfinite(gram).all():
            return left, inflation + np.inf
        unit = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        L = (G.T / unit) @ np.linalg.pinv(gram / unit / unit[:, None], 1e-12) / unit
        moved = np.abs(L) @ bound.box
        inflation[step] = inflation[step - 1] + moved.max(initial=0) + _CONTROLLER_ROUNDING
        bound = bound.after(np.eye(n) - G @ L, gamma(len(L)) * (np.abs(G) @ moved + bound.box))
        left[step] = bound.box
    return left, inflation
