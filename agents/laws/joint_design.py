"""The laws of a few subsystems that hear no others, designed together.

A law that narrows its own tube may widen its neighbours', and on a loop that comes back to it. For
steady sizes s the contracts are the solution of `s = a + M s`, so their whole loss and its
gradient take two linear solves.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from agents.laws.gain_design import GainDesign
from agents.laws.law_model import Term, descend, total
from common.arrays import Array
from common.tubes.law import Law


class JointDesign:
    """At the present laws it agrees with each subsystem's own design."""

    def __init__(self, designs: Sequence[GainDesign], sources: Sequence[Sequence[int]]) -> None:
        self.designs, self.seen = designs, [design.problem.model.seen for design in designs]
        ends = np.cumsum([0, *map(len, self.seen)])
        self.own = [np.arange(*pair) for pair in itertools.pairwise(ends)]
        self.theirs = [np.concatenate([ends[:0], *(self.own[j] for j in own)]) for own in sources]
        self.steady = designs[0].model.timeline.steady
        self.sizes = np.concatenate([self._mean(k, d.present) for k, d in enumerate(designs)])
        self.cuts = np.cumsum([len(design.model.parameters) for design in designs])[:-1]

    def _mean(self, k: int, widths: Array) -> Array:
        return np.asarray(widths[self.steady, self.seen[k]].mean(axis=0))

    def loss(self, parameters: Array, terms: Sequence[list[Term]]) -> tuple[float, Array]:
        designs, parts = self.designs, np.split(parameters, self.cuts)
        responses = [design.model.respond(own) for design, own in zip(designs, parts, strict=True)]
        gains = list(map(GainDesign.per_size, designs, responses))
        # I - M, and the change in the sizes if nobody's sources' changed.
        matrix, change = np.eye(len(self.sizes)), -self.sizes
        for k, (design, response) in enumerate(zip(designs, responses, strict=True)):
            np.subtract.at(matrix, np.ix_(self.own[k], self.theirs[k]), self._mean(k, gains[k]))
            change[self.own[k]] += self._mean(k, design.widths(response, design.model.radii))
        if not np.isfinite(matrix).all() or not np.linalg.det(matrix) > 0:
            return np.inf, parameters
        inverse = np.linalg.inv(matrix)
        if (inverse.sum(axis=1) < 0.999).any():  # the couplings amplify without end
            return np.inf, parameters
        change, in_sizes, value, found = inverse @ change, np.zeros(len(change)), 0.0, []
        for k, (design, response) in enumerate(zip(designs, responses, strict=True)):
            moved = design.model.size_gain @ change[self.theirs[k]]
            radii = np.maximum(design.model.radii + moved, 0)
            own, prices = total(terms[k], design.widths(response, radii))
            np.add.at(in_sizes, self.theirs[k], np.tensordot(prices, gains[k], 2))
            value += own
            found.append((radii, prices))
        passed_back, slopes = inverse.T @ in_sizes / (self.steady.stop - self.steady.start), []
        for k, (radii, prices) in enumerate(found):
            prices[self.steady, self.seen[k]] += passed_back[self.own[k]]
            slopes.append(designs[k].gradient(responses[k], radii, prices))
        return value, np.concatenate(slopes)

    def minimized(self, terms: Sequence[list[Term]], iterations: int) -> list[Law | None] | None:
        """Each one's law, if laws with a lower sum of the terms are found."""
        start = np.concatenate([design.model.parameters for design in self.designs])
        units = np.concatenate([design.units() for design in self.designs])
        found = descend(lambda parameters: self.loss(parameters, terms), start, units, iterations)
        if found is None:
            return None
        return list(map(GainDesign.law, self.designs, np.split(found, self.cuts)))
