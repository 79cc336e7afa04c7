"""A guarded subsystem's own plan of least cost, under the latest forecasts and prices.

It expects a neighbour to follow its certified plan; and a guarded one, which meets the same prices,
to depart from that as it does itself. It keeps at each step the reserve that the guard will ask for
then. Its first move is only a wish, so nothing rests on the solver.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from common.arrays import Array, Indices, apply, at
from common.certificate.guarantee import Tubes
from common.certificate.guard_data import GuardData
from common.certificate.margins import signal_spans
from common.errors import InputError, SolverError, brief
from common.optimization import solvers
from common.optimization.program import Columns, Program
from common.problem import forever, values
from common.problem.model import Network
from common.problem.outline import outline
from common.problem.series import named, read_columns
from tubepact.parts import plain

_PENALTY = 1e4
"""On missing a bound by its scale, as a multiple of the largest slope of a step's cost."""
_LONGEST = 400
_PRICES = ("state_price", "input_price")


def _from_the_step_before(blocks: list[Array]) -> Any:
    """Each block acts on one step's signals, and gives the next step's rows."""
    rows, columns = blocks[0].shape
    return sparse.block_diag([np.zeros((rows, 0)), *blocks, np.zeros((0, columns))])


def _neighbours(network: Network, k: int, tubes: Tubes) -> tuple[Array, Array]:
    """What they add beyond their contracts' centres: by step, and for a departure of its own."""
    model = network.models[k]
    off_center, alike = [np.zeros((model.horizon, 0))], [np.zeros((0, len(model.signals)))]
    for j in model.sources:
        source = network.models[j]
        off_center.append(tubes(j).center[:-1, source.seen] - tubes(j).contract.center)
        names = np.array(source.signals)[source.seen, None]
        alike.append((names == np.array(model.signals)) * float(source.guarded))
    return apply(model.inflow, np.hstack(off_center)), model.inflow @ np.vstack(alike)


