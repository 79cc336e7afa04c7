"""Agents in Ray actors, spread over the nodes."""

import re
from collections import Counter
from concurrent.futures import Future
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from agents.runtime.actor import HostActor
from agents.runtime.host import Batch, Reply
from common import wire
from common.errors import SetupError
from coordinator.runtime.backends.base import WorkerLostError

_Host: Any = ray.remote(HostActor)


def needed_modules(solver: str, *, quadratic: bool = False) -> tuple[str, ...]:
    """Those that every node must have."""
    modules: tuple[str, ...] = ("numpy", "scipy", "highspy", "clarabel", "msgspec")
    return modules + ("pyscipopt",) * quadratic + ("cvxpy",) * (solver not in ("highs", "clarabel"))


def missing_module(error: BaseException, node: str) -> SetupError | None:
    """The message for a remote failure that was an import's, if it was."""
    cause = getattr(error, "cause", None)
    if not isinstance(cause, ImportError):  # an actor that cannot be made leaves only its traceback
        causes = re.findall(r"^(?:ModuleNotFound|Import)Error: (.*)", str(error), re.MULTILINE)
        if not causes:
            return None
        cause = causes[-1]
    return SetupError(
        f"the Ray node at {node} cannot run tubepact: {cause}. Install tubepact and its "
        "dependencies in the environment that `ray start` runs in on that node"
    )


def first_line(error: BaseException) -> str:
    """The gist of one of Ray's long messages."""
    return str(getattr(error, "cause", None) or error).strip().split("\n")[0][:200]


class ActorWorker:
    """One actor, on a chosen node."""

    def __init__(self, node: dict[str, Any], cpus: int, modules: tuple[str, ...]) -> None:
        self.node, self.alive = node, True
        where = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
        self._actor = _Host.options(num_cpus=cpus, scheduling_strategy=where).remote(modules)

    def submit(self, batch: Batch) -> Future[Reply]:
        future: Future[Reply] = Future()

        def done(call: Future[bytes]) -> None:
            if (error := call.exception()) is None:
                future.set_result(wire.loads(call.result()))
            else:
                lacking = missing_module(error, self.node["NodeManagerAddress"])
                future.set_exception(lacking or WorkerLostError(first_line(error)))

        self._call = self._actor.handle.remote(wire.dumps(batch))
        self._call.future().add_done_callback(done)
        return future

    def kill(self) -> None:
        self.alive = False
        ray.kill(self._actor)


class ActorBackend:
    """Fills the nodes evenly. Consecutive slots, which hold neighbours, share a node."""

    name = "ray"

    def __init__(self, slots: int, free: dict[str, int], modules: tuple[str, ...]) -> None:
        """`free` has each node's unused CPUs. With more slots than that, actors share them."""
        self.slots, self._free, self._modules = slots, free, modules
        self._cpus = int(slots <= sum(free.values()))
        cpus = [node for node, count in sorted(free.items()) for _ in range(count)]
        self._planned = [cpus[(2 * slot + 1) * len(cpus) // (2 * slots)] for slot in range(slots)]
        self._workers: dict[int, ActorWorker] = {}

    def start(self, slot: int) -> ActorWorker | None:
        alive = {node["NodeID"]: node for node in ray.nodes() if node["Alive"]}
        load = Counter(worker.node["NodeID"] for worker in self._workers.values() if worker.alive)
        with_room = [n for n in self._free if n in alive and load[n] * self._cpus < self._free[n]]
        if with_room:
            least_loaded = min(with_room, key=lambda node: load[node] / self._free[node])
            node = self._planned[slot] if self._planned[slot] in with_room else least_loaded
            self._workers[slot] = ActorWorker(alive[node], self._cpus, self._modules)
        elif not load.total() and alive:  # the last worker goes on any node, CPU or none
            self._workers[slot] = ActorWorker(alive[min(alive)], 0, self._modules)
        else:
            return None
        return self._workers[slot]
