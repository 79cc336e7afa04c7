"""The sparsity pattern of a subsystem's program, assembled once for all that share it.

Each nonzero is a constant times one entry of a vector of coefficients, so a subsystem's matrix
is one gather and one product. The first columns are the *ports*, through which subsystems meet:

    centres, sizes, shares | assumed centres, assumed radii | level

An entry whose absolute value is needed is the difference of two nonnegative columns; their sum
then bounds it.
"""

import functools
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from common import limits
from common.arrays import Array, Indices, Mask
from common.certificate.tubes import Reduction


class Kind(IntEnum):
    """What an inequality asks. Those of one kind and step share a slack, as in the paper."""

    STATE_LIMIT = 0
    INPUT_LIMIT = 1
    STATE_PROMISE = 2
    INPUT_PROMISE = 3
    PREDICATE = 4
    SHARE = 5


@dataclass(frozen=True)
class Shape:
    """All that the pattern depends on. Arrays are given as their bytes, so that it can be a key."""

    horizon: int
    states: int
    signals: int
    initial: int
    """The initial set's generators."""
    dynamics: bytes
    directions: bytes
    """The nonzeros of the fresh generators that lie along no axis."""
    axes: bytes
    """The states that the fresh box touches."""
    reduction: Reduction
    seen: tuple[int, ...]
    sizes: int
    template: bytes | None
    centered: bool
    """Whether the contract is just the tube's centre, as when neighbours' widths are left out."""
    concentric: bool
    """Whether the contract's centre is the tube's."""
    slots: int
    """The number of shares at each step."""
    forms: bytes
    """The nonzeros of the linear forms that lie along no axis."""
    demands: bytes
    """For each inequality over the tube: its kind, step, item, form and sign. See `Demands`."""
    predicates: int


