"""From a shard's tables to its members' problems, in stages.

A stage needs the facts that the stages before it found for the outsiders. Those come from other
shards, through the coordinator. Arrays have the members' signals in a row, then the outsiders'.
"""

import functools
import itertools
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import msgspec
import numpy as np

from agents.shards.pieces import LISTS, Signals, UnsuitedError
from agents.shards.shard import Roster, ShardRequest
from common.arrays import Array, Indices, Mask, Table
from common.problem.model import Network
from common.problem.outline import outline
from common.problem.parts import Part
from common.problem.polytopes import SolvedGeometry
from common.problem.reader import Wiring, read_network, read_wiring
from common.sets import Enclosure, Polytope
from common.tubes.problems import local_problems
from common.units import centering, scaling


class Facts(NamedTuple):
    """What is known of each signal. A field is empty until its stage is over."""

    seen: Mask = np.zeros(0, bool)
    origin: Array = np.zeros(0)
    forced: Array = np.zeros(0)
    scale: Array = np.zeros(0)


@dataclass(eq=False)
class ShardTables:
    """All that a worker needs to read a shard."""

    members: Indices
    title: str
    work: float
    head: Table
    tables: tuple[bytes, bytes]
    """The members, and the couplings to them, as MessagePack lists."""
    outsiders: tuple[bytes, list[Signals]]
    """The sources of those couplings that are in other shards. Their names are packed too."""
    facts: Facts


class Reading:
    """One shard's way through the stages. It takes up any that it missed."""

    def __init__(self, brief: ShardTables) -> None:
        self.facts, self._members = brief.facts, brief.members
        tables = dict(zip(LISTS, map(msgspec.msgpack.decode, brief.tables), strict=True))
        names, signals = msgspec.msgpack.decode(brief.outsiders[0]), brief.outsiders[1]
        others = [Part(name, *own, {}) for name, own in zip(names, signals, strict=True)]
        self._wiring: Wiring = read_wiring(outline(brief.head | tables, others), SolvedGeometry())
        formulas, parts = self._wiring.formulas, self._wiring.outline.parts
        self.count, self.horizon = len(tables["subsystem"]), formulas.horizon
        if formulas.timeline.is_endless:
            raise UnsuitedError("it runs for ever")
        if formulas.spans or any(formulas.own[self.count :]):
            raise UnsuitedError("a formula spans subsystems")
        self._starts = np.cumsum([0, *(len(p.states) + len(p.inputs) for p in parts)])
        self._own = slice(self._starts[self.count])

    def _split(self, flat: Array) -> list[Array]:
        return [flat[start:end] for start, end in itertools.pairwise(self._starts.tolist())]

    def seen(self) -> Mask:
        """The signals, of members and outsiders, that the couplings to members use."""
        seen, own = np.zeros(self._starts[-1], bool), self._wiring.seen()
        seen[np.concatenate(own) + np.repeat(self._starts[:-1], list(map(len, own)))] = True
        return seen

    @functools.cached_property
    def plant(self) -> Network:
        flags, places = self.facts.seen.tobytes(), itertools.pairwise(self._starts.tolist())
        positions = functools.cache(lambda own: np.flatnonzero(np.frombuffer(own, bool)))
        seen = [positions(flags[start:end]) for start, end in places]
        plant = replace(read_network(self._wiring, seen), document={})
        del self._wiring  # its tables take more memory than the models
        return plant

    def origins(self) -> Array:
        """The members'. Once the outsiders' are known, inputs can balance the drift from them."""
        known = self._split(self.facts.origin) if len(self.facts.origin) else []
        given = dict(enumerate(known[self.count :], self.count))
        return np.concatenate(centering.origins(self.plant, given)[: self.count])

    @functools.cached_property
    def _origins(self) -> list[Array]:
        return self._split(self.facts.origin)

    @functools.cached_property
    def _centered(self) -> Network:
        far = self.facts.origin.any()
        return centering.centered(self.plant, self._origins) if far else self.plant

    @functools.cached_property
    def _demands(self) -> scaling.Demands:
        return scaling.demands_of(self._centered)

    def forced(self) -> Array:
        return self._demands.forced[self._own]

    def scales(self) -> Array:
        demands = self._demands._replace(forced=self.facts.forced)
        return scaling.spread(self._centered, demands)[self._own]

    @functools.cached_property
    def roster(self) -> Roster:
        """Once all facts are known."""
        scales = self._split(self.facts.scale)
        network = centering.without_loose_limits(self._centered, scales, narrow=True)
        problems = local_problems(network, self.plant, self._origins, scales, {})[: self.count]
        sources = [problem.model.sources for problem in problems]
        return Roster(self._members.tolist(), problems, sources, bunched=True)

    def findings(self) -> "Findings":
        pairs = zip(self.roster.members, self.roster.problems, self._centered.models, strict=False)
        narrowed = {
            k: nearer
            for k, problem, given in pairs
            if (nearer := centering.narrowed(problem.model, given)) is not None
        }
        return Findings(self.plant.notes, self.plant.coverage, self.plant.enclosures, narrowed)


class Findings(NamedTuple):
    """What the network as a whole must know of a shard that has been read."""

    notes: tuple[str, ...]
    coverage: tuple[str, ...]
    enclosures: tuple[tuple[Polytope, Enclosure], ...]
    narrowed: dict[int, Mask]


class ReadWiring(ShardRequest[None, tuple[Mask, int]]):
    """The signals that its couplings use, and its horizon."""

    def answer(self, shard: Reading, own: None) -> tuple[Mask, int]:
        return shard.seen(), shard.horizon


@dataclass(frozen=True)
class Find(ShardRequest[Facts, Array]):
    """The next fact about the members' signals."""

    fact: Literal["origin", "forced", "scale"]

    def answer(self, shard: Reading, own: Facts) -> Array:
        shard.facts = own
        return {"origin": shard.origins, "forced": shard.forced, "scale": shard.scales}[self.fact]()


class FinishReading(ShardRequest[Facts, Findings]):
    def answer(self, shard: Reading, own: Facts) -> Findings:
        shard.facts = own
        return shard.findings()
