"""The room that a subsystem's limits and formula leave for its tube.

A *form* is a signal, or a sum of signals that some inequality is about.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from common import tuning
from common.arrays import Array, Mask, at
from common.certificate.guard_data import LEAST_AHEAD
from common.problem.model import Formula
from common.stl.tree import Logic
from common.tubes.impulses import by_age
from common.tubes.inequalities import Leaves, inequalities_of
from common.tubes.law import Law
from common.tubes.linear import forms_of
from common.tubes.local import Freedom, LocalProblem
from common.tubes.program import leaves_of, predicate_scales
from common.tubes.scaled import scaled_dynamics


@functools.lru_cache(maxsize=1024)
def _likely_leaves(formula: Formula | None) -> Leaves:
    tree = formula and formula.tree
    return leaves_of(formula, tree.select(range(tree.vertices))) if tree else ()


def _sides(problem: LocalProblem, spare: float, logic: Logic | None = None) -> Array:
    """Two arrays by step and form: how far above its origin it may be, and how far below."""
    model, formula = problem.model, problem.plant.formula
    leaves = _likely_leaves(formula) if logic is None else leaves_of(formula, logic)
    listed = inequalities_of(model, False, leaves, ())
    reach = model.limits.bound[listed.step[: listed.limits], listed.item[: listed.limits]]
    if model.formula:
        constants = model.formula.constants(
            listed.step[listed.limits :], listed.item[listed.limits :]
        )
        reach = np.append(reach, constants - problem.min_robustness - spare)
    form, sign = listed.form[listed.row], listed.sign[listed.row]
    reach, real = reach / (np.abs(listed.matrix[listed.row]) @ problem.scale), form >= 0
    sides = np.full((2, model.horizon + 1, len(forms_of(problem))), np.inf)
    np.minimum.at(
        sides, (np.where(sign[real] > 0, 1, 0), listed.step[real], form[real]), reach[real]
    )
    for step, own in np.argwhere(sides.sum(axis=0) < 0) if logic is None else ():
        # Guessed branches contradict each other there. The narrowest band among them stands in.
        here = (listed.step == step) & (form == own)
        pairs = itertools.product(reach[here & (sign < 0)], reach[here & (sign > 0)])
        bands = [pair for pair in pairs if sum(pair) >= 0]
        sides[:, step, own] = min(bands, key=sum, default=sides[:, step, own])
    return sides


def bands(
    problem: LocalProblem, spare: float = 0.0, logic: Logic | None = None
) -> tuple[Array, Mask]:
    """By step and form, half the width of the band that the limits and a logic leave.

    With no logic, it guesses one. `spare` is the robustness to keep beyond `min_robustness`. Also
    returns, by step, the inputs that have no room at all.
    """
    model, room = problem.model, _sides(problem, spare, logic).sum(axis=0) / 2
    room[0, : model.n] = np.inf  # no gain changes the start
    pinned = np.zeros(room.shape, bool)
    pinned[:, model.n : len(problem.scale)] = np.abs(room[:, model.n : len(problem.scale)]) < 1e-9
    room[pinned] = np.inf
    if model.remembered:  # an input that may never change is as good as pinned
        forms, width = forms_of(problem), len(problem.scale)
        moved = forms[:, model.n :] != 0
        flat = (np.abs(room[1:-1]) < 1e-9).all(axis=0) & (moved.sum(axis=1) == 1)
        flat[:width] = False
        pinned[:, model.n : width] |= moved[flat].any(axis=0)
        room[:, flat] = np.inf
    room = np.where(room >= 0, np.maximum(room, 1e-6), np.inf)
    return room, pinned[:-1, model.n : len(problem.scale)]


def _reach_of_inputs(problem: LocalProblem, room: Array) -> Array:
    """How far the inputs can take each signal within a backup, up to twice the widest band."""
    n, widest = problem.model.n, np.where(np.isfinite(room), room, 0).max(axis=0)
    A, B = np.split(scaled_dynamics(problem)[0], [n], axis=1)
    inputs = np.maximum(widest[n : len(problem.scale)], tuning.WITHOUT_BAND)
    reached = np.abs(by_age(A, B * inputs, LEAST_AHEAD)).sum(axis=1)
    most = max(2 * widest.max(), tuning.WITHOUT_BAND)
    return np.append(np.clip(np.nan_to_num(reached, nan=most), tuning.WITHOUT_BAND, most), inputs)


def _drifts(problem: LocalProblem, ends: Array, most: Array) -> Array:
    """By step and signal, how far above its plan and how far below a guard can take it.

    Those with a band stay within their `ends`, and other inputs within the `most`. Interval
    arithmetic follows the other states from there.
    """
    model, dynamics = problem.model, scaled_dynamics(problem)
    given, found = np.where(np.isfinite(ends), ends, most), np.zeros(ends.shape)
    states = np.zeros((2, model.n))
    for t in model.timeline.moves(model.horizon + LEAST_AHEAD).tolist():
        now = np.hstack([np.minimum(states, ends[:, t, : model.n]), given[:, t, model.n :]])
        found[:, t], gains = np.maximum(found[:, t], now), at(dynamics, t)
        states = now @ np.maximum(gains, 0).T + now[::-1] @ np.maximum(-gains, 0).T
    return found


def guard_room(
    problem: LocalProblem, plan: Array, widths: Array, share: float, spare: float
) -> Freedom:
    """A contract that reaches this share of the way from a tube to its bands, and a reserve.

    `plan` has all the tube's signals, and the guard keeps `spare` robustness. A signal with no band
    goes as far as the others' bands let it, or else as far as the inputs can take it. A backup ends
    in what the plan leaves free, so from then on the plan must touch no bound.
    """
    model, signals = problem.model, np.s_[:-1, : len(problem.scale)]
    above, below = (side[signals] for side in _sides(problem, spare))
    ends, (room, pinned) = np.array([above - plan, below + plan]), bands(problem)
    most, own = _reach_of_inputs(problem, room), widths[signals]
    drifts = _drifts(problem, ends, most)
    is_held = drifts.max(axis=(0, 1)) < tuning.HELD_WITHIN * most
    is_held[model.n :] = False  # it is true of the states that the others' bands keep near
    reached = np.where(is_held, drifts.mean(axis=0).max(axis=0), np.inf)
    room[:, : len(most)] = np.where(np.isinf(room[:, : len(most)]), reached, room[:, : len(most)])
    ends = np.where(np.isfinite(ends), ends, np.where(is_held, own + drifts, most))
    ends[:, 0, : model.n] = 0  # no guard moves the start
    up, down = (own + share * np.maximum(ends - own, 0))[..., model.seen]
    ahead = min(LEAST_AHEAD, model.timeline.distinct - model.timeline.period)
    is_late = (np.arange(len(room)) >= ahead) & ~pinned.any()
    reserve = share * tuning.RESERVE * np.minimum(room, 1.0) * is_late[:, None]
    return Freedom(plan[:, model.seen] + (up - down) / 2, (up + down) / 2, reserve, share)


def overfill(problems: Sequence[LocalProblem], widths: Sequence[Array]) -> float:
    """The robustness to give up, so that the formulas' bands hold tubes of these widths."""
    most = 0.0
    for problem, own in zip(problems, widths, strict=True):
        if (scales := predicate_scales(problem)).size:
            step = 1e-3 * scales.min()
            room, wider = (bands(problem, spare)[0] for spare in (0.0, -step))
            grows = np.isfinite(room) & (wider > room)
            most = max(most, (step * (own - room)[grows] / (wider - room)[grows]).max(initial=0))
    return most


def without_pinned(problem: LocalProblem, law: Law) -> Law:
    """A law with no feedback through an input while it is pinned, as an on/off input always is."""
    if problem.model.law or not (pinned := bands(problem)[1]).any():
        return law
    pinned = pinned[:1] if (pinned == pinned[0]).all() else pinned  # a constant law stays so
    return replace(law, gain=law.gain * ~pinned[..., None])


def fullness_of(problems: Sequence[LocalProblem], widths: Sequence[Array]) -> Array:
    """The share of its fullest band that each tube fills."""
    return np.array([(own / bands(p)[0]).max() for p, own in zip(problems, widths, strict=False)])
