"""A run's answer, from its journal: the same whether the run ended by itself or was stopped."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from common import tuning
from common.arrays import Table
from common.problem.build import with_timeline
from common.problem.model import Model, Network
from common.protocol.messages import LocalCertificate
from common.results.record import Answer
from common.tubes.local import WHOLE_VIEW
from coordinator.diagnosis import causes
from coordinator.diagnosis.instants import warnings_of
from coordinator.network.certificate import Certificate, certificate_of
from coordinator.network.floors import with_floors
from coordinator.network.instance import Instance
from coordinator.options import Options
from coordinator.runtime.budget import MEMORY, SOLVER_FAILURE
from coordinator.runtime.journal import Journal, Page
from coordinator.runtime.pool import Pool
from coordinator.search.conclusion import Conclusion

MORE_TIME = "a longer --time-limit, with --checkpoint to keep the progress"
_STATUSES = ("infeasible", "unfinished", "violated", "satisfied")
"""A network's is the first that any of its parts has."""
_JOINED: dict[str, Callable[[list[Any]], Any]] = {
    **dict.fromkeys(("logics", "products", "centralized_solves", "plan_distance"), sum),
    **dict.fromkeys(("view", "improved", "shortfall_bound"), max),
    **dict.fromkeys(("freedom", "whole_view", "close"), min),
}
"""How the parts' statistics make the network's. Any other is that of the worst part that has it."""


class _Outcome(NamedTuple):
    """Of one part."""

    members: Sequence[int]
    status: str
    certificate: Certificate | None
    diagnosis: list[Table]
    stats: Table


def answer(
    network: Network,
    parts: Sequence[tuple[Page, Conclusion | None]],
    options: Options,
    pool: Pool,
    journal: Journal,
) -> Answer:
    """Where a part has no conclusion, its best certificate so far speaks for itself."""
    outcomes = sorted(
        (_outcome(*part, journal) for part in parts), key=lambda own: _STATUSES.index(own.status)
    )
    timelines = {page.snapshot.network.timeline for page, _ in parts}
    status = outcomes[0].status
    if len(timelines) > 1 and status != "infeasible":
        status = "unfinished"
    network = with_timeline(network, max(timelines))
    stats = _joined([own.stats for own in outcomes])
    stats = statistics(options, pool, journal) | stats
    findings = [entry for own in outcomes if own.status == status for entry in own.diagnosis]
    if status == "unfinished":
        findings = findings or causes.stopped_in(journal.activity)
        stats.setdefault("advice", _advice(network, options, journal))
    if status in ("infeasible", "unfinished"):
        found = Answer(status, None, None, [], findings, stats)
    else:
        best = _whole_certificate(network, outcomes)
        stats |= _gaps(network.objective, outcomes)
        if network.has_templates and any(map(_lacks_its_template, network.models, best.parts)):
            stats["templates_unused"] = True
        if "logic_cut_short" in stats:
            stats.pop("bound", None)
        found = certified(network, status, best, causes.worst_first(findings), stats)
    return found._replace(timeline=network.timeline, legacy=network.legacy)


def _outcome(page: Page, conclusion: Conclusion | None, journal: Journal) -> _Outcome:
    snapshot, instance, stats = page.snapshot, page.instance, dict(page.stats)
    best, iterate = snapshot.best, snapshot.iterate
    if conclusion is not None:
        status, findings = conclusion.status, list(conclusion.diagnosis)
        instance, iterate = conclusion.standing.context.instance, conclusion.standing.iterate
    elif best is not None:
        status = "satisfied" if best.guarantee.satisfied else "violated"
        findings = causes.shortfalls(instance or Instance.of(snapshot.network), best)
    else:
        status = "unfinished"
        findings = causes.unfinished(instance, journal) if instance and page is journal.page else []
    if instance and (depth := iterate.approximation.view):
        is_whole = depth == WHOLE_VIEW
        stats["view"] = instance.views.depth_of_whole() if is_whole else depth
        stats["whole_view"] = is_whole and instance.views.admits_all
    certificate = best and with_floors(snapshot.network, best)
    return _Outcome(snapshot.members, status, certificate, findings, stats)


