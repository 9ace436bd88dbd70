"""The exact solver: LAPACK on the whole covariance matrix."""

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from hedonic_cli.engines.svc.exact import ExactSolver, Pattern
from hedonic_cli.engines.svc.problem import NotPositiveDefinite, Problem, Targets
from hedonic_cli.limits import require_memory


class DenseSolver(ExactSolver):
    """Its pattern is the whole lower triangle, which is LAPACK's packed storage."""

    name = "dense"
    chunk = 256

    def __init__(self, problem: Problem) -> None:
        n = len(problem.y)
        require_memory(40.0 * n * n, f"The dense solver on {n:,} sales", "Use `svc.solver: vecchia`")
        columns, rows = np.triu_indices(n)
        starts = np.append(0, np.cumsum(np.arange(n, 0, -1)))
        distance = cdist(problem.xy, problem.xy)[columns, rows]
        super().__init__(problem, Pattern(starts, rows.astype(np.int32), distance, np.ones(len(rows))))

    def _factorise(self, entries: np.ndarray) -> float:
        square = lapack.dtpttr(len(self.problem.y), entries, uplo="L")[0]
        self._factor, failed = lapack.dpotrf(square, lower=True, overwrite_a=True, clean=False)
        if failed:
            raise NotPositiveDefinite
        return 2 * float(np.log(np.diag(self._factor)).sum())

    def _solve(self, right: np.ndarray) -> np.ndarray:
        return lapack.dpotrs(self._factor, right, lower=True)[0]

    def _inverse(self) -> np.ndarray:
        return lapack.dtrttp(lapack.dpotri(self._factor, lower=True)[0], uplo="L")[0]

    def krige(self, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        (m, t, _), n = targets.loadings.shape, len(self.problem.y)
        rows = np.tile(np.arange(n, dtype=np.int32), m)
        pattern = Pattern(np.arange(m + 1) * n, rows, cdist(targets.xy, self.problem.xy).ravel(), np.ones(m * n))
        c = np.stack([self._covariances(pattern, targets.loadings[:, k]).reshape(m, n) for k in range(t)], axis=1)
        c = c.reshape(m * t, n)
        half = lapack.dtrtrs(self._factor, c.T, lower=True)[0]
        return (c @ self._solved).reshape(m, t, -1), (half**2).sum(axis=0).reshape(m, t)
