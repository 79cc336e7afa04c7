"""Reading sets: hard limits as inequalities, starts and disturbances as zonotopes."""

import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import numpy as np

from common.arrays import Array, Table
from common.errors import InputError
from common.problem import values
from common.problem.model import Limits
from common.problem.parts import Part
from common.sets import Enclosure, Polytope, Zonotope, box_rows, facets

_KINDS = (("lower", "upper"), ("H", "h"), ("center", "generators"))
_KEYS = tuple(key for kind in _KINDS for key in kind)
_T = TypeVar("_T")
Noise = tuple[Array, Array, Array]
"""A disturbance set: its centres by step, its generators by step, and their rounding."""


class Geometry(Protocol):
    """The two questions about a polytope that take a solver, or a stored answer."""

    def check_nonempty(self, polytope: Polytope, place: str) -> None: ...

    def enclose(self, polytope: Polytope, place: str) -> Enclosure: ...


def spelled(value: Any, place: str) -> Any:
    """A set, or a list of them, with its keys in their proper case."""
    if isinstance(value, list):
        return [values.table(v, f"{place}, step {t}", _KEYS) for t, v in enumerate(value)]
    return values.table(value, place, _KEYS)


def read(entries: Table, place: str, n: int) -> tuple[Array, Array] | Polytope | Zonotope:
    """A box as its two corners, a polytope or a zonotope."""
    kinds = [kind for kind in _KINDS if kind[0] in entries or kind[1] in entries]
    if len(kinds) != 1:
        raise InputError(
            f"{place}: expected a box {{lower, upper}}, a polytope {{H, h}} "
            "or a zonotope {center, generators}"
        )
    if kinds[0] == ("lower", "upper"):
        lower = values.array(entries.get("lower", [None] * n), f"{place}.lower", (n,), null=-np.inf)
        upper = values.array(entries.get("upper", [None] * n), f"{place}.upper", (n,), null=np.inf)
        for k, (low, high) in enumerate(zip(lower.tolist(), upper.tolist(), strict=True)):
            if low > high or low == np.inf or high == -np.inf:
                raise InputError(
                    f"{place}: the set is empty; expected lower <= upper at entry {k + 1}, "
                    f"found {low:g} and {high:g}"
                )
        return lower, upper
    first, second = (values.required(entries, key, place, "both keys") for key in kinds[0])
    if kinds[0] == ("H", "h"):
        H = values.array(first, f"{place}.H", (None, n))
        h = values.array(second, f"{place}.h", (len(H),), null=np.inf)
        if (h == -np.inf).any():
            raise InputError(f"{place}: the set is empty; h holds -inf")
        return Polytope(H[np.isfinite(h)], h[np.isfinite(h)])
    center = values.array(first, f"{place}.center", (n,))
    generators = [[]] * n if second == [] else second
    return Zonotope(center, values.array(generators, f"{place}.generators", (n, None)))


