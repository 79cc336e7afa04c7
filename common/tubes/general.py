"""The paper's tube, which has a free gain for every generator at every step.

x_t = xbar_t + T_t zeta        u_t = ubar_t + M_t zeta        abs(zeta) <= 1
"""

import numpy as np

from common import limits
from common.arrays import Indices, Mask
from common.tubes.builder import Signed
from common.tubes.pattern import Pattern


def dynamics(p: Pattern) -> None:
    """`xbar+ = A xbar + B ubar + d` and `T+ = [A T + B M, D diag(r)]`, from the initial set.

    d and r are the assumed centres and radii. The old generators are boxed by the rule of
    `common.certificate.tubes`. For each form a that an inequality needs, `a [xbar T; ubar M]` is
    defined too, so that its least value is its centre less the sum of its generators' sizes.
    """
    shape = p.shape
    h, n, m = shape.horizon, shape.states, shape.signals - shape.states
    alive = min(h, 2 * shape.reduction.memory or h) * shape.radii + shape.initial + n
    limits.TUBE_SIZE.check(h * alive * shape.signals, "a subsystem's tube")
    absolute = p.needed[0, :n, None] & (np.arange(shape.initial + 1) > 0)
    p.first_rows, states = p.defined(np.ones(absolute.shape, bool), absolute)
    images = []
    for t in range(h + 1):
        count = states.plus.shape[1]
        absolute = p.needed[t, n : n + m, None] & (np.arange(count) > 0)
        answered = (states.plus[list(shape.known)] >= 0).any(axis=0) & (t < h)
        section = Signed.joined([states, p.signed(np.tile(answered, (m, 1)), absolute)], 0)
        p.sections.append(section)
        image = _with_forms(p, t, section)
        images.append(np.hstack([image.plus, image.minus[:, 1:]]))
        if t < h:
            states = _advance(p, t, section, p.needed[t + 1, :n, None])
    p.images = np.full((*p.needed.shape, max(step.shape[1] for step in images)), -1)
    for t, step in enumerate(images):
        p.images[t, :, : step.shape[1]] = step
    if shape.timeline.is_endless and shape.radii:  # its last generators are the loop's first
        last, first = (p.sections[t].part(np.s_[:n, 1:]) for t in (h, shape.timeline.start))
        rows = p.rows((last.plus >= 0) | (first.plus >= 0))
        p.add_signed(rows, last)
        p.add_signed(rows, first, -1.0)


def add_least(p: Pattern, rows: Indices) -> None:
    """Add to these inequalities the least value of their signed forms over the tube."""
    rows = rows[p.form[rows] >= 0]
    images = p.images[p.step[rows], p.form[rows]]
    p.add(rows, images[:, 0], p.sign[rows])
    p.add(rows[:, None], images[:, 1:], -1.0)


def _with_forms(p: Pattern, t: int, section: Signed) -> Signed:
    """A section, with a row under it for each form along no axis."""
    if not len(p.forms_mask):
        return section
    where = (p.forms_mask @ (section.plus >= 0)) & p.needed[t, p.shape.signals :, None]
    rows, image = p.defined(where, where & (np.arange(where.shape[1]) > 0))
    p.add_product(rows, p.forms_mask, p.forms, section)
    return Signed.joined([section, image], 0)


def _advance(p: Pattern, t: int, section: Signed, needed: Mask) -> Signed:
    """The state rows at the next step. The `needed` ones have absolute values."""
    where = p.dynamics_mask @ (section.plus >= 0)
    where[:, 0] = True
    count, slanted = where.shape[1], p.directions_mask.shape[1]
    sliding = bool(p.shape.timeline.is_endless and p.shape.radii)
    carried = p.shape.reduction.carried(t + 1, p.shape.radii, sliding=sliding)
    young = 1 if carried is None else count - carried
    rows, image = p.defined(where, (needed | (np.arange(count) < young)) & (np.arange(count) > 0))
    p.add_product(rows, p.dynamics_mask, p.dynamics[t], section)
    p.add(rows[:, 0], p.offsets[t])
    parts, old = [image.part(np.s_[:, np.r_[0, young:count]])], image.part(np.s_[:, 1:young])
    if carried is not None and not sliding:
        parts.append(Signed.single(_box_around(p, old)))
    if slanted:
        rows, entries = p.defined(p.directions_mask, needed)
        p.add(rows, p.radii[t, :slanted], 1.0, p.directions[t])
        parts.append(entries)
    axes = np.flatnonzero(np.frombuffer(p.shape.axes, bool))
    box = np.full((len(where), len(axes)), -1)
    box[axes, np.arange(len(axes))] = p.radii[t, slanted:]
    if sliding:  # the fresh box takes in the old generators, and has some radius to spare
        everywhere = np.ones(len(axes), bool)
        p.box_rows, radii = p.rows(everywhere), p.columns(everywhere, 0)
        p.spare = np.append(p.spare, p.columns(everywhere, 0))
        p.add(p.box_rows, radii, -1.0)
        taken = [p.radii[t, slanted:, None], p.spare[-len(axes) :, None], *old]
        p.add(p.box_rows[:, None], np.hstack(taken))
        np.fill_diagonal(box, radii)
    return Signed.joined([*parts, Signed.single(box)], 1)


def _box_around(p: Pattern, generators: Signed) -> Indices:
    """`diag(abs(generators) 1)`."""
    box = p.columns(np.diag((generators.plus >= 0).any(axis=1)), 0)
    sums = p.rows(np.diagonal(box) >= 0)
    p.add(sums, np.diagonal(box), -1.0)
    p.add(sums[:, None], np.hstack(generators))
    return box
