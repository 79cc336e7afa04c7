"""Like subsystems as one `LocalProblem`, so that their arithmetic is done in one pass.

On matrices this small a call into numpy costs far more than the arithmetic in it.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from common.arrays import Array
from common.problem.model import Cost, Limits, Model
from common.sets import Zonotope
from common.tubes.local import ContractShape, LocalProblem


def likeness(problem: LocalProblem) -> Hashable:
    """A key that is equal for subsystems which differ only in the numbers that `stack` stacks."""
    model, limits = problem.model, problem.model.limits
    if any(terms.template is not None for terms in (problem.contract, *problem.sources)):
        return problem  # a template's numbers decide which generators there are
    if not model.is_ideal or model.doubted:
        return problem
    sparse = model.dynamics, model.inflow, model.noise_generators
    exact = limits.matrix, limits.bound < np.inf, model.seen, model.shares
    return (
        *[(matrices.shape, matrices.astype(bool).tobytes()) for matrices in sparse],
        *[(array.shape, array.tobytes()) for array in exact],
        model.noise_center.shape,
        model.start.generators.shape,
        limits.state_rows,
        problem.plant.formula,
        problem.plant.noise_center.shape,
        model.cost is None,
        tuple([terms.seen for terms in problem.sources]),
        problem.min_robustness,
    )


def stack(problems: Sequence[LocalProblem]) -> LocalProblem:
    """Local problems of one likeness as one. Its names are the first one's."""
    plant = _stacked([problem.plant for problem in problems])
    same = all(problem.model is problem.plant for problem in problems)
    model = plant if same else _stacked([problem.model for problem in problems])
    if model.formula and not same:  # each origin moves the thresholds
        constants = _of(b.model.formula.constant for b in problems if b.model.formula)
        model = replace(model, formula=replace(model.formula, constant=constants))
    own, *sources = (
        ContractShape(_of(t.scale for t in terms), terms[0].template, _of(t.origin for t in terms))
        for terms in zip(
            *[(problem.contract, *problem.sources) for problem in problems], strict=True
        )
    )
    origin, scale = (
        _of(problem.origin for problem in problems),
        _of(problem.scale for problem in problems),
    )
    return LocalProblem(
        model, plant, origin, scale, own, tuple(sources), problems[0].min_robustness
    )


def _stacked(models: Sequence[Model]) -> Model:
    first = models[0]
    costs = [model.cost for model in models if model.cost]
    return Model(
        name=first.name,
        states=first.states,
        inputs=first.inputs,
        horizon=first.horizon,
        dynamics=_of(m.dynamics for m in models),
        start=Zonotope(
            _of(m.start.center for m in models), _of(m.start.generators for m in models)
        ),
        noise_center=_of(m.noise_center for m in models),
        noise_generators=_of(m.noise_generators for m in models),
        set_rounding=_of(m.set_rounding for m in models),
        limits=Limits(
            first.limits.matrix, _of(m.limits.bound for m in models), first.limits.state_rows
        ),
        seen=first.seen,
        sources=first.sources,
        inflow=_of(m.inflow for m in models),
        formula=first.formula,
        shares=first.shares,
        cost=first.cost and Cost(_of(c.weight for c in costs), _of(c.reference for c in costs)),
        templates=first.templates,
        loop=first.loop,
        sensor=first.sensor,  # with any of these it is stacked alone
        inflow_error=first.inflow_error,
        doubted=first.doubted,
    )


def _of(arrays: Iterable[Array]) -> Array:
    return np.array(list(arrays))