class Planner:
    """Its program has the signals at each step, less the certified plan and over their scales."""

    def __init__(self, network: Network, k: int, guard: GuardData, tubes: Tubes) -> None:
        tables, self._series = forever.with_series(outline(network.document), network.timeline)
        model = network.models[k]
        self._guard, self._model = guard, model
        if model.cost is None:
            raise InputError(
                f"subsystem '{model.name}': replan needs a cost; expected a Q, an R or a price"
            )
        entries = tables.parts[k].entries
        self._columns = read_columns(tables.parts[k], self._series, model.horizon)
        self._prices = [
            (first + place, name)
            for key, first in zip(_PRICES, (0, model.n), strict=True)
            for place, name in enumerate(entries.get(key, ()))
            if isinstance(name, str)
        ]
        listed = (part.entries.get(key, ()) for part in tables.parts for key in _PRICES)
        texts = " ".join(atom.text for atom in model.formula.atoms) if model.formula else ""
        self._only_prices = {name for own in listed for name in own if isinstance(name, str)}
        self._only_prices -= {*self._columns, *re.findall(r"\w+", texts)}
        self._expected, self._along = _neighbours(network, k, tubes)
        period = model.timeline.period or model.horizon
        self.steps = min(max(guard.tables.reserve.shape[1], period), _LONGEST)
        spans = signal_spans(model)
        self._scale = np.where(spans > 0, spans, 1.0)

    def _changes(self, series: Any, t: int, places: Indices) -> tuple[dict[str, Array], list[str]]:
        """By name, the latest values less the problem's; and those outside their stated range."""
        if hasattr(series, "columns"):  # a pandas table
            series = {name: series[name] for name in series.columns}
        if not isinstance(series, Mapping):
            raise InputError(f"series: expected values by name, found {brief(series)}")
        changes, notes = {}, []
        for name, given in series.items():
            own, place = named(self._series, name, "series"), f"series.{name}"
            latest = values.array(plain(given), place, (None,))[: len(places)]
            reached = places[: len(latest)]
            if not own.period:
                reached = reached[reached < len(own.values)]
            known, error = (part[reached] for part in own.over(reached.max(initial=0) + 1, place))
            change = latest[: len(reached)] - known
            changes[own.name] = np.pad(change, (0, len(places) - len(change)))
            allowed = error + 1e-9 * np.abs(known)
            is_relied_on = own.name not in self._only_prices
            for k in np.flatnonzero(np.abs(change) > allowed)[:is_relied_on].tolist():
                notes.append(
                    f"subsystem '{self._model.name}': '{own.name}' is forecast as {latest[k]:.6g} "
                    f"at step {t + k}, but the certificate covers only {known[k] - allowed[k]:.6g} "
                    f"to {known[k] + allowed[k]:.6g}"
                )
        return changes, notes

    def wish(self, t: int, places: Indices, deviation: Array, series: Any) -> tuple[Any, list[str]]:
        """The first input, or None if the solver fails; and what is to be reported.

        `places` are the steps of the tubes from step t on, and `deviation` is the closed loop's.
        """
        changes, notes = self._changes(series, t, places)
        try:
            program = self._program(places, deviation[: self._model.n], changes)
            found = solvers.solve(program, "highs").x
        except SolverError:
            return None, notes
        first = self._guard.center[places[0]] + found[: len(self._scale)] * self._scale
        return first[self._model.n :], notes

    def _program(self, places: Indices, state: Array, changes: dict[str, Array]) -> Program:
        model, tables, scale, count = self._model, self._guard.tables, self._scale, len(places)
        n, width, moves = model.n, len(scale), places[:-1]
        pushes = np.zeros((count, width))
        pushes[1:, :n] = self._expected[moves]
        for name in changes.keys() & self._columns.keys():
            columns = np.array([at(self._columns[name], place) for place in moves])
            pushes[1:, : columns.shape[1]] += columns * changes[name][:-1, None]
        along = [at(self._along, place) * scale for place in moves]
        blocks = [at(model.dynamics, t) * scale + own for t, own in zip(moves, along, strict=True)]
        carried = _from_the_step_before([block / scale[:n, None] for block in blocks])
        dynamics = sparse.kron(sparse.eye_array(count), np.eye(n, width)) - carried
        entering = np.vstack([state, pushes[1:, :n]]) / scale[:n]

        # The guard goes by the stated ranges, so it counts on nothing that a step's forecast adds.
        forms, units = self._guard.signal_forms, tables.form_units
        is_of_states = ~tables.direct.any(axis=1)  # an input is chosen when its step has come
        reserve = np.array([0 * units, *(at(tables.reserve, place)[1] for place in moves)])
        reserve, forecast = reserve * is_of_states, pushes @ forms.T * is_of_states
        sides = tables.lower[places] + reserve + forecast, tables.upper[places] - reserve + forecast
        lower, upper = (np.where(np.abs(s) < 1e50, s / units, s * np.inf).ravel() for s in sides)
        bounded = sparse.kron(sparse.eye_array(count), forms * scale / units[:, None])
        uncounted = forms[:, :n] * (is_of_states / units)[:, None]
        bounded = bounded - _from_the_step_before([uncounted @ own for own in along])
        misses = sparse.eye_array(len(lower))
        matrix = sparse.block_array([[dynamics, None, None], [bounded, misses, -misses]])

        slopes, roots = self._cost(places, changes)
        size = max(np.abs(slopes).max(), np.abs(roots).max() ** 2, 1e-300)
        free = np.full((count, width), np.inf)
        free[-1, n:] = 0  # the last step has no input
        squares = sparse.block_diag([*roots / np.sqrt(size), np.zeros((0, 2 * len(lower)))], "csc")
        return Program(
            np.append(slopes / size, np.full(2 * len(lower), _PENALTY)),
            np.append(-free, np.zeros(2 * len(lower))),
            np.append(free, np.full(2 * len(lower), np.inf)),
            Columns.of(matrix),
            np.append(entering, lower),
            np.append(entering, upper),
            squares if roots.any() else None,
        )

    def _cost(self, places: Indices, changes: dict[str, Array]) -> tuple[Array, Array]:
        """By step, its slope at the certified plan and the root of its weight."""
        cost, center = self._model.cost, self._guard.center[places]
        assert cost is not None
        weight = cost.weight[places]
        slopes = cost.price[places] + 2 * apply(weight, center - cost.reference[places])
        for signal, name in self._prices:
            slopes[:, signal] += changes.get(name, 0.0)
        sizes, axes = np.linalg.eigh(weight * self._scale * self._scale[:, None])
        return slopes * self._scale, np.sqrt(sizes.clip(0))[..., None] * axes.transpose(0, 2, 1)
