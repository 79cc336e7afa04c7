"""Choosing the linear laws' gains.

Each gain is a linear-quadratic regulator's. If a unit of a form's width w costs a price p, then
weighting that form's square by `p / w` makes the regulator's cost touch the sum of `p w` from above.
So the weights follow the prices: first of the bands that the tubes fill most, and then, from a joint
program, the duals of the constraints that bind. A signal that neighbours see also bears the price
of what it does to their widths.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from common.arrays import Array, at
from common.tubes.inequalities import inequalities_of
from common.tubes.linear import forms_of, scaled_dynamics
from common.tubes.local import LocalProblem, TubeApproximation
from common.tubes.program import leaves_of
from coordinator import tuning
from coordinator.context import Context
from coordinator.contracts.objectives import JointSolution
from coordinator.contracts.solving import solve
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate
from coordinator.network.laws import LinearLaws, laws_of

_UNBANDED = 30.0
"""In scaled units, the room of a form that has no bound on both sides."""
_ROOMY = 0.4
"""Tubes that fill no band beyond this share are good enough to start from."""


def regulator(problem: LocalProblem, weights: Array) -> bytes:
    """The gain that minimizes the weighted squares of the forms. It is constant if A and B are."""
    model, forms, dynamics = problem.model, forms_of(problem), scaled_dynamics(problem)
    n, gains = model.n, []
    if not model.inputs:
        return b""
    weights = np.maximum(weights / weights.max(), 1e-9)
    stage = forms.T @ (weights[:, None] * forms)
    value = stage[:n, :n]
    for t in reversed(range(model.horizon)):
        whole = stage + at(dynamics, t).T @ value @ at(dynamics, t)
        gains.append(-np.linalg.lstsq(whole[n:, n:], whole[n:, :n])[0])
        law = np.vstack([np.eye(n), gains[-1]])
        value = law.T @ whole @ law
        value *= min(
            1.0, 1e12 / np.abs(value).max()
        )  # a mode that no input reaches may be unstable
        if len(dynamics) == 1 and len(gains) > 2 * n and np.abs(gains[-1] - gains[-2]).max() < 1e-5:
            break
    return np.array(gains[-1:] if len(dynamics) == 1 else gains[::-1]).tobytes()


def _rooms(instance: Instance, k: int) -> Array:
    """By step and form, half the width of the band that the limits and a likely logic leave."""
    problem, tree = instance.layout.problems[k], instance.tree(k)
    model, logic = problem.model, tree.select(range(tree.vertices)) if tree else ()
    listed = inequalities_of(
        model, False, leaves_of(problem.plant.formula, model.horizon, logic), ()
    )
    reach = model.limits.bound[listed.step[: listed.limits], listed.item[: listed.limits]]
    if model.formula:
        constants = model.formula.constant[listed.item[listed.limits :]]
        reach = np.append(reach, constants - problem.min_robustness)
    form, sign = listed.form[listed.row], listed.sign[listed.row]
    reach, real = reach / (np.abs(listed.matrix[listed.row]) @ problem.scale), form >= 0
    sides = np.full((2, model.horizon + 1, len(forms_of(problem))), np.inf)
    np.minimum.at(sides, ((sign[real] > 0) * 1, listed.step[real], form[real]), reach[real])
    room: Array = np.clip(sides.sum(axis=0) / 2, 1e-6, None)
    return np.where(np.isfinite(room), room, _UNBANDED)


def _redesigned(
    context: Context, tubes: TubeApproximation, laws: LinearLaws, prices: Sequence[Array]
) -> LinearLaws:
    """The laws for new prices, about the widths that the present ones have."""
    context.budget.check()
    instance, models = context.instance, context.instance.network.models
    borne = list(prices)
    for _ in range(tuning.PRICE_HOPS if any(model.sources for model in models) else 0):
        passed = [own.copy() for own in prices]
        for model, price, influence in zip(models, borne, laws.influence, strict=True):
            theirs, start = price @ influence, 0
            for j in model.sources:
                passed[j][models[j].seen] += theirs[start : (start := start + len(models[j].seen))]
        borne = passed
    gains = []
    for problem, price, widths in zip(instance.layout.problems, borne, laws.widths, strict=True):
        width = widths.max(axis=0)
        share = np.maximum(price * width, 1e-6 * (price * width).max())
        weights = share / np.maximum(width, 1e-3 * width.max() or 1.0) ** 2
        gains.append(regulator(problem, weights if weights.any() else price + 1e-9))
    return laws_of(instance, tubes, prices, gains)


def with_first_laws(context: Context, iterate: Iterate) -> Iterate:
    """Laws whose tubes fill the bands of the limits and formulas evenly, and as little as may be."""
    instance, tubes = context.instance, iterate.approximation
    context.journal.begin("linear laws")
    context.journal.report("gains")
    rooms = [_rooms(instance, k) for k in range(instance.count)]
    shares = [np.where(room.min(axis=0) == _UNBANDED, 1e-3, 1.0) for room in rooms]
    tightest = [np.minimum(room.min(axis=0), 3.0) for room in rooms]
    pairs = zip(instance.layout.problems, shares, tightest, strict=True)
    gains = [regulator(problem, np.sqrt(share) / room**2) for problem, share, room in pairs]
    laws = laws_of(
        instance, tubes, [s / room for s, room in zip(shares, tightest, strict=True)], gains
    )
    best, least = laws, np.inf
    for attempt in range(tuning.FIRST_GAINS + 1):
        filled = [
            (w / room)[1:].max(axis=0) + 1e-9 for w, room in zip(laws.widths, rooms, strict=True)
        ]
        filled = [
            np.maximum(full, (w[0] / room[0]) * (np.arange(len(full)) >= model.n))
            for full, w, room, model in zip(
                filled, laws.widths, rooms, instance.network.models, strict=True
            )
        ]
        worst = np.array([full.max() for full in filled])
        if (score := float((worst**8).sum())) < least:
            best, least = laws, score
        if worst.max() < _ROOMY or attempt == tuning.FIRST_GAINS:
            break
        prices = [
            price * np.clip((full / full.max()) ** 2, 0.3, 1) * (full.max() / worst.max()) ** 0.5
            for price, full in zip(laws.prices, filled, strict=True)
        ]
        laws = _redesigned(context, tubes, laws, prices)
    return iterate.with_laws(best, instance.layout)


def better_gains(
    context: Context,
    solution: JointSolution,
    enough: Callable[[JointSolution], bool] = lambda _: False,
) -> Iterator[JointSolution]:
    """Ever better solutions for the same objective, by moving the prices toward its duals."""
    best, failures = solution, 0
    for attempt in range(tuning.BETTER_GAINS):
        laws = solution.start.laws
        duals = [solution.blocks[k].width_prices for k in solution.region.members]
        if laws is None or best.early or failures >= tuning.GAIN_FAILURES or enough(best):
            return
        paid = [
            sum(float(price @ w.max(axis=0)) for price, w in zip(prices, laws.widths, strict=True))
            for prices in (laws.prices, duals)
        ]
        if not paid[1] > 1e-9 or not any(laws.gains):
            return
        context.journal.begin("better gains")
        context.journal.report("gains")
        step = 0.7 / (1 + attempt / 3)
        prices = [
            (1 - step) * old / paid[0] + step * new / paid[1]
            for old, new in zip(laws.prices, duals, strict=True)
        ]
        laws = _redesigned(context, solution.start.approximation, laws, prices)
        start = replace(solution.start, logic=solution.iterate.logic)
        start = start.with_laws(laws, context.instance.layout)
        solution = solve(context, solution.region, start, solution.objective)
        failures += 1
        if solution.value < best.value - 1e-8:
            failures *= solution.value > best.value - 2e-3 * abs(best.value)
            yield (best := solution)
