"""Continuous-time problems, rewritten in discrete time.

Inputs and disturbances are held over each step. An exact hold couples subsystems that are no
neighbours in continuous time; a coupling that is dropped as negligible is bounded through
`common.problem.bounds` and added to the disturbance.
"""

from typing import Any

import numpy as np

from common.arrays import Array, Table, apply, at
from common.errors import InputError
from common.problem import requirements, timeline, values
from common.problem.bounds import Bounds
from common.problem.hold import Blocks, euler, exact_hold
from common.problem.outline import Outline, Part
from common.problem.outline import outline as outline_of
from common.problem.polytopes import SolvedGeometry
from common.problem.reader import read, read_couplings, read_dynamics, read_errors
from common.problem.regions import Regions
from common.problem.series import Series, read_columns, with_forcing
from common.sets import Zonotope

_HELD = ("A", "B", "disturbance_set", "A_error", "B_error", "E")


def discretize(outline: Outline) -> tuple[Table, list[str]]:
    """The discrete-time document, and notes on what was approximated."""
    top = dict(outline.document)
    method = values.choice(top.pop("discretize", "none"), "discretize", ("euler", "zoh", "none"))
    negligible = values.number(top.pop("negligible", 0), "negligible")
    if negligible < 0:
        raise InputError(f"negligible: expected a number from 0 up, found {negligible:g}")
    if method != "none" and outline.dt is None:
        raise InputError("dt: missing; expected the seconds a step, to discretize by")
    formulas = requirements.read(outline)
    h = timeline.listed_steps(outline) if formulas.loop else formulas.horizon
    outline = timeline.written_out(outline, h) if formulas.loop else outline
    blocks, errors = _blocks(outline, h), _padded(read_errors(outline, h), outline.parts)
    if method != "none":
        hold = euler if method == "euler" else exact_hold
        blocks, errors = hold(blocks, errors, outline.parts, outline.dt or 0)
    regions = Regions(SolvedGeometry(), h)

    def written(least: float) -> tuple[Table, _Writer]:
        writer = _Writer(outline.parts, regions, least, bounds, formulas.series)
        tables = [
            _unheld(own) | writer.subsystem(k, blocks[k], errors[k])
            for k, own in enumerate(top["subsystem"])
        ]
        defaults = _unheld(top.get("defaults", {}))
        return top | {
            "defaults": defaults,
            "subsystem": tables,
            "coupling": writer.couplings,
        }, writer

    bounds = Bounds(
        outline.parts, regions, lambda: read(outline_of(written(0)[0]), regions.geometry)
    )
    document, writer = written(negligible)
    for k in bounds.added:
        document["subsystem"][k] |= bounds.limits(k)
    notes = regions.notes
    if writer.dropped:
        notes.append(f"{writer.dropped} negligible couplings were moved into the disturbance sets")
    return document, notes + ([bounds.note()] if bounds.added else [])


def _unheld(entries: Table) -> Table:
    return {key: value for key, value in entries.items() if key not in _HELD}


def _padded(blocks: Blocks, parts: tuple[Part, ...]) -> Blocks:
    """With zeros for the columns that carry each source's disturbance."""
    return [
        {j: np.pad(gain, ((0, 0), (0, 0), (0, len(parts[j].states)))) for j, gain in row.items()}
        for row in blocks
    ]


def _blocks(outline: Outline, h: int) -> Blocks:
    pairs = enumerate(zip(read_couplings(outline, h), outline.parts, strict=True))
    blocks = _padded([row | {k: read_dynamics(part, h)} for k, (row, part) in pairs], outline.parts)
    for k, part in enumerate(outline.parts):
        blocks[k][k][:, :, -len(part.states) :] = np.eye(len(part.states))
    return blocks


def _plain(series: Array) -> Any:
    return (series[0] if len(series) == 1 else series).tolist()


class _Writer:
    """Turns discrete blocks back into a document's tables."""

    def __init__(
        self,
        parts: tuple[Part, ...],
        regions: Regions,
        negligible: float,
        bounds: Bounds,
        series: dict[str, Series],
    ) -> None:
        self.parts, self.regions, self.negligible = parts, regions, negligible
        self.bounds, self.series = bounds, series
        self.columns = [read_columns(part, series, regions.horizon) for part in parts]
        self.noise = [
            regions.noise(
                p.entries.get("disturbance_set"), f"{p.place}, disturbance_set", len(p.states)
            )
            for p in parts
        ]
        self.couplings: list[Table] = []
        self.dropped = 0

    def subsystem(self, k: int, row: dict[int, Array], errors: dict[int, Array]) -> Table:
        """The keys of subsystem k that change; its couplings are added to `couplings`."""
        part, h = self.parts[k], self.regions.horizon
        n = len(part.states)
        center, radius = np.zeros((h, n)), np.zeros((h, n))
        columns: dict[str, Array] = {}
        for source, block in row.items():
            split = len(self.parts[source].states)
            gain, carrier = block[:, :, :-split], block[:, :, -split:]
            center += (carrier @ self.noise[source][0][..., None])[..., 0]
            error, doubt = np.split(errors.get(source, 0 * block[:1]), [-split], axis=2)
            for name, column in self.columns[source].items():
                columns[name] = columns.get(name, 0.0) + apply(carrier, column)
            if doubt.any():
                middle, generators, _ = with_forcing(
                    self.noise[source], self.parts[source], self.series, h
                )
                radius += apply(doubt, np.abs(middle) + np.abs(generators).sum(axis=2))
            doubts = {"A_error": error[:, :, :split], "B_error": error[:, :, split:]}
            if source == k:
                entries = {key: _plain(v) for key, v in doubts.items() if v.any()}
                continue
            radius += np.abs(carrier @ self.noise[source][1]).sum(axis=2)
            if (np.abs(gain) + error).max() > self.negligible:
                names = {"to": part.name, "from": self.parts[source].name}
                halves = {"A": gain[:, :, :split], "B": gain[:, :, split:]} | doubts
                self.couplings.append(
                    names | {key: _plain(v) for key, v in halves.items() if v.any()}
                )
            elif gain.any() or error.any():
                place = f"coupling to '{part.name}' from '{self.parts[source].name}'"
                place += f": it is under negligible = {self.negligible:g}"
                middle, reach = self.bounds.box(
                    source, (np.abs(gain) + error).max(axis=(0, 1)) > 0, place
                )
                radius += apply(error, np.abs(middle) + reach)
                center += (gain @ middle[..., None])[..., 0]
                radius += (np.abs(gain) @ reach[..., None])[..., 0]
                self.dropped += 1
        own = row[k][:, :, -n:] @ self.noise[k][1]
        sets = [_set(center[t], np.hstack([at(own, t), np.diag(radius[t])])) for t in range(h)]
        entries["A"] = _plain(row[k][:, :, :n])
        entries["disturbance_set"] = sets[0] if all(s == sets[0] for s in sets) else sets
        entries |= {"E": {name: _plain(v) for name, v in columns.items()}} if columns else {}
        return entries | ({"B": _plain(row[k][:, :, n:-n])} if part.inputs else {})


def _set(center: Array, generators: Array) -> Table:
    region = Zonotope(center, generators[:, generators.any(axis=0)])
    return {"center": region.center.tolist(), "generators": region.generators.tolist()}
