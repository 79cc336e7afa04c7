"""What one subsystem's tube proves, and what the tubes prove together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from common.arrays import Array, Mask, at, each
from common.certificate.tubes import Dynamics, Tube, least, stacked
from common.problem.model import Cost, Formula, Model, Network, Span
from common.sets import ROUNDING
from common.stl.robustness import holds, robustnesses


@dataclass(frozen=True)
class Score:
    """A formula's guaranteed robustness, and whether that reaches `min_robustness`."""

    robustness: float = math.inf
    satisfied: bool = True


@dataclass(frozen=True, eq=False)
class Verdict:
    """What one tube proves, if its neighbours keep their contracts."""

    faults: tuple[str, ...]
    """Why the tube is no certificate. With any of these, the rest means nothing."""
    score: Score
    cost: float | None
    shares: tuple[Array, Array] | None
    """The least value of each share at each step, and the rounding in it."""


_Faults = dict[int, str]
"""By position among the stacked subsystems."""


def check(dynamics: Dynamics, tube: Tube, min_robustness: float) -> list[Verdict]:
    """Check that a tube follows the dynamics, and keeps the hard limits and its contract.

    There is one verdict, or one for each of the stacked subsystems.
    """
    model = dynamics.model
    with np.errstate(all="ignore"):
        stack = stacked(tube.sections)
        magnitude = np.abs(stack).sum(axis=-1)
        astray = _follows(dynamics, tube.sections, stack, magnitude)
        stack, slop = each(stack, 3), each(ROUNDING * magnitude, 2)
        breaches = _keeps_limits(model, stack, slop), _keeps_contract(model, tube, stack, slop)
        scores = [Score()] * len(stack)
        if formula := model.formula:
            values = least(formula.matrix, stack) + formula.constant
            scores = _scores(formula, values, slop @ np.abs(formula.matrix.T), min_robustness)
        shares: Sequence[tuple[Array, Array] | None] = [None] * len(stack)
        if len(model.shares):
            shares = [*zip(least(model.shares, stack), slop @ np.abs(model.shares.T), strict=True)]
        costs: Sequence[float | None] = [None] * len(stack)
        if cost := model.cost:
            own = map(Cost, each(cost.weight, 3), each(cost.reference, 2))
            costs = [one.of(centers) for one, centers in zip(own, stack[..., 0], strict=True)]
    return [
        Verdict((astray[k],), Score(-math.inf, False), None, None)
        if k in astray
        else Verdict(tuple([found[k] for found in breaches if k in found]), *rest)
        for k, rest in enumerate(zip(scores, costs, shares, strict=True))
    ]


def _first_failures(holding: Mask) -> list[tuple[int, ...]]:
    """Each stacked subsystem in which something fails to hold, with the first such place."""
    failing = ~holding.all(axis=tuple(range(1, holding.ndim)))
    return [(k, *np.argwhere(~holding[k])[0].tolist()) for k in np.flatnonzero(failing).tolist()]


def _follows(dynamics: Dynamics, sections: list[Array], stack: Array, magnitude: Array) -> _Faults:
    """Compare each section with the one that the step before implies. Adds to `magnitude`."""
    n, finite = dynamics.model.n, each(np.isfinite(magnitude), 2)
    expected, states = np.zeros_like(stack[..., :n, :]), dynamics.first()
    for step, section in enumerate(sections):
        if step:
            states = dynamics.advance(step - 1, sections[step - 1])
        if states.shape[-1] != section.shape[-1]:
            found, wanted = section.shape[-1] - 1, states.shape[-1] - 1
            fault = f"the tube has {found} generators at step {step}; the dynamics give {wanted}"
            return dict.fromkeys(range(len(finite)), fault)
        expected[..., step, :, : states.shape[-1]] = states
    size = magnitude[..., :n]
    size[..., 1:, :] = np.maximum(size[..., 1:, :], dynamics.terms(magnitude))
    error = np.abs(expected - stack[..., :n, :]).sum(axis=-1)
    follows = (error <= ROUNDING * size) & np.isfinite(size)
    return {
        k: f"the tube at step {step} does not follow from "
        + ("the step before and the neighbours' contracts" if step else "the initial state")
        for k, step, _ in _first_failures(each(follows, 2))
    } | {k: "the tube is not finite" for k, *_ in _first_failures(finite)}


