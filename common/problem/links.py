"""Links, as hidden states of the subsystem that hears them.

A signal passes through one state for each step of its delay, and the sensor reads the last. With
no delay that state is a *copy*: it has the dynamics of the signal itself, and a disturbance as
large. In a view that has the source too, the two are disturbed together.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from common.arrays import Array, Indices, runs_of, side_by_side
from common.errors import InputError, suggest
from common.problem.model import Model
from common.problem.parts import Link, Part
from common.problem.sensors import outputs_of
from common.sets import Zonotope


def stages_of(part: Part) -> list[Indices]:
    """For each link, its states by stage and signal."""
    counts = [link.stages * len(link.names) for link in part.links]
    runs = runs_of(counts, len(part.states) + part.between)
    return [run.reshape(link.stages, -1) for link, run in zip(part.links, runs, strict=False)]


def _forms(link: Link, source: Part) -> Array:
    """Each signal that is heard, as a linear form in the source's."""
    (outputs, C), axes, rows = outputs_of(source), np.eye(len(source.signals)), []
    for name in link.names:
        if name in source.inputs and not link.delay:
            raise InputError(
                f"{link.place}, delay: '{name}' is an input, and is heard only after it is chosen; "
                "expected at least 1"
            )
        if name in source.states + source.inputs:
            rows.append(axes[source.signals.index(name)])
        elif name in outputs:
            rows.append(C[outputs.index(name)] @ axes[: len(source.states)])
        else:
            known = [*dict.fromkeys(source.states + source.inputs + outputs)]
            raise InputError(
                f"{link.place}, signals: unknown signal '{name}' in '{source.name}'"
                + suggest(name, known)
            )
    return np.array(rows)


def wire(
    parts: Sequence[Part],
    own: Callable[[int], Array],
    gains: list[dict[int, Array]],
    errors: list[dict[int, Array]],
) -> None:
    """Add the couplings into the first stages. `own` gives a subsystem's own `[A B]`."""
    for k, part in enumerate(parts):
        for link, stages in zip(part.links, stages_of(part), strict=True):
            forms, n = _forms(link, parts[link.source]), len(parts[link.source].states)
            entering, doubts = {link.source: forms[None]}, {}
            if not link.delay:
                theirs = gains[link.source] | {link.source: own(link.source)}
                entering = {j: forms[:, :n] @ gain[:, :n] for j, gain in theirs.items()}
                sizes = np.abs(forms[:, :n])
                doubts = {j: sizes @ error[:, :n] for j, error in errors[link.source].items()}
            for matrices, added in ((gains[k], entering), (errors[k], doubts)):
                for j, rows in added.items():
                    whole = np.zeros((len(rows), len(part.states) + part.hidden, rows.shape[2]))
                    whole[:, stages[0]] = rows
                    if rows.any() or j == link.source:
                        matrices[j] = matrices.get(j, 0.0) + whole


def with_links(models: Sequence[Model], parts: Sequence[Part], k: int) -> Model:
    """With the starts and the disturbances of its links' states.

    Until the first value arrives they hold the source's start, which keeps them near its scale. A
    given law takes them as zero.
    """
    model = models[k]
    for link, stages in zip(parts[k].links, stages_of(parts[k]), strict=True):
        source, center = models[link.source], model.start.center.copy()
        forms = _forms(link, parts[link.source])
        is_zero = bool(link.delay and model.law)
        center[stages] = forms[:, : source.n] @ source.start.center * (not is_zero)
        model = replace(model, start=replace(model.start, center=center))
        if not link.delay:
            forms = forms[:, : len(source.own_states)]
            model = _with_copies(model, stages[0], forms, source, model.sources.index(link.source))
    return model


def _with_copies(model: Model, states: Indices, forms: Array, source: Model, place: int) -> Model:
    into, n = np.zeros((model.n, forms.shape[1])), forms.shape[1]
    into[states] = forms
    start, noise = into @ source.start.generators[:n], into @ source.noise_generators[:, :n]
    start = np.hstack([model.start.generators, start[:, start.any(axis=0)]])
    return replace(
        model,
        start=Zonotope(model.start.center, start),
        noise_center=model.noise_center + source.noise_center[:, :n] @ into.T,
        noise_generators=side_by_side([model.noise_generators, noise[..., noise.any(axis=(0, 1))]]),
        set_rounding=model.set_rounding + source.set_rounding[:, :n] @ np.abs(into.T),
        copies=(*model.copies, *zip(states.tolist(), [place] * len(forms), forms, strict=True)),
    )
