"""Seeded awkward problems, each built round a controller that is known to work.

The witness is a linear law for each subsystem, with its tubes under box contracts. Limits and
formulas are laid round those tubes with some room, so the right status is always `satisfied`. Each
signal then gets its own unit and origin, which must change nothing.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from common.arrays import Array, Table

OBJECTIVES = ("satisfy", "robustness", "cost", "nominal")


@dataclass
class _Set:
    """`center + generators @ zeta`, or a simplex inside that."""

    kind: str
    center: Array
    generators: Array


def _random_set(random: np.random.Generator, center: Array, size: float, simplex: bool) -> _Set:
    n, kind = len(center), random.choice(["point", "box", "zonotope", "polytope", "simplex"])
    kind = "polytope" if kind == "simplex" and not simplex else str(kind)
    generators = {
        "point": np.zeros((n, 0)),
        "box": np.diag(random.uniform(0.3, 1, n) * (random.random(n) < 0.8)),
        "zonotope": random.normal(size=(n, int(random.integers(1, 3)))),
        "polytope": np.eye(n) + random.uniform(-0.3, 0.3, (n, n)),
        "simplex": np.eye(n),
    }[kind]
    return _Set(kind, center, size * generators)


class _Part:
    """One subsystem in plain units, and the witness's tube."""

    def __init__(self, random: np.random.Generator, h: int, simplex: bool, first: bool) -> None:
        self.n, self.m = n, m = int(random.integers(1, 4)), int(random.integers(int(first), 3))
        A = random.normal(size=(n, n)) * (random.random((n, n)) < 0.8)
        A *= random.uniform(0.5, 1.3) / max(np.abs(np.linalg.eigvals(A)).max(), 0.7)
        B = random.normal(size=(n, m))
        if random.random() < 0.2:  # a chain of integrators
            A = np.eye(n) + 0.5 * np.eye(n, k=1)
        if n > 1 and random.random() < 0.3:  # a mode that no input reaches
            A[0, 1:], B[0] = 0, 0
        self.A, self.B, value = A, B, np.eye(n)
        for _ in range(h):
            self.gain = -np.linalg.solve(np.eye(m) + B.T @ value @ B, B.T @ value @ A)
            value = np.eye(n) + A.T @ value @ (A + B @ self.gain)
        self.start = _random_set(random, random.uniform(-1, 1, n), 0.03, simplex)
        self.noise = _random_set(random, random.uniform(-0.1, 0.1, n), 0.01, simplex)
        self.plan = random.uniform(-0.5, 0.5, (h + 1, m))
        self.sources: dict[int, Array] = {}
        self.tube: list[Array] = []

    def extend(self, states: Array) -> None:
        inputs = self.gain @ states
        inputs[:, 0] += self.plan[len(self.tube)]
        self.tube.append(np.vstack([states, inputs]))

    def range(self, row: Array, steps: range) -> tuple[float, float]:
        images = [row @ self.tube[t] for t in steps]
        return (
            min(v[0] - np.abs(v[1:]).sum() for v in images),
            max(v[0] + np.abs(v[1:]).sum() for v in images),
        )


def _network(random: np.random.Generator, h: int, simplex: bool) -> list[_Part]:
    parts = [_Part(random, h, simplex, k == 0) for k in range(random.integers(1, 5))]
    for k, part in enumerate(parts):
        for j, other in enumerate(parts):
            if j != k and random.random() < 0.5:
                shape = part.n, other.n + other.m
                part.sources[j] = 0.1 * random.normal(size=shape) * (random.random(shape) < 0.6)
        part.extend(np.column_stack([part.start.center, part.start.generators]))
    for t in range(h):
        for part in parts:
            image, box = np.hstack([part.A, part.B]) @ part.tube[t], np.zeros(part.n)
            image[:, 0] += part.noise.center
            for j, gain in part.sources.items():
                image[:, 0] += gain @ parts[j].tube[t][:, 0]
                box += np.abs(gain) @ np.abs(parts[j].tube[t][:, 1:]).sum(axis=1)
            part.extend(np.hstack([image, part.noise.generators, np.diag(box)]))
    return parts


