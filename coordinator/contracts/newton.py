"""Step 2, distributed, when subgradients are not enough: Newton rounds on the contracts.

This is an interior-point method on the joint program in which every agent keeps its own block
(`common.optimization.block`). The coordinator sees only ports. The number of rounds hardly
depends on how tight or how strongly coupled the problem is, and the prices at the end bound the
optimum: a positive bound on the shortfall proves that no contracts exist for this logic.
"""

import itertools
import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from agents.requests import CloseBlock, Correct, Linearize, OpenBlock, Predict
from common.arrays import Array
from common.optimization.block import Block
from common.optimization.interior import Goal, Lengths, Progress, minimize
from common.optimization.program import Columns, Program
from coordinator.context import Context
from coordinator.contracts import envelopes
from coordinator.contracts.joint import JointProgram
from coordinator.contracts.objectives import JointSolution
from coordinator.contracts.prices import price_system
from coordinator.runtime.pool import LostError, present

_RESTARTS = 5
_REFINEMENTS = 3
_GAP, _GAP_OF_A_BLOCK, _LEEWAY = 1e-5, 1e-9, 100.0
"""At which to stop; see `common.optimization.interior.Goal`."""
_DUAL_FEASIBLE = 1e-4
"""With a larger dual residual, the complementarity bounds nothing."""
_tokens = itertools.count()


def negotiate(context: Context, joint: JointProgram) -> JointSolution | None:
    """The joint program's optimum, or None if rounding kept the method from it."""
    for _ in range(_RESTARTS):
        lost = context.agents.lost
        try:
            return _Rounds(context, joint).solve()
        except LostError:
            if context.agents.lost == lost:
                break
    return None


