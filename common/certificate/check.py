"""What one subsystem's tube proves, if its neighbours keep their contracts."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from common.arithmetic import accurate_dot, gamma
from common.arrays import Array, Mask, apply, at, each, over
from common.certificate.channels import Contract, start_generators
from common.certificate.invariance import closure_fault
from common.certificate.margins import ARITHMETIC, Enclosed, Margins, Score, scores, signal_spans
from common.certificate.rounding import TubeError, carry
from common.certificate.tubes import Dynamics, Tube, astray_at, stacked
from common.problem.model import Model


class LinearPlan(NamedTuple):
    """A linear law, and the centres by step that it holds its subsystem to."""

    center: Array
    gain: Array
    observer: Array | None


@dataclass(frozen=True, eq=False)
class Verdict:
    """What one tube proves."""

    faults: tuple[str, ...]
    """Why the tube is no certificate. With any of these, the rest means nothing."""
    score: Score
    shares: Margins | None = None
    """The least value of each share at each step."""
    forgiven: float = 0.0
    """The most by which a hard limit with no margin may be exceeded."""
    overflow: Array | None = None
    """How far rounding can carry each seen signal out of its contract. Neighbours must bear it."""
    leeway: TubeError | None = None
    """The error that the controller must allow for, where that is more than it does anyway."""
    plan: LinearPlan | None = None
    """Under a linear law, all that its cost depends on."""
    view: tuple[str, ...] = ()
    totals: Mapping[int, Margins] = field(default_factory=dict)
    """For a share that is the first of a predicate within its view, the whole sum's least value."""
    predicates: Margins | None = None
    """For a guarded subsystem, the least value of each predicate under its law."""


def refused(fault: str) -> Verdict:
    return Verdict((fault,), Score(-math.inf, False))


NOTABLE = 1e-11
"""The share of a magnitude under which an error is well within a controller's tolerance."""
_Faults = dict[int, str]
"""By position among the stacked subsystems."""


def check(
    dynamics: Dynamics, tube: Tube, min_robustness: float, models: Sequence[Model] = ()
) -> list[Verdict]:
    """Check that a general tube follows the dynamics, and keeps its limits and its contract.

    There is one verdict, or one for each of the stacked subsystems, which `models` then lists.
    """
    model = dynamics.model
    models = models or [model]
    spans = functools.cache(lambda k: signal_spans(models[k]))
    with np.errstate(all="ignore"):
        stack = stacked(tube.sections)
        if fault := _miscount(dynamics, tube):
            return [refused(fault)] * len(models)
        radius = np.abs(stack[..., 1:]).sum(axis=-1)
        magnitude, astray, (error, inflation) = _errors(dynamics, tube, stack, radius)
        stack = each(stack, 3)
        for k, *_ in _first_failures(np.isfinite(error)):
            astray.setdefault(k, "the tube's rounding error grows without bound")
        enclosed = Enclosed(stack, each(radius, 2), error, each(magnitude, 2))
        limits = enclosed.margins(-model.limits.matrix, model.limits.bound)
        breaches, forgiven = limit_faults(model, limits, spans)
        broken, overflow = _contract(model, tube, enclosed)
        found = [Score()] * len(stack)
        if formula := model.formula:
            margins, sizes = enclosed.margins(formula.matrix, formula.by_step), abs(formula.matrix)
            found = scores(formula, margins, min_robustness, lambda k: sizes @ spans(k))
        shares = enclosed.margins(model.shares, np.zeros(1)) if len(model.shares) else None
    notable = (error > NOTABLE * enclosed.magnitude) | (inflation[..., None] > 0)
    overflows, loose = (set(part.nonzero()[0].tolist()) for part in (overflow, notable))
    return [
        refused(astray[k])
        if k in astray
        else Verdict(
            tuple([faults[k] for faults in (breaches, broken) if k in faults]),
            score,
            shares and shares.of(k),
            forgiven.get(k, 0.0),
            overflow[k] if k in overflows else None,
            TubeError(error[k], inflation[k]) if k in loose else None,
        )
        for k, score in enumerate(found)
    ]


