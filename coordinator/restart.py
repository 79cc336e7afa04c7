"""Plug and play: a run that starts from an earlier result, and keeps all of it that it can.

Every earlier tube is checked against the new problem. A region round those that fail negotiates
again, within the contracts that the others rely on, and grows until it succeeds or is the whole.
"""

import contextlib
import itertools
import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace

import msgspec
import numpy as np

from common import tuning
from common.arrays import Table
from common.certificate.check import Verdict
from common.certificate.entries import has_view
from common.certificate.guarantee import least_values, span_score
from common.certificate.stored import StoredTubes
from common.errors import InputError, SolverError
from common.problem.build import with_timeline
from common.problem.excerpt import excerpt
from common.problem.model import Model, Network
from common.protocol.messages import LocalCertificate
from common.results.changes import Changes
from common.results.earlier import Earlier
from common.results.record import Answer
from coordinator import synthesis
from coordinator.answer import certified, statistics
from coordinator.context import Context
from coordinator.network.certificate import Certificate, certificate_of
from coordinator.network.graph import Graph
from coordinator.network.instance import Instance
from coordinator.network.region import Region
from coordinator.options import Options
from coordinator.reductions.negligible import solved_problem
from coordinator.runtime.budget import Budget, StoppedError
from coordinator.runtime.journal import Journal, Unsaved, Watcher
from coordinator.runtime.pool import Pool
from coordinator.search.repair import Known, repair
from coordinator.search.stages import best_certificate, first_certificate


def run(
    network: Network,
    options: Options,
    pool: Pool,
    watcher: Watcher,
    saved: Table | None,
    earlier: Earlier | None,
    seconds: float,
) -> Answer:
    """Solve a problem from a checkpoint's state, from an earlier result, or from nothing."""
    deadline = time.monotonic() + seconds

    def cold() -> Answer:
        left = deadline - time.monotonic()
        return synthesis.synthesize(network, options, pool, watcher, saved, left)

    if earlier is None:
        return cold()
    changes, has_cost = Changes(earlier), network.objective in ("cost", "nominal")
    # A checkpoint is preferred, since it holds later progress.
    answer = None if saved else _kept(network, earlier, options, pool, watcher, seconds)
    if answer is None:
        answer = cold()
    elif has_cost and changes.cost_has_changed(solved_problem(network, answer)):
        watcher.note("the cost has changed; optimizing again")
        answer = _cheaper(answer, cold())
    elif network.objective != "satisfy":
        answer.stats["optimized"] = False
    answer.stats["redeploy"] = changes.to_deploy(solved_problem(network, answer), answer)
    answer.stats["removed"] = [name for name in earlier.entries if name not in network.index]
    return answer


def _cheaper(kept: Answer, fresh: Answer) -> Answer:
    """The controllers that are deployed stay, unless new ones save something."""
    old, new = kept.cost or 0, fresh.cost or 0
    if fresh.status == "satisfied" and new < old - tuning.WORTH_REDEPLOYING * abs(old):
        return fresh
    if fresh.status != "satisfied" or "stopped" in fresh.stats:
        kept.stats["optimized"] = False
    return kept


def _kept(
    network: Network,
    earlier: Earlier,
    options: Options,
    pool: Pool,
    watcher: Watcher,
    seconds: float,
) -> Answer | None:
    """A satisfying answer with some of the earlier tubes in it, if one is found."""
    budget = Budget(seconds, watcher.interrupted)
    with contextlib.suppress(InputError):  # the earlier loop does not suit this problem
        network = with_timeline(network, earlier.timeline if network.timeline.is_endless else None)
    journal = Journal(Unsaved(watcher), [synthesis.blank(network, options)], network)
    with np.errstate(all="ignore"), contextlib.suppress(StoppedError, SolverError):
        found = budget.supervise(
            lambda: _Restart(network, earlier, options, pool, budget, journal).settle()
        )
        if found is not None:
            answer = certified(network, "satisfied", found, [], statistics(options, pool, journal))
            return answer._replace(timeline=network.timeline)
    return None


