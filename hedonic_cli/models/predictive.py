"""The predictive distribution of log price: location + scale × t, for each of n properties."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

NEAR = 0.1  # `confidence` is the chance of a sale within this share of the value
LARGEST_LOG = 200.0  # of any amount of money: far beyond a real one, and well short of overflow


@dataclass(frozen=True)
class Predictive:
    """Student-t distributions with shared degrees of freedom; normal when those are infinite."""

    location: np.ndarray  # the mean and the median
    scale: np.ndarray
    df: float = np.inf

    adjustable_tails: ClassVar[bool] = True  # whether `df` means anything

    @property
    def sd(self) -> np.ndarray:
        """The standard deviation. With two degrees of freedom or fewer there is none, and this is that of 2.1."""
        df = max(self.df, 2.1)
        return self.scale if np.isinf(df) else self.scale * np.sqrt(df / (df - 2))

    @property
    def confidence(self) -> np.ndarray:
        """The probability of a price near the median."""
        return self.cdf(self.location + np.log1p(NEAR)) - self.cdf(self.location + np.log1p(-NEAR))

    def quantile(self, probability: float) -> np.ndarray:
        """The log price that this share of sales would fall below."""
        standard = special.ndtri(probability) if np.isinf(self.df) else special.stdtrit(self.df, probability)
        return self.location + self.scale * standard

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Central bounds on log price."""
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def figures(self, level: float) -> dict[str, np.ndarray]:
        """The columns of `values`."""
        lower, upper = self.interval(level)
        return {
            "value": np.exp(np.minimum(self.location, LARGEST_LOG)),
            "lower": np.exp(np.minimum(lower, LARGEST_LOG)),
            "upper": np.exp(np.minimum(upper, LARGEST_LOG)),
            "log_mean": self.location,
            "log_sd": self.sd,
            "confidence": self.confidence,
        }

    def cdf(self, log_price: np.ndarray) -> np.ndarray:
        """The probability of a lower log price."""
        z = (log_price - self.location) / self.scale
        return special.ndtr(z) if np.isinf(self.df) else special.stdtr(self.df, z)

    def log_density(self, log_price: np.ndarray) -> np.ndarray:
        """The log of the density of log price."""
        z = (log_price - self.location) / self.scale
        df = self.df
        if np.isinf(df):
            return -0.5 * (z**2 + np.log(2 * np.pi)) - np.log(self.scale)
        return -(df + 1) / 2 * np.log1p(z**2 / df) - special.betaln(0.5, df / 2) - np.log(np.sqrt(df) * self.scale)

    def crps(self, log_price: np.ndarray) -> np.ndarray:
        """The continuous ranked probability score, in closed form (Jordan, Krüger and Lerch 2019)."""
        z = (log_price - self.location) / self.scale
        df = self.df
        density = np.exp(self.log_density(log_price)) * self.scale
        if np.isinf(df):
            rest = 2 * density - 1 / np.sqrt(np.pi)
        else:
            betas = np.exp(special.betaln(0.5, df - 0.5) - 2 * special.betaln(0.5, df / 2))
            rest = 2 * (density * (df + z**2) - np.sqrt(df) * betas) / (df - 1)
        return self.scale * (z * (2 * self.cdf(log_price) - 1) + rest)
