"""Runs with a kill at a random moment: of a worker, a Ray actor, or the coordinator itself."""

import contextlib
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil

import tubepact
from benchmarks.processes import Command, titled
from common.arrays import Table
from common.problem import examples
from common.problem.file import to_toml

_VICTIMS = {
    "worker process": ("processes", ""),
    "coordinator process": ("processes", None),
    "Ray host actor": ("ray", "ray::HostActor"),
    "Ray coordinator actor": ("ray", "ray::Coordinator"),
}
_TURNS = ["worker process", "coordinator process", "worker process", *list(_VICTIMS)[2:]]


def _one(folder: Path, victim: str, delay: float) -> tuple[bool, bool, int]:
    """Whether the kill landed, whether the result verifies, and the processes left behind."""
    backend, title = _VICTIMS[victim]
    result, saved = folder / "soak.json", folder / "soak.checkpoint"
    for path in (result, saved):
        path.unlink(missing_ok=True)
    arguments = (
        folder / "soak.toml",
        "--backend",
        backend,
        "--workers",
        2,
        "--checkpoint",
        saved,
        "--out",
        result,
    )
    runs = [Command(*arguments)]
    runs[0].until("logic")
    time.sleep(delay)
    landed = False
    with contextlib.suppress(psutil.Error, IndexError):
        if runs[0].process.poll() is None:
            (
                titled(runs[0].descendants(), title)[-1] if title is not None else runs[0].process
            ).kill()
            landed = True
    if runs[0].finish()[0] != 0 and title is None:
        runs.append(Command(*arguments))  # the same command resumes
        runs[1].finish()
    verified = runs[-1].process.returncode == 0 and bool(tubepact.verify(result))
    return landed, verified, sum(len(run.strays()) for run in runs)


def measure(folder: Path, runs: int, areas: int) -> Table:
    """The counts. A run that ends before its kill is done again, with an earlier one."""
    (folder / "soak.toml").write_text(to_toml(examples.mesh(areas)))
    random, kills = np.random.default_rng(0), Counter[str]()
    verified = strays = 0
    for run in range(runs):
        victim, delay, landed = (
            _TURNS[run % len(_TURNS)],
            random.uniform(0, 0.3 + areas / 1000),
            False,
        )
        while not landed:
            landed, good, left = _one(folder, victim, delay)
            delay, strays = delay / 2 + random.uniform(0, 0.1), strays + left
            if not good:
                break
        kills[victim] += landed
        verified += good
    return {
        "runs": runs,
        "areas": areas,
        "kills": ", ".join(f"{n} of a {who}" for who, n in kills.items()),
        "verified": verified,
        "stray_processes": strays,
    }
