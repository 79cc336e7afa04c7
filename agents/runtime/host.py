"""The host that holds several agents in one worker, and answers a batch of requests at a time."""

import time
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from agents.agent import Agent
from agents.requests import Request
from common.errors import TubepactError
from common.optimization.solvers.meter import METER
from common.protocol import wire
from common.tubes.local import LocalProblem

_SLICE = 1.0
"""Seconds after which a host answers with what it has, to show that it is alive."""
_COHORT_ENTRIES = 30_000
"""The most in the tubes of one cohort, which keeps its work well within a slice."""
_COLD = 16
"""By this a cohort is smaller on a solver that starts from no basis."""


class Batch(NamedTuple):
    """One message to a worker."""

    request: Request[Any, Any] | None
    """None is a greeting."""
    arguments: dict[int, Any]
    problems: dict[int, LocalProblem]
    """For the subsystems that this worker does not hold yet."""
    solver: str


class Reply(NamedTuple):
    """The answers to some or all of a batch, and the error that stopped it, if one did."""

    answers: dict[int, Any]
    error: TubepactError | None
    usage: dict[str, float]


class Host:
    """Agents by subsystem."""

    def __init__(self) -> None:
        self.agents: dict[int, Agent] = {}
        self._reading = dict.fromkeys(METER.read(), 0.0)

    @np.errstate(all="ignore")
    def serve(self, batch: Batch) -> Reply:
        """Answer a batch, or as much of it as one slice of time allows."""
        self.agents |= {
            index: Agent(problem, batch.solver) for index, problem in batch.problems.items()
        }
        answers: dict[int, Any] = {}
        failure, end = None, time.monotonic() + _SLICE
        request, arguments = batch.request, batch.arguments
        batched = request is not None and request.batched
        for group in self._cohorts(list(arguments)) if batched else ([k] for k in arguments):
            assert request is not None
            agents = [self.agents[k] for k in group]
            try:
                found = request.serve(agents, [arguments[k] for k in group])
                answers |= zip(group, found, strict=True)
            except TubepactError as error:
                failure = agents[0].blamed(error)
            if failure or time.monotonic() > end:
                break
        usage, self._reading = METER.since(self._reading), METER.read()
        return Reply(answers, failure, usage)

    def _cohorts(self, subsystems: list[int]) -> list[list[int]]:
        alike: dict[Hashable, list[int]] = {}
        for k in subsystems:
            alike.setdefault(self.agents[k].likeness, []).append(k)
        cohorts = []
        for members in alike.values():
            first = self.agents[members[0]]
            entries = first.problem.model.tube_entries * (1 if first.solver == "highs" else _COLD)
            size = max(1, _COHORT_ENTRIES // entries)
            cohorts += [members[start : start + size] for start in range(0, len(members), size)]
        return cohorts

    def handle(self, message: bytes) -> bytes:
        """`serve`, for a batch that came from the run's own coordinator in another process."""
        return wire.dumps(self.serve(wire.loads(message)))
