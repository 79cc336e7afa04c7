"""All laws of a small network, designed together.

A law that narrows its own tube may widen its neighbours', and on a loop that comes back to it. For
steady sizes s the contracts are the solution of `s = a + M s`, so the whole network's loss and its
gradient take two linear solves.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from agents.laws.gain_design import Impulses, Term, WidthModel, descend, total
from common.arrays import Array


class JointDesign:
    """At the present laws it agrees with each subsystem's own model."""

    def __init__(self, designs: Sequence[WidthModel], sources: Sequence[Sequence[int]]) -> None:
        self.designs, self.models = designs, [d.assumption.problem.model for d in designs]
        ends = np.cumsum([0, *(len(model.seen) for model in self.models)])
        self.own = [np.arange(*pair) for pair in itertools.pairwise(ends)]
        self.theirs = [np.concatenate([ends[:0], *(self.own[j] for j in own)]) for own in sources]
        model = self.models[0]
        self.steady = slice(model.loop.start if model.loop else 0, model.horizon)
        self.sizes = np.concatenate([self._mean(k, d.widths) for k, d in enumerate(designs)])
        self.cuts = np.cumsum([len(design.parameters) for design in designs])[:-1]

    def _mean(self, k: int, widths: Array) -> Array:
        return np.asarray(widths[self.steady, self.models[k].seen].mean(axis=0))

    def _coupling(self, responses: list[Impulses]) -> tuple[Array, Array]:
        """`I - M`, and the change in the sizes if nobody's sources' changed."""
        matrix, change = np.eye(len(self.sizes)), -self.sizes
        for k, (design, response) in enumerate(zip(self.designs, responses, strict=True)):
            gains = self._mean(k, response.per_radius) @ design.size_gain
            np.subtract.at(matrix, np.ix_(self.own[k], self.theirs[k]), gains)
            change[self.own[k]] += self._mean(k, design.widths_of(response, design.radii))
        return matrix, change

    def loss(self, parameters: Array, terms: Sequence[list[Term]]) -> tuple[float, Array]:
        designs, parts = self.designs, np.split(parameters, self.cuts)
        responses = [design.respond(own) for design, own in zip(designs, parts, strict=True)]
        matrix, change = self._coupling(responses)
        if not np.isfinite(matrix).all() or not np.linalg.det(matrix) > 0:
            return np.inf, parameters
        inverse = np.linalg.inv(matrix)
        if (inverse.sum(axis=1) < 0.999).any():  # the couplings amplify without end
            return np.inf, parameters
        change, in_sizes, value, found = inverse @ change, np.zeros(len(change)), 0.0, []
        for k, (design, response) in enumerate(zip(designs, responses, strict=True)):
            radii = np.maximum(design.radii + design.size_gain @ change[self.theirs[k]], 0)
            own, prices = total(terms[k], design.widths_of(response, radii))
            np.add.at(in_sizes, self.theirs[k], design.in_sizes(response, prices))
            value += own
            found.append((radii, prices))
        passed_back, slopes = inverse.T @ in_sizes / (self.steady.stop - self.steady.start), []
        for k, (radii, prices) in enumerate(found):
            prices[self.steady, self.models[k].seen] += passed_back[self.own[k]]
            slopes.append(designs[k].gradient(responses[k], radii, prices))
        return value, np.concatenate(slopes)

    def minimized(self, terms: Sequence[list[Term]], iterations: int) -> list[bytes | None] | None:
        """Each one's law, if laws with a lower sum of the terms are found."""
        start = np.concatenate([design.parameters for design in self.designs])
        units = np.concatenate([design.units() for design in self.designs])
        found = descend(lambda parameters: self.loss(parameters, terms), start, units, iterations)
        if found is None:
            return None
        return list(map(WidthModel.packed, self.designs, np.split(found, self.cuts)))
