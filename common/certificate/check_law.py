"""What a linear law proves of a subsystem that runs for ever, has a sensor, or has model error.

Its result holds the plan, the law, and a box around each section. The widths follow from the law.
"""

import functools
import math
from dataclasses import replace

import numpy as np

from common.arrays import Array
from common.certificate.check import Verdict, limit_faults
from common.certificate.margins import Score, scores, signal_spans
from common.certificate.reach import NoBoundError, Reach
from common.certificate.tubes import Dynamics, Tube, stacked


def _reach(dynamics: Dynamics, tube: Tube) -> Reach:
    model = dynamics.model
    predicates = [model.formula.matrix] if model.formula else []
    return Reach(dynamics, tube, np.vstack([-model.limits.matrix, *predicates, model.shares]))


def _boxes(reach: Reach) -> tuple[Array, Array]:
    """The radii of the sections' boxes, and how much of each is for rounding."""
    width, error = reach.widths(np.eye(reach.center.shape[1]))
    radius = width * (1 + 1e-9) + 2 * error
    radius[-1, reach.dynamics.model.n :] = 0
    return radius, error


def boxed_and_checked(
    dynamics: Dynamics, plan: Tube, min_robustness: float
) -> tuple[Tube, Verdict]:
    """A tube that has only its centres, with its boxes; and its verdict."""
    try:
        reach = _reach(dynamics, plan)
    except NoBoundError as error:
        return plan, _refused(str(error))
    pairs = zip(reach.center, _boxes(reach)[0], strict=True)
    tube = replace(plan, sections=[np.column_stack([c, np.diag(radius)]) for c, radius in pairs])
    return tube, _verdict(reach, tube, min_robustness)


def check_law(dynamics: Dynamics, tube: Tube, min_robustness: float) -> Verdict:
    """Check that the tube closes if it must, and keeps the hard limits and its contract."""
    model, stack = dynamics.model, stacked(tube.sections)
    if model.loop and (stack[-1, : model.n] != stack[model.loop.start, : model.n]).any():
        return _refused(
            f"the tube does not close: its last section is not step {model.loop.start}'s"
        )
    try:
        reach = _reach(dynamics, tube)
    except NoBoundError as error:
        return _refused(str(error))
    radius, rounding = _boxes(reach)
    wanted, stored = radius[..., None] * np.eye(radius.shape[1]), stack[..., 1:]
    slack = 4e-10 * wanted + rounding[..., None]
    if wanted.shape != stored.shape or not (np.abs(stored - wanted) <= slack).all():
        return _refused("its boxes are not those of its linear law")
    return _verdict(reach, tube, min_robustness)


def _refused(fault: str) -> Verdict:
    return Verdict((fault,), Score(-math.inf, False))


def _verdict(reach: Reach, tube: Tube, min_robustness: float) -> Verdict:
    model, contract = reach.dynamics.model, tube.contract
    spans = functools.cache(lambda _: signal_spans(model))
    limits = reach.margins(-model.limits.matrix, model.limits.bound)
    breaches, forgiven = limit_faults(model, limits, spans)
    width, error = (part[:-1] for part in reach.widths(np.eye(len(model.signals))[model.seen]))
    needed = np.abs(reach.center[:-1, model.seen] - contract.center) + width + error
    leaving = np.flatnonzero(~(needed * (1 + 1e-15) <= contract.size).all(axis=1))
    faults = (
        *breaches.values(),
        *(f"the tube leaves its contract at step {t}" for t in leaving[:1]),
    )
    score, shares = Score(), None
    if formula := model.formula:
        margins, sizes = reach.margins(formula.matrix, formula.by_step), abs(formula.matrix)
        (score,) = scores(formula, margins, min_robustness, lambda _: sizes @ spans(0))
    if len(model.shares):
        shares = reach.margins(model.shares, np.zeros(1)).of(0)
    return Verdict(faults, score, shares, forgiven.get(0, 0.0))
