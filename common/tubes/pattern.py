"""The columns and rows of a subsystem's program, to which the constraint families add.

The first columns are the *ports*, through which subsystems meet:

    centres, sizes, shares | assumed centres, assumed radii | level

The first rows are the inequalities. The rest are equalities, but for those of `Magnitudes`.
"""

import functools
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from common.arrays import Indices, Mask
from common.certificate.tubes import Reduction
from common.timeline import Timeline
from common.tubes.builder import Signed, SparseBuilder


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

    linear: bool
    timeline: Timeline
    states: int
    known: tuple[int, ...]
    """The states that the controller is given. It cannot answer a generator that moves none."""
    signals: int
    initial: int
    """The initial set's generators."""
    dynamics: bytes
    directions: bytes
    """The nonzeros of the fresh generators that lie along no axis."""
    axes: bytes
    """The states that the fresh box touches."""
    radii: int
    """The assumed radii at each step or, under a linear law, the widths."""
    reduction: Reduction
    seen: tuple[int, ...]
    sizes: int
    template: bytes | None
    sizeless: bool
    """Whether the contract is just the tube's centre, as when neighbours' widths are left out."""
    concentric: bool
    """Whether the contract's centre is the tube's."""
    slots: int
    """The number of shares at each step."""
    forms: bytes
    """The nonzeros of the linear forms that lie along no axis."""
    law: bytes
    """The nonzeros of a given law's equations."""
    inequalities: bytes
    """For each inequality: its kind, step, item, form and sign; see `Inequalities`."""
    predicates: int
    plan_widens_tubes: bool
    """Whether some channel grows with the magnitudes of its contract's centres."""

    @property
    def horizon(self) -> int:
        return self.timeline.horizon


class Magnitudes(NamedTuple):
    """Columns that bound the absolute values of others, and the two rows by which each does."""

    columns: Indices
    rows: Indices
    of: Indices


def _mask(data: bytes, rows: int) -> Mask:
    return np.frombuffer(data, bool).reshape(rows, len(data) // rows if rows else 0)


class Pattern(SparseBuilder):
    """The columns, rows and nonzeros of one shape of program."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.shape = shape
        h, n, seen = shape.horizon, shape.states, len(shape.seen)

        # The coefficients, in the order in which `LocalProgram` lists their values.
        self.dynamics_mask = _mask(shape.dynamics, n)
        self.directions_mask = _mask(shape.directions, n)
        self.forms_mask = np.frombuffer(shape.forms, bool).reshape(-1, shape.signals)
        self.template_mask = None if shape.template is None else _mask(shape.template, seen)
        self.dynamics = self.coefficients(h, *self.dynamics_mask.shape)
        self.directions = self.coefficients(h, *self.directions_mask.shape)
        self.forms = self.coefficients(*self.forms_mask.shape)
        self.law_mask = np.frombuffer(shape.law, bool).reshape(-1, shape.signals)
        self.law = self.coefficients(*self.law_mask.shape)
        self.template = self.coefficients(h * (shape.template is not None), seen, shape.sizes)
        self.level_weights = self.coefficients(shape.predicates)

        self.centers = self.columns(np.ones((h, seen), bool), -np.inf)
        self.sizes = self.columns(np.ones((h, shape.sizes), bool), 0)
        self.promise = self.width
        self.shares = self.columns(np.ones((h + 1, shape.slots), bool), -np.inf)
        self.own = self.width
        self.offsets = self.columns(np.ones((h, n), bool), -np.inf)
        self.radii = self.columns(np.ones((h + shape.linear, shape.radii), bool), 0)
        self.level = int(self.columns(np.ones(1, bool), -np.inf)[0])
        self.assumed = slice(self.own, self.level)

        table = np.frombuffer(shape.inequalities, np.intp).reshape(-1, 5)
        self.kind, self.step, self.item, self.form, self.sign = table.T
        self.rows(np.ones(len(table), bool))
        self.size_rows = self.rows(np.full(self.sizes.shape, shape.template is not None))
        self.inequalities, self.leaf_rows = self.height, self.rows_of(Kind.PREDICATE)
        self.needed = np.zeros((h + 1, shape.signals + len(self.forms_mask)), bool)
        """By step, the forms that some inequality is about. The signals come first."""
        self.needed[self.step[self.form >= 0], self.form[self.form >= 0]] = True

        # What the tube's dynamics fill in.
        self.first_rows: Indices
        """They equate the first section to the initial set."""
        self.law_rows: Indices
        self.sections: list[Signed] = []
        self.images = np.zeros((0, 0, 0), np.intp)
        """Of a general tube, by step and form: the centre's column, then those that widen it."""
        self.witnesses: list[Signed] = []
        self.spare = self.box_rows = np.zeros(0, np.intp)
        """In a general tube on a loop: the fresh boxes' spare radii, and the last box's rows."""
        self.gaps = self.magnitudes = Magnitudes(self.spare, np.zeros((2, 0), np.intp), self.spare)
        """Of how far the plan ends from the start of its loop; and of the contract's centres."""
        self.center_rows = self.spare
        """They equate the contract's centres to the tube's."""

    def rows_of(self, *kinds: Kind) -> Indices:
        return np.flatnonzero(np.isin(self.kind, kinds))

    def magnitudes_of(self, columns: Indices) -> Magnitudes:
        """New columns `m`, with the rows `m + columns >= bound` and `m - columns >= bound`."""
        everywhere = np.ones(columns.shape, bool)
        bounds, rows = self.columns(everywhere, 0), self.rows(np.array([everywhere] * 2))
        self.add(rows, bounds)
        self.add(rows[0], columns)
        self.add(rows[1], columns, -1.0)
        return Magnitudes(bounds, rows, columns)

    @functools.cached_property
    def center_columns(self) -> Indices:
        return np.array([section.plus[:, 0] for section in self.sections])

    def finish(self) -> None:
        """Give the inequalities their slacks, one for each kind and step, and compress."""
        rows = self.rows_of(Kind.SHARE)
        self.idle_shares = np.setdiff1d(self.shares, self.shares[self.step[rows], self.item[rows]])
        sized = np.nonzero(self.size_rows >= 0)[0]
        kind = np.concatenate([self.kind, np.full(len(sized), Kind.STATE_PROMISE)])
        step = np.concatenate([self.step, sized])
        used = np.zeros((len(Kind), self.shape.horizon + 1), bool)
        used[kind, step] = True
        self.slack_of_row = self.columns(used, 0)[kind, step]
        self.add(np.arange(self.inequalities), self.slack_of_row)
        self.slacks = slice(self.width - int(used.sum()), self.width)
        self.slack_kind, self.slack_step = np.nonzero(used)
        self.row_upper = np.where(np.arange(self.height) < self.inequalities, np.inf, 0.0)
        self.row_upper[self.gaps.rows] = self.row_upper[self.magnitudes.rows] = np.inf
        self.compress()
        del self.images
