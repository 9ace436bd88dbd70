"""Estimates that wild prices cannot move, each as weights on a normal model.

A resistant regression alternates weighted least squares with new weights, from the residuals in robust sds.

A Student-t residual r with scale s and `df` degrees of freedom is normal with variance s² / w, for a gamma-distributed
weight w. Given r, that weight's expectation is (df + 1) / (df + r² / s²). EM alternates it with s² = mean(w r²).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

NORMAL_MAD = 0.6745  # the median absolute deviation of a standard normal
# Each loss has 95% efficiency under normal errors at this limit.
BIWEIGHT_SDS = 4.685
HUBER_SDS = 1.345
EM_ROUNDS = 50
SMALLEST_VARIANCE = 1e-300  # keeps r² / s² defined when every residual is zero


def robust_sd(residuals: np.ndarray, least: float) -> float:
    """The standard deviation that the median absolute residual implies."""
    return max(float(np.median(np.abs(residuals))) / NORMAL_MAD, least)


def biweight(residuals: np.ndarray, sd: float) -> np.ndarray:
    """Tukey's weights, which give a wild residual none."""
    return np.maximum(1 - (residuals / (BIWEIGHT_SDS * sd)) ** 2, 0) ** 2


def huber(residuals: np.ndarray, sd: float) -> np.ndarray:
    """Huber's weights, which draw a wild residual in to the limit."""
    return 1 / np.maximum(np.abs(residuals) / (HUBER_SDS * sd), 1)


@dataclass(frozen=True)
class ResistantFit:
    """A ridge regression of y, (n,), on x, (n, q)."""

    coefficients: np.ndarray  # (q,)
    inverse: np.ndarray  # (q, q) of X′WX plus the ridge
    weights: np.ndarray  # (n,)

    @classmethod
    def of(
        cls,
        x: np.ndarray,
        y: np.ndarray,
        *,
        weigh: Callable[[np.ndarray, float], np.ndarray],
        rounds: int,
        least_sd: float,
        ridge: np.ndarray | float = 0.0,
        start: np.ndarray | None = None,
    ) -> "ResistantFit":
        """`ridge` is each column's, in rows. The first weights are from the fit `start`, or else from the median."""
        residuals = y - (np.median(y) if start is None else start)
        for _ in range(rounds):
            weights = weigh(residuals, robust_sd(residuals, least_sd))
            weighted = x * weights[:, None]
            inverse = np.linalg.pinv(weighted.T @ x + ridge * np.eye(x.shape[1]), hermitian=True)
            coefficients = inverse @ (weighted.T @ y)
            residuals = y - x @ coefficients
        return cls(coefficients=coefficients, inverse=inverse, weights=weights)

    def leverage(self, x: np.ndarray) -> np.ndarray:
        """x′(X′WX)⁻¹x for each row."""
        return np.einsum("nq,nq->n", x @ self.inverse, x)


def student_scale(residuals: np.ndarray, df: float) -> float:
    """The maximum-likelihood scale s of Student-t residuals."""
    squares = residuals**2
    variance = max(float(squares.mean()), SMALLEST_VARIANCE)
    for _ in range(EM_ROUNDS):
        weighted_squares = squares * (df + 1) / (df + squares / variance)
        variance = max(float(np.mean(weighted_squares)), SMALLEST_VARIANCE)
    return variance**0.5


def student_weights(residuals: np.ndarray, df: float) -> np.ndarray:
    """Each residual's expected weight w, at the maximum-likelihood scale. They average one."""
    standardised = residuals / student_scale(residuals, df)
    return (df + 1) / (df + standardised**2)
