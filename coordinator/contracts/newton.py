"""Step 2, distributed, when subgradients are not enough: Newton rounds on the contracts.

This is an interior-point method on the joint program in which every agent keeps its own block
(`common.optimization.interior`). The coordinator sees only ports. The number of rounds hardly
depends on how tight or how strongly coupled the problem is, and the prices at the end bound the
optimum: a positive bound on the shortfall proves that no contracts exist for this logic.
"""

import itertools
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from agents.requests import CloseBlock, Correct, Linearize, OpenBlock, Predict
from common.arrays import Array
from common.optimization.interior import Block, Linearization
from common.optimization.program import Columns, Program
from coordinator.context import Context
from coordinator.contracts.joint import JointProgram
from coordinator.contracts.objectives import JointSolution
from coordinator.contracts.prices import price_system

_MOST_ROUNDS = 120
_RESTARTS = 5
_REFINEMENTS = 3
_TO_BOUNDARY = 0.995
_SLOW_ROUNDS, _HOPELESS_ROUNDS = 3, 15
"""Short steps in a row after which a nearly optimal point will do, and after which none comes."""
_tokens = itertools.count()
_T = TypeVar("_T")


class _BreakdownError(Exception):
    """A block was lost with its worker, or rounding ended the progress."""


class _Residuals(NamedTuple):
    """How far a point is from optimal."""

    ports: Array
    links: Array
    """By how much each link is missed."""
    primal: float
    dual: float
    value: float
    gap: float
    blocks: int

    def within(self, dual: float, relative: float, each: float) -> bool:
        return self.dual <= dual and self.gap <= relative * abs(self.value) + each * self.blocks

    @property
    def optimal(self) -> bool:
        return self.within(1e-6, 1e-5, 1e-9)

    @property
    def nearly_optimal(self) -> bool:
        return self.within(1e-4, 1e-3, 1e-7)


def negotiate(context: Context, joint: JointProgram) -> JointSolution | None:
    """The joint program's optimum, or None if rounding kept the method from it."""
    for _ in range(_RESTARTS):
        lost = context.agents.lost
        try:
            return _Rounds(context, joint).solve()
        except _BreakdownError:
            if context.agents.lost == lost:
                break
    return None


def _present(replies: Iterable[_T | None]) -> list[_T]:
    listed = list(replies)
    if any(reply is None for reply in listed):
        raise _BreakdownError
    return [reply for reply in listed if reply is not None]


