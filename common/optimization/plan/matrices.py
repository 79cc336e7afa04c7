"""The two matrices that an iteration inverts: one block diagonal, and one banded."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from common.arrays import Array, Mask
from common.errors import SolverError


class BlockInverse:
    """The inverse of `curvature + G' diag(stiffness) G` on the free columns, block by block."""

    def __init__(self, G: Any, curvature: Any, free: Mask) -> None:
        only = sparse.diags_array(1.0 * free)
        self._G, self._curvature = (G @ only).tocsr(), (only @ curvature @ only).tocsr()
        self._transposed, self._squared = self._G.T.tocsr(), self._G.multiply(self._G).T.tocsr()
        pattern = abs(self._transposed) @ abs(self._G) + abs(self._curvature)
        pattern.eliminate_zeros()
        block = csgraph.connected_components(pattern, directed=False)[1]
        sizes, order = np.bincount(block)[block], np.argsort(block, kind="stable")
        self._alone = free & (sizes == 1)
        self._blocks = [
            order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes[sizes > 1])
        ]
        """For each size of block, the columns of each."""

    def at(self, stiffness: Array, shift: float) -> Any:
        """With a shift on the diagonal, which keeps the entries of unbounded columns finite."""
        diagonal = self._squared @ stiffness + self._curvature.diagonal()
        inverse = sparse.diags_array(self._alone / (diagonal + shift), format="csr")
        if not self._blocks:
            return inverse
        whole = self._transposed @ sparse.diags_array(stiffness) @ self._G + self._curvature
        for columns in self._blocks:
            size = columns.shape[1]
            places = columns.repeat(size, axis=1).ravel(), np.tile(columns, size).ravel()
            blocks = np.asarray(whole[places]).reshape(-1, size, size)
            blocks += (shift + 1e-14 * diagonal[columns])[..., None] * np.eye(size)
            roots = np.linalg.inv(np.linalg.cholesky(blocks))
            entries = (roots.swapaxes(1, 2) @ roots).ravel()
            inverse = inverse + sparse.csr_array((entries, places), inverse.shape)
        return inverse


class BandedFactor:
    """The Cholesky factor of `E D E' + diag(extra)`, with the rows ordered to make a band."""

    def __init__(self, E: Any, D: Any) -> None:
        """Only the places of D's entries matter here."""
        sizes = abs(E).tocsr()
        pattern = (sizes @ abs(D) @ sizes.T + sparse.eye_array(E.shape[0])).tocsr()
        self._order = csgraph.reverse_cuthill_mckee(pattern, True).astype(np.intp)
        self._place = np.argsort(self._order)
        rows, columns = pattern.nonzero()
        self.width = int((self._place[rows] - self._place[columns]).max(initial=0)) + 1
        self._E = E.tocsr()[self._order]
        self._transposed = self._E.T.tocsr()

    def factor(self, D: Any, extra: Array) -> None:
        entries = (self._E @ D @ self._transposed).tocoo()
        lower = (entries.row >= entries.col) & (entries.row < entries.col + self.width)
        band = np.zeros((self.width, len(self._order)), order="F")
        band[(entries.row - entries.col)[lower], entries.col[lower]] = entries.data[lower]
        diagonal = band[0] + extra[self._order]
        for share in (1e-15, 1e-13, 1e-11, 1e-8):  # it is positive definite but for rounding
            band[0] = diagonal * (1 + share) + 1e-18
            self._factor, failed = lapack.dpbtrf(band, lower=1)
            if not failed:
                return
        raise SolverError("the plan's Newton system is singular")

    def solve(self, right: Array) -> Array:
        found: Array = lapack.dpbtrs(self._factor, right[self._order], lower=1, overwrite_b=1)[0]
        return found[self._place]
