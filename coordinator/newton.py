"""Step 2, distributed, when subgradients are not enough: Newton rounds on the contracts.

This is an interior-point method on the joint program in which every agent keeps its own block
(`common.interior`). The coordinator sees only ports. The number of rounds hardly depends on how
tight or how strongly coupled the problem is, and the prices at the end bound the optimum: a
positive bound on the shortfall proves that no contracts exist for this logic.
"""

import itertools
import time
from typing import Any

import numpy as np
from scipy import sparse

from common.arrays import Array
from common.interior import Block, Correction, Linearization, Prediction
from common.program import Columns, Program
from coordinator.goals import Outcome
from coordinator.joint import Joint
from coordinator.prices import PriceSystem

_MOST_ROUNDS = 120
_RESTARTS = 5
_REFINEMENTS = 3
_TO_BOUNDARY = 0.995
_runs = itertools.count()


class BreakdownError(Exception):
    """A block was lost with its worker, or rounding ended the progress."""


def negotiate(joint: Joint) -> Outcome | None:
    """The joint program's optimum, or None if rounding kept the method from it."""
    pool = joint.run.pool
    for _ in range(_RESTARTS):
        lost = pool.lost
        try:
            return _Rounds(joint).solve()
        except BreakdownError:
            if pool.lost == lost:
                break
    return None


