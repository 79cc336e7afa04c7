"""The host that holds several agents in one worker, and answers a batch of requests at a time."""

import pickle
import time
from typing import Any, NamedTuple

from agents.agent import Agent
from common.errors import TubepactError
from common.messages import Brief
from common.solvers.meter import METER

_SLICE = 1.0
"""Seconds after which a host answers with what it has, to show that it is alive."""


class Batch(NamedTuple):
    """One message to a worker."""

    request: str
    """The name of the agents' method."""
    shared: tuple[Any, ...]
    arguments: list[tuple[int, tuple[Any, ...]]]
    briefs: dict[int, Brief]
    """For the subsystems that this worker does not hold yet."""
    solver: str


class Reply(NamedTuple):
    """The answers to the first requests of a batch, and the error that stopped it, if one did."""

    answers: list[Any]
    error: TubepactError | None
    usage: dict[str, float]


class Host:
    """Agents by subsystem."""

    def __init__(self) -> None:
        self.agents: dict[int, Agent] = {}
        self._reading = dict.fromkeys(METER.read(), 0.0)

    def serve(self, batch: Batch) -> Reply:
        """Answer a batch, or as much of it as one slice of time allows."""
        self.agents |= {index: Agent(brief, batch.solver) for index, brief in batch.briefs.items()}
        answers, failure, end = [], None, time.monotonic() + _SLICE
        for index, arguments in batch.arguments:
            agent = self.agents[index]
            try:
                answers.append(getattr(agent, batch.request)(*batch.shared, *arguments))
            except TubepactError as error:
                failure = type(error)(f"subsystem '{agent.brief.model.name}': {error}")
            if failure or time.monotonic() > end:
                break
        usage, self._reading = METER.since(self._reading), METER.read()
        return Reply(answers, failure, usage)

    def handle(self, message: bytes) -> bytes:
        """`serve`, for a batch that came from the run's own coordinator in another process."""
        return pickle.dumps(self.serve(pickle.loads(message)), pickle.HIGHEST_PROTOCOL)
