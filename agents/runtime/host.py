"""The host that holds several shards in one worker, and answers a batch of requests at a time."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from agents.agent import Agent
from agents.requests import Request, replies
from agents.shards.requests import ForMembers
from agents.shards.shard import TOGETHER, Errand, Roster, Shard, ShardRequest
from common import memory, wire
from common.errors import TubepactError
from common.optimization.solvers.meter import METER

AnyRequest = Request[Any, Any] | ShardRequest[Any, Any] | ForMembers[Any] | Errand


class Batch(NamedTuple):
    """One message to a worker."""

    request: AnyRequest | None
    """None is a greeting."""
    arguments: dict[int, Any]
    """By subsystem for a `Request`, by job for an `Errand`, and otherwise by shard."""
    residents: dict[int, Roster]
    """Those that this worker does not hold yet."""
    solver: str
    afresh: bool = False
    """Whether to forget all that it holds."""
    seconds: float = 1.0
    """After these a host answers with what it has, to show that it is alive."""
    serial: int = 0
    """The same for all batches of one question."""


class Reply(NamedTuple):
    """The answers to some or all of a batch, and the error that stopped it, if one did."""

    answers: dict[int, Any]
    error: Exception | None
    usage: dict[str, float]
    serial: int = 0


class Host:
    """Shards by number, and their agents by subsystem."""

    def __init__(self) -> None:
        self.agents: dict[int, Agent] = {}
        self._shards: dict[int, Shard] = {}
        self._waiting: dict[int, Roster] = {}
        """The shards whose agents are yet to be made."""
        self._partial: tuple[int, dict[int, Any]] = 0, {}
        """A question's serial number, and members' replies whose shards have not answered yet."""
        memory.recycle()
        self._reading = dict.fromkeys(METER.read(), 0.0)

    @np.errstate(all="ignore")
    def serve(self, batch: Batch) -> Reply:
        """Answer a batch, or as much of it as one slice of time allows."""
        if batch.afresh:
            self.agents, self._shards, self._waiting = {}, {}, {}
        self._waiting |= batch.residents
        answers: dict[int, Any] = {}
        failure: Exception | None = None
        end = time.monotonic() + batch.seconds
        try:
            for some in self._answers(batch):
                answers |= some
                if time.monotonic() > end:
                    break
        except (TubepactError, TimeoutError) as error:
            failure = error
        except MemoryError:  # numpy's own kind cannot be sent
            failure = MemoryError()
        usage, self._reading = METER.since(self._reading), METER.read()
        return Reply(answers, failure, usage, batch.serial)

    def _shard(self, number: int, solver: str) -> Shard:
        if number in self._waiting:
            self._shards[number] = shard = Shard(self._waiting[number], solver)
            self.agents.update(zip(shard.members, shard.agents, strict=True))
            del self._waiting[number]
        return self._shards[number]

    def _answers(self, batch: Batch) -> Iterator[dict[int, Any]]:
        request, own = batch.request, batch.arguments
        if isinstance(request, Errand):
            yield from ({job: request.function(*given)} for job, given in own.items())
        elif isinstance(request, ShardRequest):
            yield from ({k: request.answer(self._shard(k, batch.solver), own[k])} for k in own)
        elif isinstance(request, ForMembers):
            yield from self._for_members(request, batch)
        elif request is not None:
            for number in list(self._waiting):
                self._shard(number, batch.solver)
            yield from replies(request, self.agents, own)

    def _for_members(self, request: ForMembers[Any], batch: Batch) -> Iterator[dict[int, Any]]:
        """If a slice of time ends within a shard, its members' replies are kept for the next."""
        if self._partial[0] != batch.serial:
            self._partial = batch.serial, {}
        found, pending = self._partial[1], list(reversed(batch.arguments))
        while pending:
            asked, own = dict[int, tuple[Shard, list[int]]](), dict[int, Any]()
            while pending and len(own) < TOGETHER:
                shard = self._shard(number := pending.pop(), batch.solver)
                given = request.ask(shard, batch.arguments[number])
                asked[number] = shard, list(given)
                own |= {shard.members[k]: v for k, v in given.items()}
            unanswered = {k: own[k] for k in own if k not in found}
            for some in replies(request.each, self.agents, unanswered):
                found |= some
                if not own.keys() <= found.keys():
                    yield {}
            answers = {}
            for number, (shard, members) in asked.items():
                theirs = {k: found.pop(shard.members[k]) for k in members}
                answers[number] = request.gather(shard, batch.arguments[number], theirs)
                for k in members if shard.bunched else ():
                    shard.agents[k].stacked = None  # in a large network, programs fill the memory
            yield answers

    def handle(self, message: bytes) -> bytes:
        """`serve`, for a batch that came from the run's own coordinator in another process."""
        return wire.dumps(self.serve(wire.loads(message)))
