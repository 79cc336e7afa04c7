"""Reading a subsystem's cost: squares, prices, and squares of its inputs' steps."""

import numpy as np

from common.arrays import Array
from common.errors import InputError
from common.problem import values
from common.problem.model import Cost
from common.problem.parts import Part
from common.problem.series import Series, named

_KEYS = ("Q", "R", "R_rate", "state_price", "input_price")


def read_cost(part: Part, series: dict[str, Series], h: int, *, forever: bool) -> Cost | None:
    entries, n, width = part.entries, len(part.states), len(part.signals)
    for key, reference in (("Q", "x_ref"), ("R", "u_ref")):
        if reference in entries and key not in entries:
            raise InputError(f"{part.place}, {reference}: expected a '{key}' to weigh it")
    if entries.keys().isdisjoint(_KEYS):
        return None
    cost = Cost(np.zeros((h + 1, width, width)), *np.zeros((2, h + 1, width)))
    inputs = slice(width - len(part.inputs), width)
    for key, reference, price, block, steps in (
        ("Q", "x_ref", "state_price", slice(0, n), h + 1),
        ("R", "u_ref", "input_price", inputs, h),
    ):
        size = block.stop - block.start
        if key in entries:
            cost.weight[:steps, block, block] = _semidefinite(part, key, size, steps)
        if reference in entries:
            place = f"{part.place}, {reference}"
            cost.reference[:steps, block] = values.series(entries[reference], place, (size,), steps)
        if price in entries:
            cost.price[:steps, block] = _prices(part, price, series, size, steps)
    if "R_rate" in entries:
        _add_rates(cost, _semidefinite(part, "R_rate", len(part.inputs), h), "u0" in entries)
    cost.weight[h] *= not forever  # that step is the loop's first again
    cost.price[h] *= not forever
    return cost


def _prices(part: Part, key: str, series: dict[str, Series], size: int, steps: int) -> Array:
    place = f"{part.place}, {key}"
    listed = values.listed(part.entries[key], place, "a number or a series' name for each signal")
    if len(listed) != size:
        raise InputError(f"{place}: expected a list of {size}, one a signal; found {len(listed)}")
    return np.column_stack(
        [
            named(series, own, place).over(steps, f"{place},")[0]
            if isinstance(own, str)
            else np.full(steps, values.number(own, place))
            for own in listed
        ]
    )


def _add_rates(cost: Cost, weight: Array, from_the_first: bool) -> None:
    """`(u - before)' weight (u - before)`. It is about the input's reference on both sides."""
    m, first = weight.shape[-1], 0 if from_the_first else 1
    change = np.hstack([-np.eye(m), np.eye(m)])
    whole = np.broadcast_to(change.T @ weight @ change, (len(cost.weight) - 1, 2 * m, 2 * m))
    cost.weight[first:-1, -2 * m :, -2 * m :] += whole[first:]
    cost.reference[:, -2 * m : -m] = cost.reference[:, -m:]


def _semidefinite(part: Part, key: str, size: int, steps: int) -> Array:
    place = f"{part.place}, {key}"
    weight = values.series(part.entries[key], place, (size, size), steps)
    symmetric: Array = (weight + weight.transpose(0, 2, 1)) / 2
    unit = np.sqrt(np.abs(np.diagonal(symmetric, axis1=1, axis2=2))).clip(1e-100)
    if np.linalg.eigvalsh(symmetric / unit[:, :, None] / unit[:, None, :]).min() < -1e-9:
        raise InputError(f"{place}: expected a positive semidefinite matrix")
    return symmetric
