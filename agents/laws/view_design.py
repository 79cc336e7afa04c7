"""Designing laws on a view, so that they use the couplings and do not just endure them.

A regulator for a subsystem alone can be a poor start, or an unstable one. So several starts get a
short descent each, and the best goes on toward the least share of any band that a tube fills.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from agents.laws.bands import bands, without_pinned
from agents.laws.group import Group
from agents.laws.law_model import LawModel, Term, descend, total
from agents.laws.regulators import regulator
from agents.laws.views import ViewAssumption, asked_forms
from agents.laws.widths import LinearLaws
from common import tuning
from common.arrays import Array
from common.tubes.law import Law, ObserverLaw, OutputFeedback
from common.tubes.law_units import without_design
from common.tubes.local import LocalProblem
from common.tubes.scaled import scaled_dynamics, scaled_sensor


def _room(problem: LocalProblem, spare: float) -> Array:
    """A form that is bounded on one side alone gets a wide band, so that it is not ignored."""
    room, asked = bands(problem, spare)[0], asked_forms(problem)
    loose = 10 * max(room[np.isfinite(room)].max(initial=0), 0.3)
    room[1:, asked] = np.minimum(room[1:, asked], loose)
    return room


def _unstructured(problem: LocalProblem, law: Law) -> Law:
    """On a view an observer of the subsystem alone has no merit, so all its entries may move."""
    dynamics = scaled_dynamics(problem).mean(axis=0, keepdims=True)
    return law.steady().unstructured(dynamics, scaled_sensor(problem))


def _regulator(problem: LocalProblem, room: Array, *, observes: bool) -> Law:
    """With a sensor it acts on a filter's estimate, or else on the least-squares one."""
    tightest, model, C = room.min(axis=0), problem.model, scaled_sensor(problem)
    loose = 10 * max(tightest[np.isfinite(tightest)].max(initial=0), 0.1)
    law = regulator(problem, np.minimum(tightest, loose) ** -2.0)
    if not isinstance(law, ObserverLaw):
        return law
    if observes:
        return ObserverLaw(law.gain[..., : model.n + len(C)], law.L)
    static = law.gain[..., : model.n].mean(axis=0) @ np.linalg.pinv(C)
    return OutputFeedback.of(static, len(model.inputs))


