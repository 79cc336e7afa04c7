"""A load-frequency problem from a MATPOWER case. `docs/grids.md` gives the model and its defaults.

Each bus is a subsystem with the swing equation, in radians, hertz and per-unit power:

    delta' = 2 pi f        M f' = -D f - sum_j b_ij (delta_i - delta_j) + u - w
"""

import math
import warnings
from pathlib import Path

import numpy as np

from common.arrays import Table
from common.errors import InputError
from common.files import PathLike
from common.problem import values
from tubepact.importers.dyr import read_dyr
from tubepact.importers.machine_table import read_table
from tubepact.importers.machine_units import given_units, usual_units
from tubepact.importers.machines import machines_document
from tubepact.importers.matpower_case import read_case
from tubepact.importers.matpower_grid import grid_of
from tubepact.problem import Problem

_LOAD_INERTIA = 1.0
"""Seconds, on the load's own size."""
_FASTEST_SWING = 0.35
"""Radians a step. A bus whose own swing would be faster gets the inertia that slows it to this."""
_RESERVE = 0.5
"""Hertz a second by which the input can move a bus's frequency, beyond its disturbance."""

_HEADING = """\
Fast frequency response on {name}, one subsystem a bus. Written by `tubepact import matpower`.
delta is the angle's deviation in radians, f the frequency's in hertz, and u is power in per unit.
The grid starts 0.05 Hz low, and each bus must recover by itself while its load wanders.
To ask for something else, edit `horizon`, [define] and [defaults]."""


def import_matpower(
    case: PathLike,
    *,
    dt: float | None = None,
    inertia: float = 5.0,
    damping: float = 1.0,
    frequency: float = 60.0,
    load_noise: float = 0.01,
    machines: PathLike | None = None,
    default_governor: bool = False,
) -> Problem:
    """A load-frequency problem on a MATPOWER grid. What is ignored or changed is warned of.

    Args:
        case: a `.m` or `.mat` file, or a name in the `matpower` package, like `case118`.
        dt: seconds a step; by default 0.01, or 0.1 with `machines`.
        inertia: the generators' constant H, in seconds on their own ratings.
        damping: per-unit power for each per-unit of frequency, on a bus's rating and load.
        frequency: the nominal one, in hertz.
        load_noise: the disturbance's bound, as a share of each bus's load.
        machines: a table of their dynamic data, a PSS/E `.dyr` file, or "default" to take them from
            their ratings. The grid is then reduced to them, and the problem is a load step.
        default_governor: use a usual TGOV1 in place of each governor of another model, which is
            otherwise an error.
    """
    document, notes, _ = grid_document(
        case, dt, inertia, damping, frequency, load_noise, machines, default_governor
    )
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return Problem.from_dict(document)


def grid_document(
    path: PathLike,
    dt: float | None,
    inertia: float,
    damping: float,
    frequency: float,
    load_noise: float,
    machines: PathLike | None = None,
    default_governor: bool = False,
) -> tuple[Table, list[str], str]:
    """The problem's plain data, notes on what was ignored or changed, and a heading for a file."""
    settings = {
        "dt": (0.01 if machines is None else 0.1) if dt is None else dt,
        "inertia": inertia,
        "frequency": frequency,
        "damping": damping,
        "load_noise": load_noise,
    }
    settings = {key: values.number(value, key) for key, value in settings.items()}
    for key, value in settings.items():
        if value < 0 or (value == 0 and key not in ("damping", "load_noise")):
            raise InputError(f"{key}: expected a positive number, found {value:g}")
    dt, inertia, frequency, damping, load_noise = settings.values()
    notes: list[str] = []
    if machines is not None:
        case = read_case(path, notes, power_flow=True)
        if machines == "default":
            units = usual_units(case, inertia)
        else:
            read = read_dyr if Path(machines).suffix.lower() == ".dyr" else read_table
            if not (fleet := read(machines, notes)).machines:
                raise InputError(f"{machines}: expected at least one machine")
            units = given_units(case, fleet, default_governor, notes)
        document, heading = machines_document(case, units, dt, frequency, notes)
        return document, notes, heading
    grid = grid_of(case := read_case(path, notes), notes)
    rating, load, lines = grid.rating, grid.load, grid.lines
    stiffness = np.abs(lines).sum(axis=1)
    physical = 2 * (inertia * rating + _LOAD_INERTIA * load) / frequency
    mass = np.maximum(physical, 2 * math.pi * stiffness * (dt / _FASTEST_SWING) ** 2)
    if (raised := int((mass > physical).sum())) > 0:
        notes.append(
            f"{raised} of {len(mass)} buses swing too fast for steps of {dt:g} s and get more "
            f"inertia; the grid's total is {mass.sum() / physical.sum():.2f} "
            "times its machines'"
        )
    drag, noise, pull = damping * (rating + load) / frequency, load_noise * load, lines.sum(axis=1)
    names = [f"bus{number:.0f}" for number in grid.numbers]
    turn = 2 * math.pi * dt
    subsystems, couplings = [], []
    for k in range(len(names)):
        kick = np.array([[turn], [1.0]]) * dt / mass[k]  # semi-implicit Euler: f first, then delta
        limit = float(_RESERVE * mass[k] + 3 * noise[k])
        subsystems.append(
            {
                "name": names[k],
                "A": (np.array([[1, turn], [0, 1]]) - kick * [pull[k], drag[k]]).tolist(),
                "B": kick.tolist(),
                "input_set": {"lower": [-limit], "upper": [limit]},
                "disturbance_set": {"center": [0.0, 0.0], "generators": (kick * noise[k]).tolist()},
            }
        )
        row = slice(*lines.indptr[k : k + 2])
        couplings += [
            {"to": names[k], "from": names[j], "A": (kick * [b, 0] + 0.0).tolist()}
            for j, b in zip(lines.indices[row], lines.data[row], strict=True)
        ]
    document = {
        "format": 1,
        "name": case.name,
        "dt": dt,
        "horizon": (horizon := max(round(0.2 / dt), 4)),
        "define": {"safe": "abs(f) <= 0.1", "restored": "abs(f) <= 0.02"},
        "defaults": {
            "states": ["delta", "f"],
            "inputs": ["u"],
            "x0": [0.0, -0.05],
            "spec": f"G safe and G[{horizon * 3 // 4},{horizon}] restored",
        },
        "subsystem": subsystems,
        "coupling": couplings,
    }
    return document, notes, _HEADING.format(name=case.name)
