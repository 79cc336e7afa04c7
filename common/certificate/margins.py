"""Margins with their rounding subtracted, and the little that a margin of zero is forgiven.

An equality, an on/off input or a flat tube has no margin to subtract rounding from. Such a margin
may fall short by `FORGIVEN` times a scale that the problem alone sets, and only if the tube itself
misses by no more than arithmetic can.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from common.arithmetic import accurate_dot, gamma
from common.arrays import Array
from common.certificate.channels import own_radius, start_generators
from common.problem.model import Formula, Model
from common.stl.robustness import holds, robustnesses

FORGIVEN = 1e-9
ARITHMETIC = 1e-12
"""What arithmetic can explain, as a share of the magnitudes in it. It only ever refuses."""
_OF_THRESHOLD = 1e-6
"""No predicate is forgiven more than this share of a threshold other than zero."""


class Margins(NamedTuple):
    """The least values of linear forms. The last two axes are the step and the form."""

    stored: Array
    """Over the tube as it is written."""
    error: Array
    """How far under that the true signals can be."""
    magnitude: Array
    """Of the terms in it."""

    @property
    def proved(self) -> Array:
        """A lower bound on the form over the true signals."""
        lower: Array = self.stored - self.error
        return np.where(self.error > 0, np.nextafter(lower, -np.inf), lower)

    def of(self, k: int) -> "Margins":
        """Those of one of the stacked tubes."""
        return Margins(self.stored[k], self.error[k], self.magnitude[k])

    def allowance(self, scale: Array, level: float = 0.0) -> Array:
        """How far under the level each proved value may be."""
        explained = self.stored + ARITHMETIC * self.magnitude >= level
        return np.where(explained, FORGIVEN * scale, 0.0)


class Enclosed(NamedTuple):
    """Stacked tubes, with each signal's radius, error and magnitude at each step."""

    stack: Array
    radius: Array
    error: Array
    magnitude: Array

    def margins(self, rows: Array, constant: Array) -> Margins:
        """Of `rows @ signals + constant`. An infinite constant stays as it is."""
        finite, sizes = np.isfinite(constant), np.abs(rows.T)
        image = rows @ self.stack[..., 1:]
        widths = np.abs(image).sum(axis=-1)
        exact = (np.count_nonzero(image, axis=-1) <= 1) & (sizes.sum(axis=0) == 1)
        exact &= np.count_nonzero(rows, axis=1) == 1
        value, rounding = accurate_dot(
            rows, self.stack[..., None, :, 0], np.where(finite, constant, 0.0), -widths
        )
        operations = sum(self.stack.shape[-2:])
        error = rounding + self.error @ sizes + gamma(operations) * ~exact * (self.radius @ sizes)
        return Margins(
            np.where(finite, value, constant),
            np.where(finite, error * (1 + gamma(operations)), 0.0),
            self.magnitude @ sizes,
        )


@dataclass(frozen=True)
class Score:
    """A formula's guaranteed robustness, and whether that reaches `min_robustness`."""

    robustness: float = math.inf
    satisfied: bool = True
    forgiven: float = 0.0
    """By how much `robustness` is above what is proved."""
    stored: float = math.inf
    """The robustness of the tubes as they are written, before rounding is subtracted."""


def scores(
    formula: Formula, margins: Margins, level: float, scales: Callable[[int], Array]
) -> list[Score]:
    """Each stacked tube's score. `scales` gives one tube's scale for each predicate."""
    margins = Margins(*map(formula.extended, margins))
    root, atoms, proved, result = formula.root, formula.atoms, margins.proved, []
    both = robustnesses(root, atoms, np.concatenate([proved, margins.stored]).T).reshape(2, -1)
    for k, (value, stored) in enumerate(both.T.tolist()):
        satisfied = value > level
        if not satisfied:
            allowance = predicate_allowance(formula, margins.of(k), level, scales(k))
            satisfied = holds(root, atoms, proved[k].T, level, allowance.T)
        forgiven = level - value if satisfied and value < level else 0.0
        result.append(Score(level if forgiven else value, satisfied, forgiven, stored))
    return result


def predicate_allowance(formula: Formula, margins: Margins, level: float, scale: Array) -> Array:
    """How far under the level each predicate may be at each step."""
    if formula.offsets is not None:  # a series' value is a sum of its typical one and an offset
        typical = np.abs(formula.constant) * [atom.course is not None for atom in formula.atoms]
        margins = margins._replace(magnitude=margins.magnitude + np.nan_to_num(typical, posinf=0.0))
    threshold = np.abs(formula.constant - level)
    most = np.where(threshold > 0, _OF_THRESHOLD * threshold, np.inf)
    return np.minimum(margins.allowance(scale, level), most)


def signal_centers(model: Model) -> Array:
    """The centre of the start, and the inputs nearest to zero that the limits allow at step 0."""
    lower, upper = (bound[0, model.n :] for bound in model.limits.box())
    return np.concatenate([model.start.center, np.clip(0.0, lower, upper)])


def signal_spans(model: Model) -> Array:
    """For each signal, the median of the lengths that the problem measures from its centre.

    They are the distances to its thresholds and limits, the radii of its sets, and how far the
    other signals move it in a step. A median pays no heed to one limit that is very loose.
    """
    center, n, limits = signal_centers(model), model.n, model.limits
    step, row = np.nonzero(np.isfinite(limits.bound))
    faces = np.unique(np.column_stack([-limits.matrix[row], limits.bound[step, row]]), axis=0)
    if formula := model.formula:
        predicates = np.column_stack([formula.matrix, formula.constant])
        faces = np.vstack([faces, predicates[np.isfinite(formula.constant)]])
    sizes = np.abs(faces[:, :-1])
    distances = np.abs(faces[:, :-1] @ center + faces[:, -1])[:, None]
    lengths = np.divide(distances, sizes, out=np.zeros(sizes.shape), where=sizes > 0)
    states = np.zeros((3, len(center)))
    states[0, :n] = np.abs(start_generators(model)).sum(axis=-1)
    states[1, :n] = own_radius(model).max(axis=0)
    gains = np.abs(model.dynamics).max(axis=0) * (1 - np.eye(n, len(center)))
    states[2, :n] = gains @ _medians(np.vstack([lengths, states]))
    spans = _medians(np.vstack([lengths, states]))
    return np.where(spans > 0, spans, 1e-5 * np.abs(center))  # with no length, its last digits


def _medians(lengths: Array) -> Array:
    columns = (np.unique(column[column > 0]) for column in lengths.T)
    return np.array([found[(len(found) - 1) // 2] if len(found) else 0.0 for found in columns])
