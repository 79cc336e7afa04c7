"""The coordinator's part of a Newton round: one sparse linear system in the links' prices."""

import warnings
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import LinearOperator, cg

from common.arrays import Array, Indices
from common.optimization.block import DUAL_PROXIMAL, factorize

_MOST_DENSE_ROWS, _WIDE = 5000, 100
_REGION_ROWS = 800
_AFFORDABLE = 1e10
"""Multiplications for one factorization. Past this, the network is first factored in regions."""
_MOST_ENTRIES = 1.5e8
"""In factors that memory is expected to hold."""
_MOST_ITERATIONS = 500
_ITERATION = 30
"""What an entry of the factors costs in an iteration of each of a round's solves, in
multiplications of a factorization."""


class PriceSystem:
    """Solves `links @ response @ links.T @ change == right`, where the response is block diagonal.

    Where a network is too richly connected to factor whole, its regions are factored apart and
    conjugate gradients make up for the entries between them. Under strong coupling they converge
    slowly, and once they cost more than the whole would, that is factored after all.
    """

    def __init__(self, links: Any, first_hub: int, widths: list[int], row_rank: Indices) -> None:
        """`row_rank` places each row's owner in an order that keeps neighbours close."""
        owners = np.repeat(np.arange(len(widths)), widths)
        self._order = np.argsort(row_rank, kind="stable")
        links = links[self._order]
        self.agents, self.hub = links[:, :first_hub].tocsr(), links[:, first_hub:].tocsr()
        self._work, self._entries = _cost_of_whole(self.agents, owners, row_rank[self._order])
        self._parts = [self.agents]
        if self._work > _AFFORDABLE:
            firsts = range(0, len(row_rank), _REGION_ROWS)
            self._parts = [self.agents[first : first + _REGION_ROWS] for first in firsts]
        starts = np.cumsum([0, *widths])
        columns = [np.tile(np.arange(a, b, dtype=np.int32), b - a) for a, b in pairwise(starts)]
        self._layout = np.concatenate(columns), np.cumsum([0, *np.repeat(widths, widths)])

    def factor(self, responses: list[Array], hub: Array) -> None:
        """Take a round's responses: a matrix for each agent, and the hub's diagonal."""
        arrays = np.concatenate(responses, axis=None), *self._layout
        self._response = sparse.csr_array(arrays, copy=True)
        self._response.eliminate_zeros()
        self._hub_response = hub
        self._factor_parts()

    def _factor_parts(self) -> None:
        hub = self._hub_response
        self._factors: Any = None  # the last round's memory is free for this one's
        regions = [(part @ self._response @ part.T).tocsc() for part in self._parts]
        matrix = regions.pop() if len(regions) == 1 else sparse.block_diag(regions, "csc")
        self._shift = DUAL_PROXIMAL + 1e-15 * np.abs(matrix.diagonal())
        matrix += sparse.diags_array(self._shift, format="csc")
        if len(hub):  # its columns can touch every row, so they border the matrix, not fill it
            corner = sparse.diags_array(-1 / hub)
            matrix = sparse.block_array([[matrix, self.hub], [self.hub.T, corner]], format="csc")
        self._factors = factorize(matrix)

    def _times(self, change: Array) -> Array:
        product: Array = self.agents @ (self._response @ (self.agents.T @ change))
        product += self.hub @ (self._hub_response * (self.hub.T @ change))
        product += self._shift * change
        return product

    def _approximate(self, right: Array) -> Array:
        change: Array = self._factors.solve(np.append(right, np.zeros(self.hub.shape[1])))
        return change[: len(right)]

    def solve(self, right: Array) -> Array:
        """The change in the prices."""
        right, result = right[self._order], np.zeros(len(right))
        change = self._by_iterations(right) if len(self._parts) > 1 else None
        if change is None:
            change = self._approximate(right)
            change += self._approximate(right - self._times(change))
        result[self._order] = change
        return result

    def _by_iterations(self, right: Array) -> Array | None:
        """None if they were given up, and the whole is now factored."""
        shape, most = (len(right), len(right)), _MOST_ITERATIONS
        if fits := self._entries <= _MOST_ENTRIES:
            most = min(most, 1 + int(self._work / (_ITERATION * self._factors.nnz)))
        whole, inverse = (
            LinearOperator(shape, f, dtype=float) for f in (self._times, self._approximate)
        )
        start = self._approximate(right)
        change: Array
        change, unfinished = cg(whole, right, start, rtol=1e-8, atol=1e-11, maxiter=most, M=inverse)
        if not (unfinished and fits):
            return change
        self._parts = [self.agents]
        self._factor_parts()
        return None


class DensePriceSystem:
    """The same system for a few subsystems with long horizons, whose responses fill it anyway."""

    def __init__(self, links: Any, first_hub: int, widths: list[int]) -> None:
        columns, ends = links.tocsc(), np.cumsum([0, *widths])
        self.hub, self._blocks = columns[:, first_hub:].tocsr(), []
        for start, end in pairwise(ends):
            block = columns[:, start:end]
            rows, ports = np.unique(block.indices), np.flatnonzero(np.diff(block.indptr))
            if 2 * len(rows) > links.shape[0]:  # adding zeros is quicker than picking rows out
                rows = np.arange(links.shape[0])
            self._blocks.append((rows, ports, block[:, ports].tocsr()[rows]))

    def factor(self, responses: list[Array], hub: Array) -> None:
        matrix = (self.hub @ sparse.diags_array(hub, shape=(len(hub),) * 2) @ self.hub.T).toarray()
        for (rows, ports, block), response in zip(self._blocks, responses, strict=True):
            part = block @ (block @ response[np.ix_(ports, ports)]).T
            matrix[np.s_[:, :] if len(rows) == len(matrix) else np.ix_(rows, rows)] += part
        matrix[np.diag_indices_from(matrix)] += DUAL_PROXIMAL + 1e-15 * np.abs(matrix.diagonal())
        self._matrix = matrix
        with warnings.catch_warnings(action="ignore"):  # a singular one shows in the residuals
            self._factors = lu_factor(matrix, check_finite=False)

    def solve(self, right: Array) -> Array:
        change: Array = lu_solve(self._factors, right, check_finite=False)
        change += lu_solve(self._factors, right - self._matrix @ change, check_finite=False)
        return change


def price_system(
    links: Any, first_hub: int, widths: list[int], row_rank: Indices
) -> PriceSystem | DensePriceSystem:
    """The solver that suits these links."""
    rows = len(row_rank)
    if rows <= _MOST_DENSE_ROWS and min(rows, sum(widths)) >= _WIDE * len(widths):
        return DensePriceSystem(links, first_hub, widths)
    return PriceSystem(links, first_hub, widths, row_rank)


def _cost_of_whole(links: Any, port_owner: Indices, row_rank: Indices) -> tuple[float, float]:
    """Its factors' multiplications and entries, judged by the fill in the graph of subsystems."""
    if not len(row_rank):
        return 0.0, 0.0
    entries = links.tocoo()
    count = int(max(row_rank.max(), port_owner.max())) + 1
    touches = sparse.csr_array(
        (np.ones(entries.nnz), (row_rank[entries.row], port_owner[entries.col])), (count, count)
    )
    graph = touches @ touches.T
    graph = graph + sparse.diags_array(graph.sum(axis=1) + 1)
    heights = np.diff(factorize(graph.tocsc()).L.indptr).astype(float)
    rows = len(row_rank) / count
    return float((heights**2).sum() * rows**3), float(2 * heights.sum() * rows**2)
