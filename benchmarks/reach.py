"""Ordinary plants, on one core."""

from pathlib import Path

from benchmarks import plants, serial
from benchmarks.page import table
from benchmarks.processes import ROOT
from common.arrays import Table

CAP = 60
KNOWN = {
    "building8": ("robustness", 1.335),
    "platoon5": ("robustness", 2.59),
    "power4": ("satisfy", None),
    "swap8": ("satisfy", None),
    "zone_cost": ("cost", 119.07),
    "slow_decay": ("robustness", 75.515),
    "door_puzzle": ("robustness", 0.4),
    "stepping_stones": ("cost", 0.62176),
}
"""For each case, its objective and the best value that is known."""


def _shown(run: Table, objective: str) -> str:
    figure = run.get(objective) if run["status"] == "satisfied" else None
    return f"{run['status'] if figure is None else format(figure, '.5g')} in {run['wall']:.1f} s"


def cases(folder: Path, quick: bool) -> str:
    """Each plant's first certificate and optimum; and the centralized method's."""
    given: dict[str, tuple[Table | Path, str, float | None]] = {
        name: (ROOT / "tests/cases/slow" / f"{name}.toml", *known) for name, known in KNOWN.items()
    }
    if quick:
        given = {"zone_cost": given["zone_cost"]}
    else:
        given["20 cars"] = plants.platoon(20), "satisfy", None
        given["30 zones"] = plants.building(30), "cost", None
        given["16 robots"] = plants.robots(16), "satisfy", None
    rows = []
    for name, (problem, objective, best) in given.items():
        line = folder, problem, "--objective", objective
        ours = serial.run(*line, cap=CAP)
        central = serial.run(*line, "--method", "centralized", cap=CAP)
        first = ours["stats"]["seconds"].get("first_certificate", "none")
        row = name, objective, f"{best:.5g}" if best else "", first, _shown(ours, objective)
        rows.append([*row, central["wall"]])
    header = "plant", "objective", "best known", "first certificate, s", "default", "centralized, s"
    return table(header, rows)
