"""The negotiation in flat arrays: a request to a shard stands for one to each of its members."""

import functools
import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple

import numpy as np

from agents.potential import OfferTerms
from agents.requests import Certify, Evaluate, MakeOffer, Reply, Request
from agents.shards.shard import Shard, ShardRequest
from common.arrays import Array, Indices
from common.problem.model import Formula
from common.protocol.messages import LocalCertificate, Offer, Subgradient, View
from common.protocol.steps import Cuts, cuts_of
from common.stl.tree import Logic
from common.tubes.inequalities import inequalities_of
from common.tubes.local import LocalChoice
from common.tubes.program import narrowest_band, predicate_scales


class Members(NamedTuple):
    """What step 1 must know of a shard."""

    kinds: list[bytes]
    """A digest for each kind of subsystem in it. Those of one kind take one logic."""
    kind_of: Indices
    resting: Array
    """Their parameters if all stay where they start."""


class DescribeMembers(ShardRequest[None, Members]):
    def answer(self, shard: Shard, own: None) -> Members:
        kinds, layout = dict[bytes, int](), shard.layout

        @functools.cache
        def kind(formula: Formula | None, *shapes: Hashable) -> int:
            tree = formula and formula.tree
            key = repr((tree and (tree.gates, tree.step.tobytes()), shapes))
            return kinds.setdefault(hashlib.sha256(key.encode()).digest(), len(kinds))

        kind_of = [
            kind(m.formula, m.dynamics.shape[1:], m.seen.tobytes(), m.limits.matrix.shape)
            for m in (problem.plant for problem in shard.problems)
        ]
        resting = np.zeros(layout.starts[len(kind_of)])
        for k, problem in enumerate(shard.problems):
            model, start = problem.model, np.zeros(len(problem.scale))
            start[: model.n] = model.start.center
            resting[layout.centers[k]] = (start / problem.scale)[model.seen]
        return Members(list(kinds), np.array(kind_of), resting)


class RoomInBands(ShardRequest[Sequence[tuple[Logic, Array | None]], tuple[float, float]]):
    """From each member's logic and any widths: bounds on the robustness, without and with those."""

    def answer(
        self, shard: Shard, own: Sequence[tuple[Logic, Array | None]]
    ) -> tuple[float, float]:
        band, whole, left = functools.cache(narrowest_band), math.inf, math.inf
        for problem, (logic, widths) in zip(shard.problems, own, strict=True):
            whole = min(whole, alone := band(problem.plant.formula, logic))
            if widths is not None and alone < math.inf:
                listed = inequalities_of(problem.model, False, (), ())
                forms = listed.form[len(problem.model.limits.matrix) : listed.first_share]
                taken = widths[:, forms] * predicate_scales(problem) * (forms >= 0)
                left = min(left, narrowest_band(problem.plant.formula, logic, taken))
        return whole, min(whole, left)


class Position(NamedTuple):
    """Where the negotiation stands, for one shard."""

    parameters: Array
    """As the shard's layout has them."""
    choices: Sequence[LocalChoice | None]
    """By member. Those with None take no part."""
    extra: Any = None
    """See each request."""

    def told(self, shard: Shard, among: Iterable[int] | None = None) -> dict[int, View]:
        own, assumed = shard.layout.own, shard.layout.assumed
        return {
            k: View(choice, self.parameters[own[k]], self.parameters[assumed[k]])
            for k in (range(len(self.choices)) if among is None else among)
            if (choice := self.choices[k]) is not None
        }


class ForMembers(ABC, Generic[Reply]):
    """A host serves the members of all its small shards together, so that they form cohorts."""

    bulky: ClassVar[bool] = False
    each: Request[Any, Any]

    @abstractmethod
    def ask(self, shard: Shard, own: Position) -> dict[int, Any]:
        """What each member that must answer is given."""

    @abstractmethod
    def gather(self, shard: Shard, own: Position, found: dict[int, Any]) -> Reply: ...


class Offers(NamedTuple):
    """Of the members that took part, in a row."""

    parameters: Array
    levels: Array


@dataclass(frozen=True)
class MakeOffers(ForMembers[Offers]):
    """The extra is None, or for each member a basis to start from."""

    each: MakeOffer
    anchored: bool

    def ask(self, shard: Shard, own: Position) -> dict[int, OfferTerms]:
        shard.evaluated = None
        bases = own.extra or [None] * len(own.choices)
        return {k: OfferTerms(view, self.anchored, bases[k]) for k, view in own.told(shard).items()}

    def gather(self, shard: Shard, own: Position, found: dict[int, Offer]) -> Offers:
        parameters = np.concatenate([offer.parameters for offer in found.values()])
        return Offers(parameters, np.array([offer.level for offer in found.values()]))


@dataclass(frozen=True)
class EvaluateAll(ForMembers[tuple[Cuts, list[Subgradient]]]):
    """One round. The extra is None, or marks the parameters that may move.

    The reply has the summed steps, and the potentials of the members that are short.
    """

    each: Evaluate

    def ask(self, shard: Shard, own: Position) -> dict[int, View]:
        """Only those whose contracts, or whose sources' contracts, have moved."""
        if shard.evaluated is None or shard.evaluated[0] != (self.each, own.choices):
            shard.evaluated, shard.short = None, {}
            return own.told(shard)
        moved = np.append(0, np.cumsum(own.parameters != shard.evaluated[1]))
        movers = set(np.flatnonzero(np.diff(moved[shard.layout.starts])).tolist())
        sources = enumerate(shard.sources)
        return own.told(shard, (k for k, s in sources if k in movers or not movers.isdisjoint(s)))

    def gather(
        self, shard: Shard, own: Position, found: dict[int, Subgradient]
    ) -> tuple[Cuts, list[Subgradient]]:
        found = shard.short | found
        shard.short = {k: found[k] for k in sorted(found) if found[k].gradient is not None}
        shard.evaluated = (self.each, own.choices), own.parameters
        brief = [short._replace(gradient=None) for short in shard.short.values()]
        return cuts_of(shard.layout, own.parameters, shard.short, own.extra), brief


@dataclass(frozen=True)
class CertifyAll(ForMembers[list[LocalCertificate]]):
    """The extra has, by member, its point of a joint solution or None."""

    bulky = True
    each: Certify

    def ask(self, shard: Shard, own: Position) -> dict[int, tuple[View, Array | None]]:
        return {k: (view, own.extra[k]) for k, view in own.told(shard).items()}

    def gather(
        self, shard: Shard, own: Position, found: dict[int, LocalCertificate]
    ) -> list[LocalCertificate]:
        return list(found.values())
