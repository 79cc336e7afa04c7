"""The user's own controller: `u = offset + D y + C m`, and `m+ = A m + B y` from m = 0."""

from dataclasses import replace

import numpy as np

from common.arrays import Array, over, side_by_side
from common.errors import InputError
from common.problem import values
from common.problem.model import GivenLaw, Model
from common.problem.parts import Part
from common.sets import Zonotope


def _matrices(part: Part, outputs: tuple[str, ...]) -> list[Array]:
    """D, A, B, C and the offset."""
    law, place = part.entries["law"], f"{part.place}, law"
    m, p, q = len(part.inputs), len(outputs), part.memory
    values.required(law, "D", place, f"a {m} x {p} matrix")
    if unread := law.keys() & {"dt", "reads", "drives"}:
        raise InputError(
            f"{place}, {min(unread)}: expected only in a problem file, and not in a result"
        )
    if not q and any(isinstance(law.get(key), list) and any(law[key]) for key in "BC"):
        raise InputError(f"{place}: 'A' is missing; expected it beside B and C, for the memory")
    shapes = {"D": (m, p), "A": (q, q), "B": (q, p), "C": (m, q), "offset": (m,)}
    found = []
    for key, shape in shapes.items():
        if not all(shape) or (given := law.get(key)) is None:
            found.append(np.zeros(shape))
            continue
        is_flat = isinstance(given, list) and given and not isinstance(given[0], list)
        if key == "D" and m == 1 and is_flat:
            given = [given]
        try:
            found.append(values.array(given, f"{place}.{key}", shape))
        except InputError as error:
            reads = f"; the law reads {', '.join(outputs)}" * (key in ("D", "B"))
            raise InputError(f"{error}{reads}") from None
    return found


def with_given_law(model: Model, part: Part) -> Model:
    """The law's memory and its noise become states, and its sensor reads them with no noise."""
    sensor, n, h = model.sensor, model.n, model.horizon
    assert sensor is not None
    p, first = len(sensor.outputs), len(part.states) + part.between + part.travelling
    D, A, B, C, offset = _matrices(part, sensor.outputs)
    has_noise = ["noise_set" in part.entries] * (p - sum(len(link.names) for link in part.links))
    has_noise += ["noise_set" in link.entries for link in part.links for _ in link.names]
    noisy, noises = np.flatnonzero(has_noise), first + np.arange(part.noises)
    memory, reading = first + part.noises + np.arange(part.memory), sensor.C.copy()
    reading[noisy, noises] = 1
    dynamics = model.dynamics.copy()
    dynamics[:, memory, :n] = B @ reading[:p]
    dynamics[:, memory[:, None], memory] = A
    # The noise of step t + 1 enters with the disturbance of step t. None precedes an arrival.
    steps = model.timeline.to_horizon()
    arrived = np.arange(h + 1)[:, None] >= np.array(sensor.arrivals)[noisy]
    centers = np.zeros((h + 1, n))
    generators = np.zeros((h + 1, n, sensor.noise_generators.shape[2]))
    centers[:, noises] = over(sensor.noise_center[..., None], h)[steps][:, noisy, 0] * arrived
    generators[:, noises] = over(sensor.noise_generators, h)[steps][:, noisy] * arrived[..., None]
    later = [own[1:2] if (own[1:] == own[1]).all() else own[1:] for own in (centers, generators)]
    rounding, recall = model.set_rounding.copy(), model.recall.copy()
    rounding[:, noises] = sensor.rounding[noisy]
    recall[: part.memory, :p], recall[: part.memory, p : p + part.memory] = B, A
    rows, start = len(reading), model.start
    return replace(
        model,
        dynamics=dynamics,
        start=Zonotope(start.center + centers[0], np.hstack([start.generators, generators[0]])),
        noise_center=model.noise_center + later[0],
        noise_generators=side_by_side([model.noise_generators, later[1]]),
        set_rounding=rounding,
        recall=recall,
        sensor=replace(
            sensor,
            C=reading,
            noise_center=np.zeros((1, rows)),
            noise_generators=np.zeros((1, rows, 0)),
            rounding=np.zeros(rows),
        ),
        law=GivenLaw(np.hstack([D, C, np.zeros((len(D), rows - p - part.memory))]), offset),
    )
