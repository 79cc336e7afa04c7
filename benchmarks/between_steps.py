"""What the guarantee at every instant costs, beside that at the steps alone."""

import tomllib
from pathlib import Path

import numpy as np

from benchmarks import plants, serial
from benchmarks.page import machine, table
from common.arrays import Table
from tubepact.examples import catalog

SEED = 7
EXAMPLES = ("building", "convoy", "kundur", "robots")


def homes(count: int) -> Table:
    """Each has air and walls of its own, and heats at the least cost."""
    rates = 4e-4 * np.random.default_rng(SEED).uniform(0.8, 1.2, count)
    defaults = {
        "states": ["air", "wall"],
        "inputs": ["heat"],
        "B": [[1e-3], [0]],
        "x0": [21, 20],
        "input_set": {"lower": [0], "upper": [6]},
        "disturbance_set": {"lower": [-1e-4, 0], "upper": [1e-4, 0]},
        "input_price": [1],
        "spec": "G 20 <= air <= 23",
    }
    subsystems = [
        {"name": f"h{k}", "A": [[-1.25 * rate, rate], [4e-5, -5e-5]]}
        for k, rate in enumerate(rates.tolist())
    ]
    top = {"dt": 900, "horizon": 24, "discretize": "zoh", "defaults": defaults}
    return top | {"subsystem": subsystems}


def measure(folder: Path, quick: bool) -> str:
    names = EXAMPLES[1:2] if quick else EXAMPLES
    problems = {f"the example {name}": tomllib.loads(catalog.text(name)) for name in names}
    for count in () if quick else (30, 300):
        problems[f"{count} masses, with `negligible`"] = plants.continuous_masses(count, SEED)
    problems |= {} if quick else {"300 homes, for cost": homes(300)}
    rows = []
    for name, problem in problems.items():
        at, between = (
            serial.run(folder, problem | {"between_steps": own}, cap=300) for own in (False, True)
        )
        statuses = dict.fromkeys([at["status"], between["status"]])
        rows.append(
            [name, ", ".join(statuses), at["cpu"], between["cpu"], between["cpu"] / at["cpu"]]
        )
    header = "problem", "status", "at the steps, CPU s", "at every instant", "ratio"
    return table(header, rows) + "\n\n" + machine()
