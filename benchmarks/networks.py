"""Seeded problems for the benchmarks and the property tests."""

import copy

import numpy as np

from common.arrays import Array, Table


def random_network(seed: int, disturbance: float = 1.0) -> Table:
    """Two to six subsystems of mixed sizes, some time-varying or without inputs.

    They are coupled through states and inputs. Each must reach and hold a region around a
    trajectory that the undisturbed network can follow, so a small enough disturbance is feasible.
    """
    random = np.random.default_rng(seed)
    count, h = int(random.integers(2, 7)), int(random.integers(4, 8))
    n = random.integers(1, 4, count).tolist()
    m = [int(random.integers(0 if k else 1, 3)) for k in range(count)]
    ends = np.cumsum([0, *n]), np.cumsum([0, *m])
    A, B = np.zeros((h, sum(n), sum(n))), np.zeros((h, sum(n), sum(m)))
    subsystems, couplings = [], []

    def block(whole: Array, columns: Array, to: int, source: int, value: Array) -> list[float]:
        if random.random() < 0.25:
            value = value * random.uniform(0.8, 1.2, (h, *value.shape))
        whole[:, ends[0][to] : ends[0][to + 1], columns[source] : columns[source + 1]] = value
        return list(value.tolist())

    for k in range(count):
        own = random.normal(size=(n[k], n[k]))
        own *= random.uniform(0.6, 1.1) / max(np.abs(np.linalg.eigvals(own)).max(), 0.5)
        entry = {"name": f"s{k}", "states": [f"x{i}" for i in range(n[k])]}
        entry["A"] = block(A, ends[0], k, k, own)
        if m[k]:
            entry["inputs"] = [f"u{i}" for i in range(m[k])]
            entry["B"] = block(B, ends[1], k, k, random.normal(size=(n[k], m[k])))
            entry["input_set"] = {"lower": [-1.0] * m[k], "upper": [1.0] * m[k]}
        subsystems.append(entry)
        for j in range(count):
            if j != k and (j == (k + 1) % count or random.random() < 0.25):
                coupling = {"to": f"s{k}", "from": f"s{j}"}
                coupling["A"] = block(A, ends[0], k, j, 0.15 * random.normal(size=(n[k], n[j])))
                if m[j] and random.random() < 0.5:
                    coupling["B"] = block(B, ends[1], k, j, 0.15 * random.normal(size=(n[k], m[j])))
                couplings.append(coupling)

    path = [random.uniform(-1, 1, sum(n))]
    for t in range(h):
        path.append(A[t] @ path[-1] + B[t] @ random.uniform(-0.6, 0.6, sum(m)))
    for k, entry in enumerate(subsystems):
        mine = np.array(path)[:, ends[0][k] : ends[0][k + 1]]
        radius = 0.01 * disturbance * random.uniform(0.3, 1, n[k])
        due, signal = int(random.integers(2, h)), int(random.integers(n[k]))
        held = mine[due : due + 2, signal]
        low, high = held.min() - random.uniform(0.1, 0.4), held.max() + random.uniform(0.1, 0.4)
        bound = np.abs(mine).max(axis=0) + random.uniform(0.5, 1.5, n[k])
        entry["x0"] = mine[0].tolist()
        entry["disturbance_set"] = {"lower": (-radius).tolist(), "upper": radius.tolist()}
        entry["state_set"] = {"lower": (-bound).tolist(), "upper": bound.tolist()}
        entry["spec"] = f"F[{due - 1},{due}] G[0,1] ({low:.4f} <= x{signal} <= {high:.4f})"
    return {"format": 1, "horizon": h, "subsystem": subsystems, "coupling": couplings}


def stretched(document: Table, horizon: int) -> Table:
    """A load-frequency network that must then hold its region, to a longer horizon."""
    result = copy.deepcopy(document)
    result["horizon"] = horizon
    result["defaults"]["spec"] = f"F[0,6] G[0,2] psi1 and G[9,{horizon}] psi2"
    return result


def thickened(document: Table, states: int) -> Table:
    """A mesh with more states: a chain of lags that the input excites, and that act on f."""
    result = copy.deepcopy(document)
    extra = states - 2
    result["defaults"]["states"] = ["delta", "f", *(f"lag{k}" for k in range(extra))]
    for area in result["subsystem"]:
        A, B = np.pad(area["A"], (0, extra)), np.pad(area["B"], ((0, extra), (0, 0)))
        for k in range(2, states):
            A[k, k], A[1, k] = 0.5, 0.02 / extra
            (B if k == 2 else A)[k, 0 if k == 2 else k - 1] = 0.5
        noise = {
            key: [*value, *[value[1]] * extra] for key, value in area["disturbance_set"].items()
        }
        area.update(
            A=A.tolist(), B=B.tolist(), x0=area["x0"] + [0.0] * extra, disturbance_set=noise
        )
    for coupling in result["coupling"]:
        coupling["A"] = np.pad(coupling["A"], (0, extra)).tolist()
    return result


def pairs(count: int) -> Table:
    """Independent pairs of integrators, each tied by a formula with choices."""
    defaults = {"states": ["x"], "inputs": ["u"], "A": [[1.0]], "B": [[1.0]], "x0": [0.0]}
    defaults["input_set"] = {"lower": [-1.0], "upper": [1.0]}
    defaults["disturbance_set"] = {"lower": [-0.01], "upper": [0.01]}
    return {
        "horizon": 3,
        "spec": " and ".join(f"F[1,3] a{k}.x - b{k}.x >= 1" for k in range(count)),
        "defaults": defaults,
        "subsystem": [{"name": f"{side}{k}"} for k in range(count) for side in "ab"],
    }


def _tanks(count: int, spec: str) -> Table:
    """Leaky tanks at different levels, each with a limited valve."""
    defaults = {"states": ["x"], "inputs": ["u"], "A": [[0.9]], "B": [[1.0]], "spec": spec}
    defaults |= {
        "input_set": {"lower": [-0.5], "upper": [0.5]},
        "disturbance_set": {"lower": [-0.02], "upper": [0.02]},
    }
    starts = np.random.default_rng(0).uniform(0.5, 1.5, count).tolist()
    tanks = [{"name": f"tank{k}", "x0": [start]} for k, start in enumerate(starts)]
    return {"horizon": 8, "defaults": defaults, "subsystem": tanks}


def hub(leaves: int) -> Table:
    """One tank that exchanges with every other, and so has them all as neighbours."""
    document = _tanks(leaves + 1, "F[2,6] G[0,2] (abs(x) <= 0.2)")
    document["coupling"] = [
        {"to": to, "from": source, "A": [[gain]]}
        for k in range(1, leaves + 1)
        for to, source, gain in (("tank0", f"tank{k}", 0.1 / leaves), (f"tank{k}", "tank0", 0.05))
    ]
    return document


def shared_total(count: int) -> Table:
    """Tanks whose total must at some time be low."""
    total = " + ".join(f"tank{k}.x" for k in range(count))
    return _tanks(count, "G[0,8] (-0.5 <= x <= 2)") | {"spec": f"F[0,6] ({total} <= {0.1 * count})"}
