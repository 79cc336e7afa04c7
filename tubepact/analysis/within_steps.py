"""The continuous plant in a simulation, for a problem with `between_steps`."""

import numpy as np

from common.arrays import Array, at
from common.problem.instants import SAMPLES, Instants
from common.problem.model import Network
from common.sets import Zonotope
from common.stl.robustness import robustness
from common.stl.syntax import atoms


class WithinSteps:
    """A step's disturbance is the held one nearest to the draw; or else it varies at random."""

    def __init__(
        self, network: Network, random: np.random.Generator | None, *, corners: bool
    ) -> None:
        self.instants, self._random, self._corners = Instants(network), random, corners
        models = network.models
        starts = np.cumsum([0, *(model.n for model in models)])
        self._drawn = [
            start + np.arange(len(m.own_states)) for start, m in zip(starts, models, strict=False)
        ]

    def pushed(self, t: int, draw: Array, *, is_stated: bool) -> list[Array]:
        """Each disturbance's deviation from its centre."""
        if is_stated:
            return [draw[np.concatenate(self._drawn)] - self.instants.center(t)]
        instants, found = self.instants, []
        response = instants.response(t * instants.varies)
        for model, drawn, rows, (_, generators, _) in zip(
            instants.network.models, self._drawn, instants.rows, instants.noises, strict=True
        ):
            own, deviation = at(generators, t), draw[drawn] - at(model.noise_center, t)[: len(rows)]
            zeta = np.linalg.lstsq(response[rows[:, None], rows] @ own, deviation)[0]
            found.append(own @ np.clip(zeta, -1, 1))
        return found

    def stated_set(self, t: int, k: int) -> Zonotope:
        """A subsystem's disturbance of the derivative, with its series."""
        center, generators, _ = self.instants.noises[k]
        return Zonotope(at(center, t), at(generators, t))

    def _varied(self, t: int, random: np.random.Generator) -> list[Array]:
        generators = (at(own, t) for _, own, _ in self.instants.noises)
        zetas = ((own, random.uniform(-1, 1, own.shape[1])) for own in generators)
        return [own @ (np.sign(zeta) if self._corners else zeta) for own, zeta in zetas]

    def step(self, t: int, signals: Array, pushed: list[Array], errors: Array | None) -> Array:
        """The states at each sample of a step. `errors` has the share of each model error."""
        instants, found = self.instants, []
        for sample in range(SAMPLES):
            if self._random and sample and self._random.random() < 2 / SAMPLES:
                pushed = self._varied(t, self._random)
            disturbance = instants.center(t) + np.concatenate(pushed)
            if errors is not None:  # what they push with is taken at the smaller end of the sample
                later = instants.advance(t, signals, disturbance)
                least = np.minimum(np.abs(signals), np.abs(later)) * (signals * later > 0)
                most = instants.error(t * instants.varies) @ least
                disturbance += errors[np.concatenate(self._drawn)] * most
            signals = instants.advance(t, signals, disturbance)
            found.append(signals[instants.states])
        return np.array(found)

    def robustness(self, signals: Array, samples: Array) -> float:
        tables = (
            self.instants.table(root, own, signals, samples)
            for _, root, own in self.instants.formulas()
        )
        return min((robustness(root, atoms(root), table) for root, table in tables), default=np.inf)
