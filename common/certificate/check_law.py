"""What a linear law proves of a subsystem.

Its result holds the plan, the law, and a box around each section. The widths follow from the law.
"""

import functools
from dataclasses import replace

import numpy as np

from common.arithmetic import accurate_dot, gamma
from common.arrays import Array, apply
from common.certificate.check import NOTABLE, LinearPlan, Verdict, limit_faults, refused
from common.certificate.floors import under_floors
from common.certificate.following import NoBoundError
from common.certificate.margins import ARITHMETIC, Score, scores, signal_spans
from common.certificate.reach import OwnReach, Reach
from common.certificate.rounding import TubeError
from common.certificate.tubes import Dynamics, Tube, stacked
from common.problem.model import Model


def forms_asked(model: Model) -> Array:
    """Those of its limits, its predicates and its shares."""
    predicates = [model.formula.matrix] if model.formula else []
    return np.vstack([-model.limits.matrix, *predicates, model.shares])


def slip_of(model: Model, tube: Tube) -> Array:
    """By step and signal, how far the plan is from obeying a given law."""
    slip = np.zeros(tube.center.shape)
    if model.law and model.sensor:
        gain, read = model.law.gain, tube.center[:-1, : model.n] @ model.sensor.C.T
        sizes = np.abs(tube.center[:-1, : model.n]) @ np.abs(model.sensor.C.T)
        missed, rounding = accurate_dot(
            gain, read[:, None], model.law.offset, -tube.center[:-1, model.n :]
        )
        rounding += gamma(model.n + gain.shape[1]) * (sizes @ np.abs(gain.T))
        slip[:-1, model.n :] = np.abs(missed) + rounding
        kept = slice(model.n - model.remembered, model.n)
        terms = apply(np.abs(model.dynamics[:, kept]), np.abs(tube.center[:-1]))
        slip[1:, kept] = gamma(2 * model.n) * terms  # the rounding in its memory
        slip[-1, model.n :] = slip[model.timeline.start, model.n :]
    return slip


def _reach(dynamics: Dynamics, tube: Tube) -> OwnReach:
    model = dynamics.model
    whole = Reach(dynamics, tube, forms_asked(model), slip_of(model, tube))
    return OwnReach(whole, model, np.arange(len(model.signals)))


def padded_radius(reach: OwnReach, tube: Tube) -> tuple[Array, Array]:
    """Of each section's box, with room for rounding; and how far a stored one may be from it.

    Under a view or a given law, the error also has all by which the plans miss the start, the
    dynamics or the law. After an edit that is far more than rounding, so the box must hold it.
    """
    width, error = reach.widths(np.eye(reach.center.shape[1]))
    radius = width * (1 + 1e-9) + 2 * error
    radius[-1, reach.model.n :] = 0
    return radius, 4e-10 * radius + (error if tube.view or reach.model.law else 2 * error)


def open_loop_fault(model: Model, tube: Tube) -> str | None:
    start = model.timeline.start
    if model.timeline.is_endless and (tube.center[-1] != tube.center[start])[: model.n].any():
        return f"the tube does not close: its last section is not step {start}'s"
    return None


def _boxes(reach: OwnReach, tube: Tube) -> tuple[Array, Array]:
    """The generators of the sections' boxes, and by how much stored ones may differ from them.

    An ideal model has a box on its states, and that box's image for its inputs. Any other has a
    box on all its signals, with room for rounding.
    """
    if (model := reach.model).is_ideal:
        assert tube.gain is not None
        width = reach.widths(np.eye(reach.center.shape[1]))[0]
        boxes = np.zeros((*width.shape, model.n))
        boxes[:, : model.n] = width[:, : model.n, None] * np.eye(model.n)
        boxes[:-1, model.n :] = tube.gain * width[:-1, None, : model.n]
        return boxes, 1e-9 * np.abs(boxes) + 1e-12 * np.abs(boxes).max(axis=(0, 2))[:, None]
    radius, slack = padded_radius(reach, tube)
    return radius[..., None] * np.eye(radius.shape[1]), slack[..., None]


def boxed_and_checked(
    dynamics: Dynamics, plan: Tube, min_robustness: float
) -> tuple[Tube, Verdict]:
    """A tube that has only its centres, with its boxes; and its verdict."""
    try:
        reach = _reach(dynamics, plan)
    except NoBoundError as error:
        return plan, refused(str(error))
    stack = np.concatenate([reach.center[..., None], _boxes(reach, plan)[0]], axis=2)
    tube = replace(plan, sections=list(stack))
    return tube, verdict_of(reach, tube, min_robustness)


def check_law(dynamics: Dynamics, tube: Tube, min_robustness: float) -> Verdict:
    """Check that the tube closes if it must, and keeps the hard limits and its contract."""
    model, stack = dynamics.model, stacked(tube.sections)
    if fault := open_loop_fault(model, tube):
        return refused(fault)
    try:
        reach = _reach(dynamics, tube)
    except NoBoundError as error:
        return refused(str(error))
    (wanted, slack), stored = _boxes(reach, tube), stack[..., 1:]
    if wanted.shape != stored.shape or not (np.abs(stored - wanted) <= slack).all():
        return refused("its boxes are not those of its linear law")
    return verdict_of(reach, tube, min_robustness)


def verdict_of(reach: OwnReach, tube: Tube, min_robustness: float) -> Verdict:
    model, contract = reach.model, tube.contract
    spans = functools.cache(lambda _: signal_spans(model))
    limits = reach.margins(-model.limits.matrix, model.limits.bound)
    breaches, forgiven = limit_faults(model, limits, spans)
    width, error = reach.widths(np.eye(len(model.signals)))
    magnitude, seen = np.abs(reach.center) + width, np.s_[:-1, model.seen]
    needed = np.abs(reach.center[seen] - contract.center) + width[seen]
    overflow = np.maximum((needed + error[seen]) * (1 + 1e-15) - contract.size, 0)
    # Over a finite horizon the neighbours can bear an overflow that is only rounding.
    kept = needed <= contract.size + ARITHMETIC * magnitude[seen]
    if model.timeline.is_endless or tube.view:
        kept = overflow <= 0
    leaving = np.flatnonzero(~(kept & np.isfinite(overflow) & (contract.size >= 0)).all(axis=1))
    faults = *breaches.values(), *(f"the tube leaves its contract at step {t}" for t in leaving[:1])
    score, shares, predicates = Score(), None, None
    if formula := model.formula:
        margins, sizes = reach.margins(formula.matrix, formula.by_step), abs(formula.matrix)
        (score,) = scores(formula, margins, min_robustness, lambda _: sizes @ spans(0))
        predicates = margins.of(0) if model.guarded else None
    if len(model.shares):
        shares = reach.margins(model.shares, np.zeros(1)).of(0)
    assert tube.gain is not None
    is_loose = not tube.view and (error > NOTABLE * magnitude.max(axis=0)).any()
    verdict = Verdict(
        faults,
        score,
        shares,
        forgiven.get(0, 0.0),
        overflow if overflow.any() else None,
        TubeError(error, np.zeros(len(error))) if is_loose else None,
        LinearPlan(reach.center, tube.gain, tube.observer),
        predicates=predicates,
    )
    return under_floors(model, verdict, tube.floors, min_robustness) if tube.floors else verdict
