"""Choosing the linear laws' gains.

At first they are made to fill the bands of the limits and formulas as little as they can. That
ignores where the centres must go, so a joint program's duals then say what each width really costs.
A signal that neighbours see also bears the cost of what it does to their widths.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from common.arrays import Array, Mask
from common.tubes.inequalities import inequalities_of
from common.tubes.law import Design
from common.tubes.linear import LinearAssumption, forms_of
from common.tubes.local import Envelope, TubeApproximation
from common.tubes.program import leaves_of, predicate_scales
from coordinator import tuning
from coordinator.context import Context
from coordinator.contracts.objectives import JointSolution
from coordinator.contracts.solving import solve
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate
from coordinator.network.laws import LinearLaws, laws_of
from coordinator.strategy.gain_design import Term, WidthModel, total
from coordinator.strategy.joint_design import JointDesign
from coordinator.strategy.reductions import general_reduction
from coordinator.strategy.regulators import regulator

_ROOMY = 0.4
"""Tubes that fill no band beyond this share are good enough to start from."""
_CROWDED, _HOPELESS = 0.85, 1.2
_SHARP = 16
"""The power by which a sum over the bands stands for the fullest."""
_WALL = 20.0
"""The weight of a steep term that keeps a redesign from overfilling a band with no price yet."""
_INPUT_WEIGHTS = (1.0, 1e-2, 1e2, 1e-4)


def _bands(instance: Instance, k: int, spare: float = 0.0) -> tuple[Array, Mask]:
    """By step and form, half the width of the band that the limits and a likely logic leave.

    `spare` is the robustness to keep beyond `min_robustness`. Also returns, by step, the inputs
    that have no room at all.
    """
    problem, tree = instance.layout.problems[k], instance.tree(k)
    model, logic = problem.model, tree.select(range(tree.vertices)) if tree else ()
    leaves = leaves_of(problem.plant.formula, model.horizon, logic)
    listed = inequalities_of(model, False, leaves, ())
    reach = model.limits.bound[listed.step[: listed.limits], listed.item[: listed.limits]]
    if model.formula:
        constants = model.formula.constants(
            listed.step[listed.limits :], listed.item[listed.limits :]
        )
        reach = np.append(reach, constants - problem.min_robustness - spare)
    form, sign = listed.form[listed.row], listed.sign[listed.row]
    reach, real = reach / (np.abs(listed.matrix[listed.row]) @ problem.scale), form >= 0
    sides = np.full((2, model.horizon + 1, len(forms_of(problem))), np.inf)
    np.minimum.at(sides, ((sign[real] > 0) * 1, listed.step[real], form[real]), reach[real])
    room = sides.sum(axis=0) / 2
    room[0, : model.n] = np.inf  # no gain changes the start
    pinned = np.zeros(room.shape, bool)
    pinned[:, model.n : len(problem.scale)] = np.abs(room[:, model.n : len(problem.scale)]) < 1e-9
    room[pinned] = np.inf
    return np.where(room >= 0, np.maximum(room, 1e-6), np.inf), pinned[
        :-1, model.n : len(problem.scale)
    ]


def _rooms(instance: Instance, spare: float) -> list[Array]:
    return [_bands(instance, k, spare)[0] for k in range(instance.count)]


def _laws(
    instance: Instance,
    tubes: TubeApproximation,
    gains: Sequence[bytes],
    envelopes: Sequence[Envelope] = (),
) -> LinearLaws:
    """With no feedback through an input while it is pinned, as an on/off input always is."""
    allowed = list(gains)
    for k, problem in enumerate(instance.layout.problems):
        if (pinned := _bands(instance, k)[1]).any():
            design = Design.unpacked(problem, gains[k])
            allowed[k] = design._replace(gain=design.gain * ~pinned[..., None]).packed()
    return laws_of(instance, tubes, allowed, envelopes)


def _fullness(laws: LinearLaws, rooms: Sequence[Array]) -> Array:
    return np.array([(w / room).max() for w, room in zip(laws.widths, rooms, strict=True)])


def _redesigned(
    context: Context,
    tubes: TubeApproximation,
    laws: LinearLaws,
    terms: Sequence[list[Term]],
    iterations: int,
) -> LinearLaws:
    """Each subsystem lowers its own terms, and what its widths cost its neighbours."""
    instance = context.instance
    context.journal.report("gains")
    designs = [
        WidthModel(LinearAssumption(problem, tubes, laws.gains[k]), laws.radii[k], laws.widths[k])
        for k, problem in enumerate(instance.layout.problems)
    ]
    gains = None
    if _is_small(instance) and not laws.unbounded:
        gains = JointDesign(designs).minimized(terms, iterations)
    gains = gains or _one_by_one(context, laws, designs, terms)
    chosen = [new or old for new, old in zip(gains, laws.gains, strict=True)]
    return laws if chosen == list(laws.gains) else _laws(instance, tubes, chosen, laws.envelopes)


def _is_small(instance: Instance) -> bool:
    """Whether to design all laws together. With general tubes to follow, that is not worth it."""
    return instance.count <= tuning.JOINT_DESIGN and not instance.network.is_ideal


def _one_by_one(
    context: Context, laws: LinearLaws, designs: list[WidthModel], terms: Sequence[list[Term]]
) -> list[bytes | None]:
    models, borne = context.instance.network.models, list(terms)
    responses = [design.respond(design.parameters) for design in designs]
    for _ in range(tuning.PRICE_HOPS if any(model.sources for model in models) else 0):
        prices = [np.zeros(widths.shape[1]) for widths in laws.widths]
        for model, design, response, own in zip(models, designs, responses, borne, strict=True):
            slope = total(own, design.widths_of(response, design.radii))[1]
            theirs, start = design.in_sizes(response, slope), 0
            for j in model.sources:
                prices[j][models[j].seen] += theirs[start : (start := start + len(models[j].seen))]
        borne = [
            [*own, _priced(np.nan_to_num(price) / len(widths), widths, 4)]
            for own, price, widths in zip(terms, prices, laws.widths, strict=True)
        ]
    stakes = [sum(term.at(w)[0] for term in own) for w, own in zip(laws.widths, borne, strict=True)]
    gains, negligible = (
        list[bytes | None](),
        max(stakes) * (1e-6 if len(models) <= tuning.SMALL_NETWORK else 0.02),
    )
    for design, stake, own in zip(designs, stakes, borne, strict=True):
        context.budget.check()
        gains.append(design.minimized(own) if stake > negligible else None)
    return gains


def _priced(prices: Array, widths: Array, power: int) -> Term:
    """A term with these prices at these widths. Its power keeps the next gain near this one."""
    reference = widths + 0.05 * widths.max(axis=0) + 1e-12
    return Term(prices * reference / power, reference, power)


def _regulators(context: Context, tubes: TubeApproximation, rooms: Sequence[Array]) -> LinearLaws:
    """Of regulators with a few weights on the inputs, those whose tubes fill the bands least."""
    found: list[LinearLaws] = []
    for input_weight in _INPUT_WEIGHTS:
        context.budget.check()
        gains = []
        for problem, room in zip(context.instance.layout.problems, rooms, strict=True):
            tightest = room.min(axis=0)
            loose = 10 * max(tightest[np.isfinite(tightest)].max(initial=0), 0.1)
            weights = np.minimum(tightest, loose) ** -2.0
            weights[problem.model.n : len(problem.scale)] *= input_weight
            gains.append(regulator(problem, weights))
        found.append(_laws(context.instance, tubes, gains))
        if _fullness(found[-1], rooms).max() <= _ROOMY and not found[-1].unbounded:
            break
    return min(found, key=lambda laws: (bool(laws.unbounded), _score(laws, rooms)))


def _score(laws: LinearLaws, rooms: Sequence[Array]) -> float:
    return float(np.linalg.norm(_fullness(laws, rooms), _SHARP))


def _designed(context: Context, tubes: TubeApproximation, spare: float) -> LinearLaws:
    """The best regulators, redesigned until their tubes leave room in every band."""
    rooms = _rooms(context.instance, spare)
    laws = _regulators(context, tubes, rooms)
    for _ in range(tuning.FIRST_GAINS):  # where the couplings amplify, all widths must shrink
        if laws.unbounded:
            terms = [[Term(1.0, w.max(axis=0) + 1e-12, 2)] for w in laws.widths]
            laws = _redesigned(context, tubes, laws, terms, 100)
    return _roomier(context, tubes, laws, rooms, _ROOMY)


def for_envelopes(context: Context, iterate: Iterate) -> Iterate:
    """With laws redesigned where the plans' model errors crowd a band."""
    assert iterate.laws is not None
    rooms = _rooms(context.instance, 0.0)
    laws = _roomier(context, iterate.approximation, iterate.laws, rooms, _CROWDED)
    return iterate.with_laws(laws, context.instance.layout)


