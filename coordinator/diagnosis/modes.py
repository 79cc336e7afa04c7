"""Modes that do not die out, whatever the controllers do.

A subsystem's own matrices only suggest one, since its neighbours may steady it. The cause
`unstable` is given for a mode of the plant as stated, with everything that acts on it.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from common.arrays import Array, Table
from common.problem.merging import merged
from common.problem.model import Model
from common.results.findings import Finding
from coordinator.network.instance import Instance

if TYPE_CHECKING:
    from common.problem.stated import Stated

_LARGEST = 400
"""The most states in which modes are looked for."""


def entry(name: str, constraint: str, detail: str, cause: str) -> Table:
    """One of the diagnosis that is about no step."""
    return {"subsystem": name, **Finding(constraint, detail, 0, 0.0)._asdict(), "cause": cause}


def _growth(size: float) -> str:
    kind = "unstable" if size > 1 + 1e-9 else "not stable"
    return f"{kind} (it is multiplied by {size:.6g} at each step)"


def _missed(A: Array, C: Array, least: float) -> tuple[float, int] | None:
    """A mode, of at least some size, that C misses (Hautus's test): its size and its main state."""
    lengths = np.abs(C).max(axis=1, keepdims=True, initial=0)
    for value in sorted(np.linalg.eigvals(A), key=abs, reverse=True):
        if abs(value) >= least:
            rows = np.vstack([A - value * np.eye(len(A)), C / np.where(lengths > 0, lengths, 1)])
            _, sizes, directions = np.linalg.svd(rows)
            if sizes[-1] <= 1e-12 * max(sizes[0], 1):
                return float(abs(value)), int(np.abs(directions[-1]).argmax())
    return None


def _hidden(model: Model, scale: Array, names: list[str], cause: str) -> list[Table]:
    """Those that no output sees or, for ever, no input reaches. `names` has each state's owner."""
    if len(model.dynamics) > 1:
        return []
    A, B = np.split(model.dynamics[0] * scale / scale[: model.n, None], [model.n], axis=1)
    is_endless, tests, entries = model.timeline.is_endless, [], []
    if model.sensor:
        tests.append(("C", "no output sees it", A, model.sensor.C * scale[: model.n]))
    if is_endless:
        tests.append(("B", "no input reaches it", A.T, B.T))
    for key, why, matrix, reading in tests:
        if found := _missed(matrix, reading, 1 - 1e-12 if is_endless else 1 + 1e-9):
            size, state = found
            detail = f"a mode, mostly in '{model.states[state]}', is {_growth(size)}, and {why}"
            detail = detail if cause == "unstable" else f"without its neighbours, {detail}"
            detail = f"no tube closes: {detail}" if is_endless else detail
            entries.append(entry(names[state], key, detail, cause))
    return entries


def _stated(instance: Instance) -> "Stated | None":
    from common.problem.stated import stated

    return stated(instance.plant)


def of_the_plant(instance: Instance, suspects: Iterable[int]) -> list[Table]:
    """The hidden modes of some subsystems, each taken with all that acts on it."""
    if not (suspects := list(suspects)) or (plant := _stated(instance)) is None:
        return []
    models, entries, tested = plant.network.models, list[Table](), set[int]()
    for k in (k for k in suspects if k not in tested):
        members, ring = list[int](), [k]
        while ring and sum(models[j].n for j in members) <= _LARGEST:
            members += ring
            ring = list({j for i in ring for j in models[i].sources}.difference(members))
        if not ring and sum(models[j].n for j in members) <= _LARGEST:
            tested.update(members)
            whole = merged(models, members)
            scale = whole.joined([instance.scales[j][plant.places(j)] for j in members])
            names = [models[j].name for j in members for _ in range(models[j].n)]
            found = _hidden(whole.model, scale, names, "unstable")
            entries += [own for own in found if own not in entries]
    return entries


def hidden_modes(instance: Instance, *, alone_only: bool) -> list[Table]:
    """The modes that keep a subsystem's own law from closing a tube.

    On a view a neighbour may steady such a mode, so the search can be kept to those with none.
    """
    own: dict[int, list[Table]] = {}
    for k, model in enumerate(instance.network.models):
        is_coupled = any(j != k for j in model.sources)
        if not (model.law or (is_coupled and alone_only)):
            cause = "contracts" if is_coupled or instance.plant.dropped else "unstable"
            own[k] = _hidden(model, instance.scales[k], [model.name] * model.n, cause)
    suggested = [found for some in own.values() for found in some]
    return of_the_plant(instance, filter(own.get, own)) or suggested


def of_given_laws(instance: Instance) -> str | None:
    """How the closed loop is not stable, if every law is given and it is not."""
    from common.problem.breaking import over_a_lap, under_given_laws

    loop, states = instance.plant.timeline, sum(model.n for model in instance.plant.models)
    if not (loop.is_endless and instance.plant.is_determined and states <= 4 * _LARGEST):
        return None
    if (plant := _stated(instance)) is None:
        return None
    whole, reading = under_given_laws(plant.network)
    transition = whole.model.dynamics @ reading
    varies = len(transition) > 1
    lap, steps = (over_a_lap(transition, loop), loop.period) if varies else (transition[0], 1)
    if not np.isfinite(lap).all():
        return None
    size = float(np.abs(np.linalg.eigvals(lap)).max() ** (1 / steps))
    return f"the closed loop under the given laws is {_growth(size)}" if size >= 1 - 1e-12 else None
