"""Designing laws on a view, so that they use the couplings and do not just endure them.

A regulator for a subsystem alone can be a poor start, or an unstable one. So several starts get a
short descent each, and the best goes on toward the least share of any band that a tube fills.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from agents.laws.bands import bands, without_pinned
from agents.laws.gain_design import Term, descend
from agents.laws.group import Group
from agents.laws.regulators import regulator
from agents.laws.view_model import ViewModel, packed_matrix
from agents.laws.views import ViewAssumption, asked_forms
from agents.laws.widths import LinearLaws
from common.arrays import Array
from common.tubes.assumption import Assumption
from common.tubes.law import Design, given_law, scaled_sensor
from common.tubes.local import LocalProblem

_TRIAL, _STAGES = (4, 25), ((8, 40), (32, 60), (96, 60))
"""The power by which a sum over the bands stands for the fullest, and the most iterations."""
LARGE_VIEW, _ENOUGH = 250, 0.9
"""A view with more states than the first is designed only until its bands are so full."""
_OBSERVED_STATES = 40
"""In a view with more states than this, no law is started from an observer."""


def _room(problem: LocalProblem, spare: float) -> Array:
    """A form that is bounded on one side alone gets a wide band, so that it is not ignored."""
    room, asked = bands(problem, spare)[0], asked_forms(problem)
    loose = 10 * max(room[np.isfinite(room)].max(initial=0), 0.3)
    room[1:, asked] = np.minimum(room[1:, asked], loose)
    return room


def _regulator(problem: LocalProblem, room: Array, *, observes: bool) -> bytes:
    """With a sensor it acts on a filter's estimate, or else on the least-squares one."""
    tightest, model = room.min(axis=0), problem.model
    loose = 10 * max(tightest[np.isfinite(tightest)].max(initial=0), 0.1)
    data = regulator(problem, np.minimum(tightest, loose) ** -2.0)
    if (C := scaled_sensor(problem)[0]) is None or model.law:
        return data
    gain, L, _ = Design.unpacked(problem, data)
    if observes:
        return Design(gain[..., : model.n + len(C)], L).packed()
    return packed_matrix(problem, gain[..., : model.n].mean(axis=0) @ np.linalg.pinv(C))


def _no_feedback(problem: LocalProblem) -> bytes:
    model = problem.model
    if model.law:
        return given_law(problem)
    outputs = len(model.sensor.C) if model.sensor else model.n
    return packed_matrix(problem, np.zeros((len(model.inputs), outputs)))


