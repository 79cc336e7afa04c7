"""From a discrete-time problem's outline to its validated models."""

import numpy as np

from common.arrays import Array, Indices, Table, side_by_side
from common.errors import InputError
from common.problem import rates, requirements, timeline, values
from common.problem.costs import read_cost
from common.problem.model import Model, Network, Template
from common.problem.outline import OBJECTIVES, Outline, Part
from common.problem.regions import Geometry, Regions
from common.problem.sensors import read_sensor
from common.problem.series import with_forcing
from common.sets import Zonotope
from common.stl.lasso import Loop

_MOST_NOTES = 5


def read(outline: Outline, geometry: Geometry, loop: Loop | None = None) -> Network:
    """Validate every number of a problem. One that runs for ever may be given its loop."""
    document = outline.document
    for key in ("discretize", "negligible"):
        if key in document:
            raise InputError(f"{key}: expected only in a problem that is yet to be discretized")
    formulas = requirements.read(outline, loop)
    h, loop = formulas.horizon, formulas.loop
    outline = timeline.written_out(outline, h) if loop else outline
    regions = Regions(geometry, h)
    gains = read_couplings(outline, h)
    errors = read_errors(outline, h)
    for own, bounds in zip(gains, errors, strict=True):
        own |= {source: 0 * error[:1] for source, error in bounds.items() if source not in own}
    for matrices in (gains, errors) if any(part.remembered for part in outline.parts) else ():
        for part, own in zip(outline.parts, matrices, strict=True):
            own |= {j: rates.between(gain, part, outline.parts[j]) for j, gain in own.items()}
    seen, doubted = _seen(outline, gains + errors), set[int]().union(*errors)
    models = []
    for k, part in enumerate(outline.parts):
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


def _seen(outline: Outline, gains: list[dict[int, Array]]) -> list[Indices]:
    """Each subsystem's signals that some coupling's matrix does not ignore."""
    rows = [[np.zeros((0, len(part.signals)))] for part in outline.parts]
    for incoming in gains:
        for source, gain in incoming.items():
            rows[source].append(gain.reshape(-1, gain.shape[2]))
    return [np.flatnonzero(np.concatenate(listed).any(axis=0)) for listed in rows]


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
