"""The coordinator's part of a Newton round: one sparse linear system in the links' prices."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from common.arrays import Array, Indices
from common.interior import DUAL_PROXIMAL, factorize

_REGION_ROWS = 2000
_AFFORDABLE = 1e10
"""Multiplications for one factorization. Past this, the network is factored in regions."""


class PriceSystem:
    """Solves `links @ response @ links.T @ change == right`, where the response is block diagonal.

    Where a network is too richly connected to factor whole, its regions are factored apart and
    conjugate gradients make up for the entries between them.
    """

    def __init__(self, links: Any, first_hub: int, widths: list[int], row_rank: Indices) -> None:
        """`row_rank` gives each row's owner by its place in an order that keeps neighbours close."""
        self.agents, self.hub = links[:, :first_hub].tocsr(), links[:, first_hub:].tocsr()
        starts = np.cumsum([0, *widths])
        columns = [
            np.tile(np.arange(a, b, dtype=np.int32), b - a)
            for a, b in zip(starts, starts[1:], strict=False)
        ]
        self._layout = np.concatenate(columns), np.cumsum([0, *np.repeat(widths, widths)])
        self._region = _regions(self.agents, np.repeat(np.arange(len(widths)), widths), row_rank)

    def factor(self, responses: list[Array], hub: Array) -> None:
        """Take a round's responses: a matrix for each agent, and the hub's diagonal."""
        blocks = sparse.csr_array((np.concatenate(responses, axis=None), *self._layout))
        matrix = self.agents @ blocks @ self.agents.T
        matrix = matrix + sparse.diags_array(DUAL_PROXIMAL + 1e-15 * np.abs(matrix.diagonal()))
        self._matrix, self._hub_response = matrix.tocsr(), hub
        if self._region is not None:
            entries = matrix.tocoo()
            entries.data = entries.data * (self._region[entries.row] == self._region[entries.col])
            matrix = entries.tocsr()
            matrix.eliminate_zeros()
        # The hub's columns can touch every row, so they border the matrix and do not fill it.
        bordered = sparse.block_array(
            [[matrix, self.hub], [self.hub.T, sparse.diags_array(-1 / hub)]]
        )
        self._factors = factorize(bordered.tocsc())

    def _times(self, change: Array) -> Array:
        product: Array = self._matrix @ change + self.hub @ (
            self._hub_response * (self.hub.T @ change)
        )
        return product

    def _approximate(self, right: Array) -> Array:
        change: Array = self._factors.solve(np.append(right, np.zeros(self.hub.shape[1])))[
            : len(right)
        ]
        return change

    def solve(self, right: Array) -> Array:
        """The change in the prices."""
        change = self._approximate(right)
        if self._region is None:
            refined: Array = change + self._approximate(right - self._times(change))
            return refined
        whole, inverse = (
            LinearOperator(self._matrix.shape, f, dtype=float)
            for f in (self._times, self._approximate)
        )
        change = cg(whole, right, change, rtol=1e-8, atol=1e-11, maxiter=500, M=inverse)[0]
        return change


def _regions(links: Any, port_owner: Indices, row_rank: Indices) -> Indices | None:
    """Each row's region, or None if factoring the whole is affordable."""
    if not len(row_rank):
        return None
    entries = links.tocoo()
    count = int(max(row_rank.max(), port_owner.max())) + 1
    touches = sparse.csr_array(
        (np.ones(entries.nnz), (row_rank[entries.row], port_owner[entries.col])), (count, count)
    )
    graph = touches @ touches.T
    graph = graph + sparse.diags_array(graph.sum(axis=1) + 1)
    lower = factorize(graph.tocsc()).L
    rows = len(row_rank) / count
    if (np.diff(lower.indptr).astype(float) ** 2).sum() * rows**3 <= _AFFORDABLE:
        return None
    regions: Indices = row_rank // max(1, int(_REGION_ROWS / rows))
    return regions
