"""Requests to agents, wherever they live, with workers that may die or hang."""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from typing import Any, overload

import numpy as np

from agents.requests import Own, Request
from agents.requests import Reply as Answer
from agents.runtime.host import AnyRequest, Batch, Reply
from agents.shards.requests import ForMembers, Position
from agents.shards.shard import Errand, Roster, ShardRequest
from common.arrays import Indices
from common.errors import SetupError
from coordinator.runtime.backends.base import Backend, Worker, WorkerLostError

_BATCH, _BULKY = 1024, 4
_START_SECONDS = 30.0
_TRIES = 3


class LostError(Exception):
    """The state of a computation was lost, with its worker or to rounding."""


def present(replies: Iterable[Answer | None]) -> list[Answer]:
    """The replies of a computation that takes several requests. None says that it was lost."""
    listed = list(replies)
    if any(reply is None for reply in listed):
        raise LostError
    return [reply for reply in listed if reply is not None]


@dataclass(eq=False)
class _Slot:
    """A place for one worker, and the subsystems waiting for it."""

    number: int
    worker: Worker | None = None
    ready: bool = False
    failed_starts: int = 0
    held: set[int] = field(default_factory=set)
    queue: deque[int] = field(default_factory=deque)
    batch_size: int = _BATCH
    sent: list[int] = field(default_factory=list)
    future: Future[Reply] | None = None
    deadline: float = 0.0