class ViewDesign:
    """The laws of a group whose members share one view. Only the widths of those served count."""

    def __init__(
        self,
        group: Group,
        serves: Sequence[int],
        cohorts: Mapping[int, int],
        laws: Mapping[int, Law],
        sizes: Sequence[Array],
    ) -> None:
        """Those in no cohort keep their laws. `sizes` has a guess at every contract."""
        laws = {
            k: _unstructured(group.problems[k], own) if k in cohorts else own
            for k, own in laws.items()
        }
        self.view = view = ViewAssumption(group, group.view, serves, laws, with_seen=False)
        sources, h = view.problem.model.sources, view.horizon
        theirs = np.hstack([np.zeros((h, 0)), *(sizes[j] for j in sources)])
        radii = view.radii(np.abs(view.origins) + 0 * theirs, theirs)[h // 2 :].mean(axis=0)
        self.model = LawModel(view, radii, [cohorts.get(k) for k in view.view])
        self.is_stable = True
        self._fit_ages()

    def laws(self) -> dict[int, Law]:
        return dict(zip(self.view.view, self.model.laws(self.model.parameters), strict=True))

    def _fit_ages(self, least: int = tuning.FEWEST_AGES_ON_A_VIEW) -> None:
        """Follow as many as the present laws need. Few are followed while those are unstable."""
        if self.model.timeline.is_endless:
            lasting = self.model.lifetime(self.model.parameters)
            ages = min(max(lasting or 0, least), tuning.MOST_DESIGNED_AGES)
            self.is_stable = bool(lasting)
            self.model.counted = tuning.OLDEST_ON_A_VIEW ** np.maximum(np.linspace(-3, 1, ages), 0)

    def loss(self, parameters: Array, terms: Mapping[int, Sequence[Term]]) -> tuple[float, Array]:
        """The sum of each member's terms, and its gradient."""

        def of_widths(widths: Array) -> tuple[float, Array]:
            value, prices = 0.0, np.zeros(widths.shape)
            for k, own in terms.items():
                part, slope = total(own, self.view.of_member(k, widths))
                value, prices[:, self.view.columns[k]] = value + part, slope[:, self.view.wanted[k]]
            return value, prices

        return self.model.loss(parameters, of_widths)

    def corrected(self, k: int, terms: Sequence[Term], widths: Array) -> list[Term]:
        """A member's terms, scaled to have here the values that they have at its true widths."""
        here = self.model.respond(self.model.parameters).widths(self.model.radii)
        ratio = np.clip((self.view.of_member(k, here) + 1e-12) / (widths + 1e-12), 0.1, 10)
        return [term._replace(reference=term.reference * ratio) for term in terms]

    def lower(
        self, terms: Mapping[int, Sequence[Term]], rooms: Mapping[int, Array], iterations: int
    ) -> None:
        """Move the parameters. If that loses stability, try again over more ages."""
        model, before, was_stable = self.model, self.model.parameters, self.is_stable
        for _ in range(4):
            self.view.group.check_time()
            ages, units = len(model.counted), self._units(rooms)
            found = descend(lambda p: self.loss(p, terms), model.parameters, units, iterations)
            model.parameters = model.parameters if found is None else found
            self._fit_ages(2 * ages if found is not None else ages)
            if self.is_stable:
                self._fit_ages()
                return
            if was_stable:
                model.parameters = before
                self._fit_ages(2 * ages)

    def fill(self, rooms: Mapping[int, Array], power: int, iterations: int) -> float:
        """Lower the fullest bands. Returns about how full they are."""

        def terms(fullest: float, power: int) -> dict[int, list[Term]]:
            return {k: [Term(1.0, rooms[k] * fullest, power)] for k in self.view.wanted}

        def fullness() -> float:
            rough = self.loss(self.model.parameters, terms(1.0, 1))[0] + 1e-300
            return float(rough * self.loss(self.model.parameters, terms(rough, 16))[0] ** (1 / 16))

        if 0 < (before := fullness()) < np.inf:
            self.lower(terms(before, power), rooms, iterations)
        return float(np.nan_to_num(fullness(), nan=np.inf))

    def _typical_readings(self, rooms: Mapping[int, Array]) -> Array:
        """The root mean squares of `[dy; m]`, if the forms' filled the fullest band."""
        model, view, plant = self.model, self.view, self.model.plant
        feedback, power = model.feedback(model.parameters), model.transition(model.parameters)[0]
        G = np.hstack([plant.start, plant.G[0] * model.radii, plant.B[0] @ feedback @ plant.V[0]])
        spread, F = G @ G.T, plant.F + plant.U @ feedback @ plant.R
        for _ in range(int(np.log2(len(model.counted)))):
            spread, power = spread + power @ spread @ power.T, power @ power
        read = np.sqrt(np.abs(((plant.R @ spread) * plant.R).sum(1)) + (plant.V[0] ** 2).sum(1))
        forms = np.sqrt(np.abs(((F @ spread) * F).sum(axis=1)))
        fullest = max(
            (forms[view.columns[k]] / rooms[k].min(axis=0)[view.wanted[k]]).max(initial=0)
            for k in view.wanted
        )
        return np.asarray(np.maximum(read, 1e-6 * read.max() + 1e-300) / (fullest or 1))

    def _units(self, rooms: Mapping[int, Array]) -> Array:
        """A unit of each parameter takes a tenth of an input's band, if the tubes fill theirs."""
        model, plant, read = self.model, self.model.plant, self._typical_readings(rooms)
        logarithms, count = np.zeros((2, len(model.parameters)))
        for place, own in model.slices.items():
            problem, (rows, columns) = self.view.members[place], map(np.ravel, model.places[place])
            n, m = problem.model.n, len(problem.model.inputs)
            pushed, moved = plant.B[0][:, rows[:m]], np.zeros(m)
            for _ in range(3):  # no more than moves a reading by ten times its size in a few steps
                moved += (np.abs(plant.R[columns] @ pushed) / read[columns, None]).max(axis=0)
                pushed = plant.A[0] @ pushed
            room = rooms[self.view.view[place]].min(axis=0)[n : n + m]
            inputs = np.minimum(room, 10 / moved.clip(1e-3)) * ~bands(problem)[1].all(axis=0)
            outputs, memory = np.split(read[columns], [len(columns) - len(rows) + m])
            if problem.model.sensor is None:
                outputs[np.delete(np.arange(n), problem.model.known)] = np.inf
            logarithms[own] += np.log(0.1 * model.steady[place].units(inputs, outputs, memory))
            count[own] += 1
        return np.asarray(np.exp(logarithms / count))


def _starts(
    free: Mapping[int, LocalProblem], rooms: Mapping[int, Array]
) -> Iterator[dict[int, Law]]:
    yield {k: _regulator(own, rooms[k], observes=False) for k, own in free.items()}
    yield {k: without_design(own) for k, own in free.items()}
    measured = sum(own.model.n for own in free.values() if own.model.sensor and not own.model.law)
    if 0 < measured <= tuning.OBSERVED_STATES:
        yield {k: _regulator(own, rooms[k], observes=True) for k, own in free.items()}


def first_gains(
    group: Group,
    serves: Sequence[int],
    cohorts: Mapping[int, int],
    kept: Mapping[int, Law],
    limits_only: bool,
) -> dict[int, Law]:
    """For the bands of the limits, and of the formulas too unless `limits_only`."""
    problems, view = group.problems, group.view
    seen = (bands(problem)[0].min(axis=0)[problem.model.seen] for problem in problems)
    steps = np.ones((problems[0].model.horizon, 1))
    sizes = [steps * tuning.GUESSED_CONTRACT * np.nan_to_num(room, posinf=0.0) for room in seen]
    rooms = {k: _room(problems[k], -np.inf if limits_only else 0.0) for k in view}
    states, tried = sum(problems[k].model.n for k in view), dict[ViewDesign, tuple[bool, float]]()
    for start in _starts({k: problems[k] for k in cohorts}, rooms):
        best = ViewDesign(group, serves, cohorts, {**kept, **start}, sizes)
        if not len(best.view.forms) or not len(best.model.parameters):
            break
        fullness = best.fill(rooms, *tuning.TRIAL)
        if states > tuning.LARGE_VIEW and best.is_stable and fullness < tuning.FULL_ENOUGH:
            break
        tried[best] = not best.is_stable, fullness
    else:
        best = min(tried, key=tried.__getitem__)
        for stage in tuning.STAGES:
            if best.fill(rooms, *stage) < tuning.FULL_ENOUGH and states > tuning.LARGE_VIEW:
                break
    return {k: without_pinned(problems[k], law) for k, law in best.laws().items()}


def lowered_gains(
    group: Group,
    laws: LinearLaws,
    terms: Mapping[int, Sequence[Term]],
    cohorts: Mapping[int, int],
    iterations: int,
) -> list[Law]:
    """Laws with a lower sum of some members' terms. All the members share one view."""
    gains, rooms = list(laws.gains), {k: _room(group.problems[k], 0.0) for k in group.view}
    design = ViewDesign(group, list(terms), cohorts, dict(enumerate(gains)), laws.sizes)
    if len(terms) < len(group.view):  # a patch's border is nearer than that of their true views
        terms = {k: design.corrected(k, own, laws.widths[k]) for k, own in terms.items()}
    before = design.model.parameters
    design.lower(terms, rooms, iterations // tuning.DEARER_ON_A_VIEW)
    found = {} if design.model.parameters is before else design.laws()
    return [found.get(k, law) if k in cohorts else law for k, law in enumerate(gains)]
