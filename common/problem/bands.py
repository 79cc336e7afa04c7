"""What a formula asks of single signals, whichever branches it takes."""

import numpy as np

from common.arrays import Array
from common.problem.model import Model, OwnFormula
from common.stl.tree import Logic


def bands(model: Model, logic: Logic | None = None) -> Array:
    """The lower and the upper bounds by step and signal; or those that one logic asks for."""
    return bands_of(model.formula, model.horizon, len(model.signals), logic)


def bands_of(
    formula: OwnFormula | None, horizon: int, width: int, logic: Logic | None = None
) -> Array:
    """Those of a formula over so many signals."""
    ends = np.full((2, horizon + 1, width), np.inf)
    if formula:
        tree = formula.tree
        for leaf in tree.mandatory if logic is None else logic:
            step, atom = tree.step[leaf], tree.atom[leaf]
            if len(signals := formula.matrix[atom].nonzero()[0]) == 1:
                weight = formula.matrix[atom, signals[0]]
                place = int(weight < 0), step, signals[0]
                ends[place] = min(ends[place], formula.constants(step, atom) / abs(weight))
    return np.array([-ends[0], ends[1]])
