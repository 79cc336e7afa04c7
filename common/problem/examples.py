"""Load-frequency networks of any size, after Ghasemi, Sadraddini and Belta (2022)."""

import math

import numpy as np

from common import limits
from common.arrays import Table
from common.errors import InputError

_DT = 0.1
_GAIN, _TIME_CONSTANT, _SYNCHRONIZING, _LOAD = 110.0, 25.0, 0.5, 0.001


def ring(areas: int, *, deadline: int = 9, input_limit: float = 0.1) -> Table:
    """The paper's case study. It prints a deadline of 8, which no controller meets."""
    document = _frame(f"ring of {areas}", areas, deadline, input_limit)
    lines = dict.fromkeys(_ring_lines(areas), _SYNCHRONIZING)
    tables, document["coupling"] = _areas(np.ones((areas, 5)), lines)
    document["defaults"] |= {key: value for key, value in tables[0].items() if key != "name"}
    document["subsystem"] = [{"name": table["name"]} for table in tables]
    return document


def mesh(areas: int, *, seed: int = 0, input_limit: float = 0.15) -> Table:
    """A ring with one random line for every two areas, and every parameter varied by 5%."""
    document = _frame(f"mesh of {areas}", areas, 9, input_limit)
    random = np.random.default_rng(seed)
    pairs = set(_ring_lines(areas))
    wanted = min(len(pairs) + areas // 2, areas * (areas - 1) // 2)
    while len(pairs) < wanted:
        a, b = sorted(random.integers(areas, size=2).tolist())
        if a != b:
            pairs.add((a, b))
    lines = {pair: _SYNCHRONIZING * random.uniform(0.95, 1.05) for pair in sorted(pairs)}
    variation = random.uniform(0.95, 1.05, (areas, 5))
    document["subsystem"], document["coupling"] = _areas(variation, lines)
    return document


def _ring_lines(areas: int) -> list[tuple[int, int]]:
    return [(k, k + 1) for k in range(areas - 1)] + [(0, areas - 1)] * (areas > 2)


def _frame(name: str, areas: int, deadline: int, input_limit: float) -> Table:
    if areas < 1:
        raise InputError(f"--ring: expected at least 1 area, found {areas}")
    limits.SUBSYSTEMS.check(areas, "--ring")
    return {
        "format": 1,
        "name": name,
        "dt": _DT,
        "horizon": 9,
        "define": {
            "psi1": "0.14 <= delta <= 0.26 and -0.16 <= f <= -0.04",
            "psi2": "-0.01 <= delta <= 0.01 and -0.01 <= f <= 0.01",
        },
        "defaults": {
            "states": ["delta", "f"],
            "inputs": ["u"],
            "input_set": {"lower": [-input_limit], "upper": [input_limit]},
            "spec": f"F[0,6] G[0,2] psi1 and F[0,{deadline}] psi2",
        },
    }


def _areas(
    variation: np.ndarray, lines: dict[tuple[int, int], float]
) -> tuple[list[Table], list[Table]]:
    """The areas and their couplings, by Euler's method."""
    factors = variation.tolist()
    drive = [_DT * _GAIN * v[0] / (_TIME_CONSTANT * v[1]) for v in factors]
    stiffness = [0.0] * len(factors)
    couplings = []
    for pair, strength in lines.items():
        for to, source in (pair, pair[::-1]):
            pull = drive[to] * strength / (2 * math.pi)
            stiffness[to] += pull
            A = [[0.0, 0.0], [pull, 0.0]]
            couplings.append({"to": f"area{to + 1}", "from": f"area{source + 1}", "A": A})
    areas = []
    for k, (_, lag, load, delta, f) in enumerate(factors):
        push = drive[k] * _LOAD * load
        areas.append(
            {
                "name": f"area{k + 1}",
                "A": [[1.0, 2 * math.pi * _DT], [-stiffness[k], 1 - _DT / (_TIME_CONSTANT * lag)]],
                "B": [[0.0], [drive[k]]],
                "x0": [0.1 * delta, 0.1 * f],
                "disturbance_set": {"lower": [0.0, -push], "upper": [0.0, push]},
            }
        )
    return areas, couplings
