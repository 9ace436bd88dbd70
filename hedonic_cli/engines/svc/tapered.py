"""The tapered solver of Dambon, Sigrist and Furrer (2021), who take tapering from Furrer, Genton and Nychka (2006).

Each covariance in `problem` is multiplied by a taper that is zero beyond `taper_range`. That makes Σ sparse, and it is
then factorised exactly.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from hedonic_cli.engines.covariance import FAMILIES
from hedonic_cli.engines.geometry import neighbour_distance, thinned
from hedonic_cli.engines.svc import supernodal
from hedonic_cli.engines.svc.cholesky import sparse_cholesky
from hedonic_cli.engines.svc.exact import ExactSolver, Pattern
from hedonic_cli.engines.svc.problem import Parameters, Problem, Targets
from hedonic_cli.limits import require_memory

TAPER_NEIGHBOURS = 75  # as in the application of Dambon, Sigrist and Furrer (2021)
TYPICAL_DISTANCE = 0.3  # of the taper range, between sales whose covariance matters

# For the estimate of the peak memory:
SAMPLED_SALES = 500  # whose neighbours are counted
BYTES_PER_PAIR = 50.0
BYTES_PER_FACTOR_ENTRY = 45.0


def default_taper_range(xy: np.ndarray) -> float:
    """The distance within which half of the sales have 75 others, to three significant digits."""
    return float(f"{neighbour_distance(xy, TAPER_NEIGHBOURS):.3g}")


def _check_memory(xy: np.ndarray, tree: KDTree, taper_range: float) -> None:
    """Refuse a taper range whose pairs and factor would not fit, before they are made."""
    n = len(xy)
    pairs = n * tree.query_ball_point(thinned(xy, SAMPLED_SALES), taper_range, return_length=True).mean()
    factor_entries = min(pairs * np.log2(n) / 2, n * n / 2)  # nested dissection on a plane
    require_memory(
        BYTES_PER_PAIR * pairs + BYTES_PER_FACTOR_ENTRY * factor_entries,
        f"The tapered solver with {pairs / n:,.0f} neighbours a sale",
        "Lower svc.taper_range, or use `svc.solver: vecchia`",
    )


class TaperedSolver(ExactSolver):
    """The pattern is the pairs of sales closer than `taper_range`."""

    name = "tapered"
    chunk = 128

    # Set by `condition`:
    _panels: supernodal.Panels
    _places: np.ndarray  # (n,) each sale's row in the factor

    def __init__(self, problem: Problem, taper_range: float) -> None:
        self.taper_range = taper_range
        self._taper = FAMILIES[problem.covariance].taper
        self._tree = KDTree(problem.xy)
        _check_memory(problem.xy, self._tree, taper_range)
        super().__init__(problem, self._close_pairs(problem.xy, lower_triangle=True))
        self._cholesky = sparse_cholesky(self.pattern.starts, self.pattern.rows)

    def _close_pairs(self, xy: np.ndarray, lower_triangle: bool = False) -> Pattern:
        """The sales (rows) within the taper range of each of these points (columns)."""
        close = KDTree(xy).sparse_distance_matrix(self._tree, self.taper_range, output_type="ndarray")
        if lower_triangle:
            close = close[close["j"] >= close["i"]]
        distances = sparse.csc_array((close["v"], (close["j"], close["i"])), shape=(self._tree.n, len(xy)))
        return Pattern(
            starts=distances.indptr.astype(np.int64),
            rows=distances.indices.astype(np.int32),
            distance=distances.data,
            taper=self._taper.at(distances.data / self.taper_range),
        )

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """With the curvature that the average information misses where a range is longer than the taper's.

        There 1 − R goes as range^−k, with k = min(2ν, 2), so the deviance's second derivative is −k times its first.
        """
        gradient, information = super().derivatives()
        rates = self._covariance.rates
        power = min(2 * FAMILIES[self.problem.covariance].nu, 2)
        is_long = np.exp(-rates * TYPICAL_DISTANCE * self.taper_range)
        ranges = np.arange(len(rates))
        information[ranges, ranges] += power * is_long * np.maximum(-gradient[ranges], 0)
        return gradient, information

    def _factorise(self, entries: np.ndarray) -> float:
        return self._cholesky.factorise(entries)

    def _solve(self, right: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self._cholesky.solve(right))

    def _inverse(self) -> np.ndarray:
        return self._cholesky.inverse_entries()

    def condition(self, parameters: Parameters, mean: np.ndarray) -> None:
        super().condition(parameters, mean)
        self._panels = supernodal.panels_of(self._cholesky.lower())
        self._places = self._cholesky.places()

    def krige(self, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        """Quick when the points are close together, for their solves then reach the same few supernodes."""
        m, t, _ = targets.loadings.shape
        pattern = self._close_pairs(targets.xy)
        row_of_pair = self._places[pattern.rows]
        point_of_pair = np.repeat(np.arange(m), np.diff(pattern.starts))
        slot = supernodal.reached_rows(self._panels, row_of_pair)

        kriged = np.empty((m, t, self._solved.shape[1]))
        c_on_reached_rows = np.zeros((slot.max() + 1, m, t))
        for k in range(t):
            c = self._target_covariances(pattern, targets.loadings[:, k])
            c_on_reached_rows[slot[row_of_pair], point_of_pair, k] = c
            kriged[:, k] = sparse.csr_array((c, pattern.rows, pattern.starts), shape=(m, self._tree.n)) @ self._solved
        explained = supernodal.solved_squares(self._panels, slot, c_on_reached_rows.reshape(-1, m * t))
        return kriged, explained.reshape(m, t)
