"""One subsystem's program: its numbers on the shared pattern, under each of its objectives."""

import copy
import functools
import math

import numpy as np

from common.arrays import Array, Mask, apply, flat, nonzeros, over
from common.certificate.tubes import least, stacked
from common.channels import Entry, fixed_generators
from common.optimization.program import Columns, Program
from common.problem.model import Formula
from common.stl.tree import Logic
from common.tubes.assumption import Assumption
from common.tubes.builder import Signed
from common.tubes.constraints import pattern_of
from common.tubes.costs import add_cost, add_smoothing
from common.tubes.inequalities import Inequalities, Leaves, inequalities_of
from common.tubes.linear import assumption_of, forms_of
from common.tubes.local import (
    BlockSolution,
    GivenByLaws,
    LocalChoice,
    LocalObjective,
    LocalProblem,
    TubeApproximation,
)
from common.tubes.pattern import Kind, Magnitudes, Shape
from common.tubes.scaled import law_equations, scaled_dynamics

STEEPEST = 1e4
_LEAST_SPARE, _OPEN_GAP_PRICE = 1e-8, 1e-6
GAP_PRICE, MAGNITUDE_PRICE = 100.0, 1e-3
"""A plan closes its loop if it can, and of equally good plans it takes the one nearest to zero."""


@functools.lru_cache(maxsize=1024)
def leaves_of(formula: Formula | None, logic: Logic) -> Leaves:
    """The step and the predicate of each leaf of a logic."""
    if formula is None:
        return ()
    tree = formula.tree
    return tuple((int(tree.step[leaf]), int(tree.atom[leaf])) for leaf in logic)


def narrowest_band(formula: Formula | None, logic: Logic, taken: Array | None = None) -> float:
    """Half the least width between opposite predicates at one step. No robustness exceeds it.

    By step and predicate, a tube may have `taken` some of it.
    """
    sides: dict[tuple[int, frozenset[object]], float] = {}
    narrowest = math.inf
    for step, index in leaves_of(formula, logic):
        assert formula is not None
        atom, constant = formula.atoms[index], float(formula.constants(step, index))
        constant -= 0.0 if taken is None else taken[step, index]
        opposite = step, frozenset((signal, -weight) for signal, weight in atom.terms.items())
        narrowest = min(narrowest, (constant + sides.get(opposite, math.inf)) / 2)
        key = step, frozenset(atom.terms.items())
        sides[key] = min(sides.get(key, math.inf), constant)
    return narrowest


def level_weights(scales: Array, unit: float | None) -> Array:
    """What one level is worth in predicates of these scales."""
    return np.ones(scales.shape) if unit is None else np.minimum(unit / scales, STEEPEST)


def predicate_scales(problem: LocalProblem) -> Array:
    """The typical magnitude of each of a subsystem's own predicates."""
    formula = problem.model.formula
    scales = apply(np.abs(formula.matrix), problem.scale) if formula else problem.scale[..., :0]
    return np.where(scales > 0, scales, 1.0)


def _floors(problem: LocalProblem, listed: Inequalities) -> tuple[Array, Array]:
    """In scaled units, for each limit and predicate, its floor and its room.

    A margin may take only that room, a quarter of a slab's width, so that a flat slab is feasible.
    """
    model, hard, bounded = problem.model, listed.limits, listed.bounded
    rows = listed.matrix * problem.scale[..., None, :]
    norms, front = np.abs(rows).sum(axis=-1), problem.scale.shape[:-1]
    norms[norms == 0] = 1
    floors = np.zeros((*front, bounded))
    floors[..., :hard] = -model.limits.bound[..., listed.step[:hard], listed.item[:hard]]
    if model.formula:
        constants = model.formula.constants(listed.step[hard:bounded], listed.item[hard:bounded])
        floors[..., hard:] = problem.min_robustness - constants
    floors /= norms[..., listed.row[:bounded]]
    tightest = np.full((2 * bounded, *front), -np.inf)
    np.maximum.at(tightest, listed.slab, floors.T)
    return floors, np.abs(floors.T + tightest[listed.slab ^ 1]).T / 4