def _keeps_limits(model: Model, stack: Array, slop: Array) -> _Faults:
    limits = model.limits
    excess = -least(-limits.matrix, stack) - limits.bound
    return {
        k: f"the tube leaves the {'state_set' if row < limits.state_rows else 'input_set'} "
        f"at step {step}, by {excess[k, step, row]:.3g}"
        for k, step, row in _first_failures(excess <= slop @ np.abs(limits.matrix.T))
    }


def _keeps_contract(model: Model, tube: Tube, stack: Array, slop: Array) -> _Faults:
    contract = tube.contract
    offsets, allowed = (array[:, :-1].take(model.seen, axis=2) for array in (stack, slop))
    offsets[..., 0] -= contract.center
    if contract.template is None:
        kept = (np.abs(offsets).sum(axis=-1) - contract.size <= allowed).all(axis=-1)
    elif tube.multipliers is None:
        return {0: "the contract has a template but no multipliers"}
    else:
        (offsets,), (allowed,) = offsets, allowed  # a subsystem with a template is never stacked
        kept = np.zeros((1, len(offsets)), bool)
        for step, witness in enumerate(tube.multipliers):
            template = at(contract.template, step)
            error = template @ witness - offsets[step, :, : witness.shape[1]]
            excess = np.maximum(np.abs(witness).sum(axis=1) - contract.size[step], 0)
            outside = np.abs(error).sum(axis=1) + np.abs(template) @ excess
            rounding = allowed[step] + ROUNDING * np.abs(template) @ contract.size[step]
            kept[0, step] = (outside <= rounding).all()
    kept &= (contract.size >= 0).all(axis=-1)
    return {k: f"the tube leaves its contract at step {step}" for k, step in _first_failures(kept)}


def _scores(formula: Formula, values: Array, slop: Array, level: float) -> list[Score]:
    """From each predicate's least value and its rounding: by tube, then step, then predicate."""
    root, atoms, scores = formula.root, formula.atoms, []
    found = robustnesses(root, atoms, values.T).tolist()
    for k, (value, doubt) in enumerate(zip(found, slop.max(axis=(1, 2)).tolist(), strict=True)):
        if abs(value - level) > doubt:
            scores.append(Score(value, value > level))
        else:
            satisfied = holds(root, atoms, values[k].T, level, slop[k].T)
            scores.append(Score(max(value, level) if satisfied else value, satisfied))
    return scores


def span_values(span: Span, verdicts: Sequence[Verdict], horizon: int) -> tuple[Array, Array]:
    """The least value of each of a span's predicates at each step, and the rounding in it."""
    values = np.repeat(span.constant[:, None], horizon + 1, axis=1)
    slop = np.zeros_like(values)
    for atom, owners in enumerate(span.shares):
        for owner, row in owners:
            shares = verdicts[owner].shares
            assert shares is not None
            values[atom] += shares[0][:, row]
            slop[atom] += shares[1][:, row]
    return values, slop


@dataclass(frozen=True)
class Guarantee:
    """What faultless tubes prove of the network."""

    scores: tuple[Score, ...]
    """Each subsystem's own formula, then each span."""
    cost: float | None

    @property
    def robustness(self) -> float:
        return min(score.robustness for score in self.scores)

    @property
    def satisfied(self) -> bool:
        return all(score.satisfied for score in self.scores)


def combine(network: Network, verdicts: Sequence[Verdict]) -> Guarantee:
    """Close the circle of contracts.

    Each tube keeps its contract up to step t if its neighbours keep theirs up to step t - 1, so by
    induction on t every subsystem stays in its tube.
    """
    scores = [verdict.score for verdict in verdicts] + [
        _scores(span, values.T[None], slop.T[None], network.min_robustness)[0]
        for span in network.spans
        for values, slop in [span_values(span, verdicts, network.horizon)]
    ]
    costs = [verdict.cost for verdict in verdicts if verdict.cost is not None]
    return Guarantee(tuple(scores), math.fsum(costs) if costs else None)
