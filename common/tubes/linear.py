"""The tube of a linear law, `u = ubar_t + K_t (x - xbar_t)`, whose gain is fixed beforehand.

With `Phi = A + B K`, the tube's *width* along a form a is

    w_t(a) = | a' [I; K] Phi^t T_0 |_1 + sum over s < t of abs(a' [I; K] Phi^(t-1-s) D_s) r_s

That is linear in the assumed radii r. So the widths are ports, found outside the program, and the
program has no column for any generator: it is a plan for the centres within tightened limits.
"""

import functools

import numpy as np

from common.arrays import Array, Indices, apply, flat, over
from common.certificate.closed_loop import ClosedLoop, closed_loop, lifted
from common.tubes.assumption import Assumption
from common.tubes.builder import Signed
from common.tubes.inequalities import inequalities_of
from common.tubes.law import scaled_dynamics, scaled_law, scaled_sensor
from common.tubes.local import LocalChoice, LocalProblem, TubeApproximation
from common.tubes.pattern import Pattern
from common.tubes.response import FixedWidths, Response, response_of

NEGLIGIBLE = 1e-10
"""In scaled units, a coupling that joint programs leave to their margins. The check has them all.

An exact hold couples everything to everything, mostly by far less than this.
"""


def dynamics(p: Pattern) -> None:
    """`xbar+ = A xbar + B ubar + d`, and `least(a, t) = a' [xbar; ubar] - w_t(a)`."""
    h, n, m = p.shape.horizon, p.shape.states, p.shape.signals - p.shape.states
    never = np.zeros((1, 1), bool)
    rows, states = p.defined(np.ones(((h + 1) * n, 1), bool), never)
    rows, plus = rows.reshape(h + 1, n), states.plus.reshape(h + 1, n)
    inputs = p.columns(np.arange(h + 1)[:, None].repeat(m, axis=1) < h, -np.inf)
    centers, p.first_rows = np.hstack([plus, inputs]), rows[0][:, None]
    i, j = p.dynamics_mask.nonzero()
    p.add(rows[1:, i], centers[:-1, j], 1.0, p.dynamics[:, i, j])
    p.add(rows[1:], p.offsets)
    defining, forms = p.defined(np.ones((h + 1, len(p.forms_mask)), bool), never)
    i, j = p.forms_mask.nonzero()
    p.add(defining[:, i], centers[:, j], 1.0, p.forms[i, j])
    p.stepwise += [centers, forms.plus]
    p.sections += [Signed.single(step[:, None]) for step in centers]
    images = np.stack([np.hstack([centers, forms.plus]), p.radii], axis=-1)
    p.images += [Signed.single(step) for step in images]


def forms_of(problem: LocalProblem) -> Array:
    """In scaled units: each signal, then each other form that some inequality is about."""
    listed, scale = inequalities_of(problem.model, False, (), ()), problem.scale
    rows = listed.matrix[listed.general] * listed.general_sign * scale[..., None, :]
    axes = np.broadcast_to(np.eye(scale.shape[-1]), (*scale.shape, scale.shape[-1]))
    return np.concatenate([axes, rows / np.abs(rows).sum(axis=-1, keepdims=True)], axis=-2)


class LinearAssumption(Assumption):
    """The ports are the assumed centres, then the tube's widths by step and form.

    Its problem is never stacked, since each subsystem has a law of its own.
    """

    def __init__(
        self, problem: LocalProblem, approximation: TubeApproximation, gain: bytes
    ) -> None:
        super().__init__(problem, approximation)
        self.problem, self.gain, self.forms = problem, gain, forms_of(problem)

    @property
    def count(self) -> int:
        h = self.horizon
        return int(h * self.center_base.shape[-1] + (h + 1) * self.forms.shape[-2])

    @functools.cached_property
    def closed(self) -> ClosedLoop:
        problem = self.problem
        law = scaled_law(problem, self.gain)
        return closed_loop(scaled_dynamics(problem), scaled_sensor(problem)[0], *law)

    @functools.cached_property
    def generators(self) -> tuple[Array, Array]:
        """Of the closed loop's state: the start's, and the series of those that enter at size 1."""
        model, size, h = self.problem.model, self.closed.transition.shape[1], self.horizon
        axes = np.eye(model.n)[None, :, self.axes].repeat(len(self.directions), axis=0)
        fresh, noise = np.concatenate([self.directions, axes], 2), scaled_sensor(self.problem)[1]
        start = model.start.generators / self.problem.scale[: model.n, None]
        if noise is None:
            return start, fresh
        last = model.loop.start if model.loop else 0  # the noise that enters is the next step's
        following = noise[[*range(1, h), last]] if len(noise) > 1 else noise
        return lifted(start, noise[0], size), lifted(fresh, following, size)

    @functools.cached_property
    def response(self) -> Response:
        model = self.problem.model
        return response_of(self.closed, self.forms, self.generators, model.horizon, model.loop)

    def radii(self, magnitudes: Array, sizes: Array) -> Array:
        """With a radius of 1 for each generator of the noise."""
        radii, count = (
            np.ones((self.horizon, self.generators[1].shape[2])),
            self.radius_base.shape[1],
        )
        radii[:, :count] = super().radii(magnitudes, sizes)
        return radii

    def _entering(self, neighbour_contracts: Array) -> tuple[Array, Array]:
        centers, sizes = self.split(neighbour_contracts.ravel())
        return centers, self.radii(np.abs(centers + self.origins), sizes)

    def ports(self, neighbour_contracts: Array) -> Array:
        centers, radii = self._entering(neighbour_contracts)
        assumed = self.center_base + apply(self.center_gain, centers)
        return np.concatenate([assumed, self.response.widths(radii)], axis=None)

    def pull_back(self, gradient: Array, neighbour_contracts: Array) -> tuple[Array, Array]:
        h, radii = self.horizon, self._entering(neighbour_contracts)[1]
        assumed, prices = np.split(gradient.ravel(), [h * self.problem.model.n])
        slopes = self.response.pull_back(radii, prices.reshape(h + 1, -1))
        slopes, front = slopes[:, : self.radius_base.shape[1]], (*gradient.shape[:-1], -1)
        in_centers, in_sizes = super().pull_back(
            np.append(assumed, slopes), neighbour_contracts.ravel()
        )
        return in_centers.reshape(front), in_sizes.reshape(front)

    def affine(self, magnitudes: Array | None = None) -> tuple[Array, Indices, Indices, Array]:
        """Of the centres alone. A joint program is told the widths of the least contracts."""
        h, gain = self.horizon, over(self.center_gain, self.horizon)
        t, i, j = (np.abs(gain) > NEGLIGIBLE).nonzero()
        base = np.zeros(self.count)
        base[: h * gain.shape[1]] = flat(self.center_base * np.ones((h, 1)))
        return base, t * gain.shape[1] + i, t * gain.shape[2] + j, gain[t, i, j]


def assumption_of(
    problem: LocalProblem, approximation: TubeApproximation, choice: LocalChoice
) -> Assumption:
    """What a subsystem assumes with tubes of this kind."""
    if not approximation.linear:
        return Assumption(problem, approximation)
    assumption = LinearAssumption(problem, approximation, choice.gain)
    if choice.widths:
        widths = np.frombuffer(choice.widths).reshape(problem.model.horizon + 1, -1)
        assumption.response = FixedWidths(widths)
    return assumption
