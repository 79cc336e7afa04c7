"""From a discrete-time problem's outline to its validated models."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from common.arrays import Array, Indices, Table, side_by_side
from common.errors import InputError
from common.problem import rates, requirements, timeline, values
from common.problem.costs import read_cost
from common.problem.model import Limits, Model, Network, Template
from common.problem.outline import OBJECTIVES, Outline, Part
from common.problem.regions import Geometry, Regions
from common.problem.sensors import read_sensor
from common.problem.series import with_forcing
from common.sets import Zonotope
from common.stl.lasso import Loop

_MOST_NOTES = 5


class Wiring(NamedTuple):
    """A problem with its formulas and couplings read, and its subsystems' own numbers yet to be."""

    outline: Outline
    formulas: requirements.Requirements
    gains: list[dict[int, Array]]
    errors: list[dict[int, Array]]

    def seen(self) -> list[Indices]:
        """Each subsystem's signals that some coupling's matrix does not ignore."""
        patterns: list[set[tuple[int, bytes]]] = [set() for _ in self.outline.parts]
        for incoming in self.gains + self.errors:
            for source, gain in incoming.items():
                patterns[source].add((gain.shape[2], gain.astype(bool).tobytes()))
        columns = functools.cache(_columns)
        return [columns(frozenset(own)) for own in patterns]


def _columns(patterns: frozenset[tuple[int, bytes]]) -> Indices:
    used = [np.frombuffer(entries, bool).reshape(-1, width) for width, entries in patterns]
    return np.flatnonzero(np.concatenate(used).any(axis=0)) if used else np.zeros(0, np.intp)


def read(outline: Outline, geometry: Geometry, loop: Loop | None = None) -> Network:
    """Validate every number of a problem. One that runs for ever may be given its loop."""
    wiring = read_wiring(outline, loop)
    return read_network(wiring, geometry, wiring.seen())


def read_wiring(outline: Outline, loop: Loop | None = None) -> Wiring:
    for key in ("discretize", "negligible"):
        if key in outline.document:
            raise InputError(f"{key}: expected only in a problem that is yet to be discretized")
    formulas = requirements.read(outline, loop)
    h = formulas.horizon
    outline = timeline.written_out(outline, h) if formulas.loop else outline
    gains, errors = read_couplings(outline, h), read_errors(outline, h)
    for own, bounds in zip(gains, errors, strict=True):
        own |= {source: 0 * error[:1] for source, error in bounds.items() if source not in own}
    for matrices in (gains, errors) if any(part.remembered for part in outline.parts) else ():
        for part, own in zip(outline.parts, matrices, strict=True):
            own |= {j: rates.between(gain, part, outline.parts[j]) for j, gain in own.items()}
    return Wiring(outline, formulas, gains, errors)


def read_network(wiring: Wiring, geometry: Geometry, seen: Sequence[Indices]) -> Network:
    """The rest of `read`. In a part of a network, outsiders may see more than the wiring shows."""
    outline, formulas, gains, errors = wiring
    document, h, loop = outline.document, formulas.horizon, formulas.loop
    regions, doubted, models = Regions(geometry, h), set[int]().union(*errors), []
    for k, part in enumerate(outline.members):
        entries, place, n, m = part.entries, part.place, len(part.states), len(part.inputs)
        noise = regions.noise(entries.get("disturbance_set"), f"{place}, disturbance_set", n)
        noise = with_forcing(noise, part, formulas.series, h) if "E" in entries else noise
        start = _start(part, regions)
        inflow = [gain.take(seen[source], axis=2) for source, gain in gains[k].items()]
        doubts = [
            errors[k].get(j, 0 * gain[:1]).take(seen[j], axis=2)
            for j, gain in (gains[k].items() if errors[k] else ())
        ]
        models.append(
            Model(
                name=part.name,
                states=part.states,
                inputs=part.inputs,
                horizon=h,
                dynamics=read_dynamics(part, h),
                start=start,
                noise_center=noise[0],
                noise_generators=noise[1],
                set_rounding=np.array([np.zeros(n) + start.rounding, noise[2]]),
                limits=regions.limits(entries, place, n, m),
                seen=seen[k],
                sources=tuple(gains[k]),
                inflow=side_by_side(inflow) if inflow else np.zeros((1, n + part.remembered, 0)),
                formula=formulas.own[k],
                shares=formulas.shares[k],
                cost=read_cost(part, formulas.series, h, forever=bool(loop)),
                templates=(_template(part, "state", n, h), _template(part, "input", m, h)),
                loop=loop,
                sensor=read_sensor(part, regions),
                inflow_error=side_by_side(doubts) if doubts else None,
                doubted=k in doubted,
            )
        )
        if part.remembered:
            models[-1] = rates.remembering(models[-1], part, regions)
    outside = functools.cache(_outsider)
    for part, own in zip(outline.parts[len(models) :], seen[len(models) :], strict=True):
        models.append(outside(part.signals, own.tobytes(), h))
    return Network(
        document=document,
        horizon=h,
        models=tuple(models),
        spans=formulas.spans,
        objective=read_objective(document.get("objective"), tuple(models)),
        min_robustness=values.number(document.get("min_robustness", 0), "min_robustness"),
        enclosures=tuple(regions.enclosures.values()),
        notes=(*regions.notes, *formulas.warnings[:_MOST_NOTES], *formulas.coverage[:_MOST_NOTES]),
        coverage=formulas.coverage[:_MOST_NOTES],
    )


