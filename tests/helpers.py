"""Cases, and a closed loop that shares no code with the product's simulator."""

import functools
import json
import tomllib
from pathlib import Path

import numpy as np
from scipy.optimize import linprog

import tubepact

ROOT = Path(__file__).parent.parent
CASES = ROOT / "tests" / "cases"


def document(name):
    return tomllib.loads((CASES / f"{name}.toml").read_text())


def solve(given, **options):
    given = document(given) if isinstance(given, str) else given
    return tubepact.synthesize(tubepact.Problem.from_dict(given), **{"backend": "serial"} | options)


@functools.cache
def solved(name):
    return solve(name, objective="satisfy", method="distributed")


def verified(path):
    assert tubepact.verify(path).failures == ()
    return json.loads(path.read_text())


def scalar(spec, **keys):
    """An integrator with a limited input."""
    top = {key: keys.pop(key) for key in ("horizon", "min_robustness", "dt") if key in keys}
    own = {"name": "a", "states": ["x"], "inputs": ["u"], "A": [[1.0]], "B": [[1.0]], "x0": [0.0]}
    own |= {"input_set": box(1.0), "spec": spec} | keys
    return top | {"subsystem": [{k: v for k, v in own.items() if v is not None}]}


def box(*radii):
    return {"lower": [-r for r in radii], "upper": list(radii)}


def _matrix(value, t):
    matrix = np.array(value, float)
    return matrix[t] if matrix.ndim == 3 else matrix


def _set(value, t):
    return value[t] if isinstance(value, list) else value


def _draw(region, random, extreme):
    if "H" in region:
        direction = random.normal(size=len(region["H"][0]))
        return linprog(direction, region["H"], region["h"], bounds=(None, None)).x
    if "lower" in region:
        lower, upper = np.array(region["lower"]), np.array(region["upper"])
        region = {"center": (upper + lower) / 2, "generators": np.diag((upper - lower) / 2)}
    zeta = random.uniform(-1, 1, np.shape(region["generators"])[1])
    return region["center"] + np.array(region["generators"]) @ (np.sign(zeta) if extreme else zeta)


def _assert_inside(point, region):
    assert np.isfinite(point).all()
    slop = 1e-9 * (np.abs(point) + 1e-3)
    if "H" in region:
        assert (np.array(region["H"]) @ point <= region["h"] + np.abs(region["H"]) @ slop).all()
    elif "lower" in region:
        lower, upper = (np.array(region[side], float) for side in ("lower", "upper"))
        assert not ((point < lower - slop) | (point > upper + slop)).any()  # null is no bound
    else:
        offset, G = point - region["center"], np.array(region["generators"])
        assert linprog(np.zeros(G.shape[1]), A_eq=G, b_eq=offset, bounds=(-1, 1)).status == 0


def closed_loop(problem, horizon, controllers, random, extreme):
    """One run of the true coupled system, straight from the problem's plain data."""
    parts = {s["name"]: problem.get("defaults", {}) | s for s in problem["subsystem"]}
    x = {
        name: np.array(p["x0"], float) if "x0" in p else _draw(p["initial_set"], random, extreme)
        for name, p in parts.items()
    }
    trace = {}
    for t in range(horizon + 1):
        u = {name: controllers[name](x[name], t) for name in parts if t < horizon}
        for name, p in parts.items():
            for key, kind, signals in (("state_set", "states", x), ("input_set", "inputs", u)):
                if name in signals and p.get(kind):
                    for signal, value in zip(p[kind], signals[name], strict=True):
                        trace.setdefault(f"{name}.{signal}", []).append(value)
                    if key in p:
                        _assert_inside(signals[name], _set(p[key], t))
        if t == horizon:
            break
        after = {name: np.zeros(len(state)) for name, state in x.items()}
        own = [p | {"to": name, "from": name} for name, p in parts.items()]
        for link in own + problem.get("coupling", []):
            for key, signals in (("A", x), ("B", u)):
                if key in link:
                    after[link["to"]] += _matrix(link[key], t) @ signals[link["from"]]
        for name, p in parts.items():
            if "disturbance_set" in p:
                after[name] += _draw(_set(p["disturbance_set"], t), random, extreme)
        x = after
    return trace


def assert_sound(problem, result, runs=10):
    """The result verifies, and no run breaks a limit or falls under the claimed robustness."""
    assert tubepact.verify(result).failures == ()
    problem = document(problem) if isinstance(problem, str) else problem
    controllers = {name: result.controller(name) for name in result.problem.names}
    random = np.random.default_rng(0)
    for run in range(runs):
        trace = closed_loop(problem, result.problem.horizon, controllers, random, run % 2 == 0)
        lowest = tubepact.monitor(result.problem, trace).robustness
        assert (
            lowest >= result.robustness - 1e-9 * max(1, abs(result.robustness)) or lowest == np.inf
        )
