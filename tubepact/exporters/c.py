"""A controller as C99. The templates beside it hold the algorithm of `common.control.law`."""

import re
import textwrap
import unicodedata
from importlib import resources
from pathlib import Path
from string import Template

import numpy as np

from common.arrays import Array
from common.control import law
from common.errors import InputError
from common.problem.model import Model


def sources(
    model: Model, steps: list[tuple[Array, ...]], claim: str, header: Path, *, linear: bool
) -> tuple[str, str]:
    """The header's text and the source's. The user's names appear only inside string literals."""
    if re.search(r"""["'\\]|\?\?""", header.name) or not header.name.isprintable():
        raise InputError(f"{header}: C cannot include a file of this name; expected a plainer one")
    prefix = _identifier(header.stem)
    fields = {
        "prefix": prefix,
        "PREFIX": prefix.upper(),
        "header": header.name,
        "claim": claim,
        "states": model.n,
        "inputs": len(model.inputs),
        "horizon": model.horizon,
        "tolerance": law.TOLERANCE,
        "name": _literal(model.name),
        "state_names": ", ".join(map(_literal, model.states)),
        "input_names": ", ".join(map(_literal, model.inputs)),
    } | (_linear_fields(steps) if linear else _general_fields(model, steps))
    folder, names = (
        resources.files(__package__),
        ("controller.h", "linear.c" if linear else "controller.c"),
    )
    text = [Template((folder / f"{name}.in").read_text()).substitute(fields) for name in names]
    return text[0], text[1]


def _linear_fields(steps: list[tuple[Array, ...]]) -> dict[str, object]:
    keys = ("xbar", "ubar", "gain", "radius", "magnitude")
    arrays = dict(zip(keys, map(np.array, zip(*steps, strict=True)), strict=True))
    if (arrays["gain"] == arrays["gain"][0]).all():
        arrays["gain"] = arrays["gain"][:1]
    fields: dict[str, object] = {key: _numbers(array.ravel()) for key, array in arrays.items()}
    return fields | {
        "gains": len(arrays["gain"]),
        "work": "is one product of a matrix and a vector",
    }


def _general_fields(model: Model, steps: list[tuple[Array, ...]]) -> dict[str, object]:
    sections = [law.Section(*arguments) for arguments in steps]
    counts = [len(section.bound) for section in sections]
    pivots = law.PASSES * law.most_pivots(model.n, max(counts))
    fields: dict[str, object] = {
        "generators": max(*counts, 1),
        "passes": law.PASSES,
        "work": f"makes at most {pivots} simplex iterations",
        "exact": law.EXACT,
        "pivot": law.PIVOT,
        "first": _numbers(np.cumsum([0, *counts])),
    }
    for key in ("xbar", "ubar", "magnitude", "bound", "inverse", "matrix", "gain"):
        arrays = [
            getattr(s, key).T if key in ("matrix", "gain") else getattr(s, key) for s in sections
        ]
        fields[key] = _numbers(np.concatenate(arrays, axis=None))
    return fields


def _identifier(stem: str) -> str:
    letters = unicodedata.normalize("NFKD", stem).encode("ascii", "ignore").decode()
    name = re.sub(r"\W+", "_", letters).strip("_")
    return name if name[:1].isalpha() else f"tubepact_{name}".rstrip("_")


def _literal(text: str) -> str:
    """A string literal with nothing in it that a compiler could read as anything else."""
    plain = re.compile(rb"[\w .-]")
    return (
        '"'
        + "".join(chr(b) if plain.match(bytes([b])) else f"\\{b:03o}" for b in text.encode())
        + '"'
    )


def _numbers(array: np.ndarray) -> str:
    text = ", ".join(map(repr, array.tolist())) or "0"
    return textwrap.fill(
        text, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
    )