def _roomier(
    context: Context, tubes: TubeApproximation, laws: LinearLaws, rooms: list[Array], enough: float
) -> LinearLaws:
    best = laws
    for _ in range(tuning.FIRST_GAINS):
        if (fullest := _fullness(laws, rooms).max()) <= enough or laws.unbounded:
            break
        terms = [[Term(1.0, room * fullest, _SHARP)] for room in rooms]
        laws, before = _redesigned(context, tubes, laws, terms, 100), _score(best, rooms)
        best = laws if _score(laws, rooms) < before and not laws.unbounded else best
        if _score(best, rooms) > (0.8 if _fullness(best, rooms).max() < 0.9 else 0.99) * before:
            break
    return best


def _overfill(instance: Instance, widths: Sequence[Array]) -> float:
    """The robustness to give up, so that the formulas' bands hold tubes of these widths."""
    most = 0.0
    for k, problem in enumerate(instance.layout.problems):
        if (scales := predicate_scales(problem)).size:
            step = 1e-3 * scales.min()
            room, wider = (_bands(instance, k, spare)[0] for spare in (0.0, -step))
            grows = np.isfinite(room) & (wider > room)
            needed = step * (widths[k] - room)[grows] / (wider - room)[grows]
            most = max(most, needed.max(initial=0))
    return most


