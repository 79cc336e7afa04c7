"""The tube of a linear law, `u = ubar_t + K_t (x - xbar_t)`, whose gain is fixed beforehand.

With `Phi = A + B K`, the tube's *width* along a form a is

    w_t(a) = | a' [I; K] Phi^t T_0 |_1 + sum over s < t of abs(a' [I; K] Phi^(t-1-s) D_s) r_s

That is linear in the assumed radii r. So the widths are ports, found outside the program, and the
program has no column for any generator: it is a plan for the centres within tightened limits.
"""

from collections.abc import Iterator

import numpy as np

from common.arrays import Array, Indices, apply, flat, over
from common.tubes.assumption import Assumption
from common.tubes.builder import Signed
from common.tubes.inequalities import inequalities_of
from common.tubes.local import LocalProblem, TubeApproximation
from common.tubes.pattern import Pattern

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


def scaled_dynamics(problem: LocalProblem) -> Array:
    """The series of `[A B]` in scaled units."""
    units = problem.scale[..., None, None, :]
    scaled: Array = (
        problem.model.dynamics * units / units.swapaxes(-1, -2)[..., : problem.model.n, :]
    )
    return scaled


def gain_of(problem: LocalProblem, gain: bytes) -> Array:
    """The series of K, in scaled units."""
    shape = len(problem.model.inputs), problem.model.n
    return np.frombuffer(gain).reshape(-1, *shape) if gain else np.zeros((1, *shape))


class LinearAssumption(Assumption):
    """The ports are the assumed centres, then the tube's widths by step and form."""

    def __init__(
        self, problem: LocalProblem, approximation: TubeApproximation, gain: bytes
    ) -> None:
        super().__init__(problem, approximation)
        self.problem, self.gain, self.forms = problem, gain_of(problem, gain), forms_of(problem)

    @property
    def count(self) -> int:
        h = self.horizon
        return int(h * self.center_base.shape[-1] + (h + 1) * self.forms.shape[-2])

    def responses(self) -> Iterator[Array]:
        """At each step, each form's width for a radius of 1 in each generator so far.

        The initial set's generators come first, and then those of each step in turn.
        """
        problem, h, n = self.problem, self.horizon, self.problem.model.n
        identity = np.broadcast_to(np.eye(n), (len(self.gain), n, n))
        law = np.concatenate([identity, self.gain], axis=1)
        closed = over(scaled_dynamics(problem) @ law, h)
        seen = over(self.forms[..., None, :, :] @ law, h)
        axes = np.broadcast_to(
            np.eye(n)[:, self.axes], (*self.directions.shape[:-1], self.axes.sum())
        )
        fresh = over(np.concatenate([self.directions, axes], axis=-1), h)
        generators = problem.model.start.generators / problem.scale[..., :n, None]
        for t in range(h):
            yield np.abs(seen[..., t, :, :] @ generators)
            generators = np.concatenate(
                [closed[..., t, :, :] @ generators, fresh[..., t, :, :]], -1
            )
        yield np.abs(self.forms[..., :n] @ generators)

    def ports(self, neighbour_contracts: Array) -> Array:
        given, split = super().ports(neighbour_contracts), self.horizon * self.problem.model.n
        initial = np.ones((*given.shape[:-1], self.problem.model.start.generators.shape[-1]))
        radii = np.concatenate([initial, given[..., split:]], axis=-1)
        widths = [apply(step, radii[..., : step.shape[-1]]) for step in self.responses()]
        return np.concatenate([given[..., :split], *widths], axis=-1)

    def pull_back(self, gradient: Array) -> tuple[Array, Array]:
        h, front = self.horizon, gradient.shape[:-1]
        split, initial = h * self.problem.model.n, self.problem.model.start.generators.shape[-1]
        prices = gradient[..., split:].reshape(*front, h + 1, 1, -1)
        radii = np.zeros((*front, initial + h * self.radius_base.shape[-1]))
        for t, step in enumerate(self.responses() if prices.any() else ()):
            radii[..., : step.shape[-1]] += (prices[..., t, :, :] @ step)[..., 0, :]
        return super().pull_back(np.concatenate([gradient[..., :split], radii[..., initial:]], -1))

    def affine(self) -> tuple[Array, Indices, Indices, Array]:
        """Of the centres alone. A joint program is told the widths of the least contracts."""
        h, gain = self.horizon, over(self.center_gain, self.horizon)
        t, i, j = (np.abs(gain) > NEGLIGIBLE).nonzero()
        base = np.zeros(self.count)
        base[: h * gain.shape[1]] = flat(self.center_base * np.ones((h, 1)))
        return base, t * gain.shape[1] + i, t * gain.shape[2] + j, gain[t, i, j]


def assumption_of(
    problem: LocalProblem, approximation: TubeApproximation, gain: bytes
) -> Assumption:
    """What a subsystem assumes with tubes of this kind."""
    if approximation.linear:
        return LinearAssumption(problem, approximation, gain)
    return Assumption(problem, approximation)
