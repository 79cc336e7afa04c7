"""The coordinator as a Ray actor, and the driver's side of it.

The actor runs the loop. The driver only relays: progress and checkpoints out, an interrupt in.
Files are written by the driver, and if the actor dies a new one starts from the last checkpoint.
"""

import contextlib
import gc
import queue
import threading
import time
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from common import wire
from common.arrays import Table
from common.errors import SetupError
from common.problem.model import Network
from common.results.earlier import Earlier
from common.results.record import Answer
from coordinator import restart
from coordinator.options import Options
from coordinator.runtime.backends.actors import (
    ActorBackend,
    first_line,
    missing_module,
    needed_modules,
)
from coordinator.runtime.backends.base import in_background
from coordinator.runtime.display import Progress
from coordinator.runtime.journal import Watcher
from coordinator.runtime.pool import Pool

_Event = tuple[str, Any]


class _Relay:
    """The actor's watcher: a queue that the driver empties."""

    def __init__(self, saving: bool) -> None:
        self.saving = saving
        self.events: queue.SimpleQueue[_Event] = queue.SimpleQueue()
        self.stop = threading.Event()

    def progress(self, progress: Progress) -> None:
        self.events.put(("progress", progress))

    def note(self, text: str) -> None:
        self.events.put(("note", text))

    def save(self, checkpoint: bytes) -> None:
        self.events.put(("save", checkpoint))

    def interrupted(self) -> bool:
        return self.stop.is_set()


class Coordinator:
    """Runs one synthesis on a thread, so that it can answer the driver meanwhile."""

    def start(
        self, problem: bytes, terms: bytes, backend: tuple[Any, ...], saving: bool, seconds: float
    ) -> None:
        """Begin. The workers start first, while the problem is unpacked."""
        self._relay = relay = _Relay(saving)
        gc.set_threshold(100_000)

        def work() -> Answer:
            deadline = time.monotonic() + seconds
            options, saved = wire.loads(terms)
            pool = Pool(ActorBackend(*backend), options.solver, options.worker_timeout, relay.note)
            with contextlib.closing(pool):
                pool.start()
                network, earlier = wire.loads(problem)
                left = deadline - time.monotonic()
                return restart.run(network, options, pool, relay, saved, earlier, left)

        in_background(work).add_done_callback(
            lambda done: relay.events.put(
                ("error", e) if (e := done.exception()) else ("answer", done.result())
            )
        )

    def poll(self, interrupted: bool) -> bytes:
        """What has happened since the last call, waiting briefly for something to."""
        if interrupted:
            self._relay.stop.set()
        events: list[_Event] = []
        try:
            while True:
                events.append(self._relay.events.get(block=not events, timeout=0.2))
        except queue.Empty:
            return wire.dumps(events)


_Coordinator: Any = ray.remote(Coordinator)


class CoordinatorLostError(SetupError):
    """The actor died or fell silent."""


def _home() -> str:
    """The coordinator's node: the head if it is on this machine, or else the driver's own.

    With several nodes on one machine the driver may be attached to any, and only the head's loss
    ends the run anyway.
    """
    own = ray.get_runtime_context().get_node_id()
    nodes = {node["NodeID"]: node for node in ray.nodes()}
    for identity, node in nodes.items():
        here = node["NodeManagerAddress"] == nodes[own]["NodeManagerAddress"]
        if here and node["Alive"] and "node:__internal_head__" in node["Resources"]:
            return str(identity)
    return str(own)


class Job:
    """A problem in the object store. It is put there once, however many coordinators need it."""

    def __init__(self, network: Network, options: Options, earlier: Earlier | None) -> None:
        self.options, self._problem = options, ray.put(wire.dumps((network, earlier)))
        quadratic = network.objective in ("cost", "nominal")
        self._modules = needed_modules(options.solver, quadratic=quadratic)
        self._patience = 30 + 2 * options.worker_timeout + len(network.models) / 1000

    def drive(
        self,
        watcher: Watcher,
        saved: Table | None,
        seconds: float,
        workers: tuple[int, dict[str, int]],
    ) -> Answer:
        """Run the synthesis in a coordinator actor on this machine."""
        # Ray ignores a soft affinity for an actor that asks for no CPU, and places it at random.
        here = NodeAffinitySchedulingStrategy(_home(), soft=False)
        actor = _Coordinator.options(num_cpus=0, scheduling_strategy=here).remote()
        terms = wire.dumps((self.options, saved)), (*workers, self._modules), watcher.saving
        try:
            _get(actor.start.remote(self._problem, *terms, seconds), self._patience, watcher)
            while True:
                events = _get(actor.poll.remote(watcher.interrupted()), self._patience, watcher)
                for kind, value in wire.loads(events):
                    if kind == "answer":
                        answer: Answer = value
                        return answer
                    if kind == "error":
                        raise value
                    getattr(watcher, kind)(value)
        except RayError as error:
            lost = CoordinatorLostError(f"lost the coordinator: {first_line(error)}")
            raise missing_module(error, ray.util.get_node_ip_address()) or lost from None
        finally:
            ray.kill(actor)


def _get(call: Any, patience: float, watcher: Watcher) -> Any:
    start = time.monotonic()
    while True:
        try:
            return ray.get(call, timeout=1)
        except GetTimeoutError:
            if time.monotonic() - start > (10 if watcher.interrupted() else patience):
                raise CoordinatorLostError("lost the coordinator: it stopped answering") from None
