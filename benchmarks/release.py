"""This version beside the last release, which is taken from git."""

import compileall
import io
import json
import os
import resource
import statistics
import subprocess
import tarfile
import time
from pathlib import Path

from benchmarks.networks import pairs
from benchmarks.page import table
from benchmarks.processes import ROOT, Command
from common.arrays import Table
from common.problem.examples import mesh

RELEASE = "d2996df"
SKIPPED = "not run"


def checkout(folder: Path) -> Path | None:
    """The release's source, or None where git does not have it."""
    try:
        archive = subprocess.run(
            ["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        return None
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(root := folder / "release", filter="data")
    compileall.compile_dir(root, quiet=1)
    return root


def run(
    root: Path, folder: Path, problem: Table | Path, *options: object, cap: float = 600
) -> Table:
    """The command of one version, in one process: the head of its result, with its times."""
    out = folder / f"result-{os.getpid()}.json"
    if isinstance(problem, dict):
        (path := folder / f"problem-{os.getpid()}.json").write_text(json.dumps(problem))
        problem = path
    out.unlink(missing_ok=True)
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    line = problem, "--out", out, "--quiet", "--backend", "serial", "--time-limit", cap, *options
    try:
        Command(*line, cwd=root).finish(cap * 1.1 + 10)
    except subprocess.TimeoutExpired:
        out.unlink(missing_ok=True)
    wall, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    head: Table = {"status": "no answer", "robustness": None, "cost": None, "stats": {}}
    if out.exists():
        with out.open() as file:
            while not (text := next(file)).startswith('"problem"'):
                head |= json.loads(f"{{{text[:-2]}}}") if text.startswith('"') else {}
    return head | {"wall": wall, "cpu": sum(after[:2]) - sum(before[:2])}


def measure(folder: Path, quick: bool) -> str:
    """The CPU time of both versions, in turns, on the mesh and on independent pairs."""
    versions, rows = [ROOT, *filter(None, [checkout(folder)])], []
    sizes = (20, 2, 4) if quick else (10_000, 300, 2_400)
    for name, make, size in zip(
        ("mesh", "pairs", "pairs"), (mesh, pairs, pairs), sizes, strict=True
    ):
        turns = 3 if name == "mesh" and not quick else 1
        runs = [[run(root, folder, make(size)) for root in versions] for _ in range(turns)]
        assert all(turn[0]["status"] == "satisfied" for turn in runs)
        ours, *theirs = (
            1e3 * statistics.median(one["cpu"] for one in same) / size
            for same in zip(*runs, strict=True)
        )
        rows.append(
            [name, size, ours, *([theirs[0], ours / theirs[0]] if theirs else [SKIPPED] * 2)]
        )
    return table(("network", "areas or pairs", "CPU ms for each", "the release's", "ratio"), rows)
