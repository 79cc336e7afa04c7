"""Seeded problems that mix every key of the problem file, each round a law that is known to work.

The law is `u = offset - K y`. Interval arithmetic bounds what it does under every disturbance, and
the limits and the formulas are drawn a little outside those bounds.
"""

import copy
from typing import Any, NamedTuple

import numpy as np

import tubepact
from common.arrays import Array, Table

PERIOD, SETTLED, _STEPS, _ROOM = 4, 6, 80, 0.25
_DENSE = {"negligible": 0, "between_steps": False}
FEATURES = (
    *("forever", "hold", "negligible", "series", "total", "loose"),
    *("sensor", "error", "rate", "prices", "squares"),
    *("delay", "link", "law", "between", "guarded"),
)


class Mixed(NamedTuple):
    document: Table
    features: frozenset[str]
    bands: dict[str, float]
    """The numbers in its formulas, from which `robustness` scores a run with no parser."""

    def dense(self) -> Table:
        """In discrete time, with every coupling."""
        return tubepact.Problem.from_dict(self.document | _DENSE).to_dict()


def box(radii: Any, center: Any = 0.0) -> Table:
    lower, upper = center - np.array(radii), center + np.array(radii)
    return {"lower": lower.tolist(), "upper": upper.tolist()}


def _plant(random: np.random.Generator, features: frozenset[str]) -> Table:
    """A chain whose members share their names and their formula, and differ in their other keys."""
    n, count, held = random.integers(1, 3), random.integers(2, 4), "hold" in features
    members, couplings, links = [], [], []
    for k in range(count):
        has = {name for name in sorted(features) if random.random() < 0.6}
        A = np.diag(random.uniform(0.5, 0.9, n)) + 0.1 * random.uniform(-1, 1, (n, n))
        A *= 0.7 if "delay" in has else 1.0  # the known law leaves it alone
        own: Table = {
            "name": f"s{k}",
            "A": A - held * np.eye(n),
            "B": np.eye(n, 1) * random.uniform(0.5, 1.5),
        }
        own["initial_set"] = box(np.full(n, 0.03), random.uniform(-0.2, 0.2, n))
        own["disturbance_set"] = box(random.uniform(0.005, 0.03, n), random.uniform(-0.02, 0.02, n))
        if "sensor" in has:
            own |= {"C": np.eye(1, n), "noise_set": box([0.02], random.uniform(-0.1, 0.1))}
        if "error" in has:
            own |= {"A_error": 0.01 * np.abs(A), "B_error": 0.02 * own["B"]}
        if "series" in has:
            own["E"] = {"load": random.uniform(-0.1, 0.1, n)}
        if "prices" in has:
            own["input_price"] = ["tariff" if "series" in features else random.uniform(-1, 1)]
            own["state_price"] = random.uniform(-0.3, 0.3, n)
        if "squares" in has:
            own |= {"Q": np.eye(n), "R": [[0.1]], "x_ref": random.uniform(-1, 2, n)}
        if "rate" in has:
            own |= {"rate_set": box([1.0]), "u0": [0.0]} if k % 2 else {"R_rate": [[0.1]]}
        own |= {"input_delay": int(random.integers(1, 3))} if "delay" in has else {}
        own |= {key: True for key in ("law", "guarded") if key in has}
        if "link" in has:
            signal = str(random.choice(["x", "u"]))
            links.append({"to": f"s{k}", "from": f"s{(k + 1) % count}", "signals": [signal]})
            links[-1] |= {"delay": int(random.integers(signal == "u", 3)), "noise_set": box([0.01])}
        members.append(own)
        for j in {k - 1, k + 1} & set(range(count)):
            gain = random.choice([0.04, 0.002]) * random.uniform(-1, 1, (n, n))
            couplings.append({"to": f"s{k}", "from": f"s{j}", "A": gain})
            couplings[-1] |= {"A_error": 0.1 * np.abs(gain)} if "error" in has else {}
    steps = PERIOD if "forever" in features else int(random.choice([8, 16])) + 1
    top: Table = (
        {"forever": True, "period": PERIOD} if "forever" in features else {"horizon": steps - 1}
    )
    top |= {"dt": 0.5, "discretize": str(random.choice(["zoh", "euler"]))} if held else {}
    top |= {"between_steps": False} if held else {}
    top |= {"link": links} if links else {}
    top |= {"discretize": "zoh", "between_steps": True} if held and "between" in features else {}
    if "series" in features:
        top["series"] = {
            "load": {"values": random.uniform(-1, 1, steps), "error": 0.1},
            "tariff": random.uniform(0.1, 1, steps),
            "busy": (np.arange(steps) % PERIOD == 2) * 1.0,
        }
    defaults = {"states": ["x", "z"][:n], "inputs": ["u"]}
    return top | {"defaults": defaults, "subsystem": members, "coupling": couplings}


