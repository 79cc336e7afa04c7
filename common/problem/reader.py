"""From a discrete-time problem's outline to its validated models."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from common.arithmetic import gamma
from common.arrays import Array, Indices, Table, side_by_side
from common.errors import InputError
from common.problem import forever, hidden, links, requirements, values
from common.problem.between import Between
from common.problem.costs import read_cost
from common.problem.model import Model, Network, SharedNoise, Template
from common.problem.outline import OBJECTIVES, Outline, delay_of, is_between_steps
from common.problem.parts import Part
from common.problem.regions import Geometry, Regions
from common.problem.sensors import outputs_of, read_sensor
from common.problem.series import read_noise
from common.timeline import Timeline

_MOST_NOTES = 5
_BOXED = (
    "contracts are boxes, and not templates, since the hard limits are too wide to bound the "
    "course between steps beforehand"
)


class Wiring(NamedTuple):
    """A problem with its formulas and couplings read, and its subsystems' own numbers yet to be."""

    outline: Outline
    formulas: requirements.Requirements
    gains: list[dict[int, Array]]
    errors: list[dict[int, Array]]
    dynamics: Callable[[int], Array]
    """A subsystem's `[A B]`, from all its signals to the states that the user gave."""
    copied: dict[int, Array]
    """How a subsystem's own signals enter its copies of others'; see `common.problem.links`."""
    held: Between | None
    sets: Regions

    def seen(self) -> list[Indices]:
        """Each subsystem's signals that some coupling's matrix does not ignore."""
        used = [np.zeros(len(part.signals), bool) for part in self.outline.parts]
        for incoming in self.gains + self.errors:
            for source, gain in incoming.items():
                used[source] |= gain.any(axis=(0, 1))
        return [own.nonzero()[0] for own in used]


def read(outline: Outline, geometry: Geometry, loop: Timeline | None = None) -> Network:
    """Validate every number of a problem. One that runs for ever may be given its loop."""
    wiring = read_wiring(outline, geometry, loop)
    return read_network(wiring, wiring.seen())


def read_wiring(outline: Outline, geometry: Geometry, loop: Timeline | None = None) -> Wiring:
    is_continuous = is_between_steps(outline.document)
    for key in () if is_continuous else ("discretize", "negligible"):
        if key in outline.document:
            raise InputError(f"{key}: expected only in a problem that is yet to be discretized")
    formulas = requirements.read(outline, loop)
    given, h = outline, formulas.horizon
    outline = forever.written_out(outline, h) if formulas.timeline.is_endless else outline
    parts = outline.parts
    gains = _summed(outline, (with_own if is_continuous else read_couplings)(outline, h))
    errors = _summed(outline, read_errors(outline, h))
    held, sets = None, Regions(geometry, h)
    if is_continuous:
        held = Between(outline, gains, errors, formulas, sets)
        parts, (gains, errors) = held.parts, held.matrices()
        outline = replace(outline, parts=parts)
        pairs = zip(parts, given.parts, strict=True)
        as_given = tuple(replace(new, entries=old.entries) for new, old in pairs)
        formulas = requirements.read(
            replace(given, parts=as_given), formulas.timeline, between=True
        )
    dynamics = {k: own.pop(k) for k, own in enumerate(gains) if k in own}

    def own_dynamics(k: int) -> Array:
        if held:
            return dynamics[k]
        own = hidden.on_signals(read_dynamics(parts[k], h), parts[k], parts[k].delay)
        return own + dynamics[k][:, : own.shape[1]] if k in dynamics else own

    links.wire(parts, own_dynamics, gains, errors)
    copied = {k: own.pop(k) for k, own in enumerate(gains) if k in own}
    for own, bounds in zip(gains, errors, strict=True):
        own |= {source: 0 * error[:1] for source, error in bounds.items() if source not in own}
    return Wiring(outline, formulas, gains, errors, own_dynamics, copied, held, sets)


