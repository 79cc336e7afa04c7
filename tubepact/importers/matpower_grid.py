"""The buses of a MATPOWER case that swing: their generation, their load, and their lines."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from common.arrays import Array
from common.errors import InputError
from tubepact.importers.matpower_case import Case
from tubepact.importers.matpower_columns import ISOLATED

_LEAST_REACTANCE = 1e-4
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Grid:
    """In per unit. `lines` holds the susceptance between each pair of buses."""

    numbers: Array
    rating: Array
    load: Array
    lines: sparse.csr_array

    def only(self, kept: np.ndarray) -> "Grid":
        lines = self.lines[kept][:, kept].sorted_indices()
        return Grid(self.numbers[kept], self.rating[kept], self.load[kept], lines)


def grid_of(case: Case, notes: list[str]) -> Grid:
    """Leave out what is dead, and eliminate what has no dynamics. Each gets a note."""
    numbers, connected = case.columns["BUS_I"], case.columns["BUS_TYPE"] != ISOLATED
    lines = _lines(case, connected, notes)
    island = sparse.csgraph.connected_components(lines, directed=False)[1]
    rating, load = _powers(case, island, notes)
    live = np.bincount(island, rating * connected)[island] > 0
    if not live.any():
        raise InputError(f"{case.name}, mpc.gen: expected a generator in service")
    if not live.all():
        notes.append(
            f"{(~live).sum()} buses are isolated or reach no generator in service, and are left out"
        )
    if (islands := len(set(island[live]))) > 1:
        notes.append(f"the grid is {islands} islands, which are not coupled")
    grid = Grid(numbers, rating, load, lines).only(live)
    if not (grid.lines.data < 0).any():
        return grid
    reduced = _without_midpoints(grid)
    if not _synchronizes(reduced.lines):  # a capacitor in segments has midpoints side by side
        reduced = _without_midpoints(reduced)
    if gone := [f"{number:.0f}" for number in np.setdiff1d(grid.numbers, reduced.numbers)]:
        notes.append(
            f"{len(gone)} buses are midpoints of series capacitors or of transformers, and are "
            f"eliminated: {', '.join(gone[:10])}{', ...' * (len(gone) > 10)}"
        )
    if negative := int((reduced.lines.data < 0).sum()) // 2:
        notes.append(f"{negative} lines have a negative reactance, and keep its sign")
        if not _synchronizes(reduced.lines):
            notes.append("they outweigh the lines round them, so the grid's angles are unstable")
    return reduced


def buses_of(case: Case, table: str, column: str) -> np.ndarray:
    position = {number: k for k, number in enumerate(case.columns["BUS_I"].tolist())}
    numbers = case.columns[column].tolist()
    for row, number in enumerate(numbers, 1):
        if number not in position:
            raise InputError(f"{case.name}, mpc.{table}, row {row}: there is no bus {number:g}")
    return np.array([position[number] for number in numbers])


def _lines(case: Case, connected: np.ndarray, notes: list[str]) -> sparse.csr_array:
    start, end = (buses_of(case, "branch", column) for column in ("F_BUS", "T_BUS"))
    used = (case.columns["BR_STATUS"] > 0) & connected[start] & connected[end] & (start != end)
    reactance, tap = case.columns["BR_X"][used], case.columns["TAP"][used]
    if shorted := int((reactance == 0).sum()):
        notes.append(f"{shorted} branches have no reactance, and get {_LEAST_REACTANCE:g} per unit")
    reactance = np.where(reactance == 0, _LEAST_REACTANCE, reactance)
    susceptance = 1 / (reactance * np.where(tap == 0, 1, tap))
    lines = sparse.csr_array((susceptance, (start[used], end[used])), (len(connected),) * 2)
    return (lines + lines.T).tocsr()


def _powers(case: Case, island: np.ndarray, notes: list[str]) -> tuple[Array, Array]:
    """Each bus's generation in service, and the size of its load."""
    at, count = buses_of(case, "gen", "GEN_BUS"), len(island)
    output, own, most, least = (case.columns[key] for key in ("PG", "MBASE", "PMAX", "PMIN"))
    running, consumes = case.columns["GEN_STATUS"] > 0, (least < 0) & (most <= 0)
    drawn = -np.where((output < 0) | np.isinf(least), output, least) * (running & consumes)
    load = np.abs(case.columns["PD"] + np.bincount(at, drawn, count))
    size = np.where(own > 0, own, case.base)
    size = np.where(most > 0, np.where(most < np.inf, most, np.maximum(size, output)), size)
    size = size * (running & ~consumes)
    if (unlimited := running & (most == np.inf)).any():
        notes.append(f"{unlimited.sum()} units have no PMAX, and are rated by what they supply")
        short = np.bincount(island, load, count) - np.bincount(island[at], size, count)
        shares = np.bincount(island[at], size * unlimited, count)
        where = island[at[unlimited]]
        size[unlimited] *= 1 + np.maximum(short[where], 0) / shares[where]
    return np.bincount(at, size, count) / case.base, load / case.base


