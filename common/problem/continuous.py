"""Continuous-time problems, rewritten in discrete time.

Inputs and disturbances are held over each step. An exact hold couples subsystems that are no
neighbours in continuous time; a coupling that is dropped as negligible is bounded through
`common.problem.bounds` and added to the disturbance.
"""

from typing import Any, NamedTuple

import numpy as np

from common.arrays import Array, Table, apply, at
from common.errors import InputError
from common.problem import forever, requirements
from common.problem.bounds import Bounds, dropped_note
from common.problem.hold import Blocks, euler, exact_hold
from common.problem.model import Dropped
from common.problem.outline import Outline, method_of, negligible_of
from common.problem.outline import outline as outline_of
from common.problem.parts import Part
from common.problem.polytopes import SolvedGeometry
from common.problem.reader import Entering, read, read_errors, with_own
from common.problem.regions import Regions
from common.problem.series import Series, read_columns, with_forcing
from common.sets import Zonotope

_HELD = ("A", "B", "disturbance_set", "A_error", "B_error", "E")


class Discrete(NamedTuple):
    document: Table
    notes: list[str]
    """On what was approximated."""
    dropped: tuple[Dropped, ...]


def discretize(outline: Outline, *, shares: bool = True) -> Discrete:
    """Unless it `shares`, a neighbour's disturbance is boxed, as in an earlier checkpoint."""
    method, negligible = method_of(outline.document), negligible_of(outline.document)
    top = {k: v for k, v in outline.document.items() if k not in ("discretize", "negligible")}
    if method != "none" and outline.dt is None:
        raise InputError("dt: missing; expected the seconds a step, to discretize by")
    formulas = requirements.read(outline)
    h = forever.listed_steps(outline) if formulas.timeline.is_endless else formulas.horizon
    outline = forever.written_out(outline, h) if formulas.timeline.is_endless else outline
    blocks = _blocks(outline, with_own(outline, h))
    errors = _blocks(outline, read_errors(outline, h))
    for k, part in enumerate(outline.parts):
        blocks[k][k][:, :, -len(part.states) :] = np.eye(len(part.states))
    if method != "none":
        hold = euler if method == "euler" else exact_hold
        blocks, errors = hold(blocks, errors, outline.parts, outline.dt or 0)
    regions = Regions(SolvedGeometry(), h)
    carriers = _own_carriers(blocks, outline.parts) if shares else {}

    def written(least: float) -> tuple[Table, _Writer]:
        writer = _Writer(outline.parts, regions, least, bounds, formulas.series, carriers)
        tables = [
            _unheld(own) | writer.subsystem(k, blocks[k], errors[k])
            for k, own in enumerate(top["subsystem"])
        ]
        defaults = _unheld(top.get("defaults", {}))
        held = {"defaults": defaults, "subsystem": tables, "coupling": writer.couplings}
        return top | held, writer

    bounds = Bounds(
        outline.parts, regions, lambda: read(outline_of(written(0)[0]), regions.geometry)
    )
    document, writer = written(negligible)
    for k in bounds.added:
        document["subsystem"][k] |= bounds.limits(k)
    notes = regions.notes
    if writer.dropped:
        notes.append(dropped_note(len(writer.dropped)))
    notes += [bounds.note()] if bounds.added else []
    # An exact hold couples everything, mostly by less than any rounding.
    felt = (own for own in writer.dropped if np.abs(own.gain).max() > 1e-13 * negligible)
    return Discrete(document, notes, tuple(felt) or tuple(writer.dropped[:1]))


def _own_carriers(blocks: Blocks, parts: tuple[Part, ...]) -> dict[int, Array]:
    """For each subsystem, the inverse of the map from its held disturbance to its next state."""
    own = {k: blocks[k][k][:, :, -len(part.states) :] for k, part in enumerate(parts)}
    constant = {k: series[0] for k, series in own.items() if (series == series[0]).all()}
    return {k: np.linalg.inv(own) for k, own in constant.items() if np.linalg.cond(own) < 1e8}


def _unheld(entries: Table) -> Table:
    return {key: value for key, value in entries.items() if key not in _HELD}


def _blocks(outline: Outline, entering: Entering) -> Blocks:
    """A source's columns are its states, its inputs, their delays, and its disturbance."""
    blocks: Blocks = [{} for _ in outline.parts]
    for target, source, gain, delay in entering:
        part, row = outline.parts[source], blocks[target]
        n, m = len(part.states), len(part.inputs)
        block = np.zeros((*gain.shape[:2], 2 * n + m * (1 + len(part.delays))))
        block[..., :n], block[..., _inputs(part, delay)] = gain[..., :n], gain[..., n:]
        row[source] = row[source] + block if source in row else block
    return blocks