def _under_known_law(document: Table) -> tuple[Array, Array]:
    """The least and the most of each one's `x` and `u`, by step. It fills in the given laws."""
    plain = [{key: own[key] for key in own.keys() - {"law"}} for own in document["subsystem"]]
    dense = tubepact.Problem.from_dict(document | _DENSE | {"subsystem": plain}).to_dict()
    parts, n = dense["subsystem"], len(dense["defaults"]["states"])
    count, load = len(parts), dense.get("series", {}).get("load", {"values": [0], "error": 0})
    gain, error = np.zeros((2, count * n, count * (n + 1)))
    for link in [part | {"to": part["name"], "from": part["name"]} for part in parts] + dense[
        "coupling"
    ]:
        to, source = int(link["to"][1:]), int(link["from"][1:])
        for key, columns in (("A", source * n + np.arange(n)), ("B", [count * n + source])):
            gain[to * n : to * n + n, columns] += link.get(key, 0.0)
            error[to * n : to * n + n, columns] += link.get(f"{key}_error", 0.0)

    def stacked(key: str, size: int, t: int = 0) -> Array:
        """The sets' centres and radii."""
        sets = [part.get(key, box(np.zeros(size))) for part in parts]
        sets = [own[t % len(own)] if isinstance(own, list) else own for own in sets]
        return np.hstack(
            [
                (own["center"], np.abs(own["generators"]).sum(axis=1))
                if "center" in own
                else np.array([[1, 1], [-1, 1]]) @ [own["lower"], own["upper"]] / 2
                for own in sets
            ]
        )

    reads = np.kron(np.eye(count), np.eye(1, n))
    K = 0.4 / np.diag(reads @ gain[:, count * n :]) * ["input_delay" not in own for own in plain]
    for own, k, bias in zip(document["subsystem"], K, stacked("noise_set", 1)[0], strict=True):
        if "law" in own:
            heard = sum(link["to"] == own["name"] for link in document.get("link", ()))
            D = -k * np.eye(1, len(own.get("C", own["A"])) + heard)
            own["law"] = {"D": D, "offset": [k * (1 + bias)]}
    law = np.vstack([np.eye(count * n), -K[:, None] * reads])
    forcing = np.concatenate([part.get("E", {}).get("load", np.zeros(n)) for part in parts])
    x, radius = stacked("initial_set", n)
    noise = np.append(np.zeros(count * n), K * stacked("noise_set", 1)[1])
    bounds = []
    for t in range(_STEPS if "period" in document else document["horizon"] + 1):
        signals, reach = law @ x + np.append(0 * x, K), np.abs(law) @ radius + noise
        shown = np.append(np.arange(count) * n, count * n + np.arange(count))
        bounds.append([(signals - reach)[shown], (signals + reach)[shown]])
        for k, own in enumerate(plain):
            if t < own.get("input_delay", 0):  # the input from before the start still acts
                signals[count * n + k] = own.get("u0", [0.0])[0]
        pushed = stacked("disturbance_set", n, t)
        x = gain @ signals + pushed[0] + forcing * load["values"][t % len(load["values"])]
        radius = np.abs(gain @ law) @ radius + np.abs(gain) @ noise + pushed[1]
        radius += error @ (np.abs(signals) + reach) + np.abs(forcing) * load["error"]
    lower, upper = np.reshape(bounds, (-1, 2, 2, count)).transpose(1, 2, 0, 3)
    return lower, upper


