"""From a solver's answer to a subsystem's checked part of the result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from agents.agent import Agent
from agents.batching.cohort import rows_of, stacked_programs
from agents.laws.runs import closed_on_loop, followed, in_own_units, limits_left
from common.arrays import Array, at, each
from common.certificate.channels import Contract
from common.certificate.check import check
from common.certificate.check_law import boxed_and_checked
from common.certificate.reach import Reach
from common.certificate.tubes import Dynamics, Reduction, Tube, least, stacked
from common.channels import depends_on_plans
from common.problem.model import Model
from common.protocol.messages import LocalCertificate, View
from common.results.findings import Finding, broken_limits
from common.tubes.assumption import by_step
from common.tubes.law_units import unscaled_law
from common.tubes.local import LocalProblem, TubeApproximation
from common.tubes.program import LocalProgram

_SOLVER_NOISE = 1e-7


def certify_all(
    agents: Sequence[Agent],
    approximation: TubeApproximation,
    views: Sequence[View],
    x: Sequence[Array],
) -> list[LocalCertificate]:
    """The checked tube of each agent of one likeness, from its point; see `BlockSolution`."""
    parts = {}
    for k, view in enumerate(views):
        if view.choice.tubes(approximation).linear:
            dynamics, plan = _linear_tube(agents[k].problem, approximation.reduction, view, x[k])
            parts[k] = certified_law(dynamics, plan, agents[k].problem.min_robustness)
    own, theirs = [view.parameters for view in views], [view.neighbour_contracts for view in views]
    choices = {k: view.choice for k, view in enumerate(views) if k not in parts}
    for members, tubes in stacked_programs(agents, choices, approximation):
        problems = [agents[k].problem for k in members]
        numbers = rows_of(x, members), rows_of(own, members), rows_of(theirs, members)
        parts |= zip(members, _certify(tubes, problems, *numbers), strict=True)
    return [parts[k] for k in range(len(views))]


def _certify(
    tubes: LocalProgram,
    problems: Sequence[LocalProblem],
    x: Array,
    parameters: Array,
    neighbour_contracts: Array,
) -> list[LocalCertificate]:
    """The parts of stacked subsystems. One that does not come out clean is steered, alone."""
    together = []
    if len(problems) > 1:
        models = [problem.plant for problem in problems]
        together = _attempt(tubes, tubes.problem, models, x, parameters, neighbour_contracts)
    parts = []
    for k, problem in enumerate(problems):
        alone = tubes, problem, [problem.plant], x[k], parameters[k], neighbour_contracts[k]
        part, clean = together[k] if together else _attempt(*alone)[0]
        if problem.model.inputs and not clean:
            part = _attempt(*alone, steer=True)[0][0]
        parts.append(part)
    return parts


def _frame(
    problem: LocalProblem, reduction: Reduction, parameters: Array, neighbour_contracts: Array
) -> tuple[Contract, Dynamics]:
    """Its contract, and its dynamics under its neighbours', in the problem's own units."""
    h, own = problem.model.horizon, problem.contract
    promise = by_step(parameters[..., : h * (own.seen + own.sizes)], h, own.seen)
    theirs = by_step(neighbour_contracts, h, problem.model.inflow.shape[-1])
    return own.contract(*promise), Dynamics(problem.plant, _contracts(problem, *theirs), reduction)


def certified_law(dynamics: Dynamics, plan: Tube, min_robustness: float) -> LocalCertificate:
    """From a linear law's tube that has only its centres."""
    tube, verdict = boxed_and_checked(dynamics, plan, min_robustness)
    return LocalCertificate.of([dynamics.model], tube, [verdict])[0]


def following(dynamics: Dynamics, plan: Tube) -> Tube:
    """With the run in which its law holds the plant to those centres, as its centres."""
    assert plan.gain is not None
    centers = followed(dynamics.model, (plan.gain, plan.observer), plan.center, dynamics.offset)
    return replace(plan, sections=list(closed_on_loop(dynamics.model, centers)[..., None]))


def _linear_tube(
    problem: LocalProblem, reduction: Reduction, view: View, plan: Array
) -> tuple[Dynamics, Tube]:
    contract, dynamics = _frame(problem, reduction, view.parameters, view.neighbour_contracts)
    assert view.choice.law is not None
    centers = list(in_own_units(problem, plan)[..., None])
    tube = Tube(centers, contract, reduction, None, *unscaled_law(problem, view.choice.law))
    return dynamics, following(dynamics, tube)


def _attempt(
    tubes: LocalProgram,
    problem: LocalProblem,
    models: list[Model],
    x: Array,
    parameters: Array,
    neighbour_contracts: Array,
    *,
    steer: bool = False,
) -> list[tuple[LocalCertificate, bool]]:
    """Keep only the solver's inputs, propagate the tube from them, and check it.

    With each part comes whether it is faultless and still where the solver put it.
    """
    reduction, scale = tubes.approximation.reduction, problem.scale[..., None]
    contract, dynamics = _frame(problem, reduction, parameters, neighbour_contracts)
    solved, witnesses = _unscaled(tubes, problem, x), tubes.multipliers(x)
    timeline = problem.plant.timeline
    if timeline.is_endless:  # its boxes have room for the solver's errors
        n = problem.model.n
        solved[0][:n], solved[-1][:n] = dynamics.first(), solved[timeline.start][:n]
    elif reduction.memory or depends_on_plans(problem.plant):
        shares = _needed_shares(dynamics, solved)
        solved = [section * share for section, share in zip(solved, shares, strict=True)]
        witnesses = [witness * share for witness, share in zip(witnesses, shares, strict=False)]
    sections = solved
    if not timeline.is_endless:
        sections = dynamics.propagate(_steered(dynamics, solved, scale) if steer else solved)
    tube = Tube(sections, contract, reduction, _corrected(problem, witnesses, sections, contract))
    verdicts = check(dynamics, tube, problem.min_robustness, models)
    drifts = each(np.abs(sections[-1][..., 0] - solved[-1][..., 0]) / problem.scale, 1).max(axis=1)
    pairs = zip(LocalCertificate.of(models, tube, verdicts), drifts.tolist(), strict=True)
    return [(part, not part.verdict.faults and drift < _SOLVER_NOISE) for part, drift in pairs]


