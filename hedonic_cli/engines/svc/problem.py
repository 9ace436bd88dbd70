"""The model, and the contract of its solvers.

y = Xμ + Σ_j w_j ∘ η_j(s) + ε, with independent Gaussian processes η_j. The covariance is the paper's equation (8):
Σ = Σ_j variance_j × R(d / range_j) ∘ w_j w_j′ + nugget × diag(noise).
The deviance is n log 2π + log|Σ| + r′Σ⁻¹r at the GLS mean. Derivatives are with respect to
θ = (log range_1…p, log variance_1…p, log nugget).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

# R = (1 + a h + b h²) exp(−h), with h = √(2ν) d / range. Each entry is (√(2ν), a, b).
MATERN = {"exponential": (1.0, 0.0, 0.0), "matern32": (3**0.5, 1.0, 0.0), "matern52": (5**0.5, 1.0, 1 / 3)}

# (rates √(2ν)/range, variances, a, b): the covariance as the kernels take it
Shape = tuple[np.ndarray, np.ndarray, float, float]


class NotPositiveDefinite(ArithmeticError):
    """Σ cannot be factorised at these parameters."""


@dataclass(frozen=True)
class Parameters:
    """The covariance parameters."""

    ranges: np.ndarray  # (p,)
    variances: np.ndarray  # (p,)
    nugget: float

    @classmethod
    def from_log(cls, theta: np.ndarray) -> "Parameters":
        """From θ."""
        values, p = np.exp(theta), len(theta) // 2
        return cls(values[:p], values[p:-1], float(values[-1]))

    @property
    def log(self) -> np.ndarray:
        """θ."""
        return np.log(np.concatenate([self.ranges, self.variances, [self.nugget]]))


@dataclass(frozen=True)
class Problem:
    """The data of one fit."""

    xy: np.ndarray  # (n, 2)
    design: np.ndarray  # (n, q) X
    loadings: np.ndarray  # (n, p) the w_j
    y: np.ndarray  # (n,)
    noise: np.ndarray  # (n,) each sale's multiple of the nugget
    time: np.ndarray  # (n,) decides among sales on one point, where only some can be neighbours
    covariance: str = "exponential"

    def shape(self, parameters: Parameters) -> Shape:
        """The covariance for a kernel."""
        root, a, b = MATERN[self.covariance]
        return root / parameters.ranges, parameters.variances, a, b


@dataclass(frozen=True)
class Evaluation:
    """The profile likelihood at some parameters."""

    parameters: Parameters
    deviance: float
    mean: np.ndarray  # the GLS estimate of μ
    mean_covariance: np.ndarray


@dataclass(frozen=True)
class Targets:
    """Linear combinations Σ_j loadings_j η_j(s) to predict: t of them at each of m points."""

    xy: np.ndarray  # (m, 2)
    loadings: np.ndarray  # (m, t, p)
    time: np.ndarray  # (m,)


class Solver(ABC):
    """One way to work with Σ. The other methods act at the parameters of the last `evaluate` or `condition`."""

    name: str
    chunk: int  # how many targets `krige` likes at once

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.factorisations = 0

    @abstractmethod
    def evaluate(self, parameters: Parameters) -> Evaluation:
        """The deviance and the GLS mean."""

    @abstractmethod
    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The deviance's exact gradient, and an information matrix that stands in for its Hessian."""

    @abstractmethod
    def condition(self, parameters: Parameters, mean: np.ndarray) -> None:
        """Prepare to predict."""

    @abstractmethod
    def krige(self, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        """With c a target's covariance with the sales: c′Σ⁻¹[X, r], (m, t, q + 1), and c′Σ⁻¹c, (m, t)."""

    @abstractmethod
    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each sale's error when predicted from the others, and that error's variance."""


def profile(parameters: Parameters, log_determinant: float, cross: np.ndarray, rows: int) -> Evaluation:
    """Finish an evaluation from log|Σ| and [X, y]′Σ⁻¹[X, y]."""
    if not np.isfinite(log_determinant) or not (np.diag(cross)[:-1] > 0).all():
        raise NotPositiveDefinite
    length = np.sqrt(np.diag(cross)[:-1])
    covariance = np.linalg.inv(cross[:-1, :-1] / np.outer(length, length)) / np.outer(length, length)
    mean = covariance @ cross[:-1, -1]
    deviance = rows * np.log(2 * np.pi) + log_determinant + cross[-1, -1] - mean @ cross[:-1, -1]
    return Evaluation(parameters, float(deviance), mean, covariance)


def predict(
    solver: Solver, fit: Evaluation, targets: Targets, design: np.ndarray, mean_uncertainty: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Means and variances, (m, t), of design·μ + loadings·η(s), for `design` (m, t, q). The nugget is not included."""
    carried, explained = solver.krige(targets)
    variance = np.maximum(targets.loadings**2 @ fit.parameters.variances - explained, 0)
    if mean_uncertainty:
        gap = (design - carried[..., :-1]).reshape(-1, len(fit.mean))
        variance += ((gap @ fit.mean_covariance) * gap).sum(axis=1).reshape(variance.shape)
    return design @ fit.mean + carried[..., -1], variance