def _without_midpoints(grid: Grid) -> Grid:
    """Kron reduction of the buses between a negative reactance and the lines that it shortens.

    Such a bus is pushed away from its neighbours' angles, and not pulled toward them. With inertia
    it would run away; without, its angle follows from theirs, and so do the flows through it.
    """
    pairs = grid.lines.tocoo()
    near: list[dict[int, float]] = [{} for _ in grid.numbers]
    for i, j, b in zip(pairs.row.tolist(), pairs.col.tolist(), pairs.data.tolist(), strict=True):
        near[i][j] = b
    ends = set(pairs.row[pairs.data < 0].tolist())
    rating, load, kept = grid.rating.copy(), grid.load.copy(), np.ones(len(near), bool)

    def is_midpoint(k: int) -> bool:
        pull, size = sum(near[k].values()), sum(map(abs, near[k].values()))
        negative = (b < 0 and grid.lines[k, j] < 0 for j, b in near[k].items())
        bare = not (rating[k] or load[k]) and any(negative)
        return abs(pull) > _ROUNDING * size and (pull < 0 or bare)

    def order(k: int) -> tuple[bool, bool, bool, int, int]:
        return rating[k] > 0, load[k] > 0, sum(near[k].values()) > 0, len(near[k]), k

    while found := sorted(filter(is_midpoint, ends), key=order):
        changed: set[int] = set()  # a midpoint's neighbours are looked at again
        for k in found:
            if k in changed or (order(k)[:2] != order(found[0])[:2]):
                continue
            own, near[k], kept[k] = near[k], {}, False
            pull, size = sum(own.values()), sum(map(abs, own.values()))
            for i, b in own.items():
                del near[i][k]
                rating[i] += rating[k] * abs(b) / size
                load[i] += load[k] * abs(b) / size
                for j in own.keys() - {i}:
                    near[i][j] = near[i].get(j, 0.0) + b * own[j] / pull
            changed |= own.keys()
        ends |= changed
    rows = np.repeat(np.arange(len(near)), [len(own) for own in near])
    columns = np.array([j for own in near for j in own], int)
    entries = np.array([b for own in near for b in own.values()])
    lines = sparse.csr_array((entries, (rows, columns)), grid.lines.shape)
    return Grid(grid.numbers, rating, load, lines).only(kept)


def _synchronizes(lines: sparse.csr_array) -> bool:
    """Whether the Laplacian has no negative eigenvalue: its pivots have the eigenvalues' signs."""
    diagonal = lines.sum(axis=1) + _ROUNDING * (1 + abs(lines).sum(axis=1))
    laplacian = (sparse.diags_array(diagonal) - lines).tocsc()
    try:
        factors = splu(laplacian, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    except RuntimeError:  # singular
        return False
    return bool((factors.U.diagonal() > 0).all())