def with_first_laws(context: Context, iterate: Iterate, *, limits_only: bool = False) -> Iterate:
    """Laws for the bands of the limits and the formulas."""
    instance, tubes = context.instance, iterate.approximation
    context.journal.begin("linear laws")
    context.journal.report("gains")
    laws = _designed(context, tubes, -np.inf if limits_only else 0.0)
    if (
        not limits_only
        and not laws.unbounded
        and _fullness(laws, _rooms(instance, 0.0)).max() > _HOPELESS
    ):
        # Gains that chase such a band ruin the others, so it is widened to what can be had.
        plain = _regulators(context, tubes, _rooms(instance, -np.inf))
        spare = -min(_overfill(instance, some.widths) for some in (laws, plain))
        rooms = _rooms(instance, spare)
        if not (rival := _designed(context, tubes, spare)).unbounded:
            laws = min(laws, rival, key=lambda some: _score(some, rooms))
    if context.options.feedback == "general":  # the laws only carry the envelopes
        reduction = general_reduction(instance.network, context.options)
        laws = replace(laws, general=dict.fromkeys(range(instance.count), reduction))
    return iterate.with_laws(laws, instance.layout)


def better_gains(
    context: Context,
    solution: JointSolution,
    enough: Callable[[JointSolution], bool] = lambda _: False,
    most: int = tuning.BETTER_GAINS,
) -> Iterator[JointSolution]:
    """Ever better solutions for the same objective. The prices are a running mean of its duals."""
    instance, best, failures = context.instance, solution, 0
    prices: list[Array] = []
    for attempt in range(min(most, tuning.BETTER_GAINS)):
        laws, duals = best.start.laws, [block.width_prices for block in solution.blocks.values()]
        if (
            laws is None
            or laws.general
            or best.early
            or failures >= tuning.GAIN_FAILURES
            or enough(best)
        ):
            return
        paid = sum(float((dual * w).sum()) for dual, w in zip(duals, laws.widths, strict=True))
        if not paid > 1e-9 or not any(laws.gains):
            return
        context.journal.begin("better gains")
        step = 1 / (1 + min(attempt, 2))
        prices = [
            (1 - step) * old + step * new / paid
            for old, new in zip(prices or duals, duals, strict=True)
        ]
        if best.breaching():  # the limits come first
            spare = -np.inf
        elif best.objective.unit:
            spare = best.objective.unit * min(best.levels.values(), default=0)
        else:
            spare = -_overfill(instance, laws.widths)
        rooms = _rooms(instance, spare)
        terms = [
            [
                _priced(price, widths, 2 + 2 * failures),
                Term(0.5 / len(room) / instance.count, np.maximum(room, widths), 4),
                Term(_WALL / len(room) / instance.count, np.maximum(room, widths), 4 * _SHARP),
            ]
            for price, widths, room in zip(prices, laws.widths, rooms, strict=True)
        ]
        if (
            moved := _redesigned(context, best.start.approximation, laws, terms, 400)
        ) is laws or moved.unbounded:
            return
        start = replace(best.start, logic=best.iterate.logic).with_laws(moved, instance.layout)
        solution, failures = solve(context, best.region, start, best.objective), failures + 1
        if solution.value < best.value - 1e-8:
            failures *= solution.value > best.value - 2e-3 * abs(best.value)
            yield (best := solution)
