"""From a solver's answer to a subsystem's checked part of the result."""

from collections.abc import Sequence

import msgspec
import numpy as np

from common.arrays import Array, at, each
from common.certificate.check import check
from common.certificate.entries import to_entries
from common.certificate.tubes import Contract, Dynamics, Tube, stacked
from common.findings import broken_limits
from common.messages import Brief, Finding, Piece
from common.problem.model import Model
from common.tubes.local import TubeProgram

_SOLVER_NOISE = 1e-7


def certify(
    tubes: TubeProgram, briefs: Sequence[Brief], x: Array, parameters: Array, heard: Array
) -> list[Piece]:
    """The pieces of stacked subsystems. One that does not come out clean is steered, alone."""
    together = []
    if len(briefs) > 1:
        models = [brief.plant for brief in briefs]
        together = _attempt(tubes, tubes.brief, models, x, parameters, heard, steer=False)
    pieces = []
    for k, brief in enumerate(briefs):
        alone = tubes, brief, [brief.plant], x[k], parameters[k], heard[k]
        piece, clean = together[k] if together else _attempt(*alone, steer=False)[0]
        if brief.model.inputs and not clean:
            piece = _attempt(*alone, steer=True)[0][0]
        pieces.append(piece)
    return pieces


def _attempt(
    tubes: TubeProgram,
    brief: Brief,
    models: list[Model],
    x: Array,
    parameters: Array,
    heard: Array,
    *,
    steer: bool,
) -> list[tuple[Piece, bool]]:
    """Keep only the solver's inputs, propagate the tube from them, and check it.

    With each piece comes whether it is faultless and still where the solver put it.
    """
    pattern, reduction, scale = tubes.pattern, tubes.style.reduction, brief.scale[..., None]
    promise = (parameters.take(places, axis=-1) for places in (pattern.centers, pattern.sizes))
    contract = brief.terms.contract(*promise)
    dynamics = Dynamics(brief.plant, _contracts(brief, *tubes.assumption.split(heard)), reduction)
    solved = _unscaled(tubes, brief, x)
    sections = dynamics.propagate(_steered(dynamics, solved, scale) if steer else solved)
    witnesses = _corrected(brief, tubes.multipliers(x), sections, contract)
    tube = Tube(sections, contract, reduction, witnesses)
    verdicts = check(dynamics, tube, brief.min_robustness, models)
    drifts = each(np.abs(sections[-1][..., 0] - solved[-1][..., 0]) / brief.scale, 1).max(axis=1)
    entries = to_entries(models, tube, [verdict.score.robustness for verdict in verdicts])
    return [
        (Piece(verdict, msgspec.json.encode(entry)), not verdict.faults and drift < _SOLVER_NOISE)
        for verdict, entry, drift in zip(verdicts, entries, drifts.tolist(), strict=True)
    ]


def breaches(tubes: TubeProgram, x: Array, tolerance: float) -> list[Finding]:
    """The hard limits that a solution's tube leaves."""
    brief = tubes.brief
    stack = stacked(_unscaled(tubes, brief, x))
    return broken_limits(brief.plant, stack, tolerance / 100 * brief.scale)


def _unscaled(tubes: TubeProgram, brief: Brief, x: Array) -> list[Array]:
    """A solution's sections in the problem's own units."""
    sections = [section * brief.scale[..., None] for section in tubes.sections(x)]
    for section in sections:
        section[..., 0] += brief.origin
    sections[-1][..., brief.model.n :, :] = 0
    return sections


def _contracts(brief: Brief, centers: Array, sizes: Array) -> list[Contract]:
    contracts, a, b = [], 0, 0
    for terms in brief.sources:
        seen, count = terms.seen, terms.sizes
        contracts.append(terms.contract(centers[..., a : a + seen], sizes[..., b : b + count]))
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


def _corrected(
    brief: Brief, witnesses: list[Array], sections: list[Array], contract: Contract
) -> list[Array] | None:
    """The solver's witnesses of containment, corrected to fit the propagated tube exactly."""
    if contract.template is None:
        return None
    scale, result = brief.terms.scale[:, None], []
    for step, witness in enumerate(witnesses):
        template, offsets = at(contract.template, step), sections[step][brief.model.seen]
        offsets[:, 0] -= contract.center[step]
        error = (offsets - template @ witness) / scale
        result.append(witness + np.linalg.lstsq(template / scale, error)[0])
    return result
