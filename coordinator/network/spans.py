"""Spanning predicates, as linear constraints on their owners' shares."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from agents.laws.widths import LinearLaws
from common.arrays import Array, Indices, Mask
from common.stl.tree import Logic
from common.tubes.program import predicate_scales
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate


class SharedRow(NamedTuple):
    """`weights @ parameters[positions] >= bound`, in multiples of the predicate's `scale`."""

    positions: Indices
    weights: Array
    bound: float
    scale: float
    owners: tuple[tuple[int, int], ...]
    step: int

    def within(self, free: Mask, parameters: Array) -> "SharedRow":
        """The row over the free parameters, with the others as they are."""
        inside = free[self.positions]
        if inside.all():
            return self
        bound = self.bound - float(self.weights[~inside] @ parameters[self.positions[~inside]])
        return self._replace(
            positions=self.positions[inside], weights=self.weights[inside], bound=bound
        )


def shared_rows(
    instance: Instance,
    requirement: int,
    leaves: Logic,
    spare: float = 0.0,
    laws: LinearLaws | None = None,
) -> Iterator[SharedRow]:
    """One row for each leaf. A share is measured in the scale of its own terms."""
    span = instance.span(requirement)
    assert span is not None
    tree = span.tree
    layout = instance.layout

    @functools.cache
    def terms(atom: int) -> tuple[Indices, Indices, Array, float]:
        """The owners' positions at step 0, how they move with the step, and the scales."""
        owners, slots = np.array(span.shares[atom], np.intp).reshape(-1, 2).T
        scales, scale = _share_scales(instance, span.shares[atom])
        first = layout.starts[owners + 1] - layout.lengths[owners, 2]
        lengths = layout.lengths[owners, 2]
        return first + slots, lengths // (instance.network.horizon + 1), scales / scale, scale

    for leaf in leaves:
        atom, step = int(tree.atom[leaf]), int(tree.step[leaf])
        first, stride, weights, scale = terms(atom)
        bound = (instance.network.min_robustness + spare - span.constants(step, atom)) / scale
        if laws and span.shares[atom] and span.shares[atom][0] in laws.rebates:
            bound -= laws.rebates[span.shares[atom][0]][step] / scale
        yield SharedRow(
            first + step * stride, weights, float(bound), scale, span.shares[atom], step
        )


def _share_scales(instance: Instance, owners: Sequence[tuple[int, int]]) -> tuple[Array, float]:
    models = instance.network.models
    scales = np.array([np.abs(models[k].shares[row]) @ instance.scales[k] for k, row in owners])
    return scales, float(scales.max(initial=0)) or 1.0


def leaf_levels(instance: Instance, requirement: int, parameters: Array) -> Array:
    """By how much these shares clear the row of each of a span's leaves."""
    span, tree = instance.span(requirement), instance.tree(requirement)
    assert span is not None and tree is not None
    levels = np.zeros((len(span.shares), instance.network.horizon + 1))
    for atom, owners in enumerate(span.shares):
        scales, scale = _share_scales(instance, owners)
        shares = [parameters[instance.layout.shares[k][:, row]] for k, row in owners]
        total = scales @ shares if owners else 0.0
        levels[atom] = (total + span.by_step[..., atom] - instance.network.min_robustness) / scale
    return levels[tree.atom, tree.step]


def leaf_scales(instance: Instance, requirement: int, leaves: Logic) -> tuple[Array, Array]:
    """The scale of each predicate that a requirement's logic needs, and its value at the origin."""
    formula = instance.formulas[requirement]
    assert formula is not None
    atoms = formula.tree.atom[list(leaves)]
    if instance.span(requirement):
        scales = np.array([row.scale for row in shared_rows(instance, requirement, leaves)])
    else:
        scales = predicate_scales(instance.problems[requirement])[atoms]
    return scales, formula.constant[atoms] - instance.network.min_robustness


def active_rows(instance: Instance, iterate: Iterate, spare: float) -> list[SharedRow]:
    """The rows of every span under an iterate's logic, with some robustness to spare."""
    spans = instance.requirements[instance.count :]
    return [row for r in spans for row in shared_rows(instance, r, iterate.logic[r], spare)]


def project(parameters: Array, is_size: Mask, rows: list[SharedRow]) -> Array:
    """The nearest parameters with no size under zero, and with shares that meet the rows.

    No two rows have a share in common, so each is projected on by itself.
    """
    nearest = np.where(is_size, np.maximum(parameters, 0), parameters)
    for row in rows:
        missing = row.bound - row.weights @ nearest[row.positions]
        if missing > 0 and len(row.weights):
            nearest[row.positions] += missing * row.weights / (row.weights @ row.weights)
    return nearest
