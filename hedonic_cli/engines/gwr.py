"""Geographically weighted regression: β(s) = (X′W(s)X)⁻¹X′W(s)y, with one bandwidth for all terms.

A faint ridge on the slopes keeps a singular local design solvable. Callers pass standardised columns and the residuals
of a global fit, so what a neighbourhood cannot identify stays at its global value.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.spatial import KDTree

from hedonic_cli.engines.compiled import blocks, decay, kernel, threaded
from hedonic_cli.engines.geometry import neighbour_distance, width
from hedonic_cli.feedback import progress

RIDGE = 1e-7
GAUSSIAN_REACH = 6.0  # bandwidths, beyond which a weight is under 2e-8
CALIBRATION_SALES = 3000
GOLDEN = 0.381966


@kernel
def _local_moments(
    xy: np.ndarray, both: np.ndarray, points: np.ndarray, bandwidths: np.ndarray, gaussian: bool, squared: bool
) -> np.ndarray:
    """[X, y]′W[X, y] at each point, and with `squared` the same with W². The sales are sorted by easting."""
    size = both.shape[1]
    moments, rows, weights = np.zeros((1 + squared, len(points), size, size)), np.empty_like(both), np.empty(len(xy))
    eastings = xy[:, 0].copy()
    for n in range(len(points)):
        reach, count = bandwidths[n] * (GAUSSIAN_REACH if gaussian else 1.0), 0
        start, stop = (
            np.searchsorted(eastings, points[n, 0] - reach),
            np.searchsorted(eastings, points[n, 0] + reach, "right"),
        )
        for sale in range(start, stop):
            gap = (xy[sale, 0] - points[n, 0]) ** 2 + (xy[sale, 1] - points[n, 1]) ** 2
            if gap < reach * reach:
                h = gap / bandwidths[n] ** 2
                weights[count] = decay(h / 4) if gaussian else 1 - h  # the root of the weight
                for k in range(size):
                    rows[count, k] = weights[count] * both[sale, k]
                count += 1
        for power in range(len(moments) if count else 0):
            if power:
                for i in range(count):
                    for k in range(size):
                        rows[i, k] *= weights[i]
            product = np.dot(rows[:count].T, rows[:count])
            for i in range(size):
                for k in range(size):
                    moments[power, n, i, k] = product[i, k]
    return moments


@dataclass(frozen=True)
class LocalRegression:
    """The sales, sorted by easting. The first column of X is the intercept."""

    xy: np.ndarray
    both: np.ndarray  # [X, y]
    adaptive: bool
    gaussian: bool

    @classmethod
    def of(cls, xy: np.ndarray, x: np.ndarray, y: np.ndarray, adaptive: bool, gaussian: bool) -> "LocalRegression":
        """From sales in any order."""
        order = np.argsort(xy[:, 0], kind="stable")
        return cls(xy[order], np.column_stack([x, y])[order], adaptive, gaussian)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.xy)

    def solve(self, points: np.ndarray, bandwidth: float, spread: bool) -> tuple[np.ndarray, np.ndarray]:
        """β at each point; and its covariance over σ² if `spread`, else (X′WX)⁻¹."""
        reach = np.full(len(points), float(bandwidth))
        if self.adaptive:  # just past the last neighbour, so that sales on the very point count even when it is there
            reach = self._tree.query(points, [int(np.clip(bandwidth, 1, len(self.xy)))])[0][:, 0] * (1 + 1e-7) + 1e-7
        moments = _local_moments(self.xy, self.both, np.ascontiguousarray(points), reach, self.gaussian, spread)
        gram, slopes = moments[0, :, :-1, :-1], np.diag(np.arange(self.both.shape[1] - 1) > 0)
        inverse = np.linalg.inv(gram + RIDGE * gram[:, :1, :1] * slopes + 1e-10 * np.eye(len(slopes)))
        beta = (inverse @ moments[0, :, :-1, -1:])[..., 0]
        return beta, inverse @ moments[1, :, :-1, :-1] @ inverse if spread else inverse

    def diagnose(self, bandwidth: float) -> dict[str, float]:
        """AICc, leave-one-out error, the hat matrix's trace and σ², from up to 3,000 of the sales."""
        n, sample = len(self.xy), slice(None, None, -(-len(self.xy) // CALIBRATION_SALES))
        xy, x, y = self.xy[sample], self.both[sample, :-1], self.both[sample, -1]

        def block(rows: slice) -> np.ndarray:
            beta, inverse = self.solve(xy[rows], bandwidth, False)
            return np.array(
                [y[rows] - (x[rows] * beta).sum(axis=1), np.einsum("ni,nij,nj->n", x[rows], inverse, x[rows])]
            )

        residuals, hat = np.hstack(threaded(block, blocks(len(y), 256)))
        trace, variance = n * hat.mean(), max(float(np.mean(residuals**2)), 1e-20)
        return {
            "aicc": n * np.log(2 * np.pi * variance) + n * (n + trace) / (n - trace - 2) if trace < n - 2 else np.inf,
            "cv": float(np.mean((residuals / np.maximum(1 - hat, 1e-9)) ** 2)),
            "effective_parameters": trace,
            "noise": variance * n / max(n - trace, 1),
        }

    def choose_bandwidth(self, criterion: str) -> float:
        """Widen until the criterion turns up, then close in by golden sections."""
        n, p = self.both.shape[0], self.both.shape[1] - 1
        # With fewer neighbours than this the local fits are too loose to trust, whatever the criterion says.
        low: float = min(n, 10 + p if self.gaussian else 40 + 2 * p)
        high: float = n
        if not self.adaptive:
            low, high = neighbour_distance(self.xy, 2 * p) / (3 if self.gaussian else 1), 2 * width(self.xy)
        grain = 1 if self.adaptive else low / 100

        with progress("Choosing the bandwidth") as advance:

            @cache
            def score(steps: int) -> float:
                advance(1)
                return self.diagnose(steps * grain)[criterion]

            top, best = max(1, round(high / grain)), round(low / grain)
            left, right = best, min(top, 2 * best)
            while right > best and score(right) <= score(best):
                left, best, right = best, right, min(top, 2 * right)
            while right - left > max(2, best // 200):
                upward = right - best > best - left
                trial = best + (1 if upward else -1) * max(1, round(GOLDEN * (right - best if upward else best - left)))
                if score(trial) < score(best):
                    left, best, right = (best, trial, right) if upward else (left, trial, best)
                else:
                    left, right = (left, trial) if upward else (trial, right)
            return float(min((left, best, right, (left + right) // 2), key=score) * grain)