def _mask(data: bytes, rows: int) -> Mask:
    return np.frombuffer(data, bool).reshape(rows, len(data) // rows if rows else 0)


class Pattern:
    """The columns, rows and nonzeros of one shape of program."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        h, n, seen = shape.horizon, shape.states, len(shape.seen)
        self._dynamics, self._directions = _mask(shape.dynamics, n), _mask(shape.directions, n)
        self._axes = np.flatnonzero(np.frombuffer(shape.axes, bool))
        self._forms = np.frombuffer(shape.forms, bool).reshape(-1, shape.signals)
        self._template = None if shape.template is None else _mask(shape.template, seen)
        self._demands = np.frombuffer(shape.demands, np.intp).reshape(-1, 5)
        self._entries: list[list[Any]] = []
        self._lower: list[Array] = []
        self.width = self.height = 0
        self._coefficients = 1  # entry 0 is the constant 1

        fresh = self._directions.shape[1] + len(self._axes)
        alive = min(h, 2 * shape.reduction.memory or h) * fresh + shape.initial + n
        limits.TUBE_SIZE.check(h * alive * shape.signals, "a subsystem's tube")
        self._a = self._sources(h, *self._dynamics.shape)
        self._d = self._sources(h, *self._directions.shape)
        self._f = self._sources(*self._forms.shape)
        self._g = self._sources(
            h, *(self._template.shape if self._template is not None else (0, 0))
        )
        self._w = self._sources(shape.predicates)

        self.centers = self._columns(np.ones((h, seen), bool), -np.inf)
        self.sizes = self._columns(np.ones((h, shape.sizes), bool), 0)
        self.promise = self.width
        self.shares = self._columns(np.ones((h + 1, shape.slots), bool), -np.inf)
        self.own = self.width
        self._offsets = self._columns(np.ones((h, n), bool), -np.inf)
        self._radii = self._columns(np.ones((h, fresh), bool), 0)
        self.level = int(self._columns(np.ones(1, bool), -np.inf)[0])
        self.assumed = slice(self.own, self.level)

        self.kind, self.step, self.item = self._demands[:, :3].T
        self._rows(np.ones(len(self._demands), bool))  # the demands are the first rows
        self.sized = self._rows(np.full(self.sizes.shape, self._template is not None))
        self.inequalities = self.height
        self.sections: list[tuple[Indices, Indices]] = []
        self.witnesses: list[tuple[Indices, Indices]] = []
        self._build()
        self._finish()

    def _sources(self, *shape: int) -> Indices:
        count = int(np.prod(shape))
        self._coefficients += count
        return np.arange(self._coefficients - count, self._coefficients).reshape(shape)

    def _columns(self, where: Mask, lower: Any) -> Indices:
        """New columns where the mask holds, and -1 elsewhere."""
        result, count = np.full(where.shape, -1), int(where.sum())
        result[where] = np.arange(self.width, self.width + count)
        self._lower.append(np.broadcast_to(lower, where.shape)[where].astype(float))
        self.width += count
        return result

    def _rows(self, where: Mask) -> Indices:
        result, count = np.full(where.shape, -1), int(where.sum())
        result[where] = np.arange(self.height, self.height + count)
        self.height += count
        return result

    def _add(self, rows: Any, columns: Any, factor: Any = 1.0, source: Any = 0) -> None:
        """Nonzeros, broadcast together. One whose row or column is -1 is left out."""
        arrays = np.broadcast_arrays(rows, columns, factor, source)
        present = (arrays[0] >= 0) & (arrays[1] >= 0)
        self._entries.append([array[present] for array in arrays])

    def _signed(self, where: Mask, split: Mask) -> tuple[Indices, Indices]:
        """Entries as `plus - minus` where `split`, and as one free column elsewhere."""
        return self._columns(where, np.where(split, 0, -np.inf)), self._columns(where & split, 0)

    def _product(
        self, rows: Indices, mask: Mask, sources: Indices, entries: tuple[Indices, Indices]
    ) -> None:
        """Add to the rows a matrix of coefficients times a matrix of signed entries."""
        i, k = np.nonzero(mask)
        for columns, factor in zip(entries, (1.0, -1.0), strict=True):
            self._add(rows[i], columns[k], factor, sources[i, k, None])

    def _defined(self, where: Mask, split: Mask) -> tuple[Indices, tuple[Indices, Indices]]:
        """New entries, and rows that equate each to whatever is added to its row later."""
        rows, entries = self._rows(where), self._signed(where, split)
        self._add(rows, entries[0], -1.0)
        self._add(rows, entries[1], 1.0)
        return rows, entries

    def _build(self) -> None:
        shape = self.shape
        h, n, m = shape.horizon, shape.states, shape.signals - shape.states
        form = self._demands[:, 3]
        needed = np.zeros((h + 1, shape.signals + len(self._forms)), bool)
        needed[self.step[form >= 0], form[form >= 0]] = True
        split = needed[0, :n, None] & (np.arange(shape.initial + 1) > 0)
        self.first_rows, states = self._defined(np.ones(split.shape, bool), split)
        order = np.argsort(self.step, kind="stable")
        by_step = np.split(order, np.searchsorted(self.step[order], np.arange(1, h + 1)))
        for t in range(h + 1):
            count = states[0].shape[1]
            split = needed[t, n : n + m, None] & (np.arange(count) > 0)
            inputs = self._signed(np.full((m, count), t < h), split)
            section = np.vstack([states[0], inputs[0]]), np.vstack([states[1], inputs[1]])
            self.sections.append(section)
            self._demand(by_step[t], section, needed[t, shape.signals :])
            if t < h:
                if self._template is not None:
                    self._contain(t, section, self._template)
                if shape.concentric:
                    rows = self._rows(np.ones(len(shape.seen), bool))
                    self._add(rows, section[0][list(shape.seen), 0])
                    self._add(rows, self.centers[t], -1.0)
                states = self._advance(t, section, needed[t + 1, :n, None])

    def _advance(
        self, t: int, section: tuple[Indices, Indices], needed: Mask
    ) -> tuple[Indices, Indices]:
        """The next state rows, by the rule of `certificate.tubes.Dynamics.advance`."""
        where = self._dynamics @ (section[0] >= 0)
        where[:, 0] = True
        count, turned = where.shape[1], self._directions.shape[1]
        carried = self.shape.reduction.carried(t + 1, self._radii.shape[1])
        young = 1 if carried is None else count - carried
        rows, image = self._defined(
            where, (needed | (np.arange(count) < young)) & (np.arange(count) > 0)
        )
        self._product(rows, self._dynamics, self._a[t], section)
        self._add(rows[:, 0], self._offsets[t])
        parts = [image]
        if carried is not None:
            old = image[0][:, 1:young], image[1][:, 1:young]
            box = self._columns(np.diag((old[0] >= 0).any(axis=1)), 0)
            sums = self._rows(np.diagonal(box) >= 0)
            self._add(sums, np.diagonal(box), -1.0)
            self._add(sums[:, None], np.hstack(old))
            kept = np.r_[0, young:count]
            parts = [(image[0][:, kept], image[1][:, kept]), (box, np.full(box.shape, -1))]
        if turned:
            rows, entries = self._defined(
                self._directions, np.broadcast_to(needed, self._directions.shape)
            )
            self._add(rows, self._radii[t, :turned], 1.0, self._d[t])
            parts.append(entries)
        box = np.full((len(where), len(self._axes)), -1)
        box[self._axes, np.arange(len(self._axes))] = self._radii[t, turned:]
        parts.append((box, np.full(box.shape, -1)))
        return np.hstack([part[0] for part in parts]), np.hstack([part[1] for part in parts])

    def _demand(self, rows: Indices, section: tuple[Indices, Indices], needed: Mask) -> None:
        """Rows that bound, from below, the least value of a signed form over the section."""
        plus, minus = section
        if len(self._forms):
            where = (self._forms @ (plus >= 0)) & needed[:, None]
            defining, image = self._defined(where, where & (np.arange(where.shape[1]) > 0))
            self._product(defining, self._forms, self._f, section)
            plus, minus = np.vstack([plus, image[0]]), np.vstack([minus, image[1]])
        rows = rows[self._demands[rows, 3] >= 0]
        form, sign = self._demands[rows, 3:].T
        self._add(rows, plus[form, 0], sign)
        self._add(rows[:, None], np.hstack([plus[form, 1:], minus[form, 1:]]), -1.0)

    def _contain(self, t: int, section: tuple[Indices, Indices], template: Mask) -> None:
        """The seen rows less the centre are `template @ witness`, with each row's norm in size."""
        seen = list(self.shape.seen)
        everywhere = np.ones((template.shape[1], section[0].shape[1]), bool)
        witness = self._signed(everywhere, everywhere)
        rows = self._rows(np.ones((len(seen), everywhere.shape[1]), bool))
        self._product(rows, template, self._g[t], witness)
        self._add(rows, section[0][seen], -1.0)
        self._add(rows, section[1][seen])
        self._add(rows[:, 0], self.centers[t])
        self._add(self.sized[t], self.sizes[t])
        self._add(self.sized[t, :, None], np.hstack(witness), -1.0)
        self.witnesses.append(witness)

    def _finish(self) -> None:
        """Tie the inequalities to the ports and the slacks, and compress the matrix."""
        kind, step, item, sign = self.kind, self.step, self.item, self._demands[:, 4]
        rows = np.flatnonzero((kind == Kind.STATE_PROMISE) | (kind == Kind.INPUT_PROMISE))
        self._add(rows, self.centers[step[rows], item[rows]], -sign[rows])
        self._add(rows, self.sizes[step[rows], item[rows]])
        self.leaf_rows = np.flatnonzero(kind == Kind.PREDICATE)
        self._add(self.leaf_rows, self.level, -1.0, self._w[item[self.leaf_rows]])
        rows = np.flatnonzero(kind == Kind.SHARE)
        self._add(rows, self.shares[step[rows], item[rows]], -1.0)
        self.idle_shares = np.setdiff1d(self.shares, self.shares[step[rows], item[rows]])

        sized = np.nonzero(self.sized >= 0)[0]
        kind = np.concatenate([kind, np.full(len(sized), Kind.STATE_PROMISE)])
        step = np.concatenate([step, sized])
        used = np.zeros((len(Kind), self.shape.horizon + 1), bool)
        used[kind, step] = True
        slacks = self._columns(used, 0)
        self.slack_of_row = slacks[kind, step]
        self._add(np.arange(self.inequalities), self.slack_of_row)
        self.slacks = slice(self.width - int(used.sum()), self.width)
        self.slack_kind, self.slack_step = np.nonzero(used)

        row, column, factor, source = map(np.concatenate, zip(*self._entries, strict=True))
        order = np.lexsort((row, column))
        self.index = row[order].astype(np.int32)
        self.start = np.searchsorted(column[order], np.arange(self.width + 1)).astype(np.int32)
        self.factor, self.source = factor[order].astype(float), source[order]
        self.lower = np.concatenate(self._lower)
        self.row_upper = np.where(np.arange(self.height) < self.inequalities, np.inf, 0.0)
        self.center_columns = np.array([plus[:, 0] for plus, _ in self.sections])
        self._entries.clear()


pattern_of = functools.lru_cache(maxsize=512)(Pattern)