class _Restart:
    def __init__(
        self,
        network: Network,
        earlier: Earlier,
        options: Options,
        pool: Pool,
        budget: Budget,
        journal: Journal,
    ) -> None:
        self.network = network
        self.options = options
        self.tools = (pool, budget, journal)
        self.journal = journal
        journal.begin("earlier result")
        journal.report("checking the earlier result")
        entries = [_repromised(m, earlier.entries.get(m.name, b"")) for m in network.models]
        self.stored = StoredTubes(network, entries)
        with journal.timing("certificate"):
            self.sound = _faultless(self.stored, range(len(network.models)))
        satisfied = {k for k, verdict in self.sound.items() if verdict.score.satisfied}
        self.broken = {k for k in range(len(network.models)) if k not in satisfied}
        for span in network.spans:
            is_intact = self.broken.isdisjoint(span.root.owners)
            if is_intact and not span_score(network, span, self.sound).satisfied:
                self.broken |= span.root.owners

    def settle(self) -> Certificate | None:
        """A certificate for the whole network, or None to start cold."""
        count = len(self.network.models)
        if not self.broken and (whole := self._merged({})):
            return whole
        if len(self.broken) in (0, count):
            self.journal.note(
                "no controller of the earlier result is still certified; starting cold"
            )
            return None
        graph = Graph(self.network)
        for members in _growing(graph, self.broken):
            self.journal.note(f"{len(members)} of {count:,} subsystems negotiate again")
            entries = self._renewed(members, graph)
            if entries is not None and (whole := self._merged(entries)):
                return whole
        self.journal.note("the change reaches the whole network; starting cold")
        return None

    def _in_view_of(self, members: set[int]) -> set[int]:
        """The members, and all that their sources' earlier views have. Empty if those have none."""
        network, seen = self.network, set[int]()
        for j in {j for k in members for j in network.models[k].sources} - self.broken:
            seen.update(network.index[name] for name in self.sound[j].view)
        return seen and seen | members

    def _known(self, k: int, *, member: bool) -> Known | None:
        model, verdict, predicates = self.network.models[k], self.sound.get(k), None
        try:
            tube = self.stored.tube(k)
        except InputError:
            return None
        with contextlib.suppress(InputError, ArithmeticError):  # it lacks a neighbour's contract
            if member and model.formula:
                predicates = least_values(self.network, self.stored.tube, k, model.formula.matrix)
                predicates = predicates + model.formula.by_step
        shares = verdict.shares.proved if verdict and verdict.shares else None
        return Known(tube, k not in self.broken, predicates, shares)

    def _renewed(self, members: set[int], graph: Graph) -> dict[int, bytes] | None:
        """New entries for some of the members."""
        part, places = self.network, list(range(len(self.network.models)))
        viewed = self._in_view_of(members)
        if not any(len(part.models[k].shares) for k in viewed or members):
            part, places = excerpt(part, viewed or members)
        if any(model.has_template for model in part.models):
            return None
        if any(self.network.models[k].guarded for k in members):
            return None  # freedom is shared out over the whole network
        found = {i: self._known(k, member=k in members) for i, k in enumerate(places)}
        known, options = {i: own for i, own in found.items() if own}, self.options
        if viewed:
            outside = (found[i] for i, k in enumerate(places) if k not in members)
            if any(own is None or own.tube.gain is None for own in outside):
                return None
            options = replace(options, view="all")
        elif options.feedback == "auto" and known and not any(m.sensor for m in part.models):
            linear = any(own.tube.gain is not None for own in known.values())
            feedback = "linear" if linear and not options.memory else "general"
            options = replace(options, feedback=feedback)
        context = Context(Instance.of(part, self.tools[0].backend.slots), options, *self.tools)
        context, start = synthesis.prepare(context, synthesis.blank(part, options))
        inside = [i for i, k in enumerate(places) if k in members]
        heard = [i for i in inside if not members.issuperset(graph.listeners[places[i]])]
        region, level = Region(context.instance, inside, "kept", heard), part.min_robustness
        with self.journal.timing("contracts"):
            if len(inside) == len(places) and not heard:  # it is a network of its own
                own = first_certificate(context, start)
                own = best_certificate(own) if own.status == "satisfied" else own
                best = own.standing.certificate
                parts = best.parts if best else []
                return {k: part.entry for k, part in zip(places, parts, strict=False)} or None
            others = (v.score.robustness for k, v in self.sound.items() if k not in self.broken)
            spare = tuning.REPAIRED_MARGIN * (min(others, default=level) - level)
            spare = spare if math.isfinite(spare) else 0.0
            repaired = repair(context, start.iterate, region, known, spare)
        if repaired is None:
            return None
        return {
            places[i]: own.entry if i in repaired.moved else self._as_promised(places[i], own.entry)
            for i, own in repaired.parts.items()
        }

    def _as_promised(self, k: int, entry: bytes) -> bytes:
        """With the earlier contract to the last bit, which scaling it to and fro does not keep."""
        promised = msgspec.json.decode(self.stored.entries[k])["contracts"]
        return msgspec.json.encode(msgspec.json.decode(entry) | {"contracts": promised})

    def _merged(self, renewed: dict[int, bytes]) -> Certificate | None:
        """The earlier entries with these among them, if they satisfy the problem."""
        entries = [renewed.get(k, entry) for k, entry in enumerate(self.stored.entries)]
        merged, parts = StoredTubes(self.network, entries), []
        touched = [
            k
            for k, m in enumerate(self.network.models)
            if k in renewed or not renewed.keys().isdisjoint(m.sources)
        ]
        names = {self.network.models[k].name for k in touched}
        seeing = (k for k, verdict in self.sound.items() if not names.isdisjoint(verdict.view))
        touched = sorted({*touched, *seeing})
        with self.journal.timing("certificate"):
            checked = _faultless(merged, touched)
            if len(checked) < len(touched) or len(verdicts := self.sound | checked) < len(entries):
                return None
            for k, entry in enumerate(entries):
                part = LocalCertificate(verdicts[k], entry)
                claim = (merged if k in checked else self.stored).claim(k)
                true = verdicts[k].score.robustness
                is_claimed = claim == (None if math.isinf(true) else true)
                parts.append(part if is_claimed else part.with_verdict(verdicts[k]))
            whole = certificate_of(self.network, parts)
        return whole if whole and whole.guarantee.satisfied else None