class _Writer:
    """Writes the problem with `signal = origin + unit * plain signal`."""

    def __init__(self, seed: int, plain: bool) -> None:
        self.random = random = np.random.default_rng(seed)
        self.objective, self.h = OBJECTIVES[seed % 4], int(random.integers(2, 11))
        self.h += 11 * (seed // 4 % 32 == 7)
        self.costly = self.objective == "cost" or random.random() < 0.25
        self.parts = _network(random, self.h, simplex=not self.costly)
        self.names = [
            [f"x{i}" for i in range(p.n)] + [f"u{i}" for i in range(p.m)] for p in self.parts
        ]
        decades, far = random.choice([0, 3, 8]), random.choice([0, 293, 1e4, 1e7])
        self.units = [10.0 ** random.uniform(-decades, decades, len(n)) for n in self.names]
        self.origins = [far * u * random.choice([0, 1, 1, -1], len(u)) for u in self.units]
        self.loosest = 1e9
        if plain:
            self.units, self.origins = [u**0 for u in self.units], [0 * u for u in self.units]

    def _set(self, region: _Set, unit: Array, origin: Array) -> Table:
        center, generators = origin + unit * region.center, unit[:, None] * region.generators
        n, radius = len(unit), np.abs(generators).sum(axis=1)
        if region.kind in ("point", "box"):
            return {"lower": (center - radius).tolist(), "upper": (center + radius).tolist()}
        if region.kind == "zonotope":
            return {"center": center.tolist(), "generators": generators.tolist()}
        normals = np.linalg.inv(region.generators) / unit
        if region.kind == "polytope":
            H, reach = np.vstack([normals, -normals]), 1.0
        else:  # small enough that any parallelotope round it is inside the witness's set
            H, reach = np.vstack([-normals, normals.sum(axis=0)]), 1 / (4 * n * n)
        return {"H": H.tolist(), "h": (H @ center + reach).tolist()}

    def _room(self) -> float:
        return float(10 ** self.random.uniform(-1.7, -0.3))

    def _band(self, owners: list[int], steps: range, qualified: bool = False) -> str:
        """A linear form that the witness keeps in a band over these steps."""
        random, terms, low, high = self.random, [], 0.0, 0.0
        for k in owners:
            part = self.parts[k]
            row = np.zeros(part.n + part.m)
            usable = len(row) if steps.stop <= self.h else part.n
            row[random.integers(usable, size=random.integers(1, 3))] = random.choice([1, -0.5])
            low, high = np.add((low, high), part.range(row, steps))
            for i in np.flatnonzero(row):
                name = f"s{k}." * qualified + self.names[k][i]
                weight = row[i] / self.units[k][i]
                terms.append(f"{weight:.17g}*({name} - {self.origins[k][i]:.17g})")
        less = random.choice(["<=", "<"])
        bounds = low - self._room(), high + self._room()
        return f"({bounds[0]:.17g} {less} {' + '.join(terms)} {less} {bounds[1]:.17g})"

    def _formula(self, owners: list[int], qualified: bool = False) -> str:
        random, h = self.random, self.h
        due = int(random.integers(1, h + 1))
        early, late = max(due - 1, 0), min(due + 1, h - 1)

        def band(first: int, last: int) -> str:
            return self._band(owners, range(first, last + 1), qualified)

        match random.integers(4) if due < h else 0:
            case 0:
                return f"G[{early},{due}] {band(early, due)}"
            case 1:
                return f"F[{early},{late}] {band(due, due)}"
            case 2:
                return f"{band(0, due)} U[{early},{due}] {band(due, due)}"
        return f"G[{due},{due}] {band(due, due)} or G[{early},{due}] {band(0, 0)}"

    def _limit(self, k: int, signals: range, steps: int) -> Table | None:
        random, part = self.random, self.parts[k]
        kind, width = random.choice(["box", "box", "polytope", "loose"]), part.n + part.m
        unit, origin = self.units[k][signals], self.origins[k][signals]
        rows = np.eye(width)[signals]
        if kind == "polytope":
            rows = np.vstack([rows, random.normal(size=len(rows)) @ rows])
        ends = np.array([part.range(row, range(steps)) for row in rows])
        ends += [[-self._room(), self._room()] for _ in rows]
        if kind == "loose" and (signals.start == 0 or self.objective != "robustness"):
            ends = np.array([[-self.loosest, self.loosest]] * len(rows))
        if kind != "polytope":
            lower, upper = origin + unit * ends.T
            return {"lower": lower.tolist(), "upper": upper.tolist()}
        H = np.vstack([rows, -rows])[:, signals] / unit
        return {"H": H.tolist(), "h": (H @ origin + np.append(ends[:, 1], -ends[:, 0])).tolist()}

    def _subsystem(self, k: int, couplings: list[Table]) -> Table:
        part, unit, origin, n = self.parts[k], self.units[k], self.origins[k], self.parts[k].n
        entry: dict[str, Any] = {"name": f"s{k}", "states": self.names[k][:n]}
        entry["inputs"], drift = self.names[k][n:], origin[:n].copy()
        for j, gain in ({k: np.hstack([part.A, part.B])} | part.sources).items():
            scaled, split = unit[:n, None] * gain / self.units[j], self.parts[j].n
            drift -= scaled @ self.origins[j]
            blocks = {"A": scaled[:, :split], "B": scaled[:, split:]}
            listed = {key: block.tolist() for key, block in blocks.items() if block.size}
            if j == k:
                entry |= listed
            else:
                couplings.append({"to": f"s{k}", "from": f"s{j}"} | listed)
        entry["initial_set"] = self._set(part.start, unit[:n], origin[:n])
        entry["disturbance_set"] = self._set(part.noise, unit[:n], drift)
        entry["state_set"] = self._limit(k, range(n), self.h + 1)
        entry["spec"] = self._formula([k])
        if part.m:
            entry["input_set"] = self._limit(k, range(n, len(unit)), self.h)
        if self.random.random() < 0.1:
            entry["state_template"] = (unit[:n, None] * np.c_[np.eye(n), np.ones(n)]).tolist()
        if self.costly:
            entry |= {"Q": np.diag(unit[:n] ** -2).tolist(), "x_ref": origin[:n].tolist()}
        if self.costly and part.m:
            entry |= {"R": np.diag(unit[n:] ** -2).tolist(), "u_ref": origin[n:].tolist()}
        return entry

    def document(self) -> Table:
        couplings: list[Table] = []
        subsystems = [self._subsystem(k, couplings) for k in range(len(self.parts))]
        document = {"horizon": self.h, "objective": self.objective}
        if len(subsystems) > 1 and self.random.random() < 0.5:
            document["spec"] = self._formula([0, len(subsystems) - 1], qualified=True)
        return document | {"subsystem": subsystems, "coupling": couplings}


def awkward(seed: int, *, plain: bool = False) -> Table:
    """A problem. With `plain`, the same one with every unit 1 and every origin 0."""
    return _Writer(seed, plain).document()