class _Rounds:
    """The Newton system. Lists of replies have the members' in order, and then any hub's."""

    def __init__(self, context: Context, joint: JointProgram) -> None:
        self.context, self.joint, self.token = context, joint, next(_tokens)
        self.ask, self.members = context.agents.ask, joint.region.members
        opening = OpenBlock(self.token, joint.tubes)
        self.ask(opening, {k: joint.terms(k) for k in self.members})
        # A link that is an inequality gets a hub column for its slack.
        loose = np.flatnonzero(joint.lower != joint.upper)
        slack = sparse.csr_array(
            (-np.ones(len(loose)), (loose, np.arange(len(loose)))), (joint.height, len(loose))
        )
        self.links = sparse.hstack([joint.links, slack], format="csr")
        added = np.zeros(len(loose)), np.zeros(len(loose)), (joint.upper - joint.lower)[loose]
        cost, lower, upper = map(np.concatenate, zip(joint.hub(), added, strict=True))
        empty, none = Columns.of(sparse.csc_array((0, len(cost)))), np.zeros(0)
        hub = Program(cost, lower, upper, empty, none, none)
        self.hubs = [Block(hub, len(cost), slice(0), diagonal=True)] if len(cost) else []
        place = context.instance.graph.place
        rank = np.searchsorted(np.sort(place[self.members]), place[joint.row_owner])
        widths = [ports.stop - ports.start for ports in joint.ports.values()]
        self.system = price_system(self.links, joint.first_hub, widths, rank)
        self.is_quadratic, self.is_accurate = joint.objective.kind == "cost", True
        self._barrier, self._aimed, self._began = 1.0, (1.0, 1.0), time.monotonic()

    def solve(self) -> JointSolution:
        margin, blocks = self.joint.objective.margin, len(self.members) + len(self.hubs)
        goal = Goal(_GAP, _GAP_OF_A_BLOCK * blocks, margin / 10, _LEEWAY)
        if (optimum := minimize(self, goal, self._is_late)) is None:
            raise LostError
        replies = self.ask(CloseBlock(self.token, margin), dict.fromkeys(self.members))
        found = dict(zip(self.members, present(replies.values()), strict=True))
        now = optimum.progress
        solution = self.joint.solution(self._ports, found, now.value, now.gap)
        return replace(solution, early=optimum.is_early)

    def linearize(self, lengths: tuple[float, float]) -> Progress:
        before, target = self._aimed
        self._barrier = barrier = min(self._barrier, before + min(lengths) * (target - before))
        replies = self.ask(Linearize(self.token, lengths, barrier), dict.fromkeys(self.members))
        own = (hub.linearize(lengths, barrier) for hub in self.hubs)
        self._blocks = blocks = present([*replies.values(), *own])
        self._ports = np.concatenate([block.ports for block in blocks])
        self._missed = self.links @ self._ports - self.joint.lower
        complementarity = sum(block.gap for block in blocks)
        is_bound = max(block.dual_infeasibility for block in blocks) <= _DUAL_FEASIBLE
        self._now = Progress(
            value=sum(block.objective for block in blocks),
            complementarity=complementarity,
            pairs=max(sum(block.pairs for block in blocks), 1),
            gap=complementarity if is_bound else np.inf,
            infeasibility=max(
                np.abs(self._missed).max(initial=0), *(b.infeasibility for b in blocks)
            ),
            is_usable=self.joint.objective.any_point_helps,
            is_enough=self._report() or self._is_enough(),
        )
        return self._now

    def _report(self) -> bool:
        """Show the round, and say whether a shortfall that was to vanish has."""
        objective = self.joint.objective
        wanted = objective.kind == "shortfall"
        under = np.maximum(-self._ports[list(self.joint.level.values())], 0) * wanted
        breaches = np.array([block.breach for block in self._blocks])
        potential = float(under.sum() + breaches.sum() + np.abs(self._missed).sum())
        short = int((under > objective.margin).sum()) if wanted else None
        self.context.journal.report(objective.purpose, potential, short)
        is_final = not envelopes.are_needed(self.context.instance, self.joint.start)
        wanted &= objective.held or is_final
        return wanted and max(under.max(initial=0), breaches.max()) <= objective.margin / 2

    def _is_enough(self) -> bool:
        """Whether the limits hold, and every level is as high as the objective needs."""
        objective, levels = self.joint.objective, self._ports[list(self.joint.level.values())]
        tied = np.isin(list(self.joint.level), list(objective.tied))
        kept = max(block.breach for block in self._blocks) <= objective.margin / 2
        needed = np.where(tied, objective.enough, -objective.margin / 2)
        return bool(kept and tied.any() and (levels >= needed).all())

    def _is_late(self, _: Progress) -> bool:
        """Whether to settle for the next usable point, while there is time to certify it."""
        pace, self._began = time.monotonic() - self._began, time.monotonic()
        return self.context.budget.remaining < min(4 * pace, self.context.options.seconds / 4)

    def _prices(self, change: Array) -> tuple[Mapping[int, Array], Array]:
        """A change in the links' prices, as one on each member's ports and on the hub's."""
        prices, joint = self.links.T @ change, self.joint
        return {k: prices[ports] for k, ports in joint.ports.items()}, prices[joint.first_hub :]

    def _change(self, steps: list[Array]) -> Array:
        """That in the links' prices under which the blocks' steps would keep the links."""
        right = self._missed + self.links @ np.concatenate(steps)
        return self.system.solve(right) if len(right) else right

    def predict(self, allowed: float) -> Lengths:
        responses = [block.response for block in self._blocks]
        if len(self._missed):
            hub = responses[-1] if self.hubs else np.zeros(0)
            try:
                self.system.factor(responses[: len(self.members)], hub)
            except RuntimeError:  # it is singular
                raise LostError from None
        own, central = self._prices(self._change([block.step for block in self._blocks]))
        self._predictions = present(self.ask(Predict(self.token), own).values())
        self._predictions += [hub.predict(central) for hub in self.hubs]
        return Lengths.of_all(own.lengths for own in self._predictions)

    def correct(self, barrier: float, predicted: tuple[float, float]) -> Lengths:
        self._aimed = self._now.complementarity / self._now.pairs, barrier
        prices = self._change([own.step + barrier * own.centering for own in self._predictions])
        allowed = max(self.joint.objective.margin, np.abs(self._missed).max(initial=0)) / 10
        for _ in range(_REFINEMENTS):  # the responses lose digits that the agents' own steps keep
            own, central = self._prices(prices)
            corrections = present(self.ask(Correct(self.token, barrier), own).values())
            corrections += [hub.correct(central, barrier) for hub in self.hubs]
            steps = [correction.step for correction in corrections]
            missed = self._missed + self.links @ np.concatenate(steps)
            self.is_accurate = bool(np.abs(missed).max(initial=0) <= allowed)
            if self.is_accurate:
                break
            prices = prices + self._change(steps)
        return Lengths.of_all(own.lengths for own in corrections)

    def restore(self) -> None:
        """No direction takes less work than Newton's."""
