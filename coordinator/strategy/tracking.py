"""A start for subgradient rounds under linear laws: plans that already agree with each other.

Each subsystem makes a plan of least squares against its neighbours' last ones. The network is then
run without disturbances, each law tracking its plan. That run is one trajectory of the whole
network, and the least contracts about it are the next offers.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from agents.requests import MakePlan
from common.arrays import Array, at
from common.tubes.linear import LinearAssumption
from common.tubes.local import LocalObjective
from coordinator import tuning
from coordinator.context import Context
from coordinator.contracts.envelopes import around
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate
from coordinator.network.laws import laws_of
from coordinator.network.region import Region
from coordinator.strategy.gains import for_envelopes

_WIDER = 1.02
"""Sizes a little over the least leave each plan room to close its loop."""
_ROOM = 0.02
"""In scaled units, what a plan leaves of each limit for the laws' corrections."""


def _run(
    instance: Instance, parts: Sequence[LinearAssumption], plans: Sequence[Array]
) -> list[Array]:
    """Every subsystem's signals, in the problem's own units, when each law tracks its plan."""
    models, runs = instance.network.models, [plan.copy() for plan in plans]
    deviations = [np.zeros(part.closed.transition.shape[1]) for part in parts]
    for t in range(instance.network.horizon):
        for k, (model, part, scale) in enumerate(zip(models, parts, instance.scales, strict=True)):
            n, now = model.n, runs[k][t]
            deviations[k][:n] = (now[:n] - plans[k][t, :n]) / scale[:n]
            now[n:] += scale[n:] * (at(part.closed.signals, t)[n:] @ deviations[k])
            deviations[k] = at(part.closed.transition, t) @ deviations[k]
        seen = [run[t, model.seen] for run, model in zip(runs, models, strict=True)]
        for run, model in zip(runs, models, strict=True):
            heard = np.concatenate([[], *(seen[j] for j in model.sources)])
            run[t + 1, : model.n] = (
                at(model.dynamics, t) @ run[t]
                + at(model.inflow, t) @ heard
                + at(model.noise_center, t)
            )
    return runs


def helps(context: Context, iterate: Iterate) -> bool:
    """Shares of spanning formulas are left to the offers, and general tubes need no such start."""
    network, laws = context.instance.network, iterate.laws
    coupled = any(model.sources for model in network.models)
    return bool(
        tuning.TRACKING_SWEEPS and laws and not laws.general and coupled and not network.spans
    )


def tracked(context: Context, iterate: Iterate, spare: float) -> Iterate:
    """With contracts about a run that keeps some robustness to spare, if the plans allow it."""
    instance, layout, laws = context.instance, context.instance.layout, iterate.laws
    assert laws is not None
    context.journal.begin("tracked plans")
    tubes, whole, problems = iterate.approximation, Region.whole(instance), layout.problems
    parts = [LinearAssumption(p, tubes, gain) for p, gain in zip(problems, laws.gains, strict=True)]
    request = MakePlan(
        tubes,
        LocalObjective(
            _ROOM, reward=10, penalty=100, spare=spare, weight=1 / instance.network.horizon
        ),
    )
    iterate = iterate.with_laws(laws, layout)
    for sweep in range(tuning.TRACKING_SWEEPS):
        context.journal.report("plans")
        runs = _run(
            instance, parts, list(context.agents.ask(request, whole.views(iterate)).values())
        )
        centers = [
            (run / p.scale)[:-1, p.model.seen] for run, p in zip(runs, problems, strict=True)
        ]
        iterate = iterate.updated({}, zip(layout.centers, centers, strict=True))
        if sweep != 1 and any(model.doubted for model in instance.network.models):
            envelopes = [around(p, run) for p, run in zip(problems, runs, strict=True)]
            closing = [own._replace(gap=0 * own.gap) for own in envelopes]
            iterate = iterate.with_laws(laws_of(instance, tubes, laws.gains, closing), layout)
            if not sweep:
                iterate = for_envelopes(context, iterate)
                laws = iterate.laws or laws
                parts = [
                    LinearAssumption(p, tubes, gain)
                    for p, gain in zip(problems, laws.gains, strict=True)
                ]
    return replace(iterate, parameters=iterate.parameters * np.where(layout.is_size, _WIDER, 1))