def read_network(wiring: Wiring, seen: Sequence[Indices]) -> Network:
    """The rest of `read`. In a part of a network, others may see more than the wiring shows."""
    outline, formulas, gains, errors, dynamics, copied, held, regions = wiring
    document, h, timeline = outline.document, formulas.horizon, formulas.timeline
    plan_widens_tubes, models = set[int]().union(*errors), []
    origins = {k: held.origin(k)[seen[k]] for k in range(len(seen))} if held else {}
    notes = held.notes() if held else []
    for k, part in enumerate(outline.parts):
        entries, place, n, m = part.entries, part.place, len(part.states), len(part.inputs)
        if held:
            noise, shared = held.noise(k, list(gains[k]))
        else:
            noise, shared = read_noise(part, regions, formulas.series), []
        start = regions.start(part)
        inflow = [gain.take(seen[source], axis=2) for source, gain in gains[k].items()]
        doubts = [
            errors[k].get(j, 0 * gain[:1]).take(seen[j], axis=2)
            for j, gain in (gains[k].items() if errors[k] else ())
        ]
        model = Model(
            name=part.name,
            states=part.states,
            inputs=part.inputs,
            timeline=timeline,
            dynamics=dynamics(k),
            start=start,
            noise_center=noise[0],
            noise_generators=noise[1],
            set_rounding=np.array([np.zeros(n) + start.rounding, noise[2][:n]]),
            limits=regions.limits(part),
            seen=seen[k],
            sources=tuple(gains[k]),
            inflow=side_by_side(inflow) if inflow else np.zeros((1, n + part.hidden, 0)),
            formula=formulas.own[k],
            shares=formulas.shares[k],
            cost=read_cost(part, formulas.series, h, forever=timeline.is_endless),
            templates=(_template(part, "state", n, h), _template(part, "input", m, h)),
            sensor=read_sensor(part, regions, legacy=outline.legacy),
            state_outputs=outputs_of(part)[0] if "outputs" in entries and m else (),
            inflow_error=side_by_side(doubts) if doubts else None,
            plan_widens_tubes=k in plan_widens_tubes,
            shared=tuple(shared),
            guarded=values.flag(entries.get("guarded", False), f"{place}, guarded"),
        )
        if part.hidden or "law" in entries:
            model = hidden.with_hidden(model, part, regions)
        if held:
            model = replace(
                model,
                limits=held.limits(k, model),
                magnitude_origin=origins[k],
                inflow_origin=np.concatenate([[], *(origins[j] for j in gains[k])]),
            )
        if held and held.is_inexact(k) and model.has_template:
            model = model.with_box_contract()
            notes.append(_BOXED)
        if k in copied:
            model = replace(model, dynamics=model.dynamics + copied[k])
        models.append(model)
    for target, source, entries in outline.couplings:
        if "W" in entries:
            ends = outline.parts[target], outline.parts[source]
            models[target] = _with_shared_noise(models[target], source, ends, entries["W"], regions)
    for k in (k for k, part in enumerate(outline.parts) if part.links):
        models[k] = links.with_links(models, outline.parts, k)
    return Network(
        document=document | {"between_steps": True} if held else document,
        horizon=h,
        models=tuple(models),
        spans=formulas.spans,
        objective=read_objective(document.get("objective"), tuple(models)),
        min_robustness=values.number(document.get("min_robustness", 0), "min_robustness"),
        enclosures=tuple(regions.enclosures.values()),
        notes=(*dict.fromkeys(regions.notes + notes), *formulas.coverage[:_MOST_NOTES]),
        coverage=formulas.coverage[:_MOST_NOTES],
        dropped=held.dropped if held else (),
        legacy=outline.legacy,
    )


