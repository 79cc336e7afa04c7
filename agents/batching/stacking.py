"""Like subsystems as one `LocalProblem`, so that their arithmetic is done in one pass.

On matrices this small a call into numpy costs far more than the arithmetic in it.
"""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import replace

from common.problem.stacking import model_likeness, piled, stacked_models
from common.tubes.local import ContractShape, LocalProblem


def likeness(problem: LocalProblem) -> Hashable:
    """A key that is equal for subsystems which differ only in the numbers that `stack` stacks."""
    if any(terms.template is not None for terms in (problem.contract, *problem.sources)):
        return problem  # a template's numbers decide which generators there are
    key = (
        model_likeness(problem.model),
        problem.plant.formula,
        problem.plant.noise_center.shape,
        tuple([terms.seen for terms in problem.sources]),
        problem.min_robustness,
    )
    return _shared(key) if problem.model.is_ideal else key


@functools.lru_cache(maxsize=256)
def _shared(key: Hashable) -> Hashable:
    """One copy of equal keys. Each takes a kilobyte."""
    return key


def stack(problems: Sequence[LocalProblem]) -> LocalProblem:
    """Local problems of one likeness as one. Its names are the first one's."""
    plant = stacked_models([problem.plant for problem in problems])
    same = all(problem.model is problem.plant for problem in problems)
    model = plant if same else stacked_models([problem.model for problem in problems])
    if model.formula and not same:  # each origin moves the thresholds
        constants = piled(b.model.formula.constant for b in problems if b.model.formula)
        model = replace(model, formula=replace(model.formula, constant=constants))
    own = _stacked_shapes([problem.contract for problem in problems])
    sources = tuple(map(_stacked_shapes, zip(*(p.sources for p in problems), strict=True)))
    origin = piled(problem.origin for problem in problems)
    scale = piled(problem.scale for problem in problems)
    return LocalProblem(model, plant, origin, scale, own, sources, problems[0].min_robustness)


def _stacked_shapes(shapes: Sequence[ContractShape]) -> ContractShape:
    scale, origin = piled(own.scale for own in shapes), piled(own.origin for own in shapes)
    return ContractShape(scale, shapes[0].template, origin, piled(own.offset for own in shapes))
