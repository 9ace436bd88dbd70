"""Predictive distributions that follow the family.

The posterior of a property's linear predictor is taken as normal. The response's distribution is then the family's,
widened to have the mean and spread that this implies: a gamma, a negative binomial or a beta-binomial.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import special

from hedonic_cli.engines.compiled import blocks
from hedonic_cli.engines.star.families import FAMILIES
from hedonic_cli.models.predictive import Predictive

NEWTON_STEPS = 8
CRPS_QUANTILES = 200
QUADRATURE_POINTS = 40
LEAST_EXCESS = 1e-9  # of a variance over the family's own, so that the widened distribution exists
MOST_COUNTED_TRIALS = 1000  # with more, the share of successes is taken as continuous
BLOCK_ROWS = 1000


@dataclass(frozen=True)
class GammaPrice(Predictive):
    """A price with a gamma distribution. `location` is the log of its mean, and `scale` is the sd of its log."""

    adjustable_tails: ClassVar[bool] = False

    @cached_property
    def _shape(self) -> np.ndarray:
        return _gamma_shape(self.scale**2)

    def quantile(self, probability: float) -> np.ndarray:
        return self.location + np.log(special.gammaincinv(self._shape, probability) / self._shape)

    def cdf(self, log_price: np.ndarray) -> np.ndarray:
        return special.gammainc(self._shape, self._shape * np.exp(log_price - self.location))

    def log_density(self, log_price: np.ndarray) -> np.ndarray:
        standard = log_price - self.location + np.log(self._shape)
        return self._shape * standard - np.exp(standard) - special.gammaln(self._shape)

    def crps(self, log_price: np.ndarray) -> np.ndarray:
        """Twice the mean pinball loss of evenly spaced quantiles."""
        total = np.zeros(len(log_price))
        for probability in (np.arange(CRPS_QUANTILES) + 0.5) / CRPS_QUANTILES:
            error = log_price - self.quantile(probability)
            total += error * (probability - (error < 0))
        return 2 * total / CRPS_QUANTILES


@dataclass(frozen=True, kw_only=True)
class ResponsePredictive(Predictive):
    """That of a `star.response`. The inherited fields and methods are about the sampler's predictor, without noise."""

    family: str
    centre: float  # η = centre + unit × the sampler's predictor
    unit: float
    dispersion: float
    size: np.ndarray  # (n,) exposures or trials

    @property
    def _eta(self) -> np.ndarray:
        return self.centre + self.unit * self.location

    @property
    def _eta_variance(self) -> np.ndarray:
        return np.maximum((self.unit * self.scale) ** 2, LEAST_EXCESS)

    @cached_property
    def _chance_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean of a binomial's chance, and the correlation between two trials, by Gauss-Hermite quadrature."""
        nodes, weights = special.roots_hermitenorm(QUADRATURE_POINTS)
        weights = weights / weights.sum()
        chances = special.expit(self._eta[:, None] + np.sqrt(self._eta_variance)[:, None] * nodes)
        mean = np.clip(chances @ weights, LEAST_EXCESS, 1 - LEAST_EXCESS)
        correlation = (chances - mean[:, None]) ** 2 @ weights / (mean * (1 - mean))
        return mean, np.clip(correlation, LEAST_EXCESS, 1 - LEAST_EXCESS)

    @property
    def expected(self) -> np.ndarray:
        """The response's mean."""
        if self.family == "gaussian":
            return self._eta
        if self.family == "binomial":
            return self.size * self._chance_moments[0]
        return self.size * np.exp(self._eta + self._eta_variance / 2)

    def _distribution(self) -> Any:
        """As SciPy has it."""
        from scipy import stats  # slow to import, and no model of a price needs it

        if self.family == "gaussian":
            return stats.norm(self._eta, np.sqrt(self._eta_variance + self.dispersion))
        if self.family == "binomial":
            chance, correlation = self._chance_moments
            return stats.betabinom(self.size, *_beta_shapes(chance, correlation))
        if self.family == "poisson":
            excess = np.expm1(self._eta_variance)  # the squared coefficient of variation of the mean
            return stats.nbinom(1 / excess, 1 / (1 + excess * self.expected))
        shape = _gamma_shape(self._eta_variance + special.polygamma(1, 1 / self.dispersion))
        return stats.gamma(shape, scale=self.expected / shape)

    def response_interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Central bounds on the response. Those of a count hold at least that share."""
        tail = (1 - level) / 2
        if self.family == "binomial":
            return self._successes_at(tail), self._successes_at(1 - tail)
        distribution = self._distribution()
        return distribution.ppf(tail), distribution.ppf(1 - tail)

    def _successes_at(self, probability: float) -> np.ndarray:
        """A quantile of the beta-binomial. SciPy's own takes a millisecond for each row."""
        from scipy import stats

        chance, correlation = self._chance_moments
        share_variance = (1 + (self.size - 1) * correlation) / (self.size + 1)  # over chance × (1 − chance)
        quantiles = np.round(self.size * special.betaincinv(*_beta_shapes(chance, share_variance), probability))
        counted = np.flatnonzero(self.size <= MOST_COUNTED_TRIALS)
        for block in blocks(len(counted), BLOCK_ROWS):
            rows = counted[block]
            counts = np.arange(self.size[rows].max())[:, None]
            mass = stats.betabinom.pmf(counts, self.size[rows], *_beta_shapes(chance[rows], correlation[rows]))
            quantiles[rows] = (mass.cumsum(axis=0) < probability).sum(axis=0)
        return quantiles

    def response_log_density(self, y: np.ndarray) -> np.ndarray:
        """The log of the response's density, or of its probability."""
        distribution = self._distribution()
        return distribution.logpdf(y) if FAMILIES[self.family].has_dispersion else distribution.logpmf(y)

    def figures(self, level: float) -> dict[str, np.ndarray]:
        with np.errstate(all="ignore"):  # a row that overflows is given no value by the caller
            lower, upper = self.response_interval(level)
            expected_lower, expected_upper = (
                FAMILIES[self.family].mean(self.centre + self.unit * end, self.size) for end in self.interval(level)
            )
            return {
                "value": self.expected,
                "lower": lower,
                "upper": upper,
                "value_lower": expected_lower,
                "value_upper": expected_upper,
                "link_mean": self._eta,
                "link_sd": self.unit * self.scale,
            }


def _gamma_shape(log_variance: np.ndarray) -> np.ndarray:
    """The shape at which a gamma's log has this variance: the inverse of trigamma, by Newton's steps."""
    shape = 0.5 + 1 / log_variance
    for _ in range(NEWTON_STEPS):
        trigamma = special.polygamma(1, shape)
        shape = shape + trigamma * (1 - trigamma / log_variance) / special.polygamma(2, shape)
    return shape


def _beta_shapes(mean: np.ndarray, variance_share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the beta distribution with this mean, whose variance is this share of mean × (1 − mean)."""
    total = 1 / variance_share - 1
    return total * mean, total * (1 - mean)
