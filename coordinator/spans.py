"""Spanning predicates, as linear constraints on their owners' shares."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from common.arrays import Array, Indices
from common.problem.model import Span
from common.stl.tree import Logic
from common.tubes.local import tree_of
from coordinator.context import Run


class SharedRow(NamedTuple):
    """`weights @ parameters[positions] >= bound`, in multiples of the predicate's `scale`."""

    positions: Indices
    weights: Array
    bound: float
    scale: float
    owners: tuple[tuple[int, int], ...]
    step: int


def shared_rows(run: Run, span: Span, leaves: Logic) -> Iterator[SharedRow]:
    """One row for each leaf. A share is measured in the scale of its own terms."""
    tree, models = tree_of(span, run.network.horizon), run.network.models
    for leaf in leaves:
        atom, step = tree.atom[leaf], int(tree.step[leaf])
        owners = span.shares[atom]
        scales = np.array([np.abs(models[k].shares[row]) @ run.scales[k] for k, row in owners])
        scale = float(scales.max(initial=0)) or 1.0
        positions = np.array([run.ledger.shares[k][step, row] for k, row in owners], np.intp)
        bound = (run.network.min_robustness - span.constant[atom]) / scale
        yield SharedRow(positions, scales / scale, float(bound), scale, owners, step)


def active_rows(run: Run) -> list[SharedRow]:
    """The rows of every span under the present logic."""
    pairs = zip(run.network.spans, run.state.logic[run.count :], strict=True)
    return [row for span, leaves in pairs for row in shared_rows(run, span, leaves)]


def project(parameters: Array, rows: list[SharedRow]) -> None:
    """Move the shares to the nearest that meet the rows. No two rows have a share in common."""
    for row in rows:
        missing = row.bound - row.weights @ parameters[row.positions]
        if missing > 0 and len(row.weights):
            parameters[row.positions] += missing * row.weights / (row.weights @ row.weights)
