"""A run's answer, from its journal: the same whether the run ended by itself or was stopped."""

import time

from common.arrays import Table
from common.results.record import Answer
from coordinator.context import Context
from coordinator.contracts.solving import Certified
from coordinator.network.certificate import Certificate
from coordinator.options import Options
from coordinator.runtime.budget import MEMORY, SOLVER_FAILURE
from coordinator.runtime.journal import Journal
from coordinator.runtime.pool import Pool
from coordinator.strategy import approximations, diagnosis
from coordinator.strategy.attempt import Conclusion
from coordinator.strategy.freedom import with_floors
from coordinator.strategy.instants import warnings_of

MORE_TIME = "a longer --time-limit, with --checkpoint to keep the progress"


def answer(context: Context, conclusion: Conclusion | None) -> Answer:
    """With no conclusion, the best certificate so far speaks for itself."""
    snapshot, stats = (
        context.journal.snapshot,
        statistics(context.options, context.agents, context.journal),
    )
    best = snapshot.best
    if conclusion is not None:
        status, findings = conclusion.status, list(conclusion.diagnosis)
    elif best is not None:
        status = "satisfied" if best.guarantee.satisfied else "violated"
        findings = diagnosis.violated(context, Certified(snapshot.iterate, best), None)
    else:
        status, findings = "unfinished", diagnosis.unfinished(context)
        stats["advice"] = _advice(context)
    if best is None or status == "infeasible":
        return Answer(status, None, None, [], findings, stats)
    _settle_bound(context, best, stats)
    if status == "satisfied" and not any(part.verdict.view for part in best.parts):
        stats |= {"view": 0, "whole_view": False}  # views were tried, but are not used
    if status == "satisfied" and (found := warnings_of(context.instance.plant, best)):
        stats["warnings"] = found
    return certified(status, with_floors(context.instance.plant, best), findings, stats)


def certified(status: str, best: Certificate, findings: list[Table], stats: Table) -> Answer:
    guarantee, entries = best.guarantee, [part.entry for part in best.parts]
    leeways = {k: part.verdict.leeway for k, part in enumerate(best.parts) if part.verdict.leeway}
    figures = guarantee.robustness, guarantee.cost
    overflows = any(part.verdict.overflow is not None for part in best.parts)
    found = Answer(status, *figures, entries, findings, stats, guarantee.forgiven, leeways)
    return found._replace(overflows=overflows)


def statistics(options: Options, pool: Pool, journal: Journal) -> Table:
    stats: Table = {
        "method": options.method,
        "backend": pool.backend.name,
        "workers": pool.backend.slots,
        "solver": options.solver,
        "route": list(journal.route),
        "rounds": len(journal.potentials),
        "potentials": list(journal.potentials),
        "seconds": {"logic": 0.0, "contracts": 0.0, **journal.seconds},
        "usage": dict(pool.usage),
        "workers_lost": pool.lost,
        "view": 0,
    } | {key: value for key, value in list(journal.stats.items()) if value is not None}
    if journal.first_certificate:  # `launch` makes this a time from the start
        stats["seconds"]["first_certificate"] = journal.first_certificate - time.monotonic()
    if pool.usage["cut_short"]:
        stats["logic_cut_short"] = True
    if "stopped" in stats:
        stats["trying"] = journal.activity
    return stats


def _settle_bound(context: Context, best: Certificate, stats: Table) -> None:
    """Give the gap to the bound, and keep the bound only if nothing that was left out beats it."""
    if "bound" not in stats:
        return
    if context.instance.network.objective == "robustness":
        gap = stats["bound"] - best.guarantee.robustness
    else:
        gap = (best.guarantee.cost or 0) - stats["bound"]
    if gap >= -1e-6 * abs(stats["bound"]):  # a bound that is beaten was for another logic or law
        stats["gap"] = abs(gap)
    tubes = context.journal.snapshot.iterate.approximation
    if (
        gap < 0
        or tubes.linear
        or approximations.richer(context, tubes)
        or "logic_cut_short" in stats
    ):
        del stats["bound"]


def _advice(context: Context) -> str:
    """What is most likely to bring an answer."""
    options, activity = context.options, context.journal.activity
    if context.journal.stats.get("stopped") == SOLVER_FAILURE:
        return "another --solver, --method or --feedback"
    if context.journal.stats.get("stopped") == MEMORY:
        return "more memory, or --feedback linear"
    advice = [MORE_TIME]
    if "logic" in activity:
        advice.append("--logic local" if options.logic == "network" else "narrower windows")
    elif "linear laws" in context.journal.route and "richer tubes" in context.journal.route:
        advice.append("--feedback linear, for the least violation by linear laws")
    elif "Newton" in activity and context.instance.count <= 50:
        advice.append("--method centralized")
    elif options.feedback == "general" and context.instance.network.horizon > 12:
        advice.append("--feedback auto")
    return "; or ".join(advice)
