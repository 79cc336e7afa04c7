"""From continuous time to discrete: the matrices, and how far the true ones can be from them."""

import numpy as np

from common import limits
from common.arrays import Array
from common.errors import InputError
from common.problem.exponential import exponential
from common.problem.island import connected
from common.problem.parts import Part

Blocks = list[dict[int, Array]]
"""For each target and source, the series of `[A_ij B_ij E_ij]`; E carries the disturbance."""


def euler(
    blocks: Blocks, errors: Blocks, parts: tuple[Part, ...], dt: float
) -> tuple[Blocks, Blocks]:
    result, doubts = (
        [{source: dt * gain for source, gain in row.items()} for row in given]
        for given in (blocks, errors)
    )
    for k, part in enumerate(parts):
        result[k][k][:, :, : len(part.states)] += np.eye(len(part.states))
    return result, doubts


def _held_error(matrix: Array, error: Array) -> Array:
    """A bound, entry by entry, on the change in `expm(matrix)` under any change within `error`.

    Over a short time it is that of the matrix with its off-diagonal signs removed. Two times in a
    row then add up as `abs(P) D + D abs(P) + D D`, which keeps an oscillation's cancellations.
    """
    size, halvings = matrix.shape[-1], 6
    matrix, error = matrix / 2**halvings, error / 2**halvings
    upper = np.where(np.eye(size, dtype=bool), matrix, np.abs(matrix))
    # The corner of this exponential is `expm(upper + error) - expm(upper)`, with no cancellation.
    corner = exponential(np.block([[upper + error, error], [0 * error, upper]]))
    bound, held = np.abs(corner[:, :size, size:]), exponential(matrix)
    for _ in range(halvings):
        bound, held = np.abs(held) @ bound + bound @ (np.abs(held) + bound), held @ held
    return np.asarray(bound * (1 + 1e-9))


def exact_hold(
    blocks: Blocks, errors: Blocks, parts: tuple[Part, ...], dt: float
) -> tuple[Blocks, Blocks]:
    """One matrix exponential for each connected part of the network."""
    results: tuple[Blocks, Blocks] = [{} for _ in parts], [{} for _ in parts]
    for members in connected(blocks):
        ends = np.cumsum([0, *(blocks[k][k].shape[2] for k in members)])
        limits.HELD_SIZE.check(int(ends[-1]), "discretize = 'zoh'")
        columns = {k: slice(ends[i], ends[i + 1]) for i, k in enumerate(members)}
        rows = {k: slice(c.start, c.start + len(parts[k].states)) for k, c in columns.items()}
        steps = max(len(g) for k in members for g in [*blocks[k].values(), *errors[k].values()])
        limits.NETWORK_SIZE.check(steps * int(ends[-1]) ** 2, "discretize = 'zoh'")
        whole = np.zeros((2, steps, ends[-1], ends[-1]))
        for matrix, given in zip(whole, (blocks, errors), strict=True):
            for k in members:
                for source, gain in given[k].items():
                    matrix[:, rows[k], columns[source]] = gain * dt
        held = [exponential(whole[0]), *([_held_error(*whole)] if whole[1].any() else [])]
        if not np.isfinite(held).all():
            raise InputError(
                "discretize: the system overflows within one step; expected a smaller dt"
            )
        for matrix, result in zip(held, results, strict=False):
            for k in members:
                result[k] = {source: matrix[:, rows[k], columns[source]] for source in members}
    return results