class ViewDesign:
    """A group whose members share one view. Only the widths of those that are served count."""

    def __init__(
        self,
        group: Group,
        serves: Sequence[int],
        cohorts: Mapping[int, int],
        sizes: Sequence[Array],
    ) -> None:
        """`sizes` has a guess at every contract, for the border and for the model errors."""
        self.group, self.serves, self._cohorts = group, serves, cohorts
        self._view = view = ViewAssumption(group, group.views[0], serves, (), with_seen=False)
        sources, h = view.problem.model.sources, view.horizon
        theirs = np.hstack([np.zeros((h, 0)), *(sizes[j] for j in sources)])
        radii = Assumption.radii(view, np.abs(view.origins) + 0 * theirs, theirs)
        self._radii = radii[h // 2 :].mean(axis=0)

    def model(self, gains: Mapping[int, bytes]) -> ViewModel:
        return ViewModel(self._view, gains, self._cohorts, self._radii)

    def lower(
        self,
        model: ViewModel,
        terms: Mapping[int, Sequence[Term]],
        rooms: Mapping[int, Array],
        iterations: int,
    ) -> None:
        """Move the model's parameters. If that loses stability, try again over more ages."""
        before, was_stable = model.parameters, model.is_stable
        for _ in range(4):
            self.group.check_time()
            ages = model.ages
            found = descend(
                lambda p: model.loss(p, terms), model.parameters, model.units(rooms), iterations
            )
            model.parameters = model.parameters if found is None else found
            model.fit_ages(2 * ages if found is not None else ages)
            if model.is_stable:
                model.fit_ages()
                return
            if was_stable:
                model.parameters = before
                model.fit_ages(2 * ages)

    def _fill(
        self, model: ViewModel, rooms: Mapping[int, Array], power: int, iterations: int
    ) -> float:
        """Lower the fullest bands. Returns about how full they are."""

        def terms(fullest: float, power: int) -> dict[int, list[Term]]:
            return {k: [Term(1.0, rooms[k] * fullest, power)] for k in self.serves}

        def fullness() -> float:
            rough = model.loss(model.parameters, terms(1.0, 1))[0] + 1e-300
            return float(rough * model.loss(model.parameters, terms(rough, 16))[0] ** (1 / 16))

        if 0 < (before := fullness()) < np.inf:
            self.lower(model, terms(before, power), rooms, iterations)
        return float(np.nan_to_num(fullness(), nan=np.inf))

    def _starts(self, rooms: Mapping[int, Array]) -> Iterator[dict[int, bytes]]:
        free = {k: self.group.problems[k] for k in self._cohorts}
        yield {k: _regulator(own, rooms[k], observes=False) for k, own in free.items()}
        yield {k: _no_feedback(own) for k, own in free.items()}
        measured = any(own.model.sensor and not own.model.law for own in free.values())
        if measured and self._view.problem.model.n <= _OBSERVED_STATES:
            yield {k: _regulator(own, rooms[k], observes=True) for k, own in free.items()}

    def first(self, kept: Mapping[int, bytes], spare: float) -> dict[int, bytes]:
        """Laws for the members of the cohorts, beside those that are kept."""
        rooms = {k: _room(self.group.problems[k], spare) for k in self._view.view}
        tried, is_large = [], self._view.problem.model.n > LARGE_VIEW
        for start in self._starts(rooms):
            if not len(self._view.forms) or not self._view.problem.model.inputs:
                return {**kept, **start}
            if not len((model := self.model({**kept, **start})).parameters):
                return model.gains()
            fullness = self._fill(model, rooms, *_TRIAL)
            if is_large and model.is_stable and fullness < _ENOUGH:
                return model.gains()
            tried.append(((not model.is_stable, fullness), model))
        best = min(tried, key=lambda pair: pair[0])[1]
        for stage in _STAGES:
            if self._fill(best, rooms, *stage) < _ENOUGH and is_large:
                break
        return best.gains()


def first_gains(
    group: Group,
    serves: Sequence[int],
    cohorts: Mapping[int, int],
    kept: Mapping[int, bytes],
    limits_only: bool,
) -> dict[int, bytes]:
    """For the bands of the limits, and of the formulas too unless `limits_only`."""
    rooms = (bands(problem)[0].min(axis=0)[problem.model.seen] for problem in group.problems)
    steps = np.ones((group.problems[0].model.horizon, 1))
    sizes = [steps * 0.7 * np.nan_to_num(room, posinf=0.0) for room in rooms]
    found = ViewDesign(group, serves, cohorts, sizes).first(kept, -np.inf if limits_only else 0.0)
    return {k: without_pinned(group.problems[k], gain) for k, gain in found.items()}


def lowered_gains(
    group: Group, laws: LinearLaws, terms: Sequence[list[Term]], iterations: int
) -> list[bytes]:
    """Laws with a lower sum of the terms, for a whole network that is in view."""
    members = range(len(group))
    design = ViewDesign(group, members, {k: k for k in members}, laws.sizes)
    model = design.model(dict(enumerate(laws.gains)))
    before, rooms = model.parameters, {k: _room(group.problems[k], 0.0) for k in members}
    design.lower(model, dict(enumerate(terms)), rooms, iterations)
    return list(laws.gains) if model.parameters is before else list(model.gains().values())
