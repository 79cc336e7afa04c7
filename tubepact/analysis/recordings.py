"""Recorded disturbances, as a draw."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from common.arrays import Array
from common.channels import shared_generators
from common.errors import InputError, suggest
from common.files import PathLike
from common.problem import forever, values
from common.problem.model import Network
from common.problem.outline import outline
from common.problem.series import with_forcing
from common.sheets.steps import Timetable
from common.sheets.table import Keys, Sheet, matching
from tubepact.analysis.monitoring import samples, signal_names
from tubepact.analysis.plant import Uncertainty, holds
from tubepact.analysis.within_steps import WithinSteps
from tubepact.parts import plain

_COUNTS = ("step", "time", "t")
"""Columns that count the rows. A file may have several."""
_TIMES = ("date", "time", "datetime", "zone")
_SAMPLED = "for a sampled model, a recording is added to the next state, and not to the derivative"


class Recording(NamedTuple):
    place: str
    series: dict[str, Array]


def read_recording(
    network: Network, recording: Mapping[str, ArrayLike] | PathLike, keys: Keys
) -> Recording:
    if isinstance(recording, Mapping):
        place = "disturbance"
        series = {
            name: values.array(plain(s), f"{place}, '{name}'", (None,))
            for name, s in recording.items()
        }
    else:
        sheet, place = Sheet(recording, signal_names(network), keys.decimal), str(recording)
        timetable = Timetable(sheet, network.document.get("dt"), keys)
        others = {*timetable.clock.columns, *map(sheet.position, keys.where)}
        others |= {k for k in range(len(sheet.names)) if sheet.shape(k) in _TIMES}
        most = None if network.timeline.is_endless else network.horizon
        series = {
            name: samples(timetable, name, most)
            for k, name in enumerate(sheet.names)
            if name and k not in others and (sheet.wants(name) or name.lower() not in _COUNTS)
        }
    return Recording(place, series)


def _forced(network: Network, places: list[int]) -> list[Array]:
    """By subsystem, what known series add to its disturbance at each of these steps."""
    tables, series = forever.with_series(outline(network.document), network.timeline)
    h, found = network.horizon, []
    for part in tables.parts:
        n = len(part.states)
        nothing = np.zeros((h, n)), np.zeros((1, n, 0)), np.zeros(n)
        found.append(with_forcing(nothing, part, series, h)[0][places])
    return found


def recorded(
    network: Network, sets: Uncertainty, recording: Recording, within: WithinSteps | None
) -> tuple[Array, list[str]]:
    """The draw, and a note if it leaves the disturbance sets."""
    (place, series), rows, h = recording, sets.rows, len(sets.center) - 1
    states = {
        f"{m.name}.{s}": (k, i)
        for k, m in enumerate(network.models)
        for i, s in enumerate(m.own_states)
    }
    places = network.timeline.steps(h).tolist()
    draw, touched, forced = sets.center.copy(), set(), _forced(network, places)
    if within:  # it disturbs the derivative
        for k, model in enumerate(network.models):
            own_rows = slice(rows[k], rows[k] + len(model.own_states))
            draw[1:, own_rows] = [within.stated_set(t, k).center for t in places]
    for name, own in series.items():
        found = name if name in states else matching(name, states)
        if not found and len(network.models) == 1:
            found = matching(f"{network.models[0].name}.{name}", states)
        if found is None:
            raise InputError(
                f"{place}: the column '{name}' is no subsystem.state{suggest(name, states)}"
            )
        if len(own) < h:
            raise InputError(
                f"{place}, '{name}': expected {h} samples, one a step; found {len(own)}"
            )
        k, i = states[found]
        draw[1:, rows[k] + i] = own[:h] + forced[k][:, i]
        touched.add(k)

    def is_inside(t: int, k: int) -> bool:
        region = within.stated_set(places[t], k) if within else sets.sets[k][t + 1]
        size = len(network.models[k].own_states) if within else rows[k + 1] - rows[k]
        return holds(region, draw[t + 1, rows[k] : rows[k] + size])

    outside = [
        f"the recording leaves the disturbance_set of '{network.models[k].name}' at step {t}, "
        "so the guarantee does not cover it"
        for t in range(h)
        for k in sorted(touched)
        if not is_inside(t, k)
    ]
    moved = (draw - sets.center)[1:]
    for k, model in enumerate(network.models):
        for source, W, _ in () if network.between_steps else shared_generators(model):
            theirs = moved[:, rows[model.sources[source]] :][:, : W.shape[1]]
            draw[1:, rows[k] : rows[k + 1]] += theirs @ W.T
    return draw, outside[:1] + ([_SAMPLED] if network.sampled else [])
