"""The paper's local program, as a list of constraint families.

Write `least(a, t)` for the least value of `a' [x; u]` over the tube at step t. Each inequality has
a slack s >= 0, and the potential is the sum of the slacks. `level` is 0 in the potential; an
optimization frees it.
"""

import functools

import numpy as np

from common.arrays import Indices
from common.tubes import general, linear
from common.tubes.pattern import Kind, Pattern, Shape


def dynamics(p: Pattern) -> None:
    """The tube follows the subsystem's dynamics. Each kind of tube states its own."""
    (linear if p.shape.linear else general).dynamics(p)


def _add_least(p: Pattern, rows: Indices) -> None:
    (linear if p.shape.linear else general).add_least(p, rows)


def hard_limits(p: Pattern) -> None:
    """`least(-H_k, t) + s >= -h_k`, for each row of the state set and the input set."""
    _add_least(p, p.rows_of(Kind.STATE_LIMIT, Kind.INPUT_LIMIT))


def predicates(p: Pattern) -> None:
    """`least(a, t) + b - w level + s >= min_robustness`, for each leaf that the logic needs."""
    _add_least(p, p.leaf_rows)
    p.add(p.leaf_rows, p.level, -1.0, p.level_weights[p.item[p.leaf_rows]])


def shares(p: Pattern) -> None:
    """`least(a, t) + s >= share_t`, for its own terms a of each predicate that spans subsystems."""
    rows = p.rows_of(Kind.SHARE)
    _add_least(p, rows)
    p.add(rows, p.shares[p.step[rows], p.item[rows]], -1.0)


def box_containment(p: Pattern) -> None:
    """`least(+-e_j, t) + s >= +-c_tj - alpha_tj`: the tube is in the box `Z(c, diag(alpha))`."""
    rows = p.rows_of(Kind.STATE_PROMISE, Kind.INPUT_PROMISE)
    _add_least(p, rows)
    p.add(rows, p.centers[p.step[rows], p.item[rows]], -p.sign[rows])
    p.add(rows, p.sizes[p.step[rows], p.item[rows]])


def template_containment(p: Pattern) -> None:
    """`[xbar - c, T] = G W` on the seen signals, and `abs(W) 1 <= alpha + s`.

    Then the tube is in `Z(c, G diag(alpha))` (Sadraddini and Tedrake, 2019).
    """
    if p.template_mask is None:
        return
    seen = list(p.shape.seen)
    for t, section in enumerate(p.sections[:-1]):
        everywhere = np.ones((p.shape.sizes, section.plus.shape[1]), bool)
        witness = p.signed(everywhere, everywhere)
        rows = p.rows(np.ones((len(seen), everywhere.shape[1]), bool))
        p.add_product(rows, p.template_mask, p.template[t], witness)
        p.add_signed(rows, section.part(seen), -1.0)
        p.add(rows[:, 0], p.centers[t])
        p.add(p.size_rows[t], p.sizes[t])
        p.add(p.size_rows[t, :, None], np.hstack(witness), -1.0)
        p.witnesses.append(witness)


def common_centres(p: Pattern) -> None:
    """`c_t = xbar_t` on the seen signals, so that the centres are a trajectory of the network."""
    if p.shape.concentric:
        p.center_rows = p.rows(np.ones(p.centers.shape, bool))
        p.add(p.center_rows, p.center_columns[:-1, list(p.shape.seen)])
        p.add(p.center_rows, p.centers, -1.0)


def closure(p: Pattern) -> None:
    """`xbar_h - xbar_start = gap`: for ever, the plan returns to the start of its loop.

    A mode that no input reaches cannot return exactly. Its gap then counts as a disturbance.
    """
    if p.shape.timeline.is_endless:
        n = p.shape.states
        rows = p.rows(np.ones(n, bool))
        p.gaps = p.magnitudes_of(p.columns(np.ones(n, bool), -np.inf))
        p.add(rows, p.center_columns[[-1, p.shape.timeline.start], :n], [[1.0], [-1.0]])
        p.add(rows, p.gaps.of, -1.0)
        if len(p.box_rows):
            p.add(p.box_rows, p.gaps.columns)


def magnitudes(p: Pattern) -> None:
    """`abs(c_t + origin) <= m_t`, where some channel grows with that."""
    if p.shape.plan_widens_tubes:
        p.magnitudes = p.magnitudes_of(p.centers)


def given_law(p: Pattern) -> None:
    """`ubar_t = offset + K xbar_t`: the user's own law leaves the plan no freedom."""
    p.law_rows = p.rows(np.ones((p.shape.horizon, len(p.law_mask)), bool))
    i, j = p.law_mask.nonzero()
    p.add(p.law_rows[:, i], p.center_columns[:-1, j], 1.0, p.law[i, j])


FAMILIES = (
    dynamics,
    given_law,
    hard_limits,
    predicates,
    shares,
    box_containment,
    template_containment,
    common_centres,
    closure,
    magnitudes,
)


@functools.lru_cache(maxsize=512)
def pattern_of(shape: Shape) -> Pattern:
    """The program's pattern, assembled once for all subsystems that share it."""
    pattern = Pattern(shape)
    for family in FAMILIES:
        family(pattern)
    pattern.finish()
    return pattern