def _errors(
    dynamics: Dynamics, tube: Tube, stack: Array, radius: Array
) -> tuple[Array, _Faults, TubeError]:
    """The signals' magnitudes, the tubes that do not follow the dynamics, and the errors."""
    model = dynamics.model
    if model.timeline.is_endless:  # such a tube is never stacked
        magnitude, error = np.abs(stack[..., 0]) + radius, np.zeros((1, *radius.shape))
        fault = closure_fault(dynamics, tube, stack, magnitude)
        error[0, 0, : model.n] = model.set_rounding[0]
        return magnitude, {0: fault} if fault else {}, TubeError(error, 0 * error[..., 0])
    defect, magnitude, astray = _defects(dynamics, tube, stack, radius)
    matrices = each(over(model.dynamics, model.horizon), 3)
    return magnitude, astray, carry(matrices[..., : model.n], each(stack, 3), each(defect, 2))


def _first_failures(holding: Mask) -> list[tuple[int, ...]]:
    """Each stacked subsystem in which something fails to hold, with the first such place."""
    failing = ~holding.all(axis=tuple(range(1, holding.ndim)))
    return [(k, *np.argwhere(~holding[k])[0].tolist()) for k in np.flatnonzero(failing).tolist()]


def _miscount(dynamics: Dynamics, tube: Tube) -> str | None:
    wanted, fresh = start_generators(dynamics.model).shape[-1], dynamics.fresh.shape[-1]
    sliding = dynamics.model.timeline.is_endless
    for step, section in enumerate(tube.sections):
        if step:
            carried = dynamics.reduction.carried(step, fresh, sliding=sliding)
            box = 0 if sliding else dynamics.model.n
            wanted = fresh + (wanted if carried is None else carried + box)
        if (found := section.shape[-1] - 1) != wanted:
            return f"the tube has {found} generators at step {step}; the dynamics give {wanted}"
    if tube.contract.template is not None and tube.multipliers is None:
        return "the contract has a template but no multipliers"
    return None


def _defects(
    dynamics: Dynamics, tube: Tube, stack: Array, radius: Array
) -> tuple[Array, Array, _Faults]:
    """By how much each state's section can miss the one that the step before implies exactly.

    With that come the magnitudes of each signal's terms, and the tubes that miss by more than
    arithmetic explains.
    """
    model, n, center = dynamics.model, dynamics.model.n, stack[..., 0]
    expected = np.zeros_like(stack[..., :n, :])
    for step in range(len(tube.sections)):
        states = dynamics.advance(step - 1, tube.sections[step - 1]) if step else dynamics.first()
        expected[..., step, :, : states.shape[-1]] = states
    missed = np.abs(expected - stack[..., :n, :]).sum(axis=-1)
    magnitude = np.abs(center) + radius
    finite, size = each(np.isfinite(magnitude), 2), magnitude[..., :n]
    size[..., 1:, :] = np.maximum(size[..., 1:, :], dynamics.terms(magnitude))
    follows = each((missed <= ARITHMETIC * size) & np.isfinite(size), 2)
    faults = {k: astray_at(step) for k, step, _ in _first_failures(follows)}
    faults |= {k: "the tube is not finite" for k, *_ in _first_failures(finite)}

    # Centres can be large and cancel, so theirs is found in twice the precision.
    gains = np.concatenate([over(s, model.horizon) for s in (model.dynamics, model.inflow)], -1)
    signals = np.concatenate([center[..., :-1, :], dynamics.promised], axis=-1)
    drift, rounding = accurate_dot(
        gains, signals[..., None, :], model.noise_center, -center[..., 1:, :n]
    )
    widths = apply(np.abs(model.dynamics), radius[..., :-1, :]) + dynamics.entering
    operations = gains.shape[-1] + stack.shape[-1] + dynamics.sources
    defect = missed + model.set_rounding[..., :1, :]
    defect[..., 1:, :] = (
        np.abs(expected[..., 1:, :, 1:] - stack[..., 1:, :n, 1:]).sum(axis=-1)
        + (np.abs(drift) + rounding + gamma(operations) * widths)
        + (model.set_rounding[..., 1:, :] + dynamics.overflow)
    )
    return defect * (1 + gamma(operations)), magnitude, faults


