"""The tube of a linear law, `u = ubar_t + K_t (x - xbar_t)`, whose gain is fixed beforehand.

With `Phi = A + B K`, the tube's *width* along a form a is

    w_t(a) = | a' [I; K] Phi^t T_0 |_1 + sum over s < t of abs(a' [I; K] Phi^(t-1-s) D_s) r_s

That is linear in the assumed radii r. So the widths are ports, found outside the program, and the
program has no column for any generator: it is a plan for the centres within tightened limits.
"""

import functools
from collections.abc import Sequence

import numpy as np

from common.arrays import Array, Indices, block_diagonal, flat, over, runs_of, side_by_side
from common.channels import Entry
from common.tubes.assumption import Assumption
from common.tubes.builder import Signed
from common.tubes.inequalities import inequalities_of
from common.tubes.law import Law
from common.tubes.local import LocalChoice, LocalProblem, TubeApproximation
from common.tubes.pattern import Pattern
from common.tubes.response import OpenLoop, Response
from common.tubes.scaled import scaled_dynamics, scaled_generators, scaled_sensor

NEGLIGIBLE = 1e-10
"""In scaled units, a coupling that joint programs leave to their margins. The check has them all.

An exact hold couples everything to everything, mostly by far less than this.
"""


def dynamics(p: Pattern) -> None:
    """`xbar+ = A xbar + B ubar + d`, from the centre of the initial set."""
    h, n, m = p.shape.horizon, p.shape.states, p.shape.signals - p.shape.states
    never = np.zeros((1, 1), bool)
    rows, states = p.defined(np.ones(((h + 1) * n, 1), bool), never)
    rows, plus = rows.reshape(h + 1, n), states.plus.reshape(h + 1, n)
    inputs = p.columns(np.arange(h + 1)[:, None].repeat(m, axis=1) < h, -np.inf)
    centers, p.first_rows = np.hstack([plus, inputs]), rows[0][:, None]
    i, j = p.dynamics_mask.nonzero()
    p.add(rows[1:, i], centers[:-1, j], 1.0, p.dynamics[:, i, j])
    p.add(rows[1:], p.offsets)
    p.sections += [Signed.single(step[:, None]) for step in centers]


def add_least(p: Pattern, rows: Indices) -> None:
    """Add `a' [xbar; ubar] - w_t(a)` to these inequalities, for the signed form a of each."""
    rows = rows[p.form[rows] >= 0]
    p.add(rows, p.radii[p.step[rows], p.form[rows]], -1.0)
    plain, mixed = rows[p.form[rows] < p.shape.signals], rows[p.form[rows] >= p.shape.signals]
    p.add(plain, p.center_columns[p.step[plain], p.form[plain]], p.sign[plain])
    place, signal = p.forms_mask[p.form[mixed] - p.shape.signals].nonzero()
    mixed = mixed[place]
    weights = p.forms[p.form[mixed] - p.shape.signals, signal]
    p.add(mixed, p.center_columns[p.step[mixed], signal], p.sign[mixed], weights)


def forms_of(problem: LocalProblem) -> Array:
    """In scaled units: each signal, then each other form that some inequality is about."""
    listed, scale = inequalities_of(problem.model, False, (), ()), problem.scale
    rows = listed.slanted * scale[..., None, :]
    axes = np.broadcast_to(np.eye(scale.shape[-1]), (*scale.shape, scale.shape[-1]))
    return np.concatenate([axes, rows / np.abs(rows).sum(axis=-1, keepdims=True)], axis=-2)


def places_of(laws: Sequence[Array], inputs: Sequence[int]) -> list[tuple[Indices, ...]]:
    """Where each law's feedback lies in a view's: all inputs, or all outputs, before any memory."""
    memories = [law.shape[1] - count for law, count in zip(laws, inputs, strict=True)]
    outputs = [law.shape[2] - count for law, count in zip(laws, memories, strict=True)]
    rows, columns = (
        map(np.append, runs_of(list(first)), runs_of(memories, sum(first)))
        for first in (inputs, outputs)
    )
    return list(map(np.ix_, rows, columns))


