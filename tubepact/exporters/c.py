"""A controller as C99. The templates beside it hold the algorithm of `common.control`."""

import re
import textwrap
from collections.abc import Iterable, Mapping
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from common.certificate.guard_data import GuardData
from common.certificate.law_data import LawData
from common.control import backups, general, guard, law
from common.control.linear import LinearSection
from tubepact.exporters.c_names import names

_STEP = """\
int ${prefix}_step_at(${prefix}_state *state, int64_t t, const double y[P], double u[M],
    double *distance)
{
    return t < 0 ? hold(state, u, distance) : follow(state, t, y, u, distance);
}
"""


def sources(data: LawData, claim: str, header: Path) -> tuple[str, str]:
    """The header's text and the source's. The user's names appear only inside string literals."""
    model, limits = data.model, data.limits
    sections = data.built(law.Law)._sections
    own = _linear_fields(sections) if data.linear else _general_fields(sections)
    tables = {
        **{key: [getattr(own, key) for own in sections] for key in ("xbar", "ubar", "units")},
        "slack": list(map(law.slack, sections)),
        "limit": limits.rows,
        "room": limits.bounds,
        "arrival": [data.arrivals],
        "lower": limits.lower,
        "upper": limits.upper,
        "input_units": limits.units,
        **data.memory._asdict(),
    }
    fields = {key: _numbers(table) for key, table in tables.items()} | {
        **names(header),
        "claim": claim,
        "states": len(model.own_states),
        "outputs": len(model.outputs),
        "inputs": len(model.inputs),
        "memory": len(data.memory.initial),
        "updates": len(data.memory.update),
        "first_past": data.memory.past[0],
        "end_past": data.memory.past[1],
        "guarded": int(data.guard is not None),
        "rows": len(limits.rows),
        "horizon": model.horizon,
        "period": data.period or 0,
        "tolerance": law.TOLERANCE,
        "projections": law.PROJECTIONS,
        "largest": law.LARGEST,
        "name": _literal(model.name),
        "state_names": ", ".join(map(_literal, model.own_states)),
        "output_names": ", ".join(map(_literal, model.outputs)),
        "input_names": ", ".join(map(_literal, model.inputs)),
        "work": own["work"],
        "law": _filled("linear.c" if data.linear else "general.c", own),
    }
    fields |= {"step": Template(_STEP).substitute(fields), "guard": "", "guard_state": ""}
    if data.guard:
        fields |= _guard_fields(data.guard, names(header))
    return _filled("controller.h", fields), _filled("controller.c", fields)


def _filled(name: str, fields: Mapping[str, object]) -> str:
    return Template((resources.files(__package__) / f"{name}.in").read_text()).substitute(fields)


def _guard_fields(data: GuardData, named: Mapping[str, str]) -> dict[str, object]:
    tables, first_units, iterations = data.arguments
    (_, ahead, forms), size, m = tables.reserve.shape, len(tables.final), len(tables.input_units)
    offsets, rows = ahead * m, ahead * forms + size
    own: dict[str, object] = {key: _numbers([table]) for key, table in tables._asdict().items()}
    own |= {
        **named,
        "form": own["forms"],
        "first_units": _numbers([first_units]),
        "size": size,
        "forms": forms,
        "ahead": ahead,
        "rigid": guard.RIGID,
        "near": guard.NEAR,
        "near_bound": guard.NEAR_BOUND,
        "farthest": backups.FARTHEST,
        "iterations": iterations,
        "precision": data.precision,
        "stack": 8 * (2 * offsets**2 + 20 * offsets + 16 * rows) // 1000 + 2,
        "products": f"{12 * offsets**2 + 2 * ahead * (size + forms) * (size + m) + 2 * rows:,}",
    }
    return {
        "step": _filled("guard.c", own | {"backups": _filled("backups.c", own)}),
        "guard": _filled("guard.h", own),
        "guard_state": f"\n    double drift[{size}], backup[{offsets}]; /* of the guard */"
        "\n    int standing;",
    }


def _linear_fields(sections: list[LinearSection]) -> dict[str, object]:
    gain = np.array([section.gain for section in sections])
    gain = gain[:1] if (gain == gain[0]).all() else gain
    return {
        "gain": _numbers(gain),
        "gains": len(gain),
        "radius": _numbers([section.radius for section in sections]),
        "work": "is a few products of a matrix and a vector",
    }


def _general_fields(sections: list[general.Section]) -> dict[str, object]:
    counts = [len(section.bound) for section in sections]
    pivots = general.PASSES * general.most_pivots(len(sections[0].xbar), max(counts))
    return {
        "generators": max(*counts, 1),
        "passes": general.PASSES,
        "work": f"makes at most {pivots} simplex iterations",
        "exact": general.EXACT,
        "pivot": general.PIVOT,
        "first": _numbers([np.cumsum([0, *counts])]),
        "bound": _numbers([section.bound for section in sections]),
        "inverse": _numbers([section.inverse for section in sections]),
        "matrix": _numbers([section.matrix.T for section in sections]),
        "gain": _numbers([section.gain.T for section in sections]),
    }


def _literal(text: str) -> str:
    """A string literal with nothing in it that a compiler could read as anything else."""
    plain = re.compile(rb"[\w .-]")
    spelled = (chr(b) if plain.match(bytes([b])) else f"\\{b:03o}" for b in text.encode())
    return '"' + "".join(spelled) + '"'


def _numbers(parts: Iterable[Any]) -> str:
    text = ", ".join(repr(number) for part in parts for number in np.ravel(part).tolist()) or "0"
    return textwrap.fill(
        text, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
    )