class _Rounds:
    """Lists of replies have the members' in order, and then the hub's if there is one."""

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

    def solve(self) -> JointSolution:
        """Each round: the residuals, the test for the end, the prices, the step."""
        margin, lengths, barrier = self.joint.objective.margin, (0.0, 0.0), 1.0
        slow, pace = 0, 0.0
        for _ in range(_MOST_ROUNDS):
            started = time.monotonic()
            blocks = self._linearize(lengths, barrier)
            now = self._residuals(blocks)
            feasible, satisfied = now.primal <= margin / 10, self._report(now, blocks)
            if feasible and (satisfied or now.optimal or self._is_enough(now, blocks)):
                return self._finish(now)
            if feasible and self._is_late(pace):
                return replace(self._finish(now), early=True)
            if now.nearly_optimal and slow >= _SLOW_ROUNDS and now.primal <= 1e-6:
                return self._finish(now)
            pairs = max(sum(block.pairs for block in blocks), 1)
            lengths, target, accurate = self._move(blocks, now, pairs)
            if now.nearly_optimal and not accurate and now.primal <= margin:
                return self._finish(now)  # rounding would make this step do harm
            barrier = min(barrier, now.gap / pairs + min(lengths) * (target - now.gap / pairs))
            slow = slow + 1 if min(lengths) < 0.1 or now.optimal else 0
            pace = time.monotonic() - started
            if slow > _HOPELESS_ROUNDS:
                break
        raise _BreakdownError

    def _linearize(self, lengths: tuple[float, float], barrier: float) -> list[Linearization]:
        replies = self.ask(Linearize(self.token, lengths, barrier), dict.fromkeys(self.members))
        return _present(
            [*replies.values(), *(hub.linearize(lengths, barrier) for hub in self.hubs)]
        )

    def _residuals(self, blocks: list[Linearization]) -> _Residuals:
        ports = np.concatenate([block.ports for block in blocks])
        missed = self.links @ ports - self.joint.lower
        primal = max(np.abs(missed).max(initial=0), *(block.infeasibility for block in blocks))
        dual = max(block.dual_infeasibility for block in blocks)
        value, gap = sum(block.objective for block in blocks), sum(block.gap for block in blocks)
        if not np.isfinite([primal, dual, value, gap]).all():
            raise _BreakdownError
        return _Residuals(ports, missed, primal, dual, value, gap, len(blocks))

    def _report(self, now: _Residuals, blocks: list[Linearization]) -> bool:
        """Show the round, and say whether a shortfall that was to vanish has."""
        objective = self.joint.objective
        wanted = objective.kind == "shortfall"
        under = np.maximum(-now.ports[list(self.joint.level.values())], 0) * wanted
        breaches = np.array([block.breach for block in blocks])
        potential = float(under.sum() + breaches.sum() + np.abs(now.links).sum())
        short = int((under > objective.margin).sum()) if wanted else None
        self.context.journal.report(objective.purpose, potential, short)
        wanted &= objective.held or self.context.instance.network.is_ideal  # see `envelopes`
        return wanted and max(under.max(initial=0), breaches.max()) <= objective.margin / 2

    def _is_enough(self, now: _Residuals, blocks: list[Linearization]) -> bool:
        """Whether the limits hold, and every level is as high as the objective needs."""
        objective, levels = self.joint.objective, now.ports[list(self.joint.level.values())]
        tied = np.isin(list(self.joint.level), list(objective.tied))
        kept = max(block.breach for block in blocks) <= objective.margin / 2
        needed = np.where(tied, objective.enough, -objective.margin / 2)
        return bool(kept and tied.any() and (levels >= needed).all())

    def _is_late(self, pace: float) -> bool:
        """Whether to settle for this point, while there is time to certify it."""
        reserve = min(4 * pace, self.context.options.seconds / 4)
        return self.joint.objective.any_point_helps and self.context.budget.remaining < reserve

    def _prices(self, change: Array) -> tuple[Mapping[int, Array], Array]:
        """A change in the links' prices, as one on each member's ports and on the hub's."""
        prices, joint = self.links.T @ change, self.joint
        return {k: prices[ports] for k, ports in joint.ports.items()}, prices[joint.first_hub :]

    def _move(
        self, blocks: list[Linearization], now: _Residuals, pairs: int
    ) -> tuple[tuple[float, float], float, bool]:
        """Mehrotra's predictor and corrector.

        Returns the step's lengths, the barrier's target, and whether the step keeps the links.
        """
        if len(now.links):
            hub = blocks[-1].response if self.hubs else np.zeros(0)
            try:
                self.system.factor([block.response for block in blocks[: len(self.members)]], hub)
            except RuntimeError:  # it is singular
                raise _BreakdownError from None

        def change(steps: list[Array]) -> Array:
            right = now.links + self.links @ np.concatenate(steps)
            return self.system.solve(right) if len(right) else right

        own, central = self._prices(change([block.step for block in blocks]))
        predictions = _present(self.ask(Predict(self.token), own).values())
        predictions += [hub.predict(central) for hub in self.hubs]
        primal, dual = self._lengths([p.lengths for p in predictions], 1.0)
        products = np.sum([p.products for p in predictions], axis=0)
        reached = max(now.gap + products @ [primal, dual, primal * dual], 0)
        target = float(np.clip((reached / max(now.gap, 1e-300)) ** 2, 1e-3, 1) * now.gap / pairs)
        prices = change([p.step + target * p.centering for p in predictions])
        allowed = max(self.joint.objective.margin, np.abs(now.links).max(initial=0)) / 10
        for _ in range(_REFINEMENTS):  # the responses lose digits that the agents' own steps keep
            own, central = self._prices(prices)
            corrections = _present(self.ask(Correct(self.token, target), own).values())
            corrections += [hub.correct(central, target) for hub in self.hubs]
            steps = [correction.step for correction in corrections]
            missed = np.abs(now.links + self.links @ np.concatenate(steps)).max(initial=0)
            if missed <= allowed:
                break
            prices = prices + change(steps)
        lengths = self._lengths([c.lengths for c in corrections], _TO_BOUNDARY)
        return lengths, target, bool(missed <= allowed)

    def _lengths(self, allowed: list[tuple[float, float]], share: float) -> tuple[float, float]:
        primal, dual = np.minimum(share * np.min(allowed, axis=0), 1).tolist()
        return (min(primal, dual),) * 2 if self.joint.objective.kind == "cost" else (primal, dual)

    def _finish(self, now: _Residuals) -> JointSolution:
        closing = CloseBlock(self.token, self.joint.objective.margin)
        replies = _present(self.ask(closing, dict.fromkeys(self.members)).values())
        gap = now.gap if now.dual <= 1e-4 else np.inf
        blocks = dict(zip(self.members, replies, strict=True))
        return self.joint.solution(now.ports, blocks, now.value, gap)