def _outsider(signals: tuple[str, ...], seen: bytes, horizon: int) -> Model:
    """One that is there for its contract alone. Its signals stand still."""
    n = len(signals)
    return Model(
        name="",
        states=signals,
        inputs=(),
        horizon=horizon,
        dynamics=np.eye(n)[None],
        start=Zonotope(np.zeros(n), np.zeros((n, 0))),
        noise_center=np.zeros((1, n)),
        noise_generators=np.zeros((1, n, 0)),
        set_rounding=np.zeros((2, n)),
        limits=Limits(np.zeros((0, n)), np.zeros((horizon + 1, 0)), 0),
        seen=np.frombuffer(seen, np.intp),
        sources=(),
        inflow=np.zeros((1, n, 0)),
        formula=None,
        shares=np.zeros((0, n)),
        cost=None,
        templates=("box", "box"),
    )


def read_objective(given: object, models: tuple[Model, ...]) -> str:
    """The objective, or its default."""
    weighted = any(model.cost for model in models)
    if given is None:
        return "cost" if weighted else "satisfy"
    objective = values.choice(given, "objective", OBJECTIVES)
    if objective == "cost" and not weighted:
        raise InputError("objective: 'cost' expected some subsystem to give a Q, an R or a price")
    return objective


def read_dynamics(part: Part, steps: int) -> Array:
    """The series of a subsystem's `[A B]`."""
    n, m = len(part.states), len(part.inputs)
    blocks = []
    for key, width in (("A", n), ("B", m)):
        if width:
            given = values.required(part.entries, key, part.place, f"a {n} x {width} matrix")
            blocks.append(values.series(given, f"{part.place}, {key}", (n, width), steps))
    return side_by_side(blocks)


def read_couplings(outline: Outline, steps: int) -> list[dict[int, Array]]:
    """For each subsystem, the series of `[A_ij B_ij]` by source. Parallel couplings add up."""
    gains: list[dict[int, Array]] = [{} for _ in outline.parts]
    for target, source, entries in outline.couplings:
        gain = _gain(outline.parts[target], outline.parts[source], entries, steps)
        gains[target][source] = gains[target][source] + gain if source in gains[target] else gain
    return gains


def read_errors(outline: Outline, steps: int) -> list[dict[int, Array]]:
    """For each subsystem, the series of `[A_error B_error]` by source, itself among them."""
    errors: list[dict[int, Array]] = [{} for _ in outline.parts]
    own = [(k, k, part.entries) for k, part in enumerate(outline.parts)]
    for target, source, entries in [*outline.couplings, *own]:
        if "A_error" in entries or "B_error" in entries:
            ends = outline.parts[target], outline.parts[source]
            error = _gain(*ends, entries, steps, ("A_error", "B_error"))
            if (error < 0).any():
                key = "A_error" if (error[..., : len(ends[1].states)] < 0).any() else "B_error"
                raise InputError(f"{_place(*ends)}, {key}: expected no negative entry")
            if error.any():
                errors[target][source] = errors[target].get(source, 0.0) + error
    return errors


def _place(target: Part, source: Part) -> str:
    return target.place if target is source else f"coupling to '{target.name}' from '{source.name}'"


def _gain(
    target: Part, source: Part, entries: Table, steps: int, keys: tuple[str, str] = ("A", "B")
) -> Array:
    place = _place(target, source)
    if keys[1] in entries and not source.inputs:
        raise InputError(f"{place}, {keys[1]}: '{source.name}' has no inputs; expected A alone")
    n = len(target.states)
    return side_by_side(
        [
            values.series(entries[key], f"{place}, {key}", (n, width), steps)
            if key in entries
            else np.zeros((1, n, width))
            for key, width in zip(keys, (len(source.states), len(source.inputs)), strict=True)
        ]
    )


def _start(part: Part, regions: Regions) -> Zonotope:
    n = len(part.states)
    if "x0" in part.entries:
        return Zonotope(
            values.array(part.entries["x0"], f"{part.place}, x0", (n,)), np.zeros((n, 0))
        )
    return regions.bounded(part.entries["initial_set"], f"{part.place}, initial_set", n)


def _template(part: Part, kind: str, size: int, h: int) -> Template:
    given = part.entries.get(f"{kind}_template")
    if given is None:
        return "box"
    place = f"{part.place}, {kind}_template"
    if isinstance(given, str):
        return values.choice(given, place, ("box", "uncoupled"))
    return values.series(given, place, (size, None), h)
