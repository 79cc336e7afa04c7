"""From a solver's answer to one subsystem's checked part of the result."""

import msgspec
import numpy as np

from common.arrays import Array, at
from common.certificate.check import check
from common.certificate.entries import to_entry
from common.certificate.tubes import Contract, Dynamics, Tube, stacked
from common.findings import broken_limits
from common.messages import Finding, Piece
from common.tubes.local import TubeProgram

_SOLVER_NOISE = 1e-7


def certify(tubes: TubeProgram, x: Array, parameters: Array, heard: Array) -> Piece:
    """Keep only the solver's inputs, propagate the tube from them, and check it."""
    brief, pattern, reduction = tubes.brief, tubes.pattern, tubes.style.reduction
    model, scale = brief.model, brief.scale[:, None]
    contract = brief.terms.contract(parameters[pattern.centers], parameters[pattern.sizes])
    dynamics = Dynamics(model, _contracts(tubes, heard), reduction)
    solved = [section * scale for section in tubes.sections(x)]
    for steer in (False, True):
        sections = _steered(dynamics, solved, scale) if steer else solved
        sections = dynamics.propagate(sections)
        tube = Tube(sections, contract, reduction, _multipliers(tubes, x, sections, contract))
        verdict = check(dynamics, tube, brief.min_robustness)
        drift = np.abs(sections[-1][:, 0] - solved[-1][:, 0]) / brief.scale
        if not model.inputs or (not verdict.faults and drift.max() < _SOLVER_NOISE):
            break
    entry = msgspec.json.encode(to_entry(model, tube, verdict.score.robustness))
    return Piece(verdict, entry)


def breaches(tubes: TubeProgram, x: Array, tolerance: float) -> list[Finding]:
    """The hard limits that a solution's tube leaves."""
    scale = tubes.brief.scale
    stack = stacked(tubes.sections(x)) * scale[:, None]
    return broken_limits(tubes.brief.model, stack, tolerance / 100 * scale)


def _contracts(tubes: TubeProgram, heard: Array) -> list[Contract]:
    centers, sizes = tubes.assumption.split(heard)
    contracts, a, b = [], 0, 0
    for terms in tubes.brief.sources:
        seen, count = len(terms.scale), terms.sizes
        contracts.append(terms.contract(centers[:, a : a + seen], sizes[:, b : b + count]))
        a, b = a + seen, b + count
    return contracts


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


def _multipliers(
    tubes: TubeProgram, x: Array, sections: list[Array], contract: Contract
) -> list[Array] | None:
    """The solver's witnesses of containment, corrected to fit the propagated tube exactly."""
    if contract.template is None:
        return None
    scale, result = tubes.brief.terms.scale[:, None], []
    for step, witness in enumerate(tubes.multipliers(x)):
        template, offsets = at(contract.template, step), sections[step][tubes.brief.model.seen]
        offsets[:, 0] -= contract.center[step]
        error = (offsets - template @ witness) / scale
        result.append(witness + np.linalg.lstsq(template / scale, error)[0])
    return result