def _with_shared_noise(
    model: Model, source: int, ends: tuple[Part, Part], given: Any, regions: Regions
) -> Model:
    """Under a contract the further generators move freely; in a view, with the source's own."""
    n = len(ends[1].states)
    W = values.array(given, f"{_place(*ends)}, W", (len(ends[0].states), n))
    W = hidden.with_hidden_rows(W[None], ends[0])[0]
    _, generators, rounding = regions.disturbance(ends[1])
    columns = model.noise_generators.shape[2] + np.arange(generators.shape[2])
    rounding = np.abs(W) @ (rounding + gamma(n) * np.abs(generators).sum(axis=2).max(axis=0))
    return replace(
        model,
        noise_generators=side_by_side([model.noise_generators, W @ generators]),
        set_rounding=model.set_rounding + np.outer([0, 1], rounding),
        shared=(*model.shared, SharedNoise(model.sources.index(source), W, columns)),
    )


def read_objective(given: object, models: Sequence[Model]) -> str:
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


Entering = Iterator[tuple[int, int, Array, int]]
"""Each with its target, its source, a series over the source's states and inputs, and its delay."""


def read_couplings(outline: Outline, steps: int) -> Entering:
    """Each coupling's `[A_ij B_ij]`."""
    for target, source, entries in outline.couplings:
        gain = _gain(outline.parts[target], outline.parts[source], entries, steps)
        yield target, source, gain, delay_of(entries, outline.dt)


def read_errors(outline: Outline, steps: int) -> Entering:
    """Each `[A_error B_error]`, of a coupling or of a subsystem itself."""
    own = [(k, k, part.entries) for k, part in enumerate(outline.parts)]
    for target, source, entries in [*outline.couplings, *own]:
        if "A_error" in entries or "B_error" in entries:
            ends = outline.parts[target], outline.parts[source]
            error = _gain(*ends, entries, steps, ("A_error", "B_error"))
            if (error < 0).any():
                key = "A_error" if (error[..., : len(ends[1].states)] < 0).any() else "B_error"
                raise InputError(f"{_place(*ends)}, {key}: expected no negative entry")
            if error.any():
                delay = delay_of(entries, outline.dt) if "to" in entries else ends[0].delay
                yield target, source, error, delay


def _summed(outline: Outline, entering: Entering) -> list[dict[int, Array]]:
    """For each subsystem by source, over all their signals. Parallel couplings add up."""
    parts, gains = outline.parts, [dict[int, Array]() for _ in outline.parts]
    for target, source, given, delay in entering:
        gain = hidden.on_signals(given, parts[source], delay)
        gain = hidden.with_hidden_rows(gain, parts[target])
        gains[target][source] = gains[target][source] + gain if source in gains[target] else gain
    return gains


def with_own(outline: Outline, steps: int) -> Entering:
    """The couplings, and then each subsystem's own `[A B]`, of a problem to be discretized."""
    if any("W" in entries for _, _, entries in outline.couplings):
        raise InputError("W: expected only in a coupling of a problem that is already discrete")
    yield from read_couplings(outline, steps)
    for k, part in enumerate(outline.parts):
        yield k, k, read_dynamics(part, steps), part.delay


def _place(target: Part, source: Part) -> str:
    return target.place if target is source else f"coupling to '{target.name}' from '{source.name}'"


def _gain(
    target: Part, source: Part, entries: Table, steps: int, keys: tuple[str, str] = ("A", "B")
) -> Array:
    place = _place(target, source)
    if keys[1] in entries and not source.inputs:
        raise InputError(f"{place}, {keys[1]}: '{source.name}' has no inputs; expected A alone")
    n, blocks = len(target.states), []
    for key, width in zip(keys, (len(source.states), len(source.inputs)), strict=True):
        if key in entries:
            blocks.append(values.series(entries[key], f"{place}, {key}", (n, width), steps))
        else:
            blocks.append(np.zeros((1, n, width)))
    return side_by_side(blocks)


def _template(part: Part, kind: str, size: int, h: int) -> Template:
    given = part.entries.get(f"{kind}_template")
    if given is None:
        return "box"
    place = f"{part.place}, {kind}_template"
    if isinstance(given, str):
        return values.choice(given, place, ("box", "uncoupled"))
    return values.series(given, place, (size, None), h)
