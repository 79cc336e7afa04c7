"""All that the coordinator can ask of pieces and shards. Each takes flat arrays, and gives some."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Literal

from agents.requests import Certify, ChooseLogic, Evaluate, MakeOffer, Own, Reply
from agents.shards.pieces import Piece, Tables
from agents.shards.reading import Facts
from agents.shards.shard import Checked, Members, Offers, Shard, Terms
from common.arrays import Array, Mask
from common.protocol.steps import Cuts
from common.stl.tree import Logic
from common.tubes.local import LocalObjective


class ShardRequest(ABC, Generic[Own, Reply]):
    """Like a `Request`, for whole shards."""

    last: ClassVar[bool] = False
    """Whether it is the last that is asked. What has answered is then forgotten, and since the
    replies are large, few travel together."""

    @abstractmethod
    def answer(self, shard: Any, own: Own) -> Reply: ...


@dataclass(frozen=True)
class Parse(ShardRequest[None, Tables]):
    last = True
    fingerprint: bool

    def answer(self, shard: Piece, own: None) -> Tables:
        return shard.read(fingerprint=self.fingerprint)


class ReadWiring(ShardRequest[None, tuple[Mask, int]]):
    """The signals that its couplings use, and its horizon."""

    def answer(self, shard: Shard, own: None) -> tuple[Mask, int]:
        return shard.reading.seen(), shard.reading.horizon


@dataclass(frozen=True)
class Find(ShardRequest[Facts, Array]):
    """The next fact about the members' signals."""

    fact: Literal["origin", "forced", "scale"]

    def answer(self, shard: Shard, own: Facts) -> Array:
        (reading := shard.reading).facts = own
        return {"origin": reading.origins, "forced": reading.forced, "scale": reading.scales}[
            self.fact
        ]()


class Muster(ShardRequest[Facts, Members]):
    """With all facts known, make the agents."""

    def answer(self, shard: Shard, own: Facts) -> Members:
        shard.reading.facts = own
        return shard.members()


@dataclass(frozen=True)
class ChooseLogics(ShardRequest[Terms, list[Logic]]):
    each: ChooseLogic
    objective: LocalObjective

    def answer(self, shard: Shard, own: Terms) -> list[Logic]:
        return shard.logics(self.each, self.objective, own)


@dataclass(frozen=True)
class MakeOffers(ShardRequest[Terms, Offers]):
    each: MakeOffer
    anchored: bool

    def answer(self, shard: Shard, own: Terms) -> Offers:
        return shard.offers(self.each, own, anchored=self.anchored)


@dataclass(frozen=True)
class EvaluateAll(ShardRequest[Terms, Cuts]):
    each: Evaluate

    def answer(self, shard: Shard, own: Terms) -> Cuts:
        return shard.cuts(self.each, own)


@dataclass(frozen=True)
class CertifyAll(ShardRequest[Terms, Checked]):
    last = True
    each: Certify

    def answer(self, shard: Shard, own: Terms) -> Checked:
        return shard.certify(self.each, own)