class _Rounds:
    def __init__(self, joint: Joint) -> None:
        self.joint, self.run, self.token = joint, joint.run, next(_runs)
        goal = joint.goal
        requests = {k: (joint.choices[k], goal.aim(k), joint.promise(k)) for k in joint.members}
        self.run.pool.ask("open_block", requests, self.token, goal.style)

        # A link that is an inequality gets a hub column for its slack.
        loose = np.flatnonzero(joint.lower != joint.upper)
        slack = sparse.csr_array(
            (-np.ones(len(loose)), (loose, np.arange(len(loose)))), (joint.height, len(loose))
        )
        self.links = sparse.hstack([joint.links, slack], format="csr")
        added = np.zeros(len(loose)), np.zeros(len(loose)), (joint.upper - joint.lower)[loose]
        cost, lower, upper = map(np.concatenate, zip(joint.hub(), added, strict=True))
        empty, none = Columns.of(sparse.csc_array((0, len(cost)))), np.zeros(0)
        self.hub = None
        if len(cost):
            self.hub = Block(
                Program(cost, lower, upper, empty, none, none), len(cost), slice(0), diagonal=True
            )
        rank = np.zeros(self.run.count, np.intp)
        rank[[k for k in self.run.graph.order() if k in joint.ports]] = range(len(joint.members))
        widths = [ports.stop - ports.start for ports in joint.ports.values()]
        self.system = PriceSystem(self.links, joint.first_hub, widths, rank[joint.row_owner])

    def _all(
        self, stage: str, shared: tuple[float, ...] = (), change: Array | None = None
    ) -> list[Any]:
        """Every block's answer to one stage, the hub's last."""
        joint = self.joint
        prices = None if change is None else self.links.T @ change

        def own(ports: slice) -> tuple[Array, ...]:
            return () if prices is None else (prices[ports],)

        requests = {k: own(ports) for k, ports in joint.ports.items()}
        answers = list(
            self.run.pool.ask("step_block", requests, self.token, stage, shared).values()
        )
        if self.hub is not None:
            answers.append(self.hub.act(stage, shared, *own(slice(joint.first_hub, None))))
        if any(answer is None for answer in answers):
            raise BreakdownError
        return answers

    def solve(self) -> Outcome:
        """Take rounds until the optimum, or until the levels that were wanted are reached."""
        joint, goal = self.joint, self.joint.goal
        wanted = not goal.tied and not goal.costs
        watched = list(joint.level.values())
        lengths, barrier, slow, pace = (0.0, 0.0), 1.0, 0, 0.0
        for _ in range(_MOST_ROUNDS):
            started = time.monotonic()
            blocks: list[Linearization] = self._all("linearize", (*lengths, barrier))
            ports = np.concatenate([block.ports for block in blocks])
            residual = self.links @ ports - joint.lower
            value, gap = sum(b.objective for b in blocks), sum(b.gap for b in blocks)
            error = max(np.abs(residual).max(initial=0), *(b.infeasibility for b in blocks))
            dual = max(block.dual_infeasibility for block in blocks)
            if not np.isfinite([value, gap, error, dual]).all():
                break
            under = np.maximum(-ports[watched], 0) if wanted else np.zeros(0)
            breaches = np.array([block.breach for block in blocks])
            short = int((under > goal.margin).sum()) if wanted else None
            self.run.report(
                goal.name, float(under.sum() + breaches.sum() + np.abs(residual).sum()), short
            )
            feasible = error <= goal.margin / 10
            optimal = dual <= 1e-6 and gap <= 1e-5 * abs(value) + 1e-9 * len(blocks)
            met = wanted and max(under.max(initial=0), breaches.max()) <= goal.margin / 2
            nearly = dual <= 1e-4 and gap <= 1e-3 * abs(value) + 1e-7 * len(blocks)
            # Only an optimization has use for a point on the way, and time is left to certify it.
            reserve = min(4 * pace, self.run.options.seconds / 4)
            late = bool(goal.costs or goal.ceiling) and self.run.remaining < reserve
            if (feasible and (met or optimal or late)) or (nearly and slow >= 3 and error <= 1e-6):
                return self._finish(
                    ports, value, gap if dual <= 1e-4 else np.inf, late and not (met or optimal)
                )
            pairs = sum(block.pairs for block in blocks)
            before = gap / max(pairs, 1)
            lengths, target, accurate = self._move(blocks, residual, gap, pairs)
            if nearly and not accurate and error <= goal.margin:  # a further step would do harm
                return self._finish(ports, value, gap, early=False)
            barrier = min(barrier, before + min(lengths) * (target - before))
            slow = slow + 1 if min(lengths) < 0.1 or optimal else 0
            pace = time.monotonic() - started
            if slow > 15:
                break
        raise BreakdownError

    def _move(
        self, blocks: list[Linearization], residual: Array, gap: float, pairs: int
    ) -> tuple[tuple[float, float], float, bool]:
        """Predict and correct, and return the step lengths, the barrier's target, and whether the
        step would keep the links."""
        count = len(self.joint.members)
        if len(residual):
            hub = blocks[-1].response if self.hub is not None else np.zeros(0)
            try:
                self.system.factor([block.response for block in blocks[:count]], hub)
            except RuntimeError:  # it is singular
                raise BreakdownError from None

        def change(steps: list[Array]) -> Array:
            right = residual + self.links @ np.concatenate(steps)
            return self.system.solve(right) if len(right) else right

        predictions: list[Prediction] = self._all("predict", (), change([b.step for b in blocks]))
        primal, dual = self._lengths([p.lengths for p in predictions], 1.0)
        products = np.sum([p.products for p in predictions], axis=0)
        reached = max(gap + products @ [primal, dual, primal * dual], 0)
        target = float(np.clip((reached / max(gap, 1e-300)) ** 2, 1e-3, 1) * gap / max(pairs, 1))
        prices = change([p.step + target * p.centering for p in predictions])
        allowed = max(self.joint.goal.margin, np.abs(residual).max(initial=0)) / 10
        for _ in range(_REFINEMENTS):  # the responses lose digits that the agents' own steps keep
            corrections: list[Correction] = self._all("correct", (target,), prices)
            steps = [correction.step for correction in corrections]
            missed = np.abs(residual + self.links @ np.concatenate(steps)).max(initial=0)
            if missed <= allowed:
                break
            prices = prices + change(steps)
        lengths = self._lengths([c.lengths for c in corrections], _TO_BOUNDARY)
        return lengths, target, bool(missed <= allowed)

    def _lengths(self, allowed: list[tuple[float, float]], share: float) -> tuple[float, float]:
        primal, dual = np.minimum(share * np.min(allowed, axis=0), 1).tolist()
        return (min(primal, dual),) * 2 if self.joint.goal.costs else (primal, dual)

    def _finish(self, ports: Array, value: float, gap: float, early: bool) -> Outcome:
        accounts = self.run.pool.ask(
            "close_block", dict.fromkeys(self.joint.members, ()), self.token, self.joint.goal.margin
        )
        if any(account is None for account in accounts.values()):
            raise BreakdownError
        self.run.stats["stopped"] = "time limit" if early else None
        return self.joint.outcome(ports, accounts, value, gap)
