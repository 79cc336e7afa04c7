"""How many workers a Ray cluster has room for. One that can grow is asked to.

The asking is done by placement groups of one CPU each. Ray removes those when their job ends,
however it ends, and they leave the cluster's own `request_resources` as it is.
"""

import contextlib
import time
from collections.abc import Callable

import ray
from ray.util.placement_group import placement_group, remove_placement_group

from common.errors import SetupError
from coordinator.options import Options
from coordinator.runtime.backends.address import TooFewError
from coordinator.runtime.backends.internals import free_cpus, is_launching
from coordinator.runtime.display import Display, Progress

_LATE = 3.0
"""Seconds by which a node that has just started, or just been freed, may report late."""
_NOTICING, _JOINING, _LAUNCHING = 15.0, 60.0, 600.0
"""Seconds for an autoscaler to notice the demand; for a first node to join a head with no CPUs;
and for the next node to come while an autoscaler says that some are on their way."""
_USUAL_WORKERS = 16
"""How many are asked of an autoscaler that has none running, unless a number is given."""


def planned_workers(
    options: Options, most: int, display: Display, seconds: float, *, named: bool
) -> tuple[int, dict[str, int]]:
    """How many workers, and the CPUs for them. Actors that ask for too many would wait for ever."""
    given = min(options.workers, most) if isinstance(options.workers, int) else None
    needed, deadline = given or 1, time.monotonic() + max(seconds, _LATE)

    def free() -> int:
        return sum(free_cpus().values())

    too_few = _wait(free, needed, lambda _: _LATE, display, deadline) < needed
    if too_few and (patience := _first_patience(named)):
        granted = _ask(given or min(most, _USUAL_WORKERS), needed, patience, display, deadline)
        _wait(free, granted, lambda _: _LATE, display, time.monotonic() + _LATE)
    by_node = free_cpus()
    if (cpus := sum(by_node.values())) < needed:
        fewer = ", or lower --workers" if cpus else ""
        raise (TooFewError if cpus else SetupError)(
            f"the Ray cluster has {cpus} free CPUs, and {needed} are needed. Add a node with "
            f"`ray start --address`, wait for other jobs to end{fewer}"
        )
    return given or (most if options.workers == "each" else min(cpus, most)), by_node


def _first_patience(named: bool) -> float:
    """How long more CPUs may take to show. A node's group is a sign that the cluster may grow."""
    nodes = [node for node in ray.nodes() if node["Alive"]]
    grouped = any(node.get("Labels", {}).get("ray.io/node-group") for node in nodes)
    heads = [node["Resources"] for node in nodes if "node:__internal_head__" in node["Resources"]]
    if (named or grouped) and not any(head.get("CPU") for head in heads):
        return _JOINING
    return _NOTICING if grouped else 0.0


def _ask(asked: int, needed: int, first: float, display: Display, deadline: float) -> int:
    """Ask for some CPUs, wait while more are coming, and free them. Returns how many came."""
    display.note(f"asking the autoscaler for {asked} CPUs")
    groups = [placement_group([{"CPU": 1}]) for _ in range(asked)]

    def granted() -> int:
        table = ray.util.placement_group_table()
        return sum(table[group.id.hex()]["state"] == "CREATED" for group in groups)

    def patience(count: int) -> float:
        if is_launching():
            return _LAUNCHING
        return first if count < needed else _NOTICING

    try:
        # A run that can already start keeps half of its time for the work.
        halfway = (time.monotonic() + deadline) / 2
        if (count := _wait(granted, needed, patience, display, deadline)) >= needed:
            count = _wait(granted, asked, patience, display, halfway)
        return count
    finally:
        with contextlib.suppress(Exception):  # the cluster may be gone
            for group in groups:
                remove_placement_group(group)


def _wait(
    counted: Callable[[], int],
    wanted: int,
    patience: Callable[[int], float],
    display: Display,
    deadline: float,
) -> int:
    """Until so many CPUs are counted, or none has been added for as long as the patience lasts."""
    start = last = time.monotonic()
    best, allowed = 0, 0.0
    while (count := counted()) < wanted:
        now = time.monotonic()
        if count > best:
            best, last = count, now
        # A node that is no longer on its way may still take a moment to join.
        before, allowed = allowed, patience(count)
        last = now if allowed < before else last
        if now > min(last + allowed, deadline) or display.interrupted():
            break
        if now > start + 1:
            display.progress(Progress(f"waiting for Ray: {count} of {wanted} CPUs are free"))
        time.sleep(0.2)
    return count
