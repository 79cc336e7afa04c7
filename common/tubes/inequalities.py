"""The inequalities that a tube must meet, listed once for all subsystems with the same ones."""

import functools

import numpy as np

from common.arrays import Array, Indices, nonzeros
from common.problem.model import Model
from common.tubes.pattern import Kind

Leaves = tuple[tuple[int, int], ...]
"""Pairs of a step and a predicate, or of a step and a share."""


class Inequalities:
    """Each is that one row of `matrix` is at least some bound over one section.

    The matrix holds the negated hard limits, the predicates, the shares, and both signs of each
    seen signal. Rows that are parallel have one *form*: an axis, or a row of `slanted`.
    """

    def __init__(
        self,
        matrix: bytes,
        holding: bytes,
        counts: tuple[int, int, int, int, int, int],
        seen: tuple[int, ...],
        predicates: Leaves,
        shares: Leaves,
    ) -> None:
        h, n, width, state_rows, hard, atoms = counts
        given = np.frombuffer(matrix).reshape(-1, width)
        axes = np.eye(width)[list(seen)]
        self.matrix = np.vstack([-given[:hard], given[hard:], axes, -axes])
        form, sign, general = _forms(self.matrix)
        self.slanted = self.matrix[general] * sign[general, None]
        self.form, self.sign, self.first_share = form, sign, hard + atoms
        listed = [
            (Kind.STATE_LIMIT if row < state_rows else Kind.INPUT_LIMIT, step, row, row)
            for step, row in np.argwhere(np.frombuffer(holding, bool).reshape(h + 1, hard)).tolist()
        ]
        self.limits = len(listed)
        listed += [(Kind.PREDICATE, step, atom, hard + atom) for step, atom in predicates]
        self.bounded = len(listed)
        """The limits and then the predicates come first: only they have bounds of their own."""
        listed += [(Kind.SHARE, step, slot, hard + atoms + slot) for step, slot in shares]
        kinds = [Kind.STATE_PROMISE if signal < n else Kind.INPUT_PROMISE for signal in seen]
        listed += [
            (kind, step, k, len(given) + side + k)
            for step in range(h)
            for k, kind in enumerate(kinds)
            for side in (0, len(seen))
        ]
        table = np.array(listed, np.intp).reshape(-1, 4)
        _, self.step, self.item, self.row = table.T
        self.table = np.column_stack([table[:, :3], form[self.row], sign[self.row]]).tobytes()
        side = (self.step * (len(form) + width + 1) + form[self.row] + 1)[: self.bounded]
        is_positive = sign[self.row[: self.bounded]] > 0
        self.slab = np.unique(side, return_inverse=True)[1] * 2 + is_positive
        """Bounded inequalities on opposite sides of one slab differ in the last bit of this."""


def _forms(matrix: Array) -> tuple[Indices, Indices, Indices]:
    """Each row's form (-1 for a zero row) and sign, and a row for each form off the axes."""
    width = matrix.shape[1]
    form, sign = np.full(len(matrix), -1), np.ones(len(matrix), np.intp)
    general: dict[bytes, tuple[int, int]] = {}
    for k, row in enumerate(matrix):
        nonzero = row.nonzero()[0]
        if len(nonzero):
            form[k], sign[k] = nonzero[0], np.sign(row[nonzero[0]])
        if len(nonzero) > 1:
            key = (row / row[nonzero[0]] + 0.0).tobytes()
            form[k] = general.setdefault(key, (width + len(general), k))[0]
    return form, sign, np.array([row for _, row in general.values()], np.intp)


_shared = functools.lru_cache(maxsize=512)(Inequalities)


def inequalities_of(model: Model, boxed: bool, predicates: Leaves, shares: Leaves) -> Inequalities:
    """A subsystem's inequalities. With `boxed`, its contract is a box and so among them."""
    limits, formula = model.limits, model.formula
    parts = limits.matrix, *([formula.matrix] if formula else []), model.shares
    matrix, holding = b"".join(rows.tobytes() for rows in parts), nonzeros(limits.bound < np.inf)
    sizes = model.horizon, model.n, limits.matrix.shape[1], limits.state_rows, len(limits.matrix)
    counts = *sizes, len(formula.atoms) if formula else 0
    seen = tuple(model.seen.tolist()) if boxed else ()
    return _shared(matrix, holding.tobytes(), counts, seen, predicates, shares)