class LinearAssumption(Assumption):
    """The ports are the assumed centres, then the tube's widths by step and form.

    Its problem is never stacked, since each subsystem has a law of its own.
    """

    def __init__(
        self,
        problem: LocalProblem,
        approximation: TubeApproximation,
        laws: Sequence[Law],
        members: Sequence[LocalProblem] = (),
    ) -> None:
        """The problem may be several `members` merged into one. There is a law for each."""
        super().__init__(problem, approximation)
        self.problem, self.laws, self.members = problem, laws, members or [problem]
        self.known_widths: Array | None = None
        """Those that were found on a view, if they were."""

    @functools.cached_property
    def forms(self) -> Array:
        return forms_of(self.problem)

    @property
    def count(self) -> int:
        h = self.horizon
        return int(h * self.center_base.shape[-1] + (h + 1) * self.forms.shape[-2])

    @functools.cached_property
    def feedback(self) -> Array:
        """The series of all its laws as one matrix."""
        pairs = zip(self.laws, self.members, strict=True)
        parts = [law.feedback(scaled_dynamics(own), scaled_sensor(own)) for law, own in pairs]
        if len(parts) == 1:
            return parts[0]
        whole = np.zeros((max(map(len, parts)), *np.sum([own.shape[1:] for own in parts], axis=0)))
        inputs = [len(own.model.inputs) for own in self.members]
        for part, (rows, columns) in zip(parts, places_of(parts, inputs), strict=True):
            whole[:, rows, columns] = part
        return whole

    @functools.cached_property
    def open_loop(self) -> OpenLoop:
        model, dynamics, n = self.problem.model, scaled_dynamics(self.problem), self.problem.model.n
        memory = np.eye(self.feedback.shape[1] - len(model.inputs))
        axes = np.eye(n)[None, :, self.axes]
        C = block_diagonal([scaled_sensor(own) for own in self.members])
        noise = block_diagonal([scaled_generators(own, Entry.OUTPUTS) for own in self.members])

        def extended(matrix: Array, corner: Array) -> Array:
            return block_diagonal([matrix, corner]) if len(memory) else matrix

        return OpenLoop(
            A=extended(dynamics[..., :n], 0 * memory),
            B=extended(dynamics[..., n:], memory),
            R=extended(C, memory),
            F=extended(self.forms[:, :n], memory[:0]),
            U=extended(self.forms[:, n:], memory[:0]),
            G=extended(side_by_side([self.directions, axes]), memory[:, :0]),
            V=extended(noise, memory[:, :0]),
            start=extended(scaled_generators(self.problem, Entry.START)[0], memory[:, :0]),
        )

    @functools.cached_property
    def response(self) -> Response:
        return Response(self.open_loop, self.feedback, self.problem.model.timeline)

    def ports(self, neighbour_contracts: Array) -> Array:
        assumed, radii = self._entering(neighbour_contracts.ravel())
        widths = self.response.widths(radii) if self.known_widths is None else self.known_widths
        return np.concatenate([assumed, widths], axis=None)

    def pull_back(self, gradient: Array, neighbour_contracts: Array) -> tuple[Array, Array]:
        contracts = neighbour_contracts.ravel()
        h, radii = self.horizon, self._entering(contracts)[1]
        assumed, prices = np.split(gradient.ravel(), [h * self.problem.model.n])
        slopes, front = np.zeros(radii.shape), (*gradient.shape[:-1], -1)
        if self.known_widths is None:
            slopes = self.response.pull_back(radii, prices.reshape(h + 1, -1))
        in_centers, in_sizes = super().pull_back(np.append(assumed, slopes), contracts)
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
    assert choice.law is not None
    assumption = LinearAssumption(problem, approximation, [choice.law])
    if choice.widths:
        assumption.known_widths = np.frombuffer(choice.widths).reshape(assumption.horizon + 1, -1)
    return assumption