class LocalProgram:
    """The tube constraints of one subsystem under one logic, in scaled units.

    From a stacked problem come stacked programs. Blocks and costs serve a lone one.
    """

    def __init__(
        self,
        problem: LocalProblem,
        choice: LocalChoice,
        approximation: TubeApproximation,
        assumption: Assumption | None = None,
    ) -> None:
        approximation = choice.tubes(approximation)
        self.problem, self.choice, self.approximation = problem, choice, approximation
        self.assumption = assumption = assumption or assumption_of(problem, approximation, choice)
        model, scale, linear = problem.model, problem.scale, approximation.linear
        sizeless = approximation.spread != "all" or (linear and approximation.concentric)
        template = None if sizeless else problem.contract.template
        h, n = model.horizon, model.n
        leaves = leaves_of(problem.plant.formula, choice.leaves)
        is_boxed = template is None and not sizeless
        self._listed = inequalities = inequalities_of(model, is_boxed, leaves, choice.shares)
        initial = fixed_generators(model, Entry.START)[..., 0, :, :]
        if linear or approximation.spread == "none":
            initial = initial[..., :0]
        directions = np.zeros((*scale.shape[:-1], 1, n, 0)) if linear else assumption.directions
        forms, (law, offset) = forms_of(problem), law_equations(problem)
        self.predicate_scales = predicate_scales(problem)
        self.pattern = pattern = pattern_of(
            Shape(
                linear=linear,
                timeline=model.timeline,
                states=n,
                known=tuple(model.known.tolist()),
                signals=scale.shape[-1],
                initial=initial.shape[-1],
                dynamics=nonzeros(model.dynamics).tobytes(),
                directions=nonzeros(directions).tobytes(),
                axes=assumption.axes.tobytes(),
                radii=forms.shape[-2] if linear else assumption.radius_base.shape[-1],
                reduction=approximation.reduction,
                seen=tuple(model.seen.tolist()),
                sizes=problem.contract.sizes,
                sizeless=sizeless,
                concentric=sizeless or approximation.concentric,
                template=None if template is None else nonzeros(template).tobytes(),
                slots=len(model.shares),
                forms=(inequalities.slanted != 0).tobytes(),
                law=nonzeros(law).tobytes(),
                inequalities=inequalities.table,
                predicates=self.predicate_scales.shape[-1],
                plan_widens_tubes=model.plan_widens_tubes and approximation.concentric,
            )
        )
        front, (floors, room) = scale.shape[:-1], _floors(problem, inequalities)
        series = [flat(over(own, h)) for own in (scaled_dynamics(problem), directions)]
        matrices = *series, forms[..., scale.shape[-1] :, :], law
        parts = [np.ones((*front, 1)), *map(flat, matrices)]
        if template is not None:
            parts.append(flat(flat(over(template / problem.contract.scale[..., None, :, None], h))))
        self._coefficients = np.concatenate(parts, axis=-1)

        self._bounds = bounds = np.zeros((*front, pattern.height))
        self._room = np.full((*front, pattern.inequalities), np.inf)
        bounds[..., : inequalities.bounded], self._room[..., : inequalities.bounded] = floors, room
        first = np.concatenate([model.start.center[..., None], initial], axis=-1)
        bounds[..., pattern.first_rows] = -first / scale[..., :n, None]
        bounds[..., pattern.law_rows] = offset
        if pattern.shape.plan_widens_tubes:
            origin = problem.contract.offset
            bounds[pattern.magnitudes.rows] = np.multiply.outer([[-1], [1]], origin)

    def among(self, rows: list[int], problem: LocalProblem) -> "LocalProgram":
        """That of some of the stacked subsystems, given their stacked problem."""
        part = copy.copy(self)
        part.problem, part.assumption = problem, self.assumption.among(rows)
        for name in ("predicate_scales", "_coefficients", "_bounds", "_room"):
            setattr(part, name, getattr(self, name).take(rows, axis=0))
        return part

    def _base(self, margin: float, unit: float | None, spare: float) -> Program:
        pattern, row_lower = self.pattern, self._bounds.copy()
        if spare:
            scales = self.predicate_scales.take(pattern.item[pattern.leaf_rows], axis=-1)
            row_lower[..., pattern.leaf_rows] += spare / scales
        row_lower[..., : pattern.inequalities] += np.minimum(margin, self._room)
        weights = level_weights(self.predicate_scales, unit)
        values = np.concatenate([self._coefficients, weights], axis=-1).take(pattern.source, -1)
        values *= pattern.factor
        cost = np.zeros((*row_lower.shape[:-1], pattern.width))
        lower = cost + pattern.lower
        lower[..., pattern.spare] = max(margin, _LEAST_SPARE)
        return Program(
            cost=cost,
            lower=lower,
            upper=cost + np.inf,
            columns=Columns(pattern.start, pattern.index, values),
            row_lower=row_lower,
            row_upper=self._bounds + pattern.row_upper,
        )

    def potential(
        self, parameters: Array, neighbour_contracts: Array, margin: float, spare: float = 0.0
    ) -> Program:
        """The paper's local program: the sum of the slacks, with every port pinned."""
        program, pattern = self._base(margin, None, spare), self.pattern
        program.pin(slice(pattern.own), parameters)
        program.pin(pattern.assumed, self.assumption.ports(neighbour_contracts))
        program.pin(pattern.level, 0)
        program.cost[..., pattern.slacks] = program.cost[..., pattern.gaps.columns] = 1
        return program

    def settled(self, x: Array, margin: float) -> Mask:
        """Whether each slack is inside the margin, so that the true inequalities hold with room."""
        slack = x.take(self.pattern.slack_of_row, axis=-1)
        closes = (x.take(self.pattern.gaps.columns, axis=-1) <= 1e-10).all(-1)
        return np.asarray((slack <= 0.99 * np.minimum(margin, self._room) + 1e-14).all(-1) & closes)

    def with_objective(self, objective: LocalObjective) -> Program:
        """The program with its ports free."""
        program = self._base(objective.margin, objective.unit, objective.spare)
        pattern = self.pattern
        cost, upper, kind = program.cost, program.upper, pattern.slack_kind
        steep = max(objective.penalty, STEEPEST)  # inputs can always keep their limits
        cost[..., pattern.slacks] = np.where(kind == Kind.INPUT_LIMIT, steep, objective.penalty)
        gap_price = max(objective.penalty / 10, GAP_PRICE) if objective.closes else _OPEN_GAP_PRICE
        cost[..., pattern.gaps.columns] = gap_price
        cost[..., pattern.magnitudes.columns] = MAGNITUDE_PRICE / pattern.shape.horizon
        # A formula has its level in place of slacks.
        upper[..., pattern.slacks] = np.where(kind >= Kind.PREDICATE, 0, np.inf)
        program.pin(pattern.idle_shares, 0)
        if pattern.shape.sizeless:
            program.pin(pattern.sizes, 0)
        if self.choice.leaves:
            cost[..., pattern.level] = -objective.reward
            upper[..., pattern.level] = objective.ceiling
        else:
            program.pin(pattern.level, 0)
        if objective.cost is not None:
            add_cost(program, pattern, self.problem.scale, objective.cost, objective.weight)
        elif objective.smoothing and self.problem.model.inputs:
            add_smoothing(program, pattern, objective.smoothing)
        if objective.smoothing:  # or else a contract that nothing limits could take any size
            cost[..., pattern.sizes] = 0.01 * objective.smoothing / pattern.shape.horizon
        return program

    def tightest(self, x: Array, margin: float) -> Array:
        """The tightest parameters that a solution's tube keeps."""
        pattern, model = self.pattern, self.problem.model
        parameters = x[..., : pattern.own].copy()
        if self.problem.contract.template is None:
            centers = x[..., pattern.center_columns[:-1, model.seen]]
            slack = x[..., pattern.sizes] - np.abs(centers - x[..., pattern.centers])
            parameters[..., pattern.centers] = centers
            parameters[..., pattern.sizes] = np.maximum(slack, margin)
        if len(model.shares):
            parameters[..., pattern.shares] = self.least_shares(x) - margin
        return parameters

    def least_shares(self, x: Array) -> Array:
        """By step, the least value of each of its shares over a solution's tube."""
        pattern, shares = self.pattern, self.problem.model.shares
        rows = shares * self.problem.scale[..., None, None, :]
        rows /= np.abs(rows).sum(axis=-1, keepdims=True)
        if not pattern.shape.linear:
            return least(rows, stacked(self.sections(x)))
        centers = x[..., pattern.center_columns] * (pattern.center_columns >= 0)
        forms = self._listed.form[self._listed.first_share :][: len(shares)]
        return np.asarray(apply(rows, centers) - x[..., pattern.radii[:, forms]])

    def level_weights(self, unit: float | None) -> Array:
        """What one level is worth in the row of each leaf."""
        return level_weights(self.predicate_scales, unit)[self.pattern.item[self.pattern.leaf_rows]]

    def as_block(
        self, objective: LocalObjective, promise: Array | None, laws: GivenByLaws | None
    ) -> Program:
        """Its block of a joint program.

        A promise that outsiders rely on is kept as it is.
        """
        program, pattern = self.with_objective(objective), self.pattern
        base, linked, _, _ = self.assumption.affine()
        alone = np.setdiff1d(np.arange(len(base)), linked)
        program.pin(pattern.own + alone, base[alone])
        if laws is not None and pattern.shape.linear:
            program.pin(pattern.radii, laws.widths)
            program.pin(pattern.sizes, laws.sizes)
        elif laws is not None and not pattern.shape.sizeless:
            program.upper[pattern.sizes] = laws.sizes
            program.cost[pattern.sizes] += laws.size_price
        if laws is not None and laws.center is not None and not pattern.shape.concentric:
            program.pin(pattern.centers, laws.center)
        if laws and laws.magnitude_prices is not None and pattern.shape.plan_widens_tubes:
            program.cost[pattern.magnitudes.columns] += laws.magnitude_prices
        if laws is not None and laws.envelope:
            _hold(program, pattern.magnitudes, laws.envelope.magnitudes)
            if pattern.shape.linear and objective.closes:
                _hold(program, pattern.gaps, laws.envelope.gap)
        if promise is not None:
            program.pin(slice(pattern.promise), promise)
        elif laws is None or laws.center is None:
            program.upper[pattern.slacks][pattern.slack_kind > Kind.INPUT_LIMIT] = 0
        return program

    def sections(self, x: Array) -> list[Array]:
        """The tube at a solution, in scaled units."""
        return _values(self.pattern.sections, x)

    def multipliers(self, x: Array) -> list[Array]:
        """With a template, the witnesses of containment at a solution."""
        return _values(self.pattern.witnesses, x)

    def point(self, x: Array) -> Array:
        """What a tube is built from: the plan by step under a linear law, or else all of x."""
        return np.append(x, 0)[self.pattern.center_columns] if self.pattern.shape.linear else x

    def block_solution(
        self, x: Array, row_duals: Array, margin: float, presses: Mask | None = None
    ) -> BlockSolution:
        """What the coordinator needs to know of a solution.

        Short of the optimum every row has some price, so it is told which really `presses`.
        """
        pattern = self.pattern
        duals = np.abs(row_duals[: len(pattern.kind)])
        felt = duals if presses is None else presses[: len(duals)]
        rows = np.flatnonzero((felt > 2e-6) & (pattern.kind <= Kind.INPUT_LIMIT))
        binding = zip(pattern.step[rows].tolist(), pattern.item[rows].tolist(), strict=True)
        prices = np.zeros(np.add(pattern.needed.shape, (0, 1)))  # a zero form has the last column
        np.add.at(prices, (pattern.step, pattern.form), duals)
        return BlockSolution(
            x=self.point(x),
            centers=np.append(x, 0)[pattern.center_columns] * self.problem.scale,
            breach=float(x[pattern.slacks].max(initial=0)),
            binding=tuple(binding),
            pressed=tuple(np.compress(felt[pattern.leaf_rows] > 1e-3, self.choice.leaves).tolist()),
            tightening=float(np.abs(row_duals[: len(self._room)]) @ np.minimum(margin, self._room)),
            width_prices=prices[:, :-1],
        )


def _hold(program: Program, magnitudes: Magnitudes, most: Array) -> None:
    """Bound some magnitudes, in place of a price on them. Rows that leave no room become a pin."""
    if magnitudes.columns.size:
        program.cost[magnitudes.columns] = 0
        program.pin(magnitudes.columns, most)
        rows = magnitudes.rows[:, most == 0]
        program.pin(magnitudes.of[most == 0], program.row_lower[rows[0]])
        program.row_lower[rows] -= 1


def _values(matrices: list[Signed], x: Array) -> list[Array]:
    padded = np.concatenate([x, np.zeros((*x.shape[:-1], 1))], -1)  # absent entries read the zero
    return [padded.take(own.plus, axis=-1) - padded.take(own.minus, axis=-1) for own in matrices]
