"""The host that holds several agents in one worker, and answers a batch of requests at a time."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from agents.agent import Agent
from agents.requests import Request, replies
from agents.shards.pieces import Piece
from agents.shards.reading import Brief
from agents.shards.requests import ShardRequest
from agents.shards.shard import Shard
from common import memory, wire
from common.errors import TubepactError
from common.optimization.solvers.meter import METER
from common.tubes.local import LocalProblem

_SLICE = 1.0
"""Seconds after which a host answers with what it has, to show that it is alive."""

Resident = LocalProblem | Piece | Brief
"""What a host is given to hold."""


class Batch(NamedTuple):
    """One message to a worker."""

    request: Request[Any, Any] | ShardRequest[Any, Any] | None
    """None is a greeting."""
    arguments: dict[int, Any]
    problems: dict[int, Resident]
    """For the subsystems, pieces or shards that this worker does not hold yet."""
    solver: str
    afresh: bool = False
    """Whether to forget all that it holds."""
    seconds: float = _SLICE


class Reply(NamedTuple):
    """The answers to some or all of a batch, and the error that stopped it, if one did."""

    answers: dict[int, Any]
    error: TubepactError | None
    usage: dict[str, float]


class Host:
    """Agents by subsystem, or else pieces or shards by number."""

    def __init__(self) -> None:
        self.agents: dict[int, Agent] = {}
        self._shards: dict[int, Piece | Brief | Shard] = {}
        memory.recycle()
        self._reading = dict.fromkeys(METER.read(), 0.0)

    @np.errstate(all="ignore")
    def serve(self, batch: Batch) -> Reply:
        """Answer a batch, or as much of it as one slice of time allows."""
        if batch.afresh:
            self.agents, self._shards = {}, {}
        for index, given in batch.problems.items():
            if isinstance(given, LocalProblem):
                self.agents[index] = Agent(given, batch.solver)
            else:
                self._shards[index] = given
        answers: dict[int, Any] = {}
        failure, end = None, time.monotonic() + batch.seconds
        try:
            for some in self._answers(batch):
                answers |= some
                if time.monotonic() > end:
                    break
        except TubepactError as error:
            failure = error
        usage, self._reading = METER.since(self._reading), METER.read()
        return Reply(answers, failure, usage)

    def _answers(self, batch: Batch) -> Iterator[dict[int, Any]]:
        request, own = batch.request, batch.arguments
        if isinstance(request, ShardRequest):
            for k in own:
                if isinstance(held := self._shards[k], Brief):
                    held = self._shards[k] = Shard(held, batch.solver)
                if request.last:
                    del self._shards[k]
                yield {k: request.answer(held, own[k])}
            if request.last:
                memory.give_back()
        elif request is not None:
            yield from replies(request, self.agents, own)

    def handle(self, message: bytes) -> bytes:
        """`serve`, for a batch that came from the run's own coordinator in another process."""
        return wire.dumps(self.serve(wire.loads(message)))
