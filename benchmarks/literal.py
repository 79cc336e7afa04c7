"""The paper's programs as it writes them, in CVXPY: our oracle, and the baseline for speed.

It shares no code with the product's constraints. Contracts are boxes and couplings are boxed.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np

from common.arrays import Array, at
from common.problem.model import Model, Network

Leaves = Sequence[tuple[int, int]]
"""The active predicates, each as a step and an atom."""


def tube(model: Model, heard: Sequence[tuple[Any, Any]]) -> tuple[list[Any], list[Any], list[Any]]:
    """The centres `[xbar; ubar]` and generators `[T; M]` at each step, and their dynamics."""
    n, m = model.n, len(model.inputs)
    x, T = cp.Constant(model.start.center), cp.Constant(np.c_[model.start.generators, np.zeros(n)])
    centers, generators, constraints = [], [], []
    for t in range(model.horizon + 1):
        u, M = cp.Variable(m or 1), cp.Variable((m or 1, T.shape[1]))
        centers.append(cp.hstack([x, u]) if m else x)
        generators.append(cp.vstack([T, M]) if m else T)
        if t == model.horizon:
            break
        AB, gain, W = at(model.dynamics, t), at(model.inflow, t), at(model.noise_generators, t)
        along = np.count_nonzero(W, axis=0) <= 1
        offset, radius = at(model.noise_center, t), cp.Constant(np.abs(W[:, along]).sum(axis=1))
        if gain.size:
            offset = offset + gain @ cp.hstack([c[t] for c, _ in heard if c.size])
            radius = radius + np.abs(gain) @ cp.hstack([a[t] for _, a in heard if a.size])
        touched = np.flatnonzero(np.c_[W[:, along], gain].any(axis=1))
        fresh = [W[:, ~along]] * bool((~along).any()) + [cp.diag(radius)[:, touched]] * bool(
            len(touched)
        )
        image = cp.hstack([AB @ generators[t], *fresh])
        x, T = cp.Variable(n), cp.Variable(image.shape)
        constraints += [x == AB @ centers[t] + offset, image == T]
    return centers, generators, constraints


def requirements(
    model: Model,
    sections: tuple[list[Any], list[Any]],
    promise: tuple[Any, Any],
    leaves: Leaves,
    level: Any,
    slack: Callable[[str, int, Array], Any],
) -> list[Any]:
    """The contract, the hard limits and the active predicates, each loosened by its slack."""
    centers, generators = sections
    constraints = []

    def width(rows: Array, t: int) -> Any:
        return cp.sum(cp.abs(rows @ generators[t]), axis=1)

    for t in range(model.horizon + 1):
        for kind, mine in (("x", model.seen < model.n), ("u", model.seen >= model.n)):
            if mine.any() and t < model.horizon:
                rows, columns = np.eye(len(model.signals))[model.seen[mine]], np.flatnonzero(mine)
                reach = cp.abs(rows @ centers[t] - promise[0][t][columns]) + width(rows, t)
                constraints.append(
                    reach <= promise[1][t][columns] + slack(f"promise {kind}", t, rows)
                )
        limits = model.limits
        is_state = np.arange(len(limits.matrix)) < limits.state_rows
        for kind, mine in (("x", is_state), ("u", ~is_state)):
            if (held := mine & np.isfinite(limits.bound[t])).any():
                rows, bound = limits.matrix[held], limits.bound[t, held]
                constraints.append(
                    rows @ centers[t] + width(rows, t) <= bound + slack(f"limit {kind}", t, rows)
                )
        if model.formula and (atoms := [atom for step, atom in leaves if step == t]):
            rows = model.formula.matrix[atoms]
            least = rows @ centers[t] - width(rows, t) + model.formula.constant[atoms]
            constraints.append(least + slack("formula", t, rows) >= level)
    return constraints


class Potential:
    """One subsystem's potential, compiled once with the contracts as parameters.

    Distances are measured in `scale`, each signal's unit. The parameters are pinned to variables,
    and the pins' duals are the subgradient.
    """

    def __init__(
        self, network: Network, k: int, leaves: Leaves, scale: Array, margin: float = 0.0
    ) -> None:
        model, h = network.models[k], network.horizon
        self.parties = [k, *model.sources]
        widths = [len(network.models[j].seen) for j in self.parties]
        ends = np.cumsum([0, *widths])
        shape = 2 * h, max(ends[-1], 1)
        self.given, variable = cp.Parameter(shape), cp.Variable(shape)
        self.columns = [slice(a, b) for a, b in pairwise(ends)]
        nothing = np.zeros((h, 0))
        own, *heard = [
            (variable[:h, c], variable[h:, c]) if c.stop > c.start else (nothing, nothing)
            for c in self.columns
        ]
        slacks: dict[tuple[str, int], Any] = {}

        def slack(kind: str, t: int, rows: Array) -> Any:
            return (slacks.setdefault((kind, t), cp.Variable(nonneg=True)) - margin) * (
                np.abs(rows) @ scale
            )

        centers, generators, constraints = tube(model, heard)
        constraints += requirements(
            model, (centers, generators), own, leaves, network.min_robustness, slack
        )
        self.pin = variable - self.given == 0
        self.problem = cp.Problem(
            cp.Minimize(cp.sum(cp.hstack(list(slacks.values())))), [self.pin, *constraints]
        )

    def __call__(self, contracts: Sequence[Array], solver: str) -> tuple[float, list[Array]]:
        """The value, and its gradient in each party's contract: centres above sizes."""
        given = np.hstack([contracts[j] for j in self.parties])
        self.given.value = given if given.size else np.zeros(self.given.shape)
        self.problem.solve(solver=solver)
        return float(self.problem.value), [
            -self.pin.dual_value[:, columns] for columns in self.columns
        ]


def greatest_robustness(network: Network, leaves: Sequence[Leaves]) -> float:
    """The centralized LP, for separable formulas under a fixed logic. -inf if it is infeasible."""
    h, level, constraints = network.horizon, cp.Variable(), []
    contracts = [
        (cp.Variable((h, len(m.seen))), cp.Variable((h, len(m.seen))))
        if len(m.seen)
        else (np.zeros((h, 0)),) * 2
        for m in network.models
    ]
    for model, promise, active in zip(network.models, contracts, leaves, strict=True):
        centers, generators, dynamics = tube(model, [contracts[j] for j in model.sources])
        constraints += dynamics + requirements(
            model, (centers, generators), promise, active, level, lambda *_: 0
        )
    return float(cp.Problem(cp.Maximize(level), constraints).solve(solver=cp.HIGHS))