def _repromised(model: Model, entry: bytes) -> bytes:
    """An entry with a view, whose contract is now on other signals: it promises its own boxes."""
    seen = [model.signals[k] for k in model.seen]
    with contextlib.suppress(ValueError, LookupError, TypeError):  # it is then solved anew
        table = msgspec.json.decode(entry) if has_view(entry) else None
        if table is not None and table["contracts"]["signals"] != seen:
            center = np.array(table["center"])[:-1, model.seen].tolist()
            size = np.array(table["radius"])[:-1, model.seen].tolist()
            contracts = {"signals": seen, "center": center, "size": size}
            return msgspec.json.encode(table | {"contracts": contracts})
    return entry


def _growing(graph: Graph, broken: set[int]) -> Iterator[set[int]]:
    """Those that fail; with their listeners, so that their promises may change; then by rings."""
    wider = [broken, broken.union(*(graph.listeners[k] for k in broken))]
    steps, size = (*range(1, 4), *(2**k for k in range(2, graph.count.bit_length() + 1))), 0
    for members in itertools.chain(wider, (set(graph.around(broken, s)) for s in steps)):
        if size < len(members) < graph.count:
            size = len(members)
            yield members


def _faultless(stored: StoredTubes, among: Iterable[int]) -> dict[int, Verdict]:
    found = stored.verdicts(among)
    return {k: own for k, own in found.items() if isinstance(own, Verdict) and not own.faults}