def breaches(tubes: LocalProgram, view: View, x: Array, tolerance: float) -> list[Finding]:
    """The hard limits that a solution's tube leaves."""
    problem = tubes.problem
    rows = -problem.plant.limits.matrix
    if not tubes.approximation.linear:
        lowest = least(rows, stacked(_unscaled(tubes, problem, x)))
    elif view.choice.widths:
        widths = np.frombuffer(view.choice.widths).reshape(len(x), -1)
        return limits_left(problem, x, widths, tolerance)
    else:
        dynamics, tube = _linear_tube(problem, tubes.approximation.reduction, view, x)
        lowest = Reach(dynamics, tube, rows).least(rows)
    return broken_limits(problem.plant, -lowest, tolerance / 100 * problem.scale)


def _unscaled(tubes: LocalProgram, problem: LocalProblem, x: Array) -> list[Array]:
    """A solution's sections in the problem's own units."""
    sections = [section * problem.scale[..., None] for section in tubes.sections(x)]
    for section in sections:
        section[..., 0] += problem.origin
    sections[-1][..., problem.model.n :, :] = 0
    return sections


def _contracts(problem: LocalProblem, centers: Array, sizes: Array) -> list[Contract]:
    contracts, a, b = [], 0, 0
    for terms in problem.sources:
        seen, count = terms.seen, terms.sizes
        contracts.append(terms.contract(centers[..., a : a + seen], sizes[..., b : b + count]))
        a, b = a + seen, b + count
    return contracts


def _needed_shares(dynamics: Dynamics, solved: list[Array]) -> list[Array]:
    """At each step, how much of each of the solver's generators the tube really has.

    A program only bounds the box around old generators from below, and an interior-point solution
    leaves it larger. The feedback on that box must shrink with it. So must that on a model error,
    which the program takes at its envelope.
    """
    n, fresh = dynamics.model.n, dynamics.fresh.shape[-1]
    shares = [np.ones_like(solved[0][..., :1, :])]
    for step, section in enumerate(solved[1:]):
        share, new = shares[-1], np.ones_like(section[..., :1, :fresh])
        if depends_on_plans(dynamics.model):
            needed = np.abs(dynamics.fresh[step]).sum(axis=0, keepdims=True)
            given = np.abs(section[:n, section.shape[1] - fresh :]).sum(axis=0, keepdims=True)
            np.divide(needed, given, out=new, where=needed < given)
        if (carried := dynamics.reduction.carried(step + 1, fresh)) is not None:
            box = np.s_[..., :n, 1 + carried : 1 + carried + n]
            needed, given = dynamics.advance(step, solved[step] * share)[box], section[box]
            needed, given = needed.sum(axis=-2, keepdims=True), given.sum(axis=-2, keepdims=True)
            ratio = np.divide(needed, given, out=np.ones(given.shape), where=needed < given)
            young = share[..., share.shape[-1] - carried :]
            share = np.concatenate([share[..., :1], young, ratio], axis=-1)
        shares.append(np.concatenate([share, new], axis=-1))
    return shares


def _steered(dynamics: Dynamics, solved: list[Array], scale: Array) -> list[Array]:
    """The solver's sections, with inputs that pull the propagated tube back onto them.

    An unstable subsystem amplifies the solver's residuals at every step. The correction is a
    finite-horizon regulator on that error, so it stays of the residuals' own size.
    """
    model, n = dynamics.model, dynamics.model.n
    gains, value = [], np.eye(n)
    for step in reversed(range(model.horizon)):
        matrix = at(model.dynamics, step) * scale.T / scale[:n]
        A, B = matrix[:, :n], matrix[:, n:]
        gain = np.linalg.lstsq(np.eye(B.shape[1]) + B.T @ value @ B, B.T @ value @ A)[0]
        value = np.eye(n) + gain.T @ gain + (A - B @ gain).T @ value @ (A - B @ gain)
        value *= min(1.0, 1e12 / np.abs(value).max())
        gains.append(scale[n:] * gain / scale[:n].T)
    sections, states = [], dynamics.first()
    for step, gain in enumerate(reversed(gains)):
        inputs = solved[step][n:] - gain @ (states - solved[step][:n])
        sections.append(np.concatenate([states, inputs]))
        states = dynamics.advance(step, sections[-1])
    return [*sections, solved[-1]]


def _corrected(
    problem: LocalProblem, witnesses: list[Array], sections: list[Array], contract: Contract
) -> list[Array] | None:
    """The solver's witnesses of containment, corrected to fit the propagated tube exactly."""
    if contract.template is None:
        return None
    scale, result = problem.contract.scale[:, None], []
    for step, witness in enumerate(witnesses):
        template, offsets = at(contract.template, step), sections[step][problem.model.seen]
        offsets[:, 0] -= contract.center[step]
        error = (offsets - template @ witness) / scale
        result.append(witness + np.linalg.lstsq(template / scale, error)[0])
    return result
