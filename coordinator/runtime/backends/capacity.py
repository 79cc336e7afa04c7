"""How many workers a Ray cluster has room for. One that can grow is asked to."""

import contextlib
import time
from collections.abc import Iterator

import ray
from ray.autoscaler.sdk import request_resources

from common.errors import SetupError
from coordinator.options import Options
from coordinator.runtime.backends.address import TooFewError
from coordinator.runtime.backends.internals import free_cpus
from coordinator.runtime.display import Display, Progress

_LATE = 3.0
"""Seconds by which a node that has just started, or just been freed, may report late."""
_GROWING, _JOINING = 600.0, 60.0
"""Seconds that an autoscaler gets to add the next CPU; and that a node gets to join a bare head."""
_USUAL_WORKERS = 16
"""How many are asked of an autoscaler that has none running, unless a number is given."""


@contextlib.contextmanager
def planned_workers(
    options: Options, most: int, display: Display, seconds: float, *, named: bool
) -> Iterator[tuple[int, dict[str, int]]]:
    """How many workers, and the CPUs for them. Actors that ask for too many would wait for ever."""
    given = min(options.workers, most) if isinstance(options.workers, int) else None
    wanted = given or 1
    free = _wait(wanted, _LATE, display, seconds)
    with contextlib.ExitStack() as stack:
        if sum(free.values()) < wanted and (patience := _patience(named)):
            asked = given or min(most, _USUAL_WORKERS)
            display.note(f"asking the autoscaler for {asked} CPUs")
            total, idle = ray.cluster_resources().get("CPU", 0), sum(free.values())
            request_resources(num_cpus=int(total) - idle + asked)  # it counts the busy ones too
            stack.callback(_withdraw)
            free = _wait(wanted, patience, display, seconds - _LATE)
            free = _wait(asked, _LATE, display, seconds) if free else free
        if (cpus := sum(free.values())) < wanted:
            fewer = ", or lower --workers" if cpus else ""
            raise (TooFewError if cpus else SetupError)(
                f"the Ray cluster has {cpus} free CPUs, and {wanted} are needed. Add a node with "
                f"`ray start --address`, wait for other jobs to end{fewer}"
            )
        yield given or (most if options.workers == "each" else min(cpus, most)), free


def _withdraw() -> None:
    with contextlib.suppress(Exception):  # the cluster may be gone
        request_resources(num_cpus=0)


def _patience(named: bool) -> float:
    """How long more CPUs may take to come. An autoscaler labels its nodes with their group."""
    nodes = [node for node in ray.nodes() if node["Alive"]]
    if any(node.get("Labels", {}).get("ray.io/node-group") for node in nodes):
        return _GROWING
    heads = [node["Resources"] for node in nodes if "node:__internal_head__" in node["Resources"]]
    return _JOINING if named and not any(head.get("CPU") for head in heads) else 0.0


def _wait(wanted: int, patience: float, display: Display, seconds: float) -> dict[str, int]:
    """Until so many CPUs are free, or none has been added for `patience` seconds."""
    start = last = time.monotonic()
    best = 0
    while (count := sum((free := free_cpus()).values())) < wanted:
        now = time.monotonic()
        best, last = max(best, count), now if count > best else last
        if now > last + patience or now > start + max(seconds, _LATE) or display.interrupted():
            break
        if now > start + 1:
            display.progress(Progress(f"waiting for Ray: {count} of {wanted} CPUs are free"))
        time.sleep(0.2)
    return free
