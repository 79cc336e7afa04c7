"""The agents of one shard."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, NamedTuple

import numpy as np

from agents.agent import Agent
from agents.requests import Own, Reply
from common.arrays import Array
from common.protocol.messages import Subgradient
from common.tubes.layout import ParameterLayout, parameter_counts
from common.tubes.local import ContractShape, LocalProblem

TOGETHER = 400
"""A host serves smaller shards together, until so many members are asked."""


class Roster(NamedTuple):
    """All that a worker needs to take a shard over.

    Within a shard the members are numbered from 0, and their sources in other shards follow them.
    Those are the *outsiders*.
    """

    members: list[int]
    """Their numbers in the network."""
    problems: Sequence[LocalProblem]
    sources: Sequence[tuple[int, ...]]

    @property
    def title(self) -> str:
        return "the shard of " * (len(self.members) > 1) + self.problems[0].title

    @property
    def work(self) -> float:
        """A measure of what its programs take."""
        return sum(problem.model.n * len(problem.scale) for problem in self.problems)


class Shard:
    """All that it keeps is a cache, or else its loss is reported, so any worker can take over."""

    def __init__(self, roster: Roster, solver: str) -> None:
        self.members, self.problems, self.sources = roster
        self.bunched = len(self.members) >= TOGETHER
        """Whether like programs try one another's bases. They must then have the same company on
        any worker."""
        shared = self.bunched and solver == "highs"
        self.agents = [Agent(problem, solver, bunched=shared) for problem in self.problems]
        self.evaluated: tuple[object, Array] | None = None
        """What the last round asked, and at which parameters."""
        self.short: dict[int, Subgradient] = {}
        """The members that it left short."""
        self.under_way: dict[int, Any] = {}
        """Under its token, the state of a computation that takes several requests."""

    @functools.cached_property
    def outsiders(self) -> list[ContractShape]:
        count = len(self.members)
        shapes = {
            j: shape
            for problem, sources in zip(self.problems, self.sources, strict=True)
            for j, shape in zip(sources, problem.sources, strict=True)
            if j >= count
        }
        return [shapes[j] for j in sorted(shapes)]

    @functools.cached_property
    def layout(self) -> ParameterLayout:
        """The members' parameters, and then the outsiders' contracts."""
        theirs = np.array([(own.seen, own.sizes, 0) for own in self.outsiders], np.intp)
        counts = np.vstack([parameter_counts(self.problems), theirs.reshape(-1, 3)])
        return ParameterLayout(self.problems[0].model.horizon, counts, self.sources)


class ShardRequest(ABC, Generic[Own, Reply]):
    """Like a `Request`, for whole shards."""

    bulky: ClassVar[bool] = False
    """Whether its replies are so large that few should travel together."""

    @abstractmethod
    def answer(self, shard: Shard, own: Own) -> Reply: ...


class Errand(NamedTuple):
    """A function that any worker may call. Each of its jobs is a tuple of arguments."""

    function: Callable[..., Any]
