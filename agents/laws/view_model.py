"""The widths on a view as a function of its members' laws, with their gradient.

Each law is one matrix from `[dy; m]` to `[du; m+]`, and M holds them all. With z = `[x; m]`,

    z+ = (A + B M R) z + G w + B M V v        forms = (F + U M R) z + U M V v

A width is a sum of absolute values of the impulse response, and its gradient takes one adjoint
pass. The dynamics and the radii are taken at their means over the steps.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from agents.laws.bands import bands
from agents.laws.gain_design import Term, total
from agents.laws.views import ViewAssumption
from common.arrays import Array, Indices, block_diagonal, runs_of
from common.certificate.closed_loop import static_gain
from common.tubes.laps import lifetime
from common.tubes.law import Design, scaled_dynamics, scaled_law, scaled_sensor
from common.tubes.local import LocalProblem

_FEWEST_AGES, _MOST_AGES = 64, 1024
_TAIL = 5.0
"""On a loop, the weight of the oldest age that is followed, which stands for all that are not."""


def _scan(inputs: Array, matrix: Array) -> Array:
    """`result[k] = inputs[k] + result[k - 1] @ matrix`. A small matrix takes 16 ages at a time."""
    ages, rows, size = inputs.shape
    stride = 16 if size <= 100 else 1
    blocks = np.zeros((-(-ages // stride) * stride, rows, size))
    blocks[:ages] = inputs
    blocks = np.ascontiguousarray(blocks.reshape(-1, stride, rows, size).swapaxes(0, 1))
    for age in range(1, stride):
        blocks[age] += (blocks[age - 1].reshape(-1, size) @ matrix).reshape(-1, rows, size)
    ends, power = blocks[-1], np.linalg.matrix_power(matrix, stride)
    for block in range(1, len(ends)):
        ends[block] += ends[block - 1] @ power
    carried = ends[:-1].reshape(-1, size)
    for age in range(stride - 1):
        carried = carried @ matrix
        blocks[age, 1:] += carried.reshape(-1, rows, size)
    return blocks.swapaxes(0, 1).reshape(-1, rows, size)[:ages]


def _impulses(
    F: Array, Phi: Array, G: Array, ages: int
) -> tuple[Array, Callable[[Array], tuple[Array, Array, Array]]]:
    """`F Phi^k G` by age, and the map from a gradient in that to those in the three."""
    if len(F) > G.shape[1] > 0:
        turned, pull = _impulses(G.T, Phi.T, F.T, ages)

        def turned_back(slope: Array) -> tuple[Array, Array, Array]:
            in_G, in_Phi, in_F = pull(slope.swapaxes(1, 2))
            return in_F.T, in_Phi.T, in_G.T

        return turned.swapaxes(1, 2), turned_back
    first = np.zeros((ages, *F.shape))
    first[0] = F
    rows = _scan(first, Phi).reshape(-1, len(Phi))

    def back(slope: Array) -> tuple[Array, Array, Array]:
        slope = slope.reshape(len(rows), G.shape[1])
        adjoint = _scan((slope @ G.T).reshape(first.shape)[::-1], Phi.T)[::-1]
        later = adjoint[1:].reshape(-1, len(Phi))
        return adjoint[0], rows[: len(later)].T @ later, rows.T @ slope

    return (rows @ G).reshape(ages, len(F), G.shape[1]), back


def _matrix_of(problem: LocalProblem, data: bytes) -> Array:
    """A law's mean over the steps at which it acts."""
    law = static_gain(*scaled_law(problem, data))
    return np.asarray(law.sum(axis=0) / np.count_nonzero(law, axis=0).clip(1))


