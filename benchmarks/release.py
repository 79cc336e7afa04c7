"""This version beside the last release, which is taken from git."""

import compileall
import io
import json
import subprocess
import tarfile
import tomllib
from pathlib import Path

from benchmarks import engine, large_networks, metered, plants
from benchmarks.page import table
from benchmarks.processes import ROOT
from common.arrays import Table
from tubepact.parts import plain

RELEASE = "08948ca"
_FIRST_SEED = 101
"""Nothing was tuned on this or a later one."""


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


def _problems(seed: int, quick: bool) -> dict[str, tuple[Table, tuple[str, ...]]]:
    """Each with its options. Those with no seed are the same every time."""
    if quick:
        return {"mesh": (large_networks.stiff_mesh(6, seed), ())}
    sized = {
        "mesh": (large_networks.stiff_mesh, (1000, 10_000)),
        "masses": (large_networks.masses, (2000,)),
        "rooms under a cap": (large_networks.rooms, (1000, 10_000)),
        "homes": (large_networks.homes, (5000,)),
    }
    trucks = tomllib.loads((ROOT / "tests/cases/wired/trucks.toml").read_text())
    return {
        **{
            f"{name}, {n:,}": (make(n, seed), ())
            for name, (make, sizes) in sized.items()
            for n in sizes
        },
        "trucks": (trucks, ("--objective", "robustness")),
        "16 robots, between steps": (plants.continuous_robots(16) | {"between_steps": True}, ()),
    }


def compare(
    name: str, problem: Table, options: tuple[str, ...], folder: Path, earlier: Path | None
) -> list[object]:
    """One row: both versions in turn, on two workers."""
    (path := folder / "compared.json").write_text(json.dumps(plain(problem)))
    line = path, folder / "compared-result.json", "--backend", "processes", "--workers", 2, *options
    ours = metered.run(*line)
    row = [
        name,
        engine.outcome(ours),
        ours["cpu"],
        f"{ours['coordinator'] / ours['cpu']:.0%}",
        ours["gib"],
    ]
    if earlier is None:
        return [*row, *["not run"] * 3]
    theirs = metered.run(*line, root=earlier)
    return [*row, engine.outcome(theirs), theirs["cpu"], ours["cpu"] / theirs["cpu"]]


def measure(folder: Path, quick: bool, seeds: int) -> str:
    earlier = checkout(folder)
    rows = [
        compare(f"{name}, seed {seed}", *given, folder, earlier)
        for seed in range(_FIRST_SEED, _FIRST_SEED + seeds)
        for name, given in _problems(seed, quick).items()
    ]
    header = (
        "network",
        "answer",
        "CPU",
        "the coordinator's",
        "GiB",
        "the release's answer",
        "its CPU",
        "ratio",
    )
    return table(header, rows)
