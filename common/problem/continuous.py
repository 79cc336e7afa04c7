"""Continuous-time problems, rewritten in discrete time.

Inputs and disturbances are held over each step. An exact hold couples subsystems that are no
neighbours in continuous time; a coupling that is dropped as negligible is bounded through its
source's hard limits and added to the disturbance.
"""

from typing import Any

import numpy as np
from scipy import sparse

from common import limits
from common.arrays import Array, Table, at
from common.errors import InputError
from common.problem import requirements, values
from common.problem.exponential import exponential
from common.problem.model import Limits
from common.problem.outline import Outline, Part
from common.problem.polytopes import SolvedGeometry
from common.problem.reader import read_couplings, read_dynamics
from common.problem.regions import Regions
from common.sets import Polytope, Zonotope

_Blocks = list[dict[int, Array]]
"""For each target and source, the series of `[A_ij B_ij E_ij]`; E carries the disturbance."""


def discretize(outline: Outline) -> tuple[Table, list[str]]:
    """The discrete-time document, and notes on what was approximated."""
    top = dict(outline.document)
    method = values.choice(top.pop("discretize", "none"), "discretize", ("euler", "zoh", "none"))
    negligible = values.number(top.pop("negligible", 0), "negligible")
    if negligible < 0:
        raise InputError(f"negligible: expected a number from 0 up, found {negligible:g}")
    if method != "none" and outline.dt is None:
        raise InputError("dt: missing; expected the seconds a step, to discretize by")
    h = requirements.read(outline).horizon
    blocks = _blocks(outline, h)
    if method != "none":
        blocks = (_euler if method == "euler" else _hold)(blocks, outline.parts, outline.dt or 0)
    writer = _Writer(outline.parts, Regions(SolvedGeometry(), h), negligible)
    defaults = top.get("defaults", {})
    top["defaults"] = {k: v for k, v in defaults.items() if k not in ("A", "B", "disturbance_set")}
    top["subsystem"] = [
        own | writer.subsystem(k, blocks[k]) for k, own in enumerate(top["subsystem"])
    ]
    top["coupling"] = writer.couplings
    notes = writer.regions.notes
    if writer.dropped:
        notes.append(f"{writer.dropped} negligible couplings were moved into the disturbance sets")
    return top, notes


def _blocks(outline: Outline, h: int) -> _Blocks:
    blocks = read_couplings(outline, h)
    for k, (part, row) in enumerate(zip(outline.parts, blocks, strict=True)):
        row[k] = read_dynamics(part, h)
        for source, gain in row.items():
            n = len(outline.parts[source].states)
            row[source] = np.pad(gain, ((0, 0), (0, 0), (0, n)))
        row[k][:, :, -len(part.states) :] = np.eye(len(part.states))
    return blocks


def _euler(blocks: _Blocks, parts: tuple[Part, ...], dt: float) -> _Blocks:
    result = [{source: dt * gain for source, gain in row.items()} for row in blocks]
    for k, part in enumerate(parts):
        result[k][k][:, :, : len(part.states)] += np.eye(len(part.states))
    return result


def _hold(blocks: _Blocks, parts: tuple[Part, ...], dt: float) -> _Blocks:
    """One matrix exponential for each connected part of the network."""
    pairs = np.array([(k, source) for k, row in enumerate(blocks) for source in row]).T
    graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)))
    count, label = sparse.csgraph.connected_components(graph, directed=False)
    result: _Blocks = [{} for _ in parts]
    for members in (np.flatnonzero(label == island).tolist() for island in range(count)):
        ends = np.cumsum([0, *(blocks[k][k].shape[2] for k in members)])
        limits.HELD_SIZE.check(int(ends[-1]), "discretize = 'zoh'")
        columns = {k: slice(ends[i], ends[i + 1]) for i, k in enumerate(members)}
        rows = {k: slice(c.start, c.start + len(parts[k].states)) for k, c in columns.items()}
        steps = max(len(gain) for k in members for gain in blocks[k].values())
        limits.NETWORK_SIZE.check(steps * int(ends[-1]) ** 2, "discretize = 'zoh'")
        whole = np.zeros((steps, ends[-1], ends[-1]))
        for k in members:
            for source, gain in blocks[k].items():
                whole[:, rows[k], columns[source]] = gain
        held = exponential(whole * dt)
        if not np.isfinite(held).all():
            raise InputError(
                "discretize: the system overflows within one step; expected a smaller dt"
            )
        for k in members:
            result[k] = {source: held[:, rows[k], columns[source]] for source in members}
    return result


