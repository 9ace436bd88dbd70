"""Sparse Cholesky factors, on CHOLMOD where scikit-sparse is installed and on SciPy's SuperLU where not.

Both give PAP′ = LL′ for a permutation P that keeps L sparse. This is the only module that touches either library.
HEDONIC_FACTORISATION=superlu forces the second.
"""

import os
import warnings
from abc import ABC, abstractmethod
from functools import cache
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hedonic_cli.engines.compiled import kernel, rescan_blas, serial_openmp
from hedonic_cli.engines.svc import supernodal
from hedonic_cli.engines.svc.problem import NotPositiveDefinite
from hedonic_cli.feedback import warn


@cache
def _installed_cholmod() -> ModuleType | None:
    try:
        from sksparse import cholmod
    except ImportError:
        return None
    rescan_blas()
    return cholmod if hasattr(cholmod, "analyze") else None  # 0.5 has another API


def _cholmod() -> ModuleType | None:
    """The library, if it is to be used."""
    if os.environ.get("HEDONIC_FACTORISATION") == "superlu":
        return None
    return _installed_cholmod()


def backend() -> str:
    """The library that factorises: cholmod or superlu."""
    return "cholmod" if _cholmod() else "superlu"


def sparse_cholesky(starts: np.ndarray, rows: np.ndarray) -> "SparseCholesky":
    """What factorises matrices whose lower triangle has this pattern, in compressed columns."""
    library = _cholmod()
    if library:
        return _Cholmod(starts, rows, library)
    warn(
        "CHOLMOD is not installed, so the sparse solvers use SuperLU: the same numbers, more slowly. "
        "To get it, install SuiteSparse and then `pip install 'scikit-sparse<0.5'`."
    )
    return _SuperLu(starts, rows)


class SparseCholesky(ABC):
    """Factorises matrices A with one pattern. The other methods act on the last matrix factorised."""

    def __init__(self, starts: np.ndarray, rows: np.ndarray) -> None:
        self._starts = starts.astype(np.int64)
        self._rows = rows.astype(np.int64)
        self._pattern_in_factor: np.ndarray | None = None  # where each entry of the pattern is among the factor's

    @abstractmethod
    def factorise(self, entries: np.ndarray) -> float:
        """Factorise A from its entries on the pattern, and return log|A|. Raises `NotPositiveDefinite`."""

    @abstractmethod
    def solve(self, right: np.ndarray) -> np.ndarray:
        """A⁻¹ times a matrix."""

    @abstractmethod
    def places(self) -> np.ndarray:
        """Where each row of A stands in the factor."""

    @abstractmethod
    def lower(self) -> sparse.csc_matrix:
        """L, with every entry that elimination can fill present, even if it is zero."""

    def inverse_entries(self) -> np.ndarray:
        """A⁻¹ on the pattern."""
        panels = supernodal.panels_of(self.lower())
        if self._pattern_in_factor is None:
            places = self.places()
            columns = np.repeat(places, np.diff(self._starts))
            self._pattern_in_factor = supernodal.locate(panels, places[self._rows], columns)
        return supernodal.selected_inverse(panels)[self._pattern_in_factor]

    def _triangle(self, entries: np.ndarray) -> sparse.csc_matrix:
        size = len(self._starts) - 1
        matrix = sparse.csc_matrix((entries, self._rows, self._starts), shape=(size, size))
        # SciPy narrows the indices to 32 bits where it can; put back the 64-bit ones.
        matrix.indices = self._rows
        matrix.indptr = self._starts
        return matrix


class _Cholmod(SparseCholesky):
    """CHOLMOD's supernodal factorisation, which analyses the pattern once."""

    def __init__(self, starts: np.ndarray, rows: np.ndarray, library: ModuleType) -> None:
        super().__init__(starts, rows)
        self._library = library
        self._factor = library.analyze(self._triangle(np.ones(len(rows))), mode="supernodal", use_long=True)

    def factorise(self, entries: np.ndarray) -> float:
        try:
            with warnings.catch_warnings(action="ignore"), serial_openmp():
                self._factor.cholesky_inplace(self._triangle(entries))
        except self._library.CholmodNotPositiveDefiniteError:
            raise NotPositiveDefinite from None
        return float(self._factor.logdet())

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._factor.solve_A(np.asfortranarray(right))

    def places(self) -> np.ndarray:
        return np.argsort(self._factor.P())

    def lower(self) -> sparse.csc_matrix:
        return self._factor.copy().L()