def limit_faults(
    model: Model, margins: Margins, spans: Callable[[int], Array]
) -> tuple[_Faults, dict[int, float]]:
    """The tubes that may leave a hard limit, and what is forgiven those that touch one."""
    limits, faults, forgiven = model.limits, {}, {}
    proved = margins.proved
    for k, *_ in _first_failures(proved >= 0):
        allowance = margins.of(k).allowance(np.abs(limits.matrix) @ spans(k))
        forgiven[k] = float(-proved[k].min())
        for _, step, row in _first_failures((proved[k] >= -allowance)[None]):
            kind = limits.key(row)
            who = "the tube leaves" if margins.stored[k, step, row] < 0 else "rounding may leave"
            faults[k] = f"{who} the {kind} at step {step}, by {-proved[k, step, row]:.3g}"
    return faults, forgiven


def _contract(model: Model, tube: Tube, tubes: Enclosed) -> tuple[_Faults, Array]:
    """The tubes that leave their contracts, and how far rounding can take the others out."""
    contract = tube.contract
    offsets, radius, error, magnitude = (part[:, :-1].take(model.seen, axis=2) for part in tubes)
    offsets[..., 0] -= contract.center
    reach = np.abs(offsets[..., 0]) + radius
    error = error + gamma(offsets.shape[-1]) * reach
    if contract.template is None:
        outside = reach - contract.size
        overflow = np.maximum(outside + error, 0)
    else:  # a subsystem with a template is never stacked
        assert tube.multipliers is not None
        outside, overflow = _witnessed(contract, tube.multipliers, offsets[0], error[0])[:, None]
    kept = (outside <= ARITHMETIC * magnitude).all(axis=-1) & (contract.size >= 0).all(axis=-1)
    kept &= np.isfinite(overflow).all(axis=-1)
    leaving = _first_failures(np.asarray(kept))
    return {k: f"the tube leaves its contract at step {t}" for k, t in leaving}, overflow


def _witnessed(contract: Contract, witnesses: list[Array], offsets: Array, error: Array) -> Array:
    """How far the stored tube, and then the true signals, can be outside a template's contract.

    The offsets are `template @ witness` and a residual. What the template spans of the residual
    and the error goes into the room that the witness leaves under the sizes.
    """
    assert contract.template is not None
    result = np.zeros((2, *error.shape))
    for step, witness in enumerate(witnesses):
        template, size = at(contract.template, step), contract.size[step]
        sizes, used = np.abs(template), np.abs(witness).sum(axis=1)
        relative = gamma(sum(witness.shape) + len(template))
        residual = np.abs(template @ witness - offsets[step, :, : witness.shape[1]]).sum(axis=1)
        result[0, step] = residual + sizes @ (np.maximum(used - size, 0) - ARITHMETIC * size)
        stray = residual + relative * sizes @ used + error[step]
        unit = sizes.max(axis=1, initial=1e-150)
        inverse = np.linalg.pinv(template / unit[:, None]) / unit
        moved = np.abs(inverse) @ stray
        left = np.abs(np.eye(len(unit)) - template @ inverse) @ stray + relative * sizes @ moved
        whole, within = (
            rest + sizes @ np.maximum((used + more) * (1 + relative) - size, 0)
            for rest, more in ((stray, 0.0), (left, moved))
        )
        best = within if (within / unit).sum() <= (whole / unit).sum() else whole
        result[1, step] = np.maximum(best - gamma(0) * sizes @ size, 0)  # see `Dynamics.overflow`
    return result
