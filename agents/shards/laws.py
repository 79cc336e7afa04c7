"""A shard's part in finding the laws of a large network."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agents.laws.bands import bands, fullness_of
from agents.laws.group import Group
from agents.laws.widths import LinearLaws, Sweeps, plain_envelope
from agents.shards.shard import Shard, ShardRequest
from common import tuning
from common.arrays import Array
from common.channels import Entry
from common.tubes.assumption import Assumption
from common.tubes.law import Law
from common.tubes.law_units import without_design
from common.tubes.local import Envelope, LocalProblem, TubeApproximation
from common.tubes.scaled import scaled_dynamics, scaled_generators, scaled_sensor


class Traits(NamedTuple):
    """What decides whether two subsystems can share a law. Each list is by member."""

    kinds: list[bytes]
    """A digest of what must be the same."""
    features: list[Array]
    """Numbers, in scaled units, that must be near each other. The last says how hard it is."""


class DescribeTraits(ShardRequest[None, Traits]):
    def answer(self, shard: Shard, own: None) -> Traits:
        kinds, features = zip(*map(_traits, shard.problems), strict=True)
        return Traits(list(kinds), list(features))


def _traits(problem: LocalProblem) -> tuple[bytes, Array]:
    model, assumed = problem.model, Assumption(problem, TubeApproximation())
    room, pinned = bands(problem)
    dynamics, tightest = scaled_dynamics(problem), room.min(axis=0)
    moves = dynamics - np.eye(*dynamics.shape[1:])
    coupled = np.abs(assumed.center_gain).sum(axis=2).mean(axis=0)
    start, disturbed, noise = (
        np.abs(scaled_generators(problem, entry)).sum(axis=2).mean(axis=0) for entry in Entry
    )
    sensed = [scaled_sensor(problem), noise] if model.sensor else []
    shapes = [part.shape for part in (dynamics, room, *sensed)]
    exact = repr((shapes, model.guarded)).encode() + pinned.tobytes() + model.seen.tobytes()
    exact += without_design(problem).gain.tobytes() if model.law else b""
    hardness = coupled.sum() + disturbed.sum()
    parts = [moves.mean(axis=0), moves.std(axis=0), coupled, disturbed, start, *sensed]
    features = np.concatenate([*parts, 1 / tightest, hardness], axis=None)
    return hashlib.sha256(exact).digest(), features


class Sweep(NamedTuple):
    """What a shard is told for one sweep."""

    gains: Sequence[Law]
    envelopes: Sequence[Envelope]
    """The members' and then the outsiders'; or none, for plain ones."""
    outside: Array
    """The outsiders' sizes in a row. It is empty before the first sweep."""
    shown: Sequence[int]
    """The members whose sizes other shards need."""
    surroundings: "Surroundings | None" = None


class Surroundings(NamedTuple):
    """What a shard must know for its members' views. The `others` then stand for its outsiders."""

    others: Sequence[LocalProblem]
    sources: Sequence[Sequence[int]]
    views: Sequence[tuple[int, ...]]


class Swept(NamedTuple):
    sizes: Array
    """Of the members that are shown."""
    has_grown: bool
    is_hopeless: bool


@dataclass(frozen=True)
class Widen(ShardRequest[Sweep, Swept]):
    """One sweep toward the least contracts. A worker that takes a shard over starts it again."""

    token: int
    """Tells one search from another."""
    tubes: TubeApproximation

    def answer(self, shard: Shard, own: Sweep) -> Swept:
        h, start, is_new = shard.problems[0].model.horizon, 0, self.token not in shard.under_way
        group, outsiders = Group(shard.problems, shard.sources, self.tubes), shard.outsiders
        if around := own.surroundings:
            problems = [*shard.problems, *around.others]
            group = Group(problems, around.sources, self.tubes, views=around.views)
            outsiders = [problem.contract for problem in around.others]
        if not isinstance(sweeps := shard.under_way.get(self.token), Sweeps):
            envelopes = own.envelopes or [
                *(plain_envelope(p.contract, h, p.model.n) for p in group.problems),
                *(plain_envelope(contract, h) for contract in (() if around else outsiders)),
            ]
            sweeps = Sweeps(group, own.gains, envelopes, tuning.AHEAD)
            shard.under_way = {self.token: sweeps}
        for place, contract in enumerate(outsiders if len(own.outside) else (), len(group)):
            sizes = own.outside[start : (start := start + h * contract.sizes)]
            sweeps.assume(place, sizes.reshape(h, contract.sizes))
        has_grown = sweeps.sweep() or is_new
        shown = np.concatenate([[], *(sweeps.sizes[k] for k in own.shown)], axis=None)
        return Swept(shown, has_grown, sweeps.is_hopeless)


@dataclass(frozen=True)
class FinishWidening(ShardRequest[None, tuple[LinearLaws, Array] | None]):
    """The members' laws, and how full the fullest band of each is. None if the search was lost."""

    bulky = True
    token: int

    def answer(self, shard: Shard, own: None) -> tuple[LinearLaws, Array] | None:
        if not isinstance(sweeps := shard.under_way.pop(self.token, None), Sweeps):
            return None
        laws = sweeps.laws()
        return laws, fullness_of(shard.problems, laws.widths)
