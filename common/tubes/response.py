"""A linear law's widths as a function of the radii that enter its closed loop."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from common.arrays import Array, at, convolved
from common.certificate.closed_loop import ClosedLoop
from common.stl.lasso import Loop
from common.tubes.laps import Laps, sizes_by_age

LARGEST = 1e9
"""In scaled units, a width past this says only that the laws are unstable."""

_FADED = 1e-14
"""The share of its peak under which a response is left out."""

_MOST_KEPT = 2e6
"""The entries of a time-varying response that are kept, and not computed again."""


class Response(Protocol):
    """Radii are by step and generator. Widths and their prices are by step and form."""

    @property
    def closes(self) -> bool:
        """Whether the widths are bounded."""

    def widths(self, radii: Array) -> Array: ...

    def pull_back(self, radii: Array, prices: Array) -> Array:
        """A subgradient in the radii of the widths at these prices."""


def response_of(
    closed: ClosedLoop,
    forms: Array,
    generators: tuple[Array, Array],
    horizon: int,
    loop: Loop | None,
    groups: Array | None = None,
) -> Response:
    """The generators are those of the first state, and the series of those that enter.

    Each of the `groups` has one radius, and a row that says how large it makes each generator.
    """
    start, fresh = generators
    groups = np.eye(fresh.shape[2]) if groups is None else groups
    if loop:
        return Laps(closed, forms, start, fresh, groups, loop)
    constant = len(closed.transition) == 1 and bool((fresh == fresh[0]).all())
    return (_ByAge if constant else _ByStep)(closed, forms, start, fresh, groups, horizon)


class FixedWidths(NamedTuple):
    """Widths that no neighbour's contract changes."""

    given: Array
    closes: bool = True

    def widths(self, radii: Array) -> Array:
        return self.given

    def pull_back(self, radii: Array, prices: Array) -> Array:
        return 0 * radii


def _without_inputs(closed: ClosedLoop, forms: Array) -> Array:
    """The forms at the last step, where no input acts. The first signals are the states."""
    signals = closed.signals[-1].copy()
    signals[closed.states :] = 0
    return np.asarray(forms @ signals)


class _ByAge:
    """A finite run of a constant closed loop, in which only a generator's age matters."""

    closes = True

    def __init__(
        self,
        closed: ClosedLoop,
        forms: Array,
        start: Array,
        fresh: Array,
        groups: Array,
        horizon: int,
    ) -> None:
        seen = np.vstack([forms @ closed.signals[0], _without_inputs(closed, forms)])
        sizes = sizes_by_age(closed.transition[0], seen, start, fresh[0], groups, horizon + 1)
        usual, last = np.split(sizes, 2, axis=1)
        self._start = np.vstack([usual[:-1, :, 0], last[-1:, :, 0]])
        self._last, usual = last[-2::-1, :, 1:].copy(), usual[:-1, :, 1:]
        felt = (usual > _FADED * usual.max(axis=0)).any(axis=(1, 2))
        self._kernel = usual[: np.flatnonzero(felt).max(initial=0) + 1].copy()

    def widths(self, radii: Array) -> Array:
        widths: Array = self._start.copy()
        widths[1:-1] += convolved(self._kernel, radii)[: len(radii) - 1]
        widths[-1] += np.einsum("sfg,sg->f", self._last, radii)
        return widths

    def pull_back(self, radii: Array, prices: Array) -> Array:
        slopes: Array = prices[-1] @ self._last
        backward = convolved(self._kernel.swapaxes(1, 2), prices[-2::-1])
        slopes[:-1] += backward[: len(radii) - 1][::-1]
        return slopes


class _ByStep:
    """A finite run of a closed loop that varies."""

    closes = True

    def __init__(
        self,
        closed: ClosedLoop,
        forms: Array,
        start: Array,
        fresh: Array,
        groups: Array,
        horizon: int,
    ) -> None:
        self._given, self._horizon = (closed, forms, start, fresh), horizon
        self._groups, self._count = groups, fresh.shape[2]
        self._initial, self._kept = start.shape[1], None
        count = self._initial + horizon * fresh.shape[2]
        if horizon * len(forms) * count <= _MOST_KEPT:
            self._kept = np.zeros((horizon + 1, len(forms), count))
            for kept, sizes in zip(self._kept, self._steps(), strict=True):
                kept[:, : sizes.shape[1]] = sizes

    def _steps(self) -> Iterator[Array]:
        """Each form's width for a radius of 1 in each generator that has entered so far."""
        closed, forms, generators, fresh = self._given
        seen = forms @ closed.signals
        for t in range(self._horizon):
            yield np.fmin(np.abs(at(seen, t) @ generators), LARGEST)
            generators = np.hstack([at(closed.transition, t) @ generators, at(fresh, t)])
        yield np.fmin(np.abs(_without_inputs(closed, forms) @ generators), LARGEST)

    def widths(self, radii: Array) -> Array:
        listed = np.append(np.ones(self._initial), radii @ self._groups)
        if self._kept is not None:
            return np.asarray(self._kept @ listed)
        return np.array([sizes @ listed[: sizes.shape[1]] for sizes in self._steps()])

    def pull_back(self, radii: Array, prices: Array) -> Array:
        slopes = np.zeros(self._initial + len(radii) * self._count)
        for t, sizes in enumerate(self._steps() if self._kept is None else self._kept):
            slopes[: sizes.shape[1]] += prices[t] @ sizes
        return slopes[self._initial :].reshape(len(radii), self._count) @ self._groups.T
