"""The paper's solver: Σ times a compactly supported taper, factorised as a sparse matrix."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from hedonic_cli.engines.geometry import neighbour_distance
from hedonic_cli.engines.svc import supernodal
from hedonic_cli.engines.svc.cholesky import SparseCholesky
from hedonic_cli.engines.svc.exact import ExactSolver, Pattern
from hedonic_cli.engines.svc.problem import Parameters, Problem, Targets
from hedonic_cli.limits import require_memory

TAPER_NEIGHBOURS = 75  # as in the paper's application

# Wendland's functions (1 − h)^power × polynomial(h). A taper must be smoother than the covariance that it multiplies.
WENDLAND: dict[str, tuple[int, list[float]]] = {
    "exponential": (4, [4, 1]),
    "matern32": (6, [35 / 3, 6, 1]),
    "matern52": (8, [32, 25, 8, 1]),
}


def default_taper_range(xy: np.ndarray) -> float:
    """The distance within which half of the sales have 75 others."""
    return float(f"{neighbour_distance(xy, TAPER_NEIGHBOURS):.3g}")


class TaperedSolver(ExactSolver):
    """The pattern is the pairs of sales closer than `taper_range`."""

    name = "tapered"
    chunk = 128

    def __init__(self, problem: Problem, taper_range: float) -> None:
        self.taper_range, self._covariance, self._tree = taper_range, problem.covariance, KDTree(problem.xy)
        n = len(problem.y)
        pairs = n * self._tree.query_ball_point(problem.xy[:: max(1, n // 500)], taper_range, return_length=True).mean()
        fill = min(pairs * np.log2(n) / 2, n * n / 2)  # nested dissection on a plane
        remedy = "Lower svc.taper_range, or use `svc.solver: vecchia`"
        require_memory(
            50.0 * pairs + 45.0 * fill, f"The tapered solver with {pairs / n:,.0f} neighbours a sale", remedy
        )
        super().__init__(problem, self._pairs(problem.xy, lower=True))
        self._cholesky = SparseCholesky(self.pattern.starts, self.pattern.rows)
        self._in_factor: np.ndarray | None = None

    def _pairs(self, xy: np.ndarray, lower: bool = False) -> Pattern:
        near = KDTree(xy).sparse_distance_matrix(self._tree, self.taper_range, output_type="ndarray")
        near = near[near["j"] >= near["i"]] if lower else near
        by_column = sparse.csc_array((near["v"], (near["j"], near["i"])), (self._tree.n, len(xy)))
        power, polynomial = WENDLAND[self._covariance]
        h = by_column.data / self.taper_range
        taper = (1 - h) ** power * np.polyval(polynomial, h)
        return Pattern(by_column.indptr.astype(np.int64), by_column.indices.astype(np.int32), by_column.data, taper)

    def _factorise(self, entries: np.ndarray) -> float:
        return self._cholesky.factorise(entries)

    def _solve(self, right: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self._cholesky.solve(right))

    def _inverse(self) -> np.ndarray:
        panels = supernodal.panels_of(self._cholesky.lower())
        if self._in_factor is None:
            places = self._cholesky.places()
            columns = np.repeat(places, np.diff(self.pattern.starts))
            self._in_factor = supernodal.locate(panels, places[self.pattern.rows], columns)
        return supernodal.selected_inverse(panels)[self._in_factor]

    def condition(self, parameters: Parameters, mean: np.ndarray) -> None:
        super().condition(parameters, mean)
        self._panels, self._places = supernodal.panels_of(self._cholesky.lower()), self._cholesky.places()

    def krige(self, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        """Quick when the points are close together, for their solves then reach the same few supernodes."""
        m, t, _ = targets.loadings.shape
        pattern = self._pairs(targets.xy)
        rows, points = self._places[pattern.rows], np.repeat(np.arange(m), np.diff(pattern.starts))
        slot = supernodal.reached_rows(self._panels, rows)
        right, carried = np.zeros((slot.max() + 1, m, t)), np.empty((m, t, self._solved.shape[1]))
        for k in range(t):
            right[slot[rows], points, k] = c = self._covariances(pattern, targets.loadings[:, k])
            carried[:, k] = sparse.csr_array((c, pattern.rows, pattern.starts), (m, self._tree.n)) @ self._solved
        return carried, supernodal.solved_squares(self._panels, slot, right.reshape(-1, m * t)).reshape(m, t)