def _plain(series: Array) -> Any:
    return (series[0] if len(series) == 1 else series).tolist()


class _Writer:
    """Turns discrete blocks back into a document's tables."""

    def __init__(self, parts: tuple[Part, ...], regions: Regions, negligible: float) -> None:
        self.parts, self.regions, self.negligible = parts, regions, negligible
        self.noise = [
            regions.noise(
                p.entries.get("disturbance_set"), f"{p.place}, disturbance_set", len(p.states)
            )
            for p in parts
        ]
        self.couplings: list[Table] = []
        self.dropped = 0
        self._boxes: dict[int, tuple[Array, Array]] = {}

    def subsystem(self, k: int, row: dict[int, Array]) -> Table:
        """The keys of subsystem k that change; its couplings are added to `couplings`."""
        part, h = self.parts[k], self.regions.horizon
        n = len(part.states)
        center, radius = np.zeros((h, n)), np.zeros((h, n))
        for source, block in row.items():
            split = len(self.parts[source].states)
            gain, carrier = block[:, :, :-split], block[:, :, -split:]
            center += (carrier @ self.noise[source][0][..., None])[..., 0]
            if source == k:
                continue
            radius += np.abs(carrier @ self.noise[source][1]).sum(axis=2)
            if np.abs(gain).max() > self.negligible:
                names = {"to": part.name, "from": self.parts[source].name}
                halves = {"A": gain[:, :, :split], "B": gain[:, :, split:]}
                self.couplings.append(
                    names | {key: _plain(v) for key, v in halves.items() if v.any()}
                )
            elif gain.any():
                middle, reach = self._bounded(source, gain, part)
                center += (gain @ middle[..., None])[..., 0]
                radius += (np.abs(gain) @ reach[..., None])[..., 0]
                self.dropped += 1
        own = row[k][:, :, -n:] @ self.noise[k][1]
        sets = [_set(center[t], np.hstack([at(own, t), np.diag(radius[t])])) for t in range(h)]
        entries = {"A": _plain(row[k][:, :, :n])}
        entries["disturbance_set"] = sets[0] if all(s == sets[0] for s in sets) else sets
        return entries | ({"B": _plain(row[k][:, :, n:-n])} if part.inputs else {})

    def _bounded(self, source: int, gain: Array, target: Part) -> tuple[Array, Array]:
        """The centre and radius of the box that a source's hard limits keep its signals in."""
        part = self.parts[source]
        if source not in self._boxes:
            rows = self.regions.limits(part.entries, part.place, len(part.states), len(part.inputs))
            self._boxes[source] = self._box(rows, part)
        used = gain.any(axis=(0, 1))
        lower, upper = (np.where(used, bound, 0) for bound in self._boxes[source])
        free = ~np.isfinite(upper - lower).all(axis=0)
        if free.any():
            key = "state_set" if free.argmax() < len(part.states) else "input_set"
            raise InputError(
                f"coupling to '{target.name}' from '{part.name}': it is under negligible = "
                f"{self.negligible:g}, but cannot go into the disturbance, since nothing bounds "
                f"'{(part.states + part.inputs)[free.argmax()]}'; expected '{part.name}' to bound "
                f"it in its {key}, or a lower negligible"
            )
        return (upper + lower) / 2, (upper - lower) / 2

    def _box(self, rows: Limits, part: Part) -> tuple[Array, Array]:
        lower, upper = (bound[:-1] for bound in rows.box())
        n = len(part.states)
        for block in (slice(0, n), slice(n, None)):
            for step in np.flatnonzero(~np.isfinite(upper - lower)[:, block].all(axis=1)):
                held = np.isfinite(rows.bound[step]) & rows.matrix[:, block].any(axis=1)
                if (np.count_nonzero(rows.matrix[held], axis=1) > 1).any():
                    polytope = Polytope(rows.matrix[held, block], rows.bound[step, held])
                    try:
                        around = self.regions.geometry.enclose(polytope, "").zonotope(polytope)
                    except InputError:  # unbounded, which matters only if the signal is used
                        continue
                    lower[step, block] = around.center - around.radius
                    upper[step, block] = around.center + around.radius
        return lower, upper


def _set(center: Array, generators: Array) -> Table:
    region = Zonotope(center, generators[:, generators.any(axis=0)])
    return {"center": region.center.tolist(), "generators": region.generators.tolist()}
