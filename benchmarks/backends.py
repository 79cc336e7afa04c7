"""One problem on each back end in turn, several times over, so that each ratio is of neighbours."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from benchmarks import timing
from benchmarks.page import table
from common.arrays import Table

SERIAL = "--backend", "serial"
ONE, TWO = (("--backend", "processes", "--workers", count) for count in (1, 2))
_WAYS = {
    "serial": SERIAL,
    "1 process": ONE,
    "2 processes": TWO,
    "2 Ray actors": ("--backend", "ray", "--workers", 2),
}
TOGETHER = "serial, two at once"

Turn = dict[str, Table]


def measure(folder: Path, document: Table, repeats: int) -> tuple[str, list[Turn]]:
    """The table of medians, and each turn's runs by name."""
    turns = [
        {TOGETHER: _two_at_once(folder, document)}
        | {name: timing.whole_run(folder, document, *way) for name, way in _WAYS.items()}
        for _ in range(repeats)
    ]
    rows = []
    for name in (*_WAYS, TOGETHER):
        wall, stages, share, gib = (
            median(turn[name][key] for turn in turns) for key in ("wall", "stages", "share", "gib")
        )
        rows.append([name, wall, stages, f"{share:.0%}", gib])
    header = "back end", "whole run", "logic to certificate", "CPU in the solver", "GiB"
    return table(header, rows), turns


def _two_at_once(folder: Path, document: Table) -> Table:
    """The slower of two runs that share nothing: the best that this machine's two cores can do."""
    folders = [folder / name for name in ("left", "right")]
    for own in folders:
        own.mkdir(exist_ok=True)
    with ThreadPoolExecutor() as threads:
        runs = threads.map(lambda own: timing.whole_run(own, document, *SERIAL), folders)
        return max(runs, key=lambda run: run["wall"])
