"""A load-frequency problem from a MATPOWER case. `docs/grids.md` gives the model and its defaults.

Each bus is a subsystem with the swing equation, in radians, hertz and per-unit power:

    delta' = 2 pi f        M f' = -D f - sum_j b_ij (delta_i - delta_j) + u - w
"""

import math
import warnings

import numpy as np
from scipy import sparse

from common.arrays import Array, Table
from common.errors import InputError
from common.files import PathLike
from common.problem import values
from tubepact.importers.matpower_case import Case, read_case
from tubepact.parts import plain
from tubepact.problem import Problem

_LOAD_INERTIA = 1.0
"""Seconds, on the load's own size."""
_FASTEST_SWING = 0.35
"""Radians a step. A bus whose own swing would be faster gets the inertia that slows it to this."""
_RESERVE = 0.5
"""Hertz a second by which the input can move a bus's frequency, beyond its disturbance."""
_LEAST_REACTANCE = 1e-4
_ISOLATED = 4

HEADING = """\
Fast frequency response on {name}, one subsystem a bus. Written by `tubepact import matpower`.
delta is the angle's deviation in radians, f the frequency's in hertz, and u is power in per unit.
The grid starts 0.05 Hz low, and each bus must recover by itself while its load wanders.
To ask for something else, edit `horizon`, [define] and [defaults]."""


def import_matpower(
    case: PathLike,
    *,
    dt: float = 0.01,
    inertia: float = 5.0,
    damping: float = 1.0,
    frequency: float = 60.0,
    load_noise: float = 0.01,
) -> Problem:
    """A load-frequency problem on a MATPOWER grid. What is ignored or changed is warned of.

    Args:
        case: a case file, or the name of one in the `matpower` package, like `case118`.
        dt: seconds a step.
        inertia: the generators' constant H, in seconds on their own ratings.
        damping: per-unit power for each per-unit of frequency, on a bus's rating and load.
        frequency: the nominal one, in hertz.
        load_noise: the disturbance's bound, as a share of each bus's load.
    """
    document, notes = grid_document(case, dt, inertia, damping, frequency, load_noise)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return Problem.from_dict(document)


def grid_document(
    path: PathLike, dt: float, inertia: float, damping: float, frequency: float, load_noise: float
) -> tuple[Table, list[str]]:
    """The problem's plain data, and the warnings."""
    settings = {
        "dt": dt,
        "inertia": inertia,
        "frequency": frequency,
        "damping": damping,
        "load_noise": load_noise,
    }
    for key, value in settings.items():
        if values.number(plain(value), key) < 0 or (
            value == 0 and key not in ("damping", "load_noise")
        ):
            raise InputError(f"{key}: expected a positive number, found {value:g}")
    case = read_case(path)
    notes = list(case.warnings)
    rating, lines, live = _grid(case, notes)
    load, stiffness = np.abs(case.bus[:, 2]) / case.base, np.abs(lines).sum(axis=1)
    physical = 2 * (inertia * rating + _LOAD_INERTIA * load) / frequency
    mass = np.maximum(physical, 2 * math.pi * stiffness * (dt / _FASTEST_SWING) ** 2)
    if (raised := int((mass > physical)[live].sum())) > 0:
        notes.append(
            f"{raised} of {live.sum()} buses swing too fast for steps of {dt:g} s and get more "
            f"inertia; the grid's total is {mass[live].sum() / physical[live].sum():.2f} "
            "times its machines'"
        )
    drag, noise, pull = damping * (rating + load) / frequency, load_noise * load, lines.sum(axis=1)
    names = [f"bus{number:.0f}" for number in case.bus[:, 0]]
    turn = 2 * math.pi * dt
    subsystems, couplings = [], []
    for k in np.flatnonzero(live):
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
    return {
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
    }, notes


def _grid(case: Case, notes: list[str]) -> tuple[Array, sparse.csr_array, np.ndarray]:
    """Each bus's generation in service, the susceptances, and which buses are live."""
    position = {number: k for k, number in enumerate(case.bus[:, 0].tolist())}
    if len(position) < len(case.bus):
        raise InputError(f"{case.name}, mpc.bus: expected each bus to have a number of its own")

    def buses(numbers: Array, table: str) -> np.ndarray:
        for row, number in enumerate(numbers.tolist(), 1):
            if number not in position:
                raise InputError(f"{case.name}, mpc.{table}, row {row}: there is no bus {number:g}")
        return np.array([position[number] for number in numbers.tolist()])

    count, connected = len(case.bus), case.bus[:, 1] != _ISOLATED
    at, (_, size, running, most) = buses(case.gen[:, 0], "gen"), case.gen.T
    size = np.where(most > 0, most, np.where(size > 0, size, case.base))
    rating = np.bincount(at, size * (running > 0), count) * connected / case.base
    start, end = (buses(case.branch[:, k], "branch") for k in (0, 1))
    used = (case.branch[:, 4] > 0) & connected[start] & connected[end] & (start != end)
    reactance, tap = case.branch[used, 2:4].T
    if shorted := int((reactance == 0).sum()):
        notes.append(f"{shorted} branches have no reactance, and get {_LEAST_REACTANCE:g} per unit")
    if negative := int((reactance < 0).sum()):
        notes.append(f"{negative} branches have a negative reactance, and keep its sign")
    susceptance = 1 / (
        np.where(reactance == 0, _LEAST_REACTANCE, reactance) * np.where(tap == 0, 1, tap)
    )
    lines = sparse.csr_array((susceptance, (start[used], end[used])), (count, count))
    lines = (lines + lines.T).tocsr()
    island = sparse.csgraph.connected_components(lines, directed=False)[1]
    live = np.bincount(island, rating)[island] > 0
    if not live.any():
        raise InputError(f"{case.name}, mpc.gen: expected a generator in service")
    if not live.all():
        notes.append(
            f"{(~live).sum()} buses are isolated or reach no generator in service, and are left out"
        )
    if (islands := len(set(island[live]))) > 1:
        notes.append(f"the grid is {islands} islands, which are not coupled")
    return rating, lines, live