class ViewModel:
    """The parameters are the entries of each cohort's law."""

    def __init__(
        self,
        view: ViewAssumption,
        gains: Mapping[int, bytes],
        cohorts: Mapping[int, int],
        radii: Array,
    ) -> None:
        """Members that are in no cohort keep their laws. `radii` are those of `Assumption`."""
        self.view, self._gains, self._cohorts = view, gains, cohorts
        problem, n = view.problem, view.problem.model.n
        self._members = {k: p for k in view.view if (p := view.group.problems[k]).model.inputs}
        laws = [_matrix_of(own, gains[k]) for k, own in self._members.items()]
        counts = [len(own.model.inputs) for own in self._members.values()]
        memories = [len(law) - m for law, m in zip(laws, counts, strict=True)]
        outputs = [law.shape[1] - q for law, q in zip(laws, memories, strict=True)]
        rows, columns = (
            map(np.append, runs_of(first), runs_of(memories, sum(first)))
            for first in (counts, outputs)
        )
        self._places = dict(zip(self._members, map(np.ix_, rows, columns), strict=True))
        self._inputs, memory = sum(counts), np.eye(sum(memories))
        self._law = np.zeros((sum(counts) + len(memory), sum(outputs) + len(memory)))
        self._index = np.full(self._law.shape, -1)
        firsts, count = dict[int, int](), 0
        for (k, own), law in zip(self._members.items(), laws, strict=True):
            self._law[self._places[k]] = law
            if k in cohorts and not own.model.law:
                if cohorts[k] not in firsts:
                    firsts[cohorts[k]], count = count, count + law.size
                index = firsts[cohorts[k]] + np.arange(law.size).reshape(law.shape)
                index[np.flatnonzero(bands(own)[1].all(axis=0))] = -1  # these cannot react
                if not own.model.sensor:
                    index[:, np.delete(np.arange(own.model.n), own.model.known)] = -1
                self._index[self._places[k]] = index
        self._free, self.parameters = self._index >= 0, np.zeros(count)
        self.parameters[self._index[self._free]] = self._law[self._free]
        C, noise = scaled_sensor(problem)
        C = np.eye(n)[self._states_read()] if C is None else C
        noise = np.zeros((1, len(C), 0)) if noise is None else noise
        dynamics, below = scaled_dynamics(problem).mean(axis=0), ((0, len(memory)), (0, 0))
        self._A = block_diagonal([dynamics[:, :n], 0 * memory])
        self._B, self._R = block_diagonal([dynamics[:, n:], memory]), block_diagonal([C, memory])
        self._V = np.pad(noise[np.abs(noise).sum(axis=(1, 2)).argmax()], below)
        directions = view.directions[np.abs(view.directions).sum(axis=(1, 2)).argmax()]
        entering = np.hstack([directions, np.eye(n)[:, view.axes]]) * radii
        start = problem.model.start.generators / problem.scale[:n, None]
        self._G = np.pad(np.hstack([start, entering[:, radii > 0]]), below)
        self._initial = start.shape[1]
        self._F, self._U = (np.pad(part, below[::-1]) for part in np.split(view.forms, [n], axis=1))
        self.fit_ages()

    def _states_read(self) -> Indices:
        signals = self.view.merged.signals
        return np.concatenate([signals[k][: own.model.n] for k, own in self._members.items()])

    def _matrix(self, parameters: Array) -> Array:
        law = self._law.copy()
        law[self._free] = parameters[self._index[self._free]]
        return law

    def _transition(self, law: Array) -> Array:
        return np.asarray(self._A + self._B @ law @ self._R)

    def fit_ages(self, least: int = _FEWEST_AGES) -> None:
        """Follow as many as the present laws need. Few are followed while those are unstable."""
        model = self.view.problem.model
        steps, self.is_stable = np.arange(model.horizon + 1), True
        ages = min(len(steps), _MOST_AGES)
        self._counted = np.ones(ages)
        if model.loop:
            transition = self._transition(self._matrix(self.parameters))
            lasting = lifetime(transition[None], model.loop, 1e-2)
            ages, self.is_stable = int(np.clip(lasting or 0, least, _MOST_AGES)), bool(lasting)
            self._counted = _TAIL ** np.maximum(np.linspace(-3, 1, ages), 0)
            steps[model.loop.start :] = ages
        self.ages, self._age_of = ages, np.minimum(steps, ages - 1)

    def loss(self, parameters: Array, terms: Mapping[int, Sequence[Term]]) -> tuple[float, Array]:
        """The sum of the terms on the widths of the members that are served, and its gradient."""
        law, view, first = self._matrix(parameters), self.view, self._initial
        noisy, read = law @ self._V, law @ self._R
        G, direct = np.hstack([self._G, self._B @ noisy]), self._U @ noisy
        found, back = _impulses(self._F + self._U @ read, self._A + self._B @ read, G, self.ages)
        sizes = np.abs(found)
        entered = sizes[..., first:].sum(axis=2) * self._counted[:, None]
        start = sizes[..., :first].sum(axis=2) * self._counted[:, None]
        widths = (start + entered.cumsum(axis=0) - entered)[self._age_of] + np.abs(direct).sum(1)
        value, prices = 0.0, np.zeros(widths.shape)
        for k, own in terms.items():
            part, slope = total(own, view.of_member(k, widths))
            value, prices[:, view.columns[k]] = value + part, slope[:, view.wanted[k]]
        by_age = np.zeros(entered.shape)
        np.add.at(by_age, self._age_of, prices)
        slope = np.sign(found) * self._counted[:, None, None]
        slope[..., :first] *= by_age[..., None]
        slope[..., first:] *= (by_age[::-1].cumsum(axis=0)[::-1] - by_age)[..., None]
        in_F, in_Phi, in_G = back(slope)
        in_noisy = self._U.T @ (np.sign(direct) * prices.sum(axis=0)[:, None])
        in_noisy += self._B.T @ in_G[:, self._G.shape[1] :]
        in_law = (self._U.T @ in_F + self._B.T @ in_Phi) @ self._R.T + in_noisy @ self._V.T
        summed = np.bincount(self._index[self._free], in_law[self._free], len(parameters))
        return value, np.asarray(summed, float)

    def units(self, rooms: Mapping[int, Array]) -> Array:
        """A unit of each parameter takes a tenth of an input's band, if the tubes fill theirs."""
        law, view = self._matrix(self.parameters), self.view
        G = np.hstack([self._G, self._B @ law @ self._V])
        spread, power = G @ G.T, self._transition(law)
        for _ in range(int(np.log2(self.ages))):
            spread, power = spread + power @ spread @ power.T, power @ power
        read = np.sqrt(np.abs(((self._R @ spread) * self._R).sum(1)) + (self._V**2).sum(axis=1))
        F = self._F + self._U @ law @ self._R
        forms = np.sqrt(np.abs(((F @ spread) * F).sum(axis=1)))
        fullest = max(
            (forms[view.columns[k]] / rooms[k].min(axis=0)[view.wanted[k]]).max(initial=0)
            for k in view.wanted
        )
        read = np.maximum(read, 1e-6 * read.max() + 1e-300) / (fullest or 1)
        acting = np.append(np.zeros(self._inputs), read[len(read) - (len(law) - self._inputs) :])
        for k, own in self._members.items():
            room = rooms[k].min(axis=0)[own.model.n : len(own.scale)]
            acting[self._places[k][0][: len(room), 0]] = np.minimum(room, self._enough(k, read))
        units, index = 0.1 * acting[:, None] / read, self._index[self._free]
        count = np.bincount(index, minlength=len(self.parameters))
        logarithms = np.bincount(index, np.log(units[self._free]), len(count))
        return np.asarray(np.exp(logarithms / count.clip(1)) * (count > 0))

    def _enough(self, k: int, read: Array) -> Array:
        """The inputs that move some measured signal by ten times its size within a few steps."""
        rows, columns = (np.ravel(part) for part in self._places[k])
        pushed = self._B[:, rows[: len(self._members[k].model.inputs)]]
        moved = np.zeros(pushed.shape[1])
        for _ in range(3):
            moved += (np.abs(self._R[columns] @ pushed) / read[columns, None]).max(axis=0)
            pushed = self._A @ pushed
        return np.asarray(10 / moved.clip(1e-3))

    def gains(self) -> dict[int, bytes]:
        """Every member's, at the present parameters."""
        law, found = self._matrix(self.parameters), dict(self._gains)
        for k, own in self._members.items():
            if self._free[self._places[k]].any():
                found[k] = packed_matrix(own, law[self._places[k]])
        return found


def packed_matrix(problem: LocalProblem, law: Array) -> bytes:
    """The design whose matrix from `[dy; m]` to `[du; m+]` this is."""
    gain, update = np.split(law, [len(problem.model.inputs)])
    observer = np.pad(update, ((0, 0), (0, len(gain))))[None] if problem.model.sensor else None
    return Design(gain[None], None, observer).packed()