def _lacks_its_template(model: Model, part: LocalCertificate) -> bool:
    return model.has_template and part.tube(model).contract.template is None


def _whole_certificate(network: Network, outcomes: list[_Outcome]) -> Certificate:
    found = [(own.members, own.certificate) for own in outcomes if own.certificate]
    if len(outcomes) == 1:
        return found[0][1]
    parts = {k: part for members, own in found for k, part in zip(members, own.parts, strict=True)}
    whole = certificate_of(network, [parts[k] for k in range(len(network.models))])
    assert whole is not None, "nothing ties one part to another"
    return whole


def certified(
    network: Network, status: str, best: Certificate, findings: list[Table], stats: Table
) -> Answer:
    if status == "satisfied" and (warnings := warnings_of(network, best)):
        stats["warnings"] = warnings
    guarantee, entries = best.guarantee, [part.entry for part in best.parts]
    leeways = {k: part.verdict.leeway for k, part in enumerate(best.parts) if part.verdict.leeway}
    figures = guarantee.robustness, guarantee.cost
    overflows = any(part.verdict.overflow is not None for part in best.parts)
    found = Answer(status, *figures, entries, findings, stats, guarantee.forgiven, leeways)
    return found._replace(overflows=overflows)


def statistics(options: Options, pool: Pool, journal: Journal) -> Table:
    """Those of the run as a whole."""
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
    }
    if journal.first_certificate:  # `launch` makes this a time from the start
        stats["seconds"]["first_certificate"] = journal.first_certificate - time.monotonic()
    if pool.usage["cut_short"]:
        stats["logic_cut_short"] = True
    if stopped := journal.stats.get("stopped"):
        stats |= {"stopped": stopped, "trying": journal.activity}
    return stats


def _joined(parts: list[Table]) -> Table:
    listed: dict[str, list[Any]] = {}
    for stats in parts:
        for key, value in stats.items():
            if value is not None and key not in ("bound", "bound_over_logics", "bound_is_final"):
                listed.setdefault(key, []).append(value)
    return {key: _JOINED[key](own) if key in _JOINED else own[0] for key, own in listed.items()}


def _gaps(objective: str, outcomes: list[_Outcome]) -> Table:
    """How far the answer can be from the best: for its logic, and over all logics.

    A bound is given itself only if no richer tube could beat it.
    """
    if objective not in ("cost", "robustness") or outcomes[0].status != "satisfied":
        return {}
    guarantees = [own.certificate.guarantee for own in outcomes if own.certificate]
    is_final = all(own.stats.get("bound_is_final") for own in outcomes)
    found: Table = {"objective": objective, "gap_over_logics": None}
    for key, name in (("bound", "gap"), ("bound_over_logics", "gap_over_logics")):
        bounds = [own.stats.get(key) for own in outcomes]
        if objective == "cost":  # a part with no cost adds none
            costly = (b for own, b in zip(guarantees, bounds, strict=True) if own.cost is not None)
            bound = sum((-math.inf if own is None else own for own in costly), 0.0)
            gap = sum(own.cost or 0.0 for own in guarantees) - bound
        else:
            bound = min(math.inf if own is None else own for own in bounds)
            gap = bound - min(own.robustness for own in guarantees)
        if -1e-6 * abs(bound) <= gap < math.inf:  # one that is beaten was for another logic or law
            found[name] = abs(gap)
            if key == "bound" and gap >= 0 and is_final:
                found["bound"] = bound
    return found


def _advice(network: Network, options: Options, journal: Journal) -> str:
    """What is most likely to bring an answer."""
    if journal.stats.get("stopped") == SOLVER_FAILURE:
        return "another --solver, --method or --feedback"
    if journal.stats.get("stopped") == MEMORY:
        return "more memory, or --feedback linear"
    advice, activity = [MORE_TIME], journal.activity
    if "logic" in activity:
        advice.append("--logic local" if options.logic == "network" else "narrower windows")
    elif "linear laws" in journal.route and "richer tubes" in journal.route:
        advice.append("--feedback linear, for the least violation by linear laws")
    elif options.feedback == "general" and network.horizon > tuning.SHORT_HORIZON:
        advice.append("--feedback auto")
    return "; or ".join(advice)
