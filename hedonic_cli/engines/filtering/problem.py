"""A regression reduced to cross-products, and the conjugate posterior of any one model.

y = F a + Z_γ b + ε, ε ~ N(0, σ²), with a flat prior on a (the intercept and trend) and p(σ²) ∝ 1/σ².
Ridge: b ~ N(0, σ²c I), the paper's equations (7) and (11). g-prior: b ~ N(0, σ²g (Z′Z)⁻¹), with Z net of F.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

SINGULAR = 1e-9  # a pivot, on unit-length columns, below which a model counts as collinear


@dataclass(frozen=True)
class Posterior:
    """Mean and scale matrix of [a, b] on some of the columns, and the scale² of an error."""

    mean: np.ndarray
    covariance: np.ndarray
    noise: float
    df: float


@dataclass(frozen=True)
class Problem:
    """The cross-products of [F, Z, y]. A term is a run of Z's columns that enter and leave together."""

    gram: np.ndarray
    fixed: int  # columns of F
    starts: np.ndarray  # term t has the columns starts[t]:starts[t + 1] of Z
    rows: int
    efficiency: float = 1.0  # of a reweighted sale, relative to a normal one

    @property
    def terms(self) -> int:
        """The number of candidate terms."""
        return len(self.starts) - 1

    @property
    def dof(self) -> float:
        """Residual degrees of freedom before any candidate."""
        return (self.rows - self.fixed) * self.efficiency

    @cached_property
    def _on_fixed(self) -> tuple[np.ndarray, np.ndarray]:
        inverse = linalg.pinvh(self.gram[: self.fixed, : self.fixed])
        return inverse, inverse @ self.gram[: self.fixed, self.fixed :]

    @cached_property
    def net(self) -> np.ndarray:
        """The cross-products of [Z, y] with F regressed out."""
        q = self.fixed
        net = self.gram[q:, q:] - self.gram[q:, :q] @ self._on_fixed[1]
        least = 1e-13 * np.diag(self.gram)[q:] + 1e-200  # a column that F explains keeps a positive length
        net[np.diag_indices_from(net)] = np.maximum(np.diag(net), least)
        return (net + net.T) / 2

    def columns(self, included: np.ndarray) -> np.ndarray:
        """Z's columns for a mask of terms."""
        return np.flatnonzero(np.repeat(included, np.diff(self.starts)))

    def with_fixed(self, columns: np.ndarray, mean: np.ndarray, covariance: np.ndarray, variance: float) -> Posterior:
        """Add a's posterior to b's, given b on these columns and the posterior scale of σ²."""
        inverse, slopes = self._on_fixed
        spread = np.vstack([-slopes[:, columns], np.eye(len(columns))])
        full = spread @ covariance @ spread.T
        full[: self.fixed, : self.fixed] += variance * inverse
        centre = np.append(slopes[:, -1] - slopes[:, columns] @ mean, mean)
        return Posterior(centre, full, variance * self.efficiency, self.dof)


def cross_products(chunks: Iterable[np.ndarray]) -> np.ndarray:
    """The sum of X′X over chunks of rows."""
    return sum((chunk.T @ chunk for chunk in chunks), start=np.zeros(()))


@dataclass(frozen=True)
class Prior:
    """The prior on b, in the form that both kinds share: a ridge, and a shrinkage of the fit."""

    kind: str  # ridge or g
    scale: float  # c or g

    @property
    def ridge(self) -> float:
        """What is added to the diagonal of Z′Z."""
        return 1 / self.scale if self.kind == "ridge" else 0.0

    @property
    def shrink(self) -> float:
        """What multiplies the fit."""
        return 1.0 if self.kind == "ridge" else self.scale / (1 + self.scale)

    @property
    def column_cost(self) -> float:
        """What each column takes from the log marginal likelihood."""
        return 0.5 * float(np.log(self.scale if self.kind == "ridge" else 1 + self.scale))


@dataclass(frozen=True)
class Conditional:
    """One model's posterior of b."""

    mean: np.ndarray
    factor: np.ndarray  # the scale matrix is shrink × variance × (factor factor′)⁻¹
    variance: float  # σ̂²
    log_marginal: float


def condition(problem: Problem, prior: Prior, columns: np.ndarray) -> Conditional:
    """Fit the model with these columns directly: the plain twin of what the sampler updates."""
    net = problem.net
    block = net[np.ix_(columns, columns)]
    block[np.diag_indices_from(block)] += prior.ridge
    factor = np.linalg.cholesky(block)
    half = linalg.solve_triangular(factor, net[columns, -1], lower=True, check_finite=False)
    mean = prior.shrink * linalg.solve_triangular(factor.T, half, check_finite=False)
    squares = max(net[-1, -1] - prior.shrink * half @ half, 1e-14 * net[-1, -1])
    log_marginal = -len(columns) * prior.column_cost - problem.dof / 2 * np.log(squares)
    if prior.kind == "ridge":
        log_marginal -= np.log(np.diag(factor)).sum()
    return Conditional(mean, factor, squares / problem.dof, float(log_marginal))
