"""One whole command, with the CPU time of its coordinator and of its workers, and its memory."""

import contextlib
import json
import math
import time
from pathlib import Path

import psutil

from benchmarks.processes import ROOT, Command
from common.arrays import Table


def run(
    problem: Path, out: Path, *options: object, root: Path = ROOT, patience: float = math.inf
) -> Table:
    """Memory is the peak of the resident sizes, summed over the processes.

    A run is ended if it takes half of the machine's memory, or more than `patience` seconds.
    """
    start, peak = time.perf_counter(), 0
    command = Command(problem, "--out", out, "--quiet", *options, cwd=root)
    process = psutil.Process(command.process.pid)
    while process.status() != psutil.STATUS_ZOMBIE:  # its times can be read until it is reaped
        with contextlib.suppress(psutil.Error):
            family = [process, *command.descendants()]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        if peak > psutil.virtual_memory().total / 2 or time.perf_counter() - start > patience:
            command.kill()
            spent = f"{time.perf_counter() - start:.0f} s and {peak / 2**30:.1f} GiB"
            raise RuntimeError(f"ended at {spent}")
        for _ in range(10):
            time.sleep(0.02 * (process.status() != psutil.STATUS_ZOMBIE))
    wall, times = time.perf_counter() - start, process.cpu_times()
    if command.finish()[0] not in (0, 5):
        raise RuntimeError(f"the run failed:\n{command.log}")
    found: Table = {"stats": {"seconds": {}}}
    if out.suffix == ".json":
        with out.open() as file:
            while not (line := file.readline(2**20)).startswith('"problem"'):
                found |= json.loads(f"{{{line[:-2]}}}") if line.startswith('"') else {}
    own, workers, stats = sum(times[:2]), sum(times[2:4]), found["stats"]
    if stats.get("backend") == "ray":  # actors are not its children, and report their own times
        coordinator = stats["usage"].get("coordinator", 0)
        workers = stats["usage"]["cpu"] - coordinator
        own += coordinator  # that is an actor too
    seconds = stats["seconds"]
    return found | {
        "wall": wall,
        "coordinator": own,
        "workers": workers,
        "cpu": own + workers,
        "gib": peak / 2**30,
        "stages": sum(seconds.get(key, 0) for key in ("logic", "contracts", "certificate")),
    }
