"""The distributions that the first equation's response may have, given its linear predictor η.

    family     mean μ           variance              size
    gaussian   η                φ / weight
    gamma      size × exp η     μ² φ / weight         an exposure, or 1
    poisson    size × exp η     μ                     an exposure, or 1
    binomial   size × expit η   μ (1 − μ / size)      the number of trials

φ is the dispersion, which the sampler calls `noise`, and `precision` is weight / φ. Arguments broadcast.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

HALF_COUNT = 0.5  # added to a count, so that zero has a logarithm


class Family(ABC):
    """One row of the table above."""

    has_dispersion = False
    allowed: str  # the values that a response may take, in words

    @abstractmethod
    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Which responses are possible."""

    @abstractmethod
    def linked(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The η that one response suggests by itself. It is always finite."""

    @abstractmethod
    def mean(self, eta: np.ndarray, size: np.ndarray) -> np.ndarray:
        """μ."""

    @abstractmethod
    def variance(self, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The response's variance at a precision of 1."""

    @abstractmethod
    def log_density(self, y: np.ndarray, eta: np.ndarray, size: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """The log of the response's density, or of its probability."""

    @abstractmethod
    def simulate(
        self, rng: np.random.Generator, eta: np.ndarray, size: np.ndarray, precision: np.ndarray
    ) -> np.ndarray:
        """A response for each η."""

    def checked(self, y: np.ndarray) -> np.ndarray:
        """The scale on which the predictive check compares responses."""
        return y


class Gaussian(Family):
    """The identity link."""

    has_dispersion = True
    allowed = "any number"

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.isfinite(y)

    def linked(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return y

    def mean(self, eta: np.ndarray, size: np.ndarray) -> np.ndarray:
        return eta

    def variance(self, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.ones_like(mean)

    def log_density(self, y: np.ndarray, eta: np.ndarray, size: np.ndarray, precision: np.ndarray) -> np.ndarray:
        return 0.5 * (np.log(precision / (2 * np.pi)) - precision * (y - eta) ** 2)

    def simulate(
        self, rng: np.random.Generator, eta: np.ndarray, size: np.ndarray, precision: np.ndarray
    ) -> np.ndarray:
        return eta + rng.standard_normal(len(eta)) / np.sqrt(precision)


class NonGaussian(Family):
    """A family that needs Metropolis steps. These two methods are for a precision of 1."""

    @abstractmethod
    def kernel_and_score(self, y: np.ndarray, eta: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The part of the log density that depends on η, and its derivative."""

    @abstractmethod
    def information(self, eta: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The variance of that derivative, which is the weight of iteratively reweighted least squares."""


class Gamma(NonGaussian):
    """The log link. The shape is the precision."""

    has_dispersion = True
    allowed = "positive"

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return y > 0

    def linked(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.log(y / size)

    def mean(self, eta: np.ndarray, size: np.ndarray) -> np.ndarray:
        return size * np.exp(eta)

    def variance(self, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        return mean**2

    def log_density(self, y: np.ndarray, eta: np.ndarray, size: np.ndarray, precision: np.ndarray) -> np.ndarray:
        scaled = precision * y / self.mean(eta, size)
        return precision * np.log(scaled) - scaled - special.gammaln(precision) - np.log(y)

    def simulate(
        self, rng: np.random.Generator, eta: np.ndarray, size: np.ndarray, precision: np.ndarray
    ) -> np.ndarray:
        return rng.gamma(precision, self.mean(eta, size) / precision)

    def checked(self, y: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(y, np.finfo(float).tiny))

    def kernel_and_score(self, y: np.ndarray, eta: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ratio = y / self.mean(eta, size)
        return -eta - ratio, ratio - 1

    def information(self, eta: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.ones_like(eta)


class Poisson(NonGaussian):
    """The log link."""

    allowed = "a whole number, 0 or more"

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (y >= 0) & (y == np.round(y))

    def linked(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.log((y + HALF_COUNT) / size)

    def mean(self, eta: np.ndarray, size: np.ndarray) -> np.ndarray:
        return size * np.exp(eta)

    def variance(self, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        return mean

    def log_density(self, y: np.ndarray, eta: np.ndarray, size: np.ndarray, precision: np.ndarray) -> np.ndarray:
        return y * (eta + np.log(size)) - self.mean(eta, size) - special.gammaln(y + 1)

    def simulate(
        self, rng: np.random.Generator, eta: np.ndarray, size: np.ndarray, precision: np.ndarray
    ) -> np.ndarray:
        return rng.poisson(self.mean(eta, size)).astype(float)

    def kernel_and_score(self, y: np.ndarray, eta: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean(eta, size)
        return y * eta - mean, y - mean

    def information(self, eta: np.ndarray, size: np.ndarray) -> np.ndarray:
        return self.mean(eta, size)


class Binomial(NonGaussian):
    """The logit link."""

    allowed = "yes or no, or with star.trials a whole number from 0 to the trials"

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (y >= 0) & (y <= size) & (y == np.round(y))

    def linked(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.log((y + HALF_COUNT) / (size - y + HALF_COUNT))

    def mean(self, eta: np.ndarray, size: np.ndarray) -> np.ndarray:
        return size * special.expit(eta)

    def variance(self, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        return mean * (1 - mean / size)

    def log_density(self, y: np.ndarray, eta: np.ndarray, size: np.ndarray, precision: np.ndarray) -> np.ndarray:
        log_choices = special.gammaln(size + 1) - special.gammaln(y + 1) - special.gammaln(size - y + 1)
        return log_choices + self.kernel_and_score(y, eta, size)[0]

    def simulate(
        self, rng: np.random.Generator, eta: np.ndarray, size: np.ndarray, precision: np.ndarray
    ) -> np.ndarray:
        return rng.binomial(size.astype(np.int64), special.expit(eta)).astype(float)

    def kernel_and_score(self, y: np.ndarray, eta: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_total = np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))  # log(1 + exp η), without overflow
        return y * eta - size * log_total, y - size * np.exp(eta - log_total)

    def information(self, eta: np.ndarray, size: np.ndarray) -> np.ndarray:
        chance = special.expit(eta)
        return size * chance * (1 - chance)


GAUSSIAN = Gaussian()
FAMILIES: dict[str, Family] = {"gaussian": GAUSSIAN, "gamma": Gamma(), "poisson": Poisson(), "binomial": Binomial()}


@dataclass(frozen=True)
class Response:
    """What the first equation explains."""

    family: Family
    y: np.ndarray  # (n,)
    size: np.ndarray  # (n,)
    weights: np.ndarray  # (n,)

    def centre_and_scale(self) -> tuple[float, float]:
        """The sampler's predictor is (η − centre) / scale, so that one set of vague priors suits every response."""
        if self.family is GAUSSIAN:
            return float(self.y.mean()), float(self.y.std()) or 1.0
        return float(self.family.linked(self.y.sum(), self.size.sum())), 1.0

    def pearson_residuals(self, eta: np.ndarray, dispersion: float) -> np.ndarray:
        """Each response's distance from its mean, in standard deviations."""
        mean = self.family.mean(eta, self.size)
        variance = dispersion * self.family.variance(mean, self.size) / self.weights
        return (self.y - mean) / np.sqrt(np.maximum(variance, np.finfo(float).tiny))
