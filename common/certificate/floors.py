"""What is promised of a guarded subsystem, whatever its own controller wishes.

Its guard keeps its limits and its contract, and holds each predicate and each share above a
*floor*. No floor is above what the certified law proves, so that law is always a safe backup. The
formulas are then scored on the floors in place of the tube.
"""

from dataclasses import replace

import numpy as np

from common.arrays import Array
from common.certificate.check import Verdict
from common.certificate.margins import Margins, scores, signal_spans
from common.certificate.tubes import Floors
from common.problem.model import Formula, Model

FREE = -1e100
"""The floor of what no formula needs."""
ABOVE = 1e-6
"""The share of its scale by which a predicate is held above the level."""


def needed(formula: Formula, proved: Array, level: float) -> Array:
    """By step and predicate, 1 where the best branches of a formula need it, and else 0.

    A branch that the known series settle is preferred, since it binds no signal.
    """
    tree = formula.tree
    is_known = np.array([not atom.terms for atom in formula.atoms])
    merit = np.where(is_known & (proved > level), np.inf, proved)
    leaves = list(tree.select(tree.evaluate(merit[tree.step, tree.atom])))
    found = np.zeros(proved.shape)
    found[tree.step[leaves], tree.atom[leaves]] = 1
    return found


def just_above(level: float, proved: Array, scales: Array) -> Array:
    """A floor that leaves at least half of what is proved beyond the level, for a guard to use."""
    return np.asarray(level + np.minimum(ABOVE * scales, np.maximum(proved - level, 0) / 2))


def _lowered(margins: Margins, floors: Array) -> Margins:
    is_lower = floors < margins.proved
    stored, error = np.where(is_lower, floors, margins.stored), np.where(is_lower, 0, margins.error)
    return Margins(stored, error, margins.magnitude)


def kept_predicates(model: Model, margins: Margins, floors: Floors) -> Margins:
    """The least values of its predicates under its guard, from those under its law."""
    if (formula := model.formula) is None or floors.level is None:
        return margins
    wanted = just_above(floors.level, margins.proved, np.abs(formula.matrix) @ signal_spans(model))
    wanted = np.where(needed(formula, margins.proved, floors.level), wanted, FREE)
    return _lowered(margins, np.where(formula.matrix.any(axis=1), wanted, np.inf))


def kept_shares(margins: Margins, floors: Floors) -> Margins:
    return margins if floors.shares is None else _lowered(margins, floors.shares)


def under_floors(model: Model, verdict: Verdict, floors: Floors, min_robustness: float) -> Verdict:
    """What a verdict of a guarded subsystem says, when its guard may go down to these floors."""
    score, shares = verdict.score, verdict.shares
    if model.formula and verdict.predicates:
        kept = Margins(*(part[None] for part in kept_predicates(model, verdict.predicates, floors)))
        scales = np.abs(model.formula.matrix) @ signal_spans(model)
        (score,) = scores(model.formula, kept, min_robustness, lambda _: scales)
    if floors.shares is not None and floors.shares.shape != (model.horizon + 1, len(model.shares)):
        return replace(verdict, faults=("its guard's floors are not those of its shares",))
    return replace(verdict, score=score, shares=shares and kept_shares(shares, floors))
