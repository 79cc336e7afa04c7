"""What guarded subsystems wish for in a simulation."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from common.arrays import Array
from common.errors import InputError, brief
from common.problem.model import Model
from common.stl.syntax import Signal
from tubepact.result import Result

Policy = Callable[[Array, int], ArrayLike | None]
_LONGEST_PUSH, _FAR = 120, 1e9


class Hostile:
    """It drives one bounded form after another to its bound, with all the input there is.

    All subsystems push on their shares of a total at the same time. When the disturbances are
    aimed at a predicate, so is the input.
    """

    def __init__(self, model: Model, number: int, seed: int) -> None:
        self._model, self._number, self._seed, self._runs = model, number, seed, 0
        asked = [model.formula.matrix] if model.formula else []
        seen = np.eye(len(model.signals))[model.seen]
        self._rows = np.vstack([*asked, -model.limits.matrix, seen, -seen, model.shares])
        self._rows = np.vstack([self._rows, np.zeros(len(model.signals))])
        self._until, self._wish = 0, np.zeros(len(model.inputs))
        self.aim: dict[Signal, float] = {}

    def _lowering(self, row: Array) -> Array:
        """The inputs that lower a form soonest."""
        (A, B), n = np.split(self._model.dynamics[0], [self._model.n], axis=1), self._model.n
        slope, weights = row[n:], row[:n]
        for _ in range(n):
            slope, weights = np.where(slope != 0, slope, weights @ B), weights @ A
        return np.asarray(-_FAR * np.sign(slope))

    def __call__(self, _: Array, t: int) -> Array:
        model = self._model
        if not t:
            self._runs, self._until = self._runs + 1, 0
        if self.aim:
            row = np.array([self.aim.get((self._number, k), 0.0) for k in range(len(self._rows.T))])
            if row.any():
                return self._lowering(row)
        if t >= self._until:
            together = np.random.default_rng([self._seed, self._runs, t])
            alone = np.random.default_rng([self._seed, self._runs, t, self._number])
            self._until = t + int(min(_LONGEST_PUSH, model.horizon) ** together.random())
            if together.random() < 0.3 and len(model.shares):
                self._wish = self._lowering(model.shares[together.integers(len(model.shares))])
            else:
                self._wish = self._lowering(alone.choice(self._rows))
        return self._wish


def policies_of(result: Result, given: Any, seed: int) -> dict[int, Policy]:
    """By subsystem, from what `simulate` was given."""
    models = result._network.models
    if isinstance(given, str) and given == "hostile":
        given = {model.name: given for model in models if model.guarded}
        if not given:
            raise InputError("policies: no subsystem is guarded; expected guarded = true for some")
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError(f"policies: expected 'hostile', or some by name; found {brief(given)}")
    found: dict[int, Policy] = {}
    for name, policy in given.items():
        if not models[k := result._find(name)].guarded:
            raise InputError(f"policies: '{name}' has no guard; expected guarded = true for it")
        if not callable(policy) and policy != "hostile":
            raise InputError(f"policies, '{name}': expected 'hostile', or a function of y and t")
        found[k] = policy if callable(policy) else Hostile(models[k], k, seed)
    return found
