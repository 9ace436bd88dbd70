"""Sparse Cholesky factors, on CHOLMOD where scikit-sparse is installed and on SciPy's SuperLU where not.

This is the only module that touches either. HEDONIC_FACTORISATION=superlu forces the second.
"""

import os
import warnings
from functools import cache
from types import ModuleType

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hedonic_cli.engines.compiled import kernel, rescan_blas
from hedonic_cli.engines.svc.problem import NotPositiveDefinite
from hedonic_cli.feedback import warn


@cache
def _cholmod() -> ModuleType | None:
    try:
        from sksparse import cholmod
    except ImportError:
        return None
    rescan_blas()
    return cholmod if hasattr(cholmod, "analyze") else None  # 0.5 has another API


def backend() -> str:
    """The library that factorises: cholmod or superlu."""
    return "cholmod" if os.environ.get("HEDONIC_FACTORISATION") != "superlu" and _cholmod() else "superlu"


class SparseCholesky:
    """Factorises matrices with one pattern, given as a lower triangle in compressed columns, analysing it once."""

    def __init__(self, starts: np.ndarray, rows: np.ndarray) -> None:
        self._starts, self._rows, self._size = starts.astype(np.int64), rows.astype(np.int64), len(starts) - 1
        self._library = _cholmod() if backend() == "cholmod" else None
        self._closure: sparse.csc_matrix | None = None
        if self._library:
            self._factor = self._library.analyze(self._matrix(np.ones(len(rows))), mode="supernodal", use_long=True)
        else:
            warn(
                "CHOLMOD is not installed, so the tapered solver uses SuperLU: the same numbers, more slowly. "
                "To get it, install SuiteSparse and then `pip install 'scikit-sparse<0.5'`."
            )

    def _matrix(self, entries: np.ndarray) -> sparse.csc_matrix:
        matrix = sparse.csc_matrix((entries, self._rows, self._starts), (self._size,) * 2)
        matrix.indices, matrix.indptr = self._rows, self._starts  # SciPy would narrow them
        return matrix

    def _symmetric(self, entries: np.ndarray) -> sparse.csc_matrix:
        """Both triangles, with zeros kept, so that the ordering is the same at every call."""
        lower = self._matrix(entries).tocoo()
        off = lower.row != lower.col
        places = np.append(lower.row, lower.col[off]), np.append(lower.col, lower.row[off])
        return sparse.csc_matrix((np.append(lower.data, lower.data[off]), places), lower.shape)

    def factorise(self, entries: np.ndarray) -> float:
        """Factorise, and return the log determinant."""
        if self._library:
            try:
                with warnings.catch_warnings(action="ignore"):
                    self._factor.cholesky_inplace(self._matrix(entries))
            except self._library.CholmodNotPositiveDefiniteError:
                raise NotPositiveDefinite from None
            return float(self._factor.logdet())
        try:
            options = {"SymmetricMode": True, "Equil": False}
            self._factor = splu(self._symmetric(entries), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
        except RuntimeError:
            raise NotPositiveDefinite from None
        self._pivots = self._factor.U.diagonal()
        if not (self._pivots > 0).all():
            raise NotPositiveDefinite
        return float(np.log(self._pivots).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The inverse times a matrix."""
        return self._factor.solve_A(np.asfortranarray(right)) if self._library else self._factor.solve(right)

    def places(self) -> np.ndarray:
        """Where each row of the matrix stands in the factor."""
        return np.argsort(self._factor.P()) if self._library else self._factor.perm_c.astype(np.int64)

    def lower(self) -> sparse.csc_matrix:
        """L, with every entry that elimination can fill present, even if it is zero."""
        if self._library:
            return self._factor.copy().L()
        if self._closure is None:
            order = np.argsort(self.places())
            whole = self._symmetric(np.ones(len(self._rows)))[order][:, order].tocsc()
            starts, rows = _fill_in(whole.indptr, whole.indices)
            self._closure = sparse.csc_matrix((np.zeros(len(rows)), rows, starts), whole.shape)
        unit, closed = self._factor.L, self._closure.copy()
        _scatter(
            unit.indptr, unit.indices, unit.data, np.sqrt(self._pivots), closed.indptr, closed.indices, closed.data
        )
        return closed


@kernel
def _fill_in(starts: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factor's pattern. Row i reaches every column on the elimination tree's paths from its own entries."""
    n = len(starts) - 1
    parent, cursor = np.full(n, -1), np.zeros(n + 1, np.int64)
    out_starts, out_rows = cursor, np.empty(0, np.int64)
    for writing in (False, True):
        seen = np.full(n, -1)
        for i in range(n):
            for entry in range(starts[i], starts[i + 1]):
                column = int(rows[entry])
                while column <= i and seen[column] != i:
                    seen[column] = i
                    if writing:
                        out_rows[cursor[column]] = i
                    cursor[column + (0 if writing else 1)] += 1
                    if parent[column] < 0 and column < i:
                        parent[column] = i
                    column = parent[column] if column < i else i
        if not writing:
            out_starts = np.cumsum(cursor)
            cursor, out_rows = out_starts.copy(), np.empty(out_starts[-1], np.int64)
    return out_starts, out_rows


@kernel
def _scatter(
    starts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    scale: np.ndarray,
    to_starts: np.ndarray,
    to_rows: np.ndarray,
    to_values: np.ndarray,
) -> None:
    column_values = np.zeros(len(scale))
    for column in range(len(scale)):
        for k in range(starts[column], starts[column + 1]):
            column_values[rows[k]] = values[k] * scale[column]
        for k in range(to_starts[column], to_starts[column + 1]):
            to_values[k], column_values[to_rows[k]] = column_values[to_rows[k]], 0.0
