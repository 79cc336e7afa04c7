"""What one subsystem's tube proves, and what the tubes prove together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from common.arrays import Array, at
from common.certificate.tubes import Dynamics, Tube, least, stacked
from common.problem.model import Formula, Model, Network, Span
from common.sets import ROUNDING
from common.stl.robustness import holds, robustness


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


def check(dynamics: Dynamics, tube: Tube, min_robustness: float) -> Verdict:
    """Check that a tube follows the dynamics, and keeps the hard limits and its contract."""
    model = dynamics.model
    with np.errstate(all="ignore"):
        stack = stacked(tube.sections)
        magnitude = np.abs(stack).sum(axis=2)
        fault = _follows(dynamics, tube.sections, stack, magnitude)
        if fault:
            return Verdict((fault,), Score(-math.inf, False), None, None)
        slop = ROUNDING * magnitude
        faults = _keeps_limits(model, stack, slop) + _keeps_contract(model, tube, stack, slop)
    score = Score()
    if formula := model.formula:
        values = least(formula.matrix, stack) + formula.constant
        score = _score(formula, values.T, (slop @ np.abs(formula.matrix.T)).T, min_robustness)
    shares = None
    if len(model.shares):
        shares = least(model.shares, stack), slop @ np.abs(model.shares.T)
    return Verdict(faults, score, model.cost.of(stack[:, :, 0]) if model.cost else None, shares)


def _follows(dynamics: Dynamics, sections: list[Array], stack: Array, magnitude: Array) -> str:
    """Compare each section with the one that the step before implies. Adds to `magnitude`."""
    n = dynamics.model.n
    if not np.isfinite(magnitude).all():
        return "the tube is not finite"
    expected, states = np.zeros_like(stack[:, :n]), dynamics.first()
    for step, section in enumerate(sections):
        if step:
            states = dynamics.advance(step - 1, sections[step - 1])
        if states.shape[1] != section.shape[1]:
            found, wanted = section.shape[1] - 1, states.shape[1] - 1
            return f"the tube has {found} generators at step {step}; the dynamics give {wanted}"
        expected[step, :, : states.shape[1]] = states
    magnitude[1:, :n] = np.maximum(magnitude[1:, :n], dynamics.terms(magnitude))
    error = np.abs(expected - stack[:, :n]).sum(axis=2)
    follows = ((error <= ROUNDING * magnitude[:, :n]) & np.isfinite(magnitude[:, :n])).all(axis=1)
    if follows.all():
        return ""
    step = int(follows.argmin())
    source = "the step before and the neighbours' contracts" if step else "the initial state"
    return f"the tube at step {step} does not follow from {source}"


def _keeps_limits(model: Model, stack: Array, slop: Array) -> tuple[str, ...]:
    limits = model.limits
    excess = -least(-limits.matrix, stack) - limits.bound
    kept = excess <= slop @ np.abs(limits.matrix.T)
    if kept.all():
        return ()
    step, row = np.argwhere(~kept)[0]
    key = "state_set" if row < limits.state_rows else "input_set"
    return (f"the tube leaves the {key} at step {step}, by {excess[step, row]:.3g}",)


def _keeps_contract(model: Model, tube: Tube, stack: Array, slop: Array) -> tuple[str, ...]:
    contract = tube.contract
    offsets, allowed = stack[:-1, model.seen], slop[:-1, model.seen]
    offsets[:, :, 0] -= contract.center
    if contract.template is None:
        kept = (np.abs(offsets).sum(axis=2) - contract.size <= allowed).all(axis=1)
    elif tube.multipliers is None:
        return ("the contract has a template but no multipliers",)
    else:
        kept = np.zeros(len(offsets), bool)
        for step, witness in enumerate(tube.multipliers):
            template = at(contract.template, step)
            error = template @ witness - offsets[step, :, : witness.shape[1]]
            excess = np.maximum(np.abs(witness).sum(axis=1) - contract.size[step], 0)
            outside = np.abs(error).sum(axis=1) + np.abs(template) @ excess
            rounding = allowed[step] + ROUNDING * np.abs(template) @ contract.size[step]
            kept[step] = (outside <= rounding).all()
    kept &= (contract.size >= 0).all(axis=1)
    return () if kept.all() else (f"the tube leaves its contract at step {kept.argmin()}",)


def _score(formula: Formula, values: Array, slop: Array, level: float) -> Score:
    value = robustness(formula.root, formula.atoms, values)
    if abs(value - level) > slop.max():
        return Score(value, value > level)
    satisfied = holds(formula.root, formula.atoms, values, level, slop)
    return Score(max(value, level) if satisfied else value, satisfied)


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
        _score(span, *span_values(span, verdicts, network.horizon), network.min_robustness)
        for span in network.spans
    ]
    costs = [verdict.cost for verdict in verdicts if verdict.cost is not None]
    return Guarantee(tuple(scores), math.fsum(costs) if costs else None)
