"""Large seeded networks with the features of real plants."""

import itertools

import numpy as np

from benchmarks.mixed_problems import box
from common.arrays import Array, Table


def rooms(count: int, seed: int, *, cap: bool = True, steps: int = 96) -> Table:
    """A floor ten rooms wide in quarter hours, with weather, a tariff, and 3 kW a room in all."""
    random, dt, hour = np.random.default_rng(seed), 900, np.arange(steps + 1) / 4 % 24
    wall, leak, mass, heater = (
        dt * size * random.uniform(0.9, 1.1, count) for size in (2.37e-4, 1.6e-5, 2.05e-5, 5.26e-4)
    )
    doors = [(k, k + 1) for k in range(count - 1) if k % 10 < 9]
    doors += [(k, k + 10) for k in range(count - 10)]
    door, through = dt * 1.3e-5, dt * 1.8e-6
    lost = wall + leak + door * np.bincount(np.array(doors, int).ravel(), minlength=count)
    return {
        "dt": dt,
        "horizon": steps,
        **({"spec": f"G (sum(q) <= {3 * count})"} if cap else {}),
        "series": {
            "outside": {"values": 2 - 4 * np.cos((hour - 3) * np.pi / 12), "error": 1.0},
            "tariff": 0.1 + 0.2 * ((hour >= 7) & (hour < 20)),
            "occupied": 1.0 * (np.abs(hour - 13) <= 5),
        },
        "defaults": {
            "states": ["T", "W"],
            "inputs": ["q"],
            "initial_set": box([0.2, 0.5], np.array([18, 17.5])),
            "input_set": box([2.5], 2.5),
            "disturbance_set": box([0.02, 0]),
            "input_price": ["tariff"],
            "spec": "G (16 <= T <= 26 and (occupied >= 0.5 -> 20.5 <= T <= 23.5))",
        },
        "subsystem": [
            {
                "name": f"z{k}",
                "A": [[1 - lost[k], wall[k]], [mass[k], 1 - mass[k] - through]],
                "B": [[heater[k]], [0]],
                "E": {"outside": [leak[k], through]},
            }
            for k in range(count)
        ],
        "coupling": [
            {"to": f"z{to}", "from": f"z{source}", "A": [[door, 0], [0, 0]]}
            for pair in doors
            for to, source in itertools.permutations(pair)
        ],
    }


def homes(count: int, seed: int) -> Table:
    """Batteries behind one feeder, with loads and sun that are known to a fifth."""
    random, hour = np.random.default_rng(seed), np.arange(25) % 24

    def peak(height: float, at: float, width: float) -> Array:
        return np.asarray(height * np.exp(-(((hour - at) / width) ** 2)))

    load = 0.45 + peak(0.7, 7.5, 1.3) + peak(1.7, 19, 2)
    sun = np.where((hour > 7) & (hour < 18), 3 * np.sin(np.pi * (hour - 7) / 11), 0)
    price = np.select([(hour < 6) | (hour >= 22), (hour >= 16) & (hour < 20)], [0.14, 0.42], 0.28)
    drawn = random.uniform([7, 0.7, 0], [13, 1.3, 1.2], (count, 3)).round(2).tolist()
    return {
        "dt": 3600,
        "horizon": 24,
        "spec": f"G ({-count} <= sum(g) <= {1.6 * count})",
        "series": {"price": price}
        | {name: {"values": own, "error": own / 5} for name, own in (("load", load), ("sun", sun))},
        "defaults": {"states": ["E"], "inputs": ["g"], "A": [[0.999]], "B": [[1.0]]}
        | {"input_set": box([6], 1), "input_price": ["price"]},
        "subsystem": [
            {
                "name": f"h{k}",
                "E": {"load": [-use], "sun": [panels]},
                "x0": [size / 2],
                "state_set": {"lower": [0.5], "upper": [size]},
                "spec": f"G[24,24] (E >= {size / 2})",
            }
            for k, (size, use, panels) in enumerate(drawn)
        ],
    }


def stiff_mesh(count: int, seed: int) -> Table:
    """The paper's areas on a mesh, with lines and loads three times as strong."""
    random = np.random.default_rng(seed)
    ends = [(k, (k + 1) % count) for k in range(count)]
    ends += [tuple(random.choice(count, 2, replace=False).tolist()) for _ in range(count // 2)]
    lines = {(min(pair), max(pair)): 1.5 * random.uniform(0.95, 1.05) for pair in ends}
    lines |= {pair[::-1]: strength for pair, strength in lines.items()}
    gain, lag, delta, f = np.c_[[110, 25, 0.1, 0.1]] * random.uniform(0.95, 1.05, (4, count))
    push = 0.1 * gain / lag
    pull = push * np.bincount([to for to, _ in lines], list(lines.values())) / (2 * np.pi)
    return {
        "dt": 0.1,
        "horizon": 9,
        "define": {
            "psi1": "0.14 <= delta <= 0.26 and -0.16 <= f <= -0.04",
            "psi2": "-0.01 <= delta <= 0.01 and -0.01 <= f <= 0.01",
        },
        "defaults": {"states": ["delta", "f"], "inputs": ["u"], "input_set": box([0.15])}
        | {"spec": "F[0,6] G[0,2] psi1 and F[0,9] psi2"},
        "subsystem": [
            {
                "name": f"area{k}",
                "A": [[1, 0.2 * np.pi], [-pull[k], 1 - 0.1 / lag[k]]],
                "B": [[0], [push[k]]],
                "x0": [delta[k], f[k]],
                "disturbance_set": box([0, 0.003 * push[k]]),
            }
            for k in range(count)
        ],
        "coupling": [
            {"to": f"area{to}", "from": f"area{j}", "A": [[0, 0], [push[to] * own / 2 / np.pi, 0]]}
            for (to, j), own in lines.items()
        ],
    }


def rough_mesh(count: int, seed: int) -> Table:
    """That mesh for ever, from noisy sensors."""
    given = stiff_mesh(count, seed)
    del given["horizon"]
    given["defaults"] |= {"spec": "G[12,inf] psi2", "noise_set": box([1e-4, 1e-4])}
    return given


def masses(count: int, seed: int) -> Table:
    """A stiff chain with noisy sensors, for ever."""
    dt, spring = 0.02, 100
    pushes = np.c_[[dt, 1]] * dt / np.random.default_rng(seed).uniform(0.8, 1.2, (count, 1, 1))
    return {
        "dt": dt,
        "forever": True,
        "defaults": {"states": ["x", "v"], "inputs": ["u"], "x0": [0, 0], "input_set": box([10.6])}
        | {"noise_set": box([0.05, 0.1]), "spec": "G (abs(x) <= 0.26)"},
        "subsystem": [
            {
                "name": f"m{k}",
                "A": [[1, dt], [0, 1]] - push * [spring * (1 + (0 < k < count - 1)), 0],
                "B": push,
                "disturbance_set": {"center": [0, 0], "generators": push},
            }
            for k, push in enumerate(pushes)
        ],
        "coupling": [
            {"to": f"m{to}", "from": f"m{source}", "A": pushes[to] * [spring, 0]}
            for k in range(count - 1)
            for to, source in ((k, k + 1), (k + 1, k))
        ],
    }