def _required(plant: Table, features: frozenset[str], lower: Array, upper: Array) -> Mixed:
    """With limits and formulas that all runs within these bounds meet."""
    document = copy.deepcopy(plant)
    (x_low, u_low), (x_high, u_high) = lower, upper
    room = _ROOM * (x_high - x_low).max()
    # Between steps, a busy step lasts until the next one.
    busy = np.isin(np.arange(len(x_high)) % PERIOD, (2, 3) if "between_steps" in plant else 2)
    bands = {
        "low": x_low.min() - room,
        "high": x_high.max() + room,
        "late": x_low[SETTLED:].min() - room,
        "goal": x_low[SETTLED].min() - room,
        "effort": max(-u_low.min(), u_high.max(), 0.3) * (1 + _ROOM),
        "busy": x_high[busy].max() + room / 2,
        "total": u_high.sum(axis=1).max() + room,
    }
    bands = {key: round(float(value), 4) for key, value in bands.items()}
    end = "inf" if "forever" in features else document["horizon"]
    spec = f"G ({{low}} <= x <= {{high}}) and G[{SETTLED},{end}] x >= {{late}}"
    spec += " and G abs(u) <= {effort}"
    spec += f" and F[3,{SETTLED}] x >= {{goal}}" + " and G (busy >= 0.5 -> x <= {busy})" * (
        "series" in features
    )
    document["defaults"] |= {"spec": spec.format(**bands)}
    document["defaults"]["input_set"] = box([1e9 if "loose" in features else 1.2 * bands["effort"]])
    steps = np.maximum(u_high[1:] - u_low[:-1], u_high[:-1] - u_low[1:]).max(axis=0)
    for own, first, later in zip(document["subsystem"], u_high[0], steps, strict=True):
        if "rate_set" in own:
            own["rate_set"] = box([max(first, later, 0.2) * (1 + _ROOM)])
    if "total" in features:
        inputs = " + ".join(f"{own['name']}.u" for own in document["subsystem"])
        document["spec"] = f"G ({inputs} <= {bands['total']})"
    if "negligible" in features:
        document["negligible"] = 0.003
    return Mixed(document, features, bands)


def problem_and_edit(
    seed: int, always: tuple[str, ...] = (), *, given_laws: bool = False
) -> tuple[Mixed, Mixed]:
    """A problem, and the same after a change to one subsystem or to the tariff.

    With `given_laws`, every subsystem is given the law that the problem is built round.
    """
    random = np.random.default_rng(seed)
    features = frozenset(name for name in FEATURES if random.random() < 0.45).union(always)
    plant = _plant(random, features)
    for own in plant["subsystem"] if given_laws else ():
        own["law"] = True
    edited = copy.deepcopy(plant)
    own = edited["subsystem"][random.integers(len(edited["subsystem"]))]
    edits = ["nothing", "disturbance_set", "initial_set"]
    edits += [key for key in ("noise_set", "input_price", "u0") if key in own] * 3
    edit = random.choice(edits)
    if edit.endswith("_set"):  # it moves, and shrinks or grows
        lower, upper = (np.array(own[edit][side]) for side in ("lower", "upper"))
        moved = (lower + upper) / 2 + {"noise_set": 0.3}.get(edit, 0.003) * random.uniform(-1, 1)
        own[edit] = box((upper - lower) / 2 * random.choice([0.8, 1.0, 1.2]), moved)
    elif edit != "nothing":
        own[edit] = [float(random.uniform(0, 0.2))]
    # Both ask the same, so that the edit is all that differs.
    lower, upper = zip(*map(_under_known_law, (plant, edited)), strict=True)
    hull = np.minimum(*lower), np.maximum(*upper)
    return _required(plant, features, *hull), _required(edited, features, *hull)


def robustness(mixed: Mixed, trace: dict[str, Array]) -> float:
    """Of a run, straight from the meaning of the formulas."""
    bands, names, margins = mixed.bands, [own["name"] for own in mixed.document["subsystem"]], []
    for x, u in ((trace[f"{name}.x"], trace[f"{name}.u"]) for name in names):
        margins += [x - bands["low"], bands["high"] - x, x[SETTLED:] - bands["late"]]
        margins += [bands["effort"] - np.abs(u), [x[3 : SETTLED + 1].max() - bands["goal"]]]
        margins += [bands["busy"] - x[2::PERIOD]] * ("series" in mixed.features)
    for x in (trace[key] for key in trace if key.endswith(".x~")):  # between the steps too
        instants = (len(x) - 1) // len(trace["s0.u"])
        margins += [x - bands["low"], bands["high"] - x, x[instants * SETTLED :] - bands["late"]]
        busy = np.arange(len(x)) // instants % PERIOD == 2
        margins += [bands["busy"] - x[busy]] * ("series" in mixed.features)
    total = sum(trace[f"{name}.u"] for name in names)
    margins += [bands["total"] - total] * ("total" in mixed.features)
    return float(np.concatenate(margins).min())
