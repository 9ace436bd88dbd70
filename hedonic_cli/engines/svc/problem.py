"""The model of Dambon, Sigrist and Furrer (2021), and the contract of its solvers.

    y = Xμ + Σ_j w_j ∘ η_j(s) + ε
    Σ = Σ_j variance_j × R(d / range_j) ∘ w_j w_j′ + nugget × diag(noise)    (their equation 8, with `noise` added)
    deviance = n log 2π + log|Σ| + r′Σ⁻¹r,    r = y − Xμ at the generalised least squares (GLS) estimate of μ

    y       (n,)       log prices
    X       (n, q)     the design of the mean
    w_j     (n,)       the loadings of the j-th of p varying terms
    η_j                independent Gaussian processes over locations s, with the Matérn correlation R of distance d
    θ       (2p + 1,)  log range_1…p, log variance_1…p, log nugget. Derivatives are with respect to θ.

∘ multiplies element by element.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from hedonic_cli.engines.covariance import Covariance


class NotPositiveDefinite(ArithmeticError):
    """Σ cannot be factorised at these parameters."""


@dataclass(frozen=True)
class Parameters:
    """The covariance parameters."""

    ranges: np.ndarray  # (p,) in the unit of the coordinates
    variances: np.ndarray  # (p,) of each η_j
    nugget: float  # the variance of ε for a sale whose `noise` is 1

    @classmethod
    def from_log(cls, theta: np.ndarray) -> "Parameters":
        """From θ."""
        values = np.exp(theta)
        p = len(theta) // 2
        return cls(ranges=values[:p], variances=values[p:-1], nugget=float(values[-1]))

    @property
    def log(self) -> np.ndarray:
        """θ."""
        return np.log(np.concatenate([self.ranges, self.variances, [self.nugget]]))

    def take(self, terms: np.ndarray) -> "Parameters":
        """Those of some of the terms, with the same nugget."""
        return Parameters(ranges=self.ranges[terms], variances=self.variances[terms], nugget=self.nugget)


@dataclass(frozen=True)
class Problem:
    """The data of one fit."""

    xy: np.ndarray  # (n, 2)
    design: np.ndarray  # (n, q) X
    loadings: np.ndarray  # (n, p) the w_j
    y: np.ndarray  # (n,)
    noise: np.ndarray  # (n,) each sale's multiple of the nugget
    time: np.ndarray  # (n,) decides among sales on one point, where only some can be neighbours
    covariance: str = "exponential"  # a key of `covariance.FAMILIES`
    mean_precision: np.ndarray | None = None  # (q, q) of a normal prior on μ about 0; only Vecchia's solver takes one
    lots: np.ndarray | None = None  # (n,) random whole numbers, by which that solver orders and samples the sales

    def covariance_at(self, parameters: Parameters) -> Covariance:
        """The covariance of the η_j, as kernels take it."""
        return Covariance.of(self.covariance, ranges=parameters.ranges, variances=parameters.variances)


@dataclass(frozen=True)
class Evaluation:
    """The profile likelihood at some parameters."""

    parameters: Parameters
    deviance: float
    mean: np.ndarray  # (q,) the GLS estimate of μ
    mean_covariance: np.ndarray  # (q, q) (X′Σ⁻¹X)⁻¹


@dataclass(frozen=True)
class Targets:
    """Linear combinations Σ_j loadings_j η_j(s) to predict: t of them at each of m points."""

    xy: np.ndarray  # (m, 2)
    loadings: np.ndarray  # (m, t, p)
    time: np.ndarray  # (m,) as in `Problem`


class Solver(ABC):
    """One way to work with Σ. Call `evaluate` before `derivatives`, and `condition` before the methods that predict."""

    name: str
    chunk: int  # how many points to give `krige` at once

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.factorisations = 0

    @abstractmethod
    def evaluate(self, parameters: Parameters) -> Evaluation:
        """The deviance and the GLS mean. Raises `NotPositiveDefinite`."""

    @abstractmethod
    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """At the last `evaluate`: the deviance's exact gradient, and an information matrix in place of its Hessian."""

    @abstractmethod
    def condition(self, parameters: Parameters, mean: np.ndarray) -> None:
        """Prepare to predict with these parameters and this μ."""

    @abstractmethod
    def krige(self, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        """X and r kriged to the targets, and the variance that the sales explain there.

        With c a target's covariance with the sales, these are c′Σ⁻¹[X, r], (m, t, q + 1), and c′Σ⁻¹c, (m, t).
        """

    @abstractmethod
    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each sale's error when predicted from the others, (n,), and that error's variance, (n,)."""


def profile(parameters: Parameters, log_determinant: float, gram: np.ndarray, sales: int) -> Evaluation:
    """Finish an evaluation from log|Σ| and `gram`, which is [X, y]′Σ⁻¹[X, y]."""
    xx = gram[:-1, :-1]
    xy = gram[:-1, -1]
    yy = gram[-1, -1]
    if not np.isfinite(log_determinant) or not (np.diag(xx) > 0).all():
        raise NotPositiveDefinite
    lengths = np.sqrt(np.diag(xx))
    scale = np.outer(lengths, lengths)  # invert with a unit diagonal, so that the columns' units do not matter
    mean_covariance = np.linalg.inv(xx / scale) / scale
    mean = mean_covariance @ xy
    deviance = sales * np.log(2 * np.pi) + log_determinant + yy - mean @ xy
    return Evaluation(parameters=parameters, deviance=float(deviance), mean=mean, mean_covariance=mean_covariance)


def predict(
    solver: Solver, fit: Evaluation, targets: Targets, design: np.ndarray, mean_uncertainty: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances, each (m, t), of design·μ + loadings·η(s), for `design` (m, t, q).

    The solver must be conditioned on `fit`. The variance leaves out the nugget. With `mean_uncertainty` it includes
    that of the estimate of μ, as in universal kriging.
    """
    kriged, explained = solver.krige(targets)
    kriged_design = kriged[..., :-1]
    kriged_residual = kriged[..., -1]
    prior_variance = targets.loadings**2 @ fit.parameters.variances
    variance = np.maximum(prior_variance - explained, 0)
    if mean_uncertainty:
        gap = (design - kriged_design).reshape(-1, len(fit.mean))
        variance += ((gap @ fit.mean_covariance) * gap).sum(axis=1).reshape(variance.shape)
    return design @ fit.mean + kriged_residual, variance
