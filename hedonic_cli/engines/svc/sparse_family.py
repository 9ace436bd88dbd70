"""Weighted sums of fixed sparse matrices, A = Σ_k weight_k M_k, all factorised on one analysis of their pattern."""

import numpy as np
from scipy import sparse

from hedonic_cli.engines.svc.cholesky import sparse_cholesky


class SparseFamily:
    """The M_k are symmetric. The methods after `factorise` act on the last sum that it was given."""

    def __init__(self, matrices: list[sparse.sparray], also_at: sparse.sparray | None = None) -> None:
        """`also_at` has entries wherever else A⁻¹ will be wanted."""
        self._size = matrices[0].shape[0]
        triangles = [sparse.tril(matrix, format="coo") for matrix in matrices]
        further = [] if also_at is None else [sparse.tril(also_at, format="coo")]
        keys = [triangle.col.astype(np.int64) * self._size + triangle.row for triangle in triangles + further]
        pattern, place = np.unique(np.concatenate(keys), return_inverse=True)
        self._columns, self._rows = np.divmod(pattern, self._size)

        values = np.concatenate([triangle.data for triangle in triangles])
        owner = np.repeat(np.arange(len(triangles)), [triangle.nnz for triangle in triangles])
        # Column k holds the entries of M_k on the pattern.
        self._entries = sparse.csr_array((values, (place[: len(values)], owner)), shape=(len(pattern), len(triangles)))
        self._cholesky = sparse_cholesky(np.searchsorted(self._columns, np.arange(self._size + 1)), self._rows)

    def factorise(self, weights: np.ndarray) -> float:
        """Factorise A, and return log|A|. Raises `NotPositiveDefinite`."""
        return self._cholesky.factorise(self._entries @ weights)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """A⁻¹ times a matrix."""
        return self._cholesky.solve(right)

    def traces(self) -> np.ndarray:
        """tr(A⁻¹M_k) for each k, which is ∂ log|A| / ∂weight_k."""
        times_counted = np.where(self._rows == self._columns, 1, 2)
        return (times_counted * self._cholesky.inverse_entries()) @ self._entries

    def inverse(self) -> sparse.csr_array:
        """A⁻¹ on the pattern, with both triangles."""
        lower = sparse.csr_array(
            (self._cholesky.inverse_entries(), (self._rows, self._columns)), (self._size, self._size)
        )
        return lower + sparse.triu(lower.T, 1, format="csr")