class _SuperLu(SparseCholesky):
    """LU with pivots taken from the diagonal. Its L has a unit diagonal, and times √pivots is the Cholesky factor."""

    def __init__(self, starts: np.ndarray, rows: np.ndarray) -> None:
        super().__init__(starts, rows)
        self._filled_pattern: sparse.csc_matrix | None = None  # of L, holding zeros

    def factorise(self, entries: np.ndarray) -> float:
        try:
            self._factor = splu(
                self._symmetric(entries),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True, "Equil": False},
            )
        except RuntimeError:
            raise NotPositiveDefinite from None
        self._pivots = self._factor.U.diagonal()
        if not (self._pivots > 0).all():
            raise NotPositiveDefinite
        return float(np.log(self._pivots).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._factor.solve(right)

    def places(self) -> np.ndarray:
        return self._factor.perm_c.astype(np.int64)

    def lower(self) -> sparse.csc_matrix:
        if self._filled_pattern is None:
            order = np.argsort(self.places())
            permuted = self._symmetric(np.ones(len(self._rows)))[order][:, order].tocsc()
            starts, rows = _fill_in(permuted.indptr, permuted.indices)
            self._filled_pattern = sparse.csc_matrix((np.zeros(len(rows)), rows, starts), shape=permuted.shape)
        lower = self._filled_pattern.copy()
        _copy_scaled(_Columns.of(self._factor.L), np.sqrt(self._pivots), _Columns.of(lower))
        return lower

    def _symmetric(self, entries: np.ndarray) -> sparse.csc_matrix:
        """Both triangles, with zeros kept, so that the ordering is the same at every call."""
        lower = self._triangle(entries).tocoo()
        off_diagonal = lower.row != lower.col
        rows = np.append(lower.row, lower.col[off_diagonal])
        columns = np.append(lower.col, lower.row[off_diagonal])
        values = np.append(lower.data, lower.data[off_diagonal])
        return sparse.csc_matrix((values, (rows, columns)), shape=lower.shape)


class _Columns(NamedTuple):
    """The arrays of a matrix in compressed columns, for a kernel."""

    starts: np.ndarray  # (columns + 1,)
    rows: np.ndarray  # (entries,)
    values: np.ndarray  # (entries,)

    @classmethod
    def of(cls, matrix: sparse.csc_matrix) -> "_Columns":
        return cls(starts=matrix.indptr, rows=matrix.indices, values=matrix.data)


@kernel
def _fill_in(starts: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts and rows of the factor's compressed columns, from those of a symmetric matrix with both triangles.

    Row i of the factor reaches every column on the elimination tree's paths from its own entries. The paths are walked
    twice: to count each column's entries, and then to write them.
    """
    n = len(starts) - 1
    parent = np.full(n, -1)  # in the elimination tree
    counts = np.zeros(n, np.int64)
    factor_starts = np.zeros(n + 1, np.int64)
    factor_rows = np.empty(0, np.int64)
    for writing in (False, True):
        if writing:
            factor_starts[1:] = np.cumsum(counts)
            factor_rows = np.empty(factor_starts[-1], np.int64)
            counts[:] = 0
        last_reached_by = np.full(n, -1)
        for i in range(n):
            for entry in range(starts[i], starts[i + 1]):
                column = int(rows[entry])
                while column <= i and last_reached_by[column] != i:
                    last_reached_by[column] = i
                    if writing:
                        factor_rows[factor_starts[column] + counts[column]] = i
                    counts[column] += 1
                    if parent[column] < 0 and column < i:
                        parent[column] = i
                    column = parent[column] if column < i else i
    return factor_starts, factor_rows


@kernel
def _copy_scaled(source: _Columns, scale: np.ndarray, target: _Columns) -> None:
    """target ← source × diag(scale), where the target's pattern contains the source's."""
    dense_column = np.zeros(len(scale))
    for column in range(len(scale)):
        for k in range(source.starts[column], source.starts[column + 1]):
            dense_column[source.rows[k]] = source.values[k] * scale[column]
        for k in range(target.starts[column], target.starts[column + 1]):
            row = target.rows[k]
            target.values[k] = dense_column[row]
            dense_column[row] = 0.0
