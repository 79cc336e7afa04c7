"""The agents of one shard, which the coordinator speaks to in flat arrays."""

import functools
import hashlib
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from agents.agent import Agent
from agents.potential import OfferTerms
from agents.requests import Certify, ChooseLogic, Evaluate, MakeOffer, Own, Reply, Request, replies
from agents.shards.reading import Brief, Reading
from common.arrays import Array, Indices, Table
from common.certificate.entries import enclosure_entry
from common.certificate.rounding import TubeError
from common.problem.model import Model
from common.protocol.messages import Candidate, Subgradient, View
from common.protocol.steps import Cuts, cuts_of
from common.stl.tree import Logic
from common.tubes.layout import ParameterLayout
from common.tubes.local import LocalChoice, LocalObjective
from common.tubes.program import narrowest_band, tree_of


class Members(NamedTuple):
    """What the coordinator must know of a shard that has been read."""

    kinds: list[bytes]
    """A digest for each kind of subsystem in it. Those of one kind take one logic."""
    kind_of: Indices
    resting: Array
    """Their parameters if all stay where they start."""
    notes: tuple[str, ...]
    coverage: tuple[str, ...]
    enclosures: list[Table]


class Terms(NamedTuple):
    """Where the negotiation stands, for one shard."""

    parameters: Array
    """The members', then the outsiders'."""
    candidates: Sequence[Candidate]
    """By kind."""
    only: Sequence[int] | None = None
    """The members that are asked, unless all are."""


class Offers(NamedTuple):
    parameters: Array
    """Of those that were asked, in a row."""
    levels: Array
    candidates: list[Candidate]
    """Each one's, if bases are to be lent."""
    band: float
    """No robustness under this logic exceeds it."""


class Checked(NamedTuple):
    """The members' part of a result."""

    entries: list[bytes]
    holds: bool
    """Whether every tube satisfies its formula, and keeps its contract with its rounding too."""
    robustness: float
    forgiven: float
    leeways: dict[int, TubeError]


class Shard:
    """All that it keeps is a cache, so any worker can take it over from its brief."""

    def __init__(self, brief: Brief, solver: str) -> None:
        self._reading: Reading | None = Reading(brief)
        self._solver, self._bunched = solver, brief.bunched and solver == "highs"
        self._evaluated: tuple[Evaluate, Terms] | None = None
        self._short: dict[int, Subgradient] = {}

    @property
    def reading(self) -> Reading:
        assert self._reading is not None
        return self._reading

    @functools.cached_property
    def _ready(self) -> tuple[ParameterLayout, list[Agent], Members]:
        reading, self._reading = self.reading, None
        layout, plant = reading.layout(), reading.plant
        problems, kinds = layout.problems[: reading.count], dict[bytes, int]()

        @functools.cache
        def kind(formula: Any, *shapes: Hashable) -> int:
            tree = formula and tree_of(formula, plant.horizon)
            key = repr((tree and (tree.gates, tree.step.tobytes()), shapes))
            return kinds.setdefault(hashlib.sha256(key.encode()).digest(), len(kinds))

        models = [problem.plant for problem in problems]
        kind_of = [
            kind(m.formula, m.dynamics.shape[1:], m.seen.tobytes(), m.limits.matrix.shape)
            for m in models
        ]
        enclosures = [enclosure_entry(*pair) for pair in plant.enclosures]
        resting = layout.resting(reading.count)
        members = Members(
            list(kinds), np.array(kind_of), resting, plant.notes, plant.coverage, enclosures
        )
        layout.forget_but_for_steps(reading.count)
        return layout, [Agent(p, self._solver, bunched=self._bunched) for p in problems], members

    def members(self) -> Members:
        return self._ready[2]

    def _model(self, k: int) -> Model:
        return self._ready[1][k].problem.plant

    def _views(self, terms: Terms, some: Iterable[int] | None = None) -> dict[int, View]:
        (layout, agents, members), parameters = self._ready, terms.parameters
        choices = [LocalChoice(candidate.leaves) for candidate in terms.candidates]
        kind_of, own, assumed = members.kind_of.tolist(), layout.own, layout.assumed
        return {
            k: View(choices[kind_of[k]], parameters[own[k]], parameters[assumed[k]])
            for k in (range(len(agents)) if some is None else some)
        }

    def _ask(self, request: Request[Own, Reply], own: Mapping[int, Own]) -> dict[int, Reply]:
        found = {k: v for some in replies(request, self._ready[1], own) for k, v in some.items()}
        for k in own:  # programs take more memory than all else, and are soon built again
            self._ready[1][k].stacked = None
        return {k: found[k] for k in own}

    def logics(self, request: ChooseLogic, objective: LocalObjective, terms: Terms) -> list[Logic]:
        """Those that some members choose for their kinds."""
        logics, choosing = dict[int, Logic](), {}
        for k, view in self._views(terms, terms.only).items():
            model = self._model(k)
            tree = model.formula and tree_of(model.formula, model.horizon)
            logics[k] = tree.leaves if tree else ()
            if tree and tree.choices:
                choosing[k] = view, objective
        return list((logics | self._ask(request, choosing)).values())

    def offers(self, request: MakeOffer, terms: Terms, *, anchored: bool) -> Offers:
        views, kind_of = self._views(terms, terms.only), self.members().kind_of.tolist()
        own = {k: OfferTerms(v, terms.candidates[kind_of[k]], anchored) for k, v in views.items()}
        offers, self._evaluated = self._ask(request, own).values(), None
        models = {
            (m.formula, m.horizon, v.choice.leaves)
            for k, v in views.items()
            if (m := self._model(k))
        }
        return Offers(
            np.concatenate([offer.parameters for offer in offers]),
            np.array([offer.level for offer in offers]),
            [offer.candidate for offer in offers if request.lend_basis],
            min((narrowest_band(*model) for model in models), default=math.inf),
        )

    def cuts(self, request: Evaluate, terms: Terms) -> Cuts:
        """One round. Only those whose contracts, or whose sources' contracts, moved are asked."""
        layout, agents, _ = self._ready
        asked: Iterable[int] = range(len(agents))
        if (
            self._evaluated
            and self._evaluated[0] == request
            and self._evaluated[1].candidates == terms.candidates
        ):
            moved = np.append(0, np.cumsum(terms.parameters != self._evaluated[1].parameters))
            ends = moved[layout.starts]
            movers = set(np.flatnonzero(np.diff(ends)).tolist())
            asked = [
                k for k in asked if k in movers or not movers.isdisjoint(self._model(k).sources)
            ]
        found = self._short | self._ask(request, self._views(terms, asked))
        self._short = {k: found[k] for k in sorted(found) if found[k].gradient is not None}
        self._evaluated = request, terms
        return cuts_of(layout, terms.parameters, self._short)

    def certify(self, request: Certify, terms: Terms) -> Checked:
        parts = self._ask(request, {k: (view, None) for k, view in self._views(terms).items()})
        verdicts = [part.verdict for part in parts.values()]
        return Checked(
            [part.entry for part in parts.values()],
            all(v.score.satisfied and not v.faults and v.overflow is None for v in verdicts),
            min(v.score.robustness for v in verdicts),
            max(max(v.forgiven, v.score.forgiven) for v in verdicts),
            {k: v.leeway for k, v in enumerate(verdicts) if v.leeway},
        )
