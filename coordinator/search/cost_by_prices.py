"""The least cost of a large network, by prices on the contracts' centres.

In a round each subsystem plans against its neighbours' last plans, and pays for its own centres
what its listeners' duals said that they cost them (interaction prediction). The same
prices give a Lagrangian bound. The rounds settle where the couplings are weak.
"""

import math
from dataclasses import replace

import numpy as np

from agents.pricing import Priced
from agents.requests import CheapestTube, DualValue, PlanAtPrices
from common import tuning
from common.arrays import Array
from coordinator.context import Context
from coordinator.contracts.objectives import JointObjective
from coordinator.contracts.solving import Certified, certify
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region
from coordinator.search.rounds import agree


class _Prices:
    """The plans, as an iterate, and the prices that came with them."""

    def __init__(self, context: Context, start: Iterate, objective: JointObjective) -> None:
        self.context, self.layout, self.iterate = context, context.instance.layout, start
        self.objective = replace(objective, margin=tuning.MARGIN)
        self.prices, self.change = np.zeros((2, self.layout.size))
        self.paid: dict[int, Array] = {}

    def told(self, iterate: Iterate) -> dict[int, Priced]:
        centers, none = self.layout.centers, np.zeros(0)
        return {
            k: Priced(
                view,
                self.objective.local(k),
                self.prices[centers[k].ravel()],
                self.paid.get(k, none),
            )
            for k, view in Region.whole(self.context.instance).views(iterate).items()
        }

    def step(self) -> float:
        """One round. Returns how far the plans moved, in scaled units."""
        layout, before = self.layout, self.iterate
        plans = self.context.agents.ask(PlanAtPrices(before.approximation), self.told(before))
        self.iterate = before.updated({}, [(layout.own[k], p.parameters) for k, p in plans.items()])
        self.paid = {k: plan.paid for k, plan in plans.items()}
        places = np.concatenate([layout.assumed[k][: len(p.prices)] for k, p in plans.items()])
        prices = np.concatenate([plan.prices for plan in plans.values()])
        self.prices = np.bincount(places, prices, layout.size).astype(float)
        self.change = np.abs(self.iterate.parameters - before.parameters) * ~layout.is_size
        moved = float(np.sqrt(np.mean(self.change**2))) if layout.size else 0.0
        self.context.journal.report("cost", moved)
        return moved

    def bound(self) -> float:
        """On the cost. One subsystem is asked first, since unbounded programs are slow to fail."""
        request, told = DualValue(self.iterate.approximation), self.told(self.iterate)
        terms = list(self.context.agents.ask(request, {0: told.pop(0)}).values())
        terms += self.context.agents.ask(request, told).values() if terms[0] > -math.inf else ()
        return math.fsum(terms) / self.objective.weight

    def certified(self) -> Certified | None:
        """Contracts with room for the plans' next move, and the cheapest tubes within them."""
        layout, context = self.layout, self.context
        parameters = self.iterate.parameters * np.where(layout.is_size, tuning.WIDENING, 1)
        for centers, sizes in zip(layout.centers, layout.sizes, strict=True):
            parameters[sizes] += tuning.NEXT_MOVE * self.change[centers]
        iterate, short, *_ = agree(context, replace(self.iterate, parameters=parameters), 0.0)
        if short:
            return None
        context.journal.report("cost")
        points = context.agents.ask(CheapestTube(iterate.approximation), self.told(iterate))
        found = certify(context, iterate, points)
        return Certified(iterate, found) if found and found.guarantee.satisfied else None


def applies(context: Context, design: Iterate) -> bool:
    """Shares, templates and laws' widths have no prices here. Narrowed limits spoil a bound."""
    instance = context.instance
    boxes = all(problem.contract.template is None for problem in instance.problems)
    return boxes and not design.laws and not instance.network.spans and not instance.narrowed


def improve(context: Context, first: Certified, objective: JointObjective) -> Certified:
    """The best certificate that is found so. The bound goes to the journal."""
    tubes = replace(objective.approximation, concentric=False)
    prices = _Prices(context, replace(first.iterate, approximation=tubes), objective)
    best, moves, bound, settled = first, list[float](), -math.inf, tuning.SETTLED
    for _ in range(tuning.PRICE_ROUNDS):
        context.journal.begin("price rounds", "cost")
        moves.append(prices.step())
        if len(moves) > 2 and moves[-1] > tuning.SETTLING * moves[-3]:
            break
        if moves[-1] > settled:
            continue
        if (bound := max(bound, prices.bound())) > -math.inf:
            context.journal.stats["bound"] = bound
        if (found := prices.certified()) and _cost(found) < _cost(best):
            context.keep(*(best := found))
            context.journal.stats["improved"] = True
        if not -math.inf < bound < _cost(best) - tuning.LARGE_GAP * abs(_cost(best)):
            break
        settled = moves[-1] / 10
    return best


def _cost(certified: Certified) -> float:
    return certified.certificate.guarantee.cost or 0.0