def _inputs(part: Part, delay: int) -> slice:
    first = len(part.states) + len(part.inputs) * (0, *part.delays).index(delay)
    return slice(first, first + len(part.inputs))


def _plain(series: Array) -> Any:
    return (series[0] if len(series) == 1 else series).tolist()


def _nonzero(matrices: dict[str, Array]) -> Table:
    return {key: _plain(series) for key, series in matrices.items() if series.any()}


class _Writer:
    """Turns discrete blocks back into a document's tables."""

    def __init__(
        self,
        parts: tuple[Part, ...],
        regions: Regions,
        negligible: float,
        bounds: Bounds,
        series: dict[str, Series],
        carriers: dict[int, Array],
    ) -> None:
        self.parts, self.regions, self.negligible = parts, regions, negligible
        self.bounds, self.series, self.carriers = bounds, series, carriers
        self.columns = [read_columns(part, series, regions.horizon) for part in parts]
        self.noise = [regions.disturbance(part) for part in parts]
        self.couplings: list[Table] = []
        self.dropped: list[Dropped] = []

    def subsystem(self, k: int, row: dict[int, Array], errors: dict[int, Array]) -> Table:
        """The keys of subsystem k that change; its couplings are added to `couplings`."""
        part, h = self.parts[k], self.regions.horizon
        n = len(part.states)
        center, radius = np.zeros((h, n)), np.zeros((h, n))
        columns: dict[str, Array] = {}
        for source, block in row.items():
            theirs, usual = self.parts[source], part.delay * (source == k)
            split = len(theirs.states)
            gain, carrier = block[:, :, :-split], block[:, :, -split:]
            center += (carrier @ self.noise[source][0][..., None])[..., 0]
            error, doubt = np.split(errors.get(source, 0 * block[:1]), [-split], axis=2)
            for name, column in self.columns[source].items():
                columns[name] = columns.get(name, 0.0) + apply(carrier, column)
            if doubt.any():
                middle, generators, _ = with_forcing(self.noise[source], theirs, self.series, h)
                radius += apply(doubt, np.abs(middle) + np.abs(generators).sum(axis=2))
            self._add_delayed(part, theirs, gain, error, usual)
            kept = np.r_[:split, _inputs(theirs, usual)]
            gain, error = gain[..., kept], error[..., kept]
            doubts = {"A_error": error[:, :, :split], "B_error": error[:, :, split:]}
            if source == k:
                entries, B = _nonzero(doubts), gain[..., n:]
                continue
            carried = np.abs(carrier @ self.noise[source][1]).sum(axis=2)
            is_kept = (np.abs(gain) + error).max() > self.negligible
            names = {"to": part.name, "from": theirs.name}
            is_shared = source in self.carriers and (carrier == carrier[0]).all()
            if is_kept and carried.any() and is_shared:
                names["W"] = (carrier[0] @ self.carriers[source]).tolist()
            else:
                radius += carried
            if is_kept:
                halves = {"A": gain[:, :, :split], "B": gain[:, :, split:]} | doubts
                self.couplings.append(names | _nonzero(halves))
            elif gain.any() or error.any():
                place = f"coupling to '{part.name}' from '{theirs.name}'"
                place += f": it is under negligible = {self.negligible:g}"
                used = (np.abs(gain) + error).max(axis=(0, 1)) > 0
                middle, reach = self.bounds.box(source, used, place)
                added = apply(error, np.abs(middle) + reach) + apply(np.abs(gain), reach)
                radius += added
                center += (gain @ middle[..., None])[..., 0]
                assumed = middle[:1] if (middle == middle[0]).all() else middle
                self.dropped.append(Dropped(k, source, gain, assumed, added.max(axis=0)))
        own = row[k][:, :, -n:] @ self.noise[k][1]
        sets = [_set(center[t], np.hstack([at(own, t), np.diag(radius[t])])) for t in range(h)]
        entries["A"] = _plain(row[k][:, :, :n])
        entries["disturbance_set"] = sets[0] if all(s == sets[0] for s in sets) else sets
        entries |= {"E": {name: _plain(v) for name, v in columns.items()}} if columns else {}
        return entries | ({"B": _plain(B)} if part.inputs else {})

    def _add_delayed(self, part: Part, source: Part, gain: Array, error: Array, usual: int) -> None:
        """A coupling for each other delay with which the source's input acts. None is dropped."""
        for delay in (own for own in (0, *source.delays) if own != usual):
            inputs = _inputs(source, delay)
            if found := _nonzero({"B": gain[..., inputs], "B_error": error[..., inputs]}):
                names = {"to": part.name, "from": source.name, "input_delay": delay}
                self.couplings.append(names | found)


def _set(center: Array, generators: Array) -> Table:
    region = Zonotope(center, generators[:, generators.any(axis=0)])
    return {"center": region.center.tolist(), "generators": region.generators.tolist()}
