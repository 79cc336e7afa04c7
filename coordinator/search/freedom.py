"""Room for guarded subsystems: the widest contracts that their neighbours can bear."""

import numpy as np

from common import tuning
from common.arrays import Array, Mask
from common.errors import SolverError
from coordinator.search.loop import search
from coordinator.search.moves.guards import with_offers
from coordinator.search.moves.laws import BetterLaws
from coordinator.search.satisfying import Satisfying
from coordinator.search.standing import Rank, Standing


def _offered(first: Standing, freedom: Array) -> Standing:
    """With this share of its bands as the contract of each."""
    context = first.context
    design = with_offers(first, {k: share for k, share in enumerate(freedom.tolist()) if share})
    unbounded, aim = Standing(context, design, Rank.UNBOUNDED), Satisfying()
    try:
        found = aim.negotiate(context, design, unbounded)
        if found.solution and found.rank is not Rank.FEASIBLE:
            return search(_Unsaved(), found, [BetterLaws(tuning.GAINS_FOR_A_MARGIN)])
    except SolverError:
        return unbounded
    return found


class _Unsaved(Satisfying):
    """An offer that fails must not displace the certificate that there is."""

    def keep(self, standing: Standing) -> Standing:
        return standing


def _to_blame(refusal: Standing, is_guarded: Mask) -> Mask:
    """The guarded among those that cannot bear the offers and their sources; or else all."""
    models, laws = refusal.context.instance.network.models, refusal.iterate.laws
    failing = (
        refusal.solution.failing() if refusal.solution else sorted(laws.unbounded if laws else ())
    )
    blamed = np.zeros(len(models), bool)
    blamed[[j for k in failing for j in (k, *models[k].sources)]] = True
    return blamed & is_guarded if (blamed & is_guarded).any() else is_guarded


def with_freedom(first: Standing) -> Standing:
    """Each offers its own bands as its contract, and gives way where a neighbour falls short."""
    context, best = first.context, first
    context.journal.begin("freedom")
    is_guarded = np.array([model.guarded for model in context.instance.network.models])
    freedom = np.where(is_guarded, 1.0, 0.0)
    refused = freedom.copy()
    for _ in range(tuning.FREEDOM_CUTS):
        if (found := _offered(first, freedom)).certificate:
            context.keep(found.iterate, found.certificate)
            best = found
            break
        blamed = _to_blame(found, is_guarded)
        refused[blamed] = freedom[blamed]
        freedom[blamed] /= 2
    else:
        freedom[:] = refused[:] = 0
    for _ in range(tuning.FREEDOM_REFINEMENTS if (refused > freedom).any() else 0):
        if (found := _offered(first, middle := (freedom + refused) / 2)).certificate:
            context.keep(found.iterate, found.certificate)
            best, freedom = found, middle
        else:
            refused = middle
    context.journal.stats["freedom"] = float(freedom[is_guarded].min())
    return best
