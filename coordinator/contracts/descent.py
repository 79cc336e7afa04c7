"""Step 2, distributed: projected subgradient descent on the contracts.

Every subsystem's potential V_i must reach zero, so each subgradient g_i cuts off the present
parameters p by itself. Each takes Polyak's step, the distance to its own cut, so nothing is tuned:

    d = -sum_i V_i g_i / |g_i|^2        p+ = project(p + RELAXATION * shortening * d)
"""

from dataclasses import replace

import numpy as np

from agents.requests import Evaluate, PricesOf
from agents.shards.requests import EvaluateAll, Position
from common import tuning
from common.arrays import Array
from common.lazy import OnDemand
from common.protocol.messages import Subgradient
from common.protocol.steps import Cuts
from coordinator.context import Context
from coordinator.contracts.objectives import JointObjective, JointSolution
from coordinator.network import spans
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region


def descend(
    context: Context,
    start: Iterate,
    spare: float = 0.0,
    most: float = np.inf,
    region: Region | None = None,
) -> tuple[Iterate, list[int]]:
    """Step until every potential is zero, or the steps stall. Also returns those left short.

    `spare` is the robustness to keep beyond `min_robustness`, and `most` limits the rounds.
    If a region is given, only its members take part.
    """
    instance, journal = context.instance, context.journal
    journal.begin("subgradient rounds")
    rounds = _Rounds(context, region or Region.whole(instance), start, spare)
    parameters, lowest = rounds.project(start.parameters), list[float]()
    nearest: tuple[Array, list[int]] | None = None
    while True:
        short, potential, step, reach = rounds.cuts(parameters)
        journal.report("contracts", potential, len(short))
        if nearest is None or len(short) <= len(nearest[1]):
            nearest = parameters, short.tolist()  # a stall spreads, so keep where it was narrowest
        lowest.append(min([potential, *lowest[-1:]]))
        patience = _patience(context, len(nearest[1]))
        earlier = lowest[-1 - patience] if len(lowest) > patience else np.inf
        if not len(short) or lowest[-1] > earlier / 2 or len(lowest) >= most:
            break
        # The steps add up to a cut of their own. Where they overlap, stopping at it is stable.
        shortening = min(1.0, reach / max(float((step**2).sum()), 1e-300))
        moved = rounds.project(parameters + step * (tuning.RELAXATION * shortening))
        if np.array_equal(moved, parameters) or not np.abs(moved).max() < 1e9:
            break
        parameters = moved
        context.reach(replace(start, parameters=parameters))
    return replace(start, parameters=nearest[0]), nearest[1]


def _patience(context: Context, short: int) -> int:
    """The rounds in which the potential must halve. One in which few are short costs little."""
    if not context.options.has_joint_programs:
        return tuning.PATIENT_ROUNDS
    cheapness = tuning.MANY_SHORT * context.instance.count / max(short, 1)
    return int(tuning.STALL_ROUNDS * np.clip(cheapness, 1, tuning.CHEAP_ROUNDS))


def stalled_solution(context: Context, iterate: Iterate) -> JointSolution:
    """Where the rounds stalled, as a point of the least shortfall's program, with its prices."""
    whole, tubes = Region.whole(context.instance), iterate.approximation
    found = context.agents.ask(PricesOf(tubes, tuning.MARGIN), whole.views(iterate))
    levels = {k: -value for k, (value, _) in found.items()}
    return JointSolution(
        objective=JointObjective.for_contracts(tubes, whole.requirements),
        region=whole,
        start=iterate,
        logic=dict(enumerate(iterate.logic)),
        parameters=iterate.parameters,
        levels=levels,
        blocks={k: block for k, (_, block) in found.items()},
        value=-sum(levels.values()),
        gap=np.inf,
    )


class _Rounds:
    """The shards' side of the descent. A shard is asked only if a contract that it holds moved."""

    def __init__(self, context: Context, region: Region, start: Iterate, spare: float) -> None:
        self.context, self.instance = context, context.instance
        self._free = None if region.is_whole else region.free
        if start.approximation.view:  # the widths there were found for these very sizes
            self._free = region.free.copy()
            for k in self.instance.views.admitted:
                self._free[self.instance.layout.sizes[k]] = False
        self._rows = spans.active_rows(self.instance, start, spare)
        if self._free is not None:
            self._rows = [row.within(self._free, start.parameters) for row in self._rows]
        self._choices = region.by_shard(region.choices(start.logic, start.laws))
        self._request = EvaluateAll(Evaluate(start.approximation, tuning.MARGIN, spare))
        self._known: dict[int, tuple[Cuts, list[Subgradient]]] = {}
        self._before: Array | None = None

    def project(self, parameters: Array) -> Array:
        return spans.project(parameters, self.instance.layout.is_size, self._rows)

    def cuts(self, parameters: Array) -> Cuts:
        held, members, free = self.instance.places.held, self.instance.partition.members, self._free
        asked = list(self._choices)
        if self._before is not None:
            moved = parameters != self._before
            asked = [shard for shard in asked if moved[held[shard]].any()]

        def position(shard: int) -> Position:
            movable = None if free is None else free[held[shard]]
            return Position(parameters[held[shard]], self._choices[shard], movable)

        self._known |= self.context.agents.ask(self._request, OnDemand(asked, position))
        self._before, step, short = parameters, np.zeros(len(parameters)), dict[int, Subgradient]()
        for shard, (own, potentials) in self._known.items():
            if potentials:
                step[held[shard]] += own.step
                short |= zip(members[shard][own.short].tolist(), potentials, strict=True)
        self.context.journal.short = short
        potential = sum(own.potential for own, _ in self._known.values())
        reach = sum(own.reach for own, _ in self._known.values())
        return Cuts(np.array(sorted(short), np.intp), potential, step, reach)