class Pool:
    """Deals shards out to workers, and sees each request answered.

    A lost worker is replaced, or its shards move to the survivors. A batch that loses a second
    worker is split, until a subsystem that keeps killing them stands alone and can be named.
    """

    def __init__(
        self, backend: Backend, solver: str, timeout: float, tell: Callable[[str], None]
    ) -> None:
        self.backend, self.solver, self.timeout, self._tell = backend, solver, timeout, tell
        self.usage: Counter[str] = Counter()
        self.lost = 0
        self.check: Callable[[], None] = lambda: None
        """Called while waiting; it raises to end the run."""
        self._slots = [_Slot(number) for number in range(backend.slots)]
        self._residents: Sequence[Roster] = ()
        self._shard_of: Indices = np.zeros(0, np.intp)
        self._request: AnyRequest | None = None
        self._serial = 0
        self._home: dict[int, _Slot] = {}
        self._deaths: Counter[int] = Counter()
        self._alone: Counter[int] = Counter()

    def start(self) -> None:
        """Start the workers without waiting for them."""
        for slot in list(self._slots):
            self._replace(slot, "there is no room for one")

    def deal(self, residents: Sequence[Roster], shard_of: Indices) -> None:
        """Give each worker a run of them with an even share of the work.

        `shard_of` says where each subsystem's agent lives.
        """
        if residents is self._residents:  # the workers keep what they have made of them
            return
        self._residents, self._shard_of = residents, shard_of
        work, count = np.array([own.work for own in residents], float), len(self._slots)
        share = (np.cumsum(work) - work / 2) / (work.sum() or 1) * count
        places = range(count) if count == len(residents) else share.astype(int).tolist()
        self._home = {k: self._slots[place] for k, place in enumerate(places)}
        for slot in self._slots:
            slot.held.clear()

    @overload
    def ask(
        self,
        request: Request[Own, Answer] | ShardRequest[Own, Answer],
        arguments: Mapping[int, Own],
        allowance: float = 0.0,
    ) -> dict[int, Answer]: ...

    @overload
    def ask(
        self, request: ForMembers[Answer], arguments: Mapping[int, Position], allowance: float = 0.0
    ) -> dict[int, Answer]: ...

    def ask(self, request: Any, arguments: Mapping[int, Any], allowance: float = 0.0) -> Any:
        """Each one's reply, in the same order. `allowance` is how long one may rightly take."""
        answers: dict[int, Any] = {}
        self._request, self._serial = request, self._serial + 1
        self._deaths.clear()
        self._alone.clear()
        bulky = getattr(request, "bulky", False) and len(self._residents) < len(self._shard_of)
        for slot in self._slots:
            slot.queue, slot.sent = deque(), []
            slot.batch_size = _BULKY if bulky else _BATCH
        for k in arguments:
            self._slot_for(k).queue.append(k)
        while len(answers) < len(arguments):
            self.check()
            for slot in self._slots:
                if slot.future is None and slot.queue:
                    self._send(slot, arguments, allowance)
            self._wait(answers)
        return {k: answers[k] for k in arguments}

    def map(self, function: Callable[..., Answer], jobs: Sequence[tuple[Any, ...]]) -> list[Answer]:
        """A function's value for each tuple of arguments. Workers may take as long as they need."""
        errand: Any = Errand(function)
        return list(self.ask(errand, dict(enumerate(jobs)), np.inf).values())

    def call(self, function: Callable[..., Answer], *arguments: Any) -> Answer:
        """`map` for one job."""
        return self.map(function, [arguments])[0]

    def _shard_for(self, k: int) -> int | None:
        if isinstance(self._request, Errand):
            return None
        return int(self._shard_of[k]) if isinstance(self._request, Request) else k

    def _slot_for(self, k: int) -> _Slot:
        shard = self._shard_for(k)
        return self._slots[k % len(self._slots)] if shard is None else self._home[shard]

    def await_workers(self) -> None:
        """Wait until every worker has answered its greeting."""
        while not all(slot.ready for slot in self._slots):
            self.check()
            self._wait({})

    def _wait(self, answers: dict[int, Any]) -> None:
        busy = [slot for slot in self._slots if slot.future is not None]
        wait([slot.future for slot in busy if slot.future], 0.1, FIRST_COMPLETED)
        for slot in busy:
            self._collect(slot, answers)

    def _send(self, slot: _Slot, arguments: Mapping[int, Any], allowance: float) -> None:
        assert slot.worker is not None
        slot.sent = [slot.queue.popleft() for _ in range(min(slot.batch_size, len(slot.queue)))]
        shards = {shard for k in slot.sent if (shard := self._shard_for(k)) is not None}
        residents = {shard: self._residents[shard] for shard in shards - slot.held}
        own = {k: arguments[k] for k in slot.sent}
        afresh = not slot.held
        batch = Batch(self._request, own, residents, self.solver, afresh, serial=self._serial)
        slot.held.update(residents)
        if not isinstance(self._request, Request) and self.backend.name != "serial":
            batch = batch._replace(seconds=self.timeout / 3)  # a whole round is then one message
        patience = self.timeout * (2 if self._deaths[slot.sent[0]] else 1)
        slot.future = slot.worker.submit(batch)
        slot.deadline = time.monotonic() + patience + allowance

    def _collect(self, slot: _Slot, answers: dict[int, Any]) -> None:
        assert slot.future is not None
        if not slot.future.done():
            if time.monotonic() > slot.deadline:
                self._lose(slot, "it did not answer in time; see --worker-timeout")
            return
        try:
            reply = slot.future.result()
        except WorkerLostError as error:
            self._lose(slot, str(error))
            return
        self.usage.update(reply.usage)
        sent, slot.future, slot.sent = slot.sent, None, []
        slot.ready, slot.failed_starts = True, 0
        if reply.serial != self._serial:  # a greeting, or a question that an error has ended
            return
        if reply.error:
            raise reply.error
        answers.update(reply.answers)
        slot.queue.extendleft(k for k in reversed(sent) if k not in reply.answers)

    def _lose(self, slot: _Slot, cause: str) -> None:
        self.check()  # work that was left behind must start no worker
        self.lost += 1
        slot.failed_starts += not slot.ready
        self._deaths.update(slot.sent)
        if len(slot.sent) == 1:
            (k,) = slot.sent
            self._alone[k] += 1
            if self._alone[k] >= _TRIES:
                shard = self._shard_for(k)
                title = "a program" if shard is None else self._residents[shard].title
                raise SetupError(
                    f"{title} ended every worker "
                    f"that it was given ({self._deaths[k]} in all). The last: {cause}"
                )
        elif slot.sent and self._deaths[slot.sent[0]] > 1:
            slot.batch_size = max(1, len(slot.sent) // 8)
        slot.queue.extendleft(reversed(slot.sent))
        self._tell(f"lost worker {slot.number + 1}: {cause}")
        self._replace(slot, cause)

    def _replace(self, slot: _Slot, cause: str) -> None:
        """Start a slot's worker, and greet it with an empty batch; or else retire the slot."""
        if slot.worker is not None:
            slot.worker.kill()
        slot.worker = self.backend.start(slot.number) if slot.failed_starts < _TRIES else None
        slot.held, slot.sent, slot.ready, slot.future = set(), [], False, None
        if slot.worker is not None:
            slot.future = slot.worker.submit(Batch(None, {}, {}, self.solver))
            slot.deadline = time.monotonic() + _START_SECONDS + self.backend.slots
            return
        self._slots.remove(slot)
        if not self._slots:
            raise SetupError(f"no worker could be started: {cause}")
        moving = [k for k, home in self._home.items() if home is slot]
        for position, k in enumerate(moving):
            self._home[k] = self._slots[position * len(self._slots) // len(moving)]
        for k in slot.queue:
            self._slot_for(k).queue.append(k)
        if moving:
            count = int(np.isin(self._shard_of, moving).sum())
            self._tell(f"{count} subsystems move to the other workers")

    def charge_coordinator(self, used: dict[str, float]) -> None:
        """Add what this process has used to what the workers have."""
        self.usage.update(used | {"coordinator": used["cpu"]})

    def close(self) -> None:
        """End every worker."""
        for slot in self._slots:
            if slot.worker is not None:
                slot.worker.kill()
                slot.worker = None