class Regions:
    """Reads the sets of one problem. A set that many subsystems share is read once."""

    def __init__(self, geometry: Geometry, horizon: int) -> None:
        self.geometry, self.horizon = geometry, horizon
        self.enclosures: dict[Hashable, tuple[Polytope, Enclosure]] = {}
        self.notes: list[str] = []
        self._zonotopes: dict[Hashable, Zonotope] = {}
        self._limits: dict[tuple[int, ...], Limits] = {}

    def bounded(self, entries: Any, place: str, n: int) -> Zonotope:
        """A zonotope that holds the set, with no zero generators."""
        if isinstance(entries, list):
            raise InputError(f"{place}: expected one set, found a list")
        region = read(entries, place, n)
        if isinstance(region, tuple):
            lower, upper = region
            radius = (upper - lower) / 2
            if np.inf in (radii := radius.tolist()):
                raise InputError(
                    f"{place}: the set is unbounded at entry {radii.index(np.inf) + 1}; "
                    "expected finite lower and upper bounds"
                )
            axes = _axes(tuple([size > 0 for size in radii]))
            center = (lower + upper) / 2
            sides = zip(lower.tolist(), upper.tolist(), center.tolist(), radii, strict=True)
            rounding = [
                max(math.fsum([c, -r, -low]), math.fsum([high, -c, -r]), 0.0)
                for low, high, c, r in sides
            ]
            return Zonotope(center, axes * radius[:, None], np.array(rounding))
        if isinstance(region, Polytope):
            region = self._enclosed(region, place)
        return replace(region, generators=region.generators[:, region.generators.any(axis=0)])

    def start(self, part: Part) -> Zonotope:
        """A subsystem's `x0`, or its `initial_set`."""
        n = len(part.states)
        if "x0" in part.entries:
            x0 = values.array(part.entries["x0"], f"{part.place}, x0", (n,))
            return Zonotope(x0, np.zeros((n, 0)))
        return self.bounded(part.entries["initial_set"], f"{part.place}, initial_set", n)

    def _enclosed(self, polytope: Polytope, place: str) -> Zonotope:
        key = polytope.key
        if key not in self.enclosures:
            self.enclosures[key] = polytope, self.geometry.enclose(polytope, place)
            if not polytope.is_parallelotope:
                self.notes.append(f"{place}: the polytope is enlarged to a parallelotope around it")
            self._zonotopes[key] = self.enclosures[key][1].zonotope(polytope)
        return self._zonotopes[key]

    def noise(self, entries: Any, place: str, n: int) -> Noise:
        """The series of a disturbance set's centres and generators, and its greatest rounding."""
        if entries is None:
            return np.zeros((1, n)), np.zeros((1, n, 0)), np.zeros(n)
        if not isinstance(entries, list):
            only = self.bounded(entries, place, n)
            return only.center[None], only.generators[None], np.zeros(n) + only.rounding
        sets = _each(entries, place, self.horizon, lambda v, at: self.bounded(v, at, n))
        generators = np.zeros((len(sets), n, max(s.generators.shape[1] for s in sets)))
        for step, region in enumerate(sets):
            generators[step, :, : region.generators.shape[1]] = region.generators
        rounding = np.max([np.zeros(n) + region.rounding for region in sets], axis=0)
        return np.array([region.center for region in sets]), generators, rounding

    def disturbance(self, part: Part) -> Noise:
        """A subsystem's `disturbance_set`."""
        place = f"{part.place}, disturbance_set"
        return self.noise(part.entries.get("disturbance_set"), place, len(part.states))

    def limits(self, part: Part) -> Limits:
        """A subsystem's state set and input set as one table of rows."""
        entries, place, n, m = part.entries, part.place, len(part.states), len(part.inputs)
        key = id(entries.get("state_set")), id(entries.get("input_set")), n, m
        if key not in self._limits:
            h, noted = self.horizon, len(self.notes)
            states = self.rows(entries.get("state_set"), f"{place}, state_set", n, h + 1)
            inputs = self.rows(entries.get("input_set"), f"{place}, input_set", m, h)
            split, count = len(states[0]), len(states[0]) + len(inputs[0])
            matrix, bound = np.zeros((count, n + m)), np.full((h + 1, count), np.inf)
            matrix[:split, :n], bound[:, :split] = states
            matrix[split:, n:], bound[:h, split:] = inputs
            self._limits[key] = Limits(matrix, bound, split, is_exact=len(self.notes) == noted)
        return self._limits[key]

    def rows(self, entries: Any, place: str, n: int, steps: int) -> tuple[Array, Array]:
        """A limit's rows, and their bounds by step."""
        if entries is None:
            return np.zeros((0, n)), np.zeros((steps, 0))
        if not isinstance(entries, list):
            only = self._inside(entries, place, n)
            return only.H, only.h[None]
        sets = _each(entries, place, steps, lambda v, at: self._inside(v, at, n))
        matrix, row = np.unique(np.vstack([s.H for s in sets]), axis=0, return_inverse=True)
        bound = np.full((steps, len(matrix)), np.inf)
        step = np.repeat(np.arange(steps), [len(s.h) for s in sets])
        np.minimum.at(bound, (step, row.ravel()), np.concatenate([s.h for s in sets]))
        return matrix, bound

    def _inside(self, entries: Table, place: str, n: int) -> Polytope:
        region = read(entries, place, n)
        if isinstance(region, tuple):
            return box_rows(*region)
        if isinstance(region, Polytope):
            self.geometry.check_nonempty(region, place)
            used = region.H.any(axis=1)
            return Polytope(region.H[used], region.h[used])
        polytope, exact = facets(region)
        if not exact:
            self.notes.append(
                f"{place}: the zonotope has too many facets; a smaller one is kept to"
            )
        return polytope


@functools.lru_cache(maxsize=64)
def _axes(used: tuple[bool, ...]) -> Array:
    return np.eye(len(used)).compress(used, axis=1)


def _each(entries: list[Any], place: str, steps: int, one: Callable[[Any, str], _T]) -> list[_T]:
    if len(entries) != steps:
        raise InputError(
            f"{place}: expected one set, or a list of {steps} with one for each step; "
            f"found a list of {len(entries)}"
        )
    return [one(entry, f"{place}, step {step}") for step, entry in enumerate(entries)]
