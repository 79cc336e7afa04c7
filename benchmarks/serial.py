"""One whole command in one process."""

import json
import os
import resource
import subprocess
import time
from pathlib import Path

from benchmarks.processes import Command
from common.arrays import Table


def run(folder: Path, problem: Table | Path, *options: object, cap: float = 600) -> Table:
    """The head of its result, with its times."""
    out = folder / f"result-{os.getpid()}.json"
    if isinstance(problem, dict):
        (path := folder / f"problem-{os.getpid()}.json").write_text(json.dumps(problem))
        problem = path
    out.unlink(missing_ok=True)
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    line = problem, "--out", out, "--quiet", "--backend", "serial", "--time-limit", cap, *options
    try:
        Command(*line).finish(cap * 1.1 + 10)
    except subprocess.TimeoutExpired:
        out.unlink(missing_ok=True)
    wall, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    head: Table = {"status": "no answer", "robustness": None, "cost": None, "stats": {}}
    if out.exists():
        with out.open() as file:
            while not (text := next(file)).startswith('"problem"'):
                head |= json.loads(f"{{{text[:-2]}}}") if text.startswith('"') else {}
    return head | {"wall": wall, "cpu": sum(after[:2]) - sum(before[:2])}
