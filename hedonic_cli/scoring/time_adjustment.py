"""Bringing prices to the valuation date. Each way gives a factor (n,) for sales on these days, or else NaN."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from hedonic_cli.features.trend import YEAR
from hedonic_cli.normal import NORMAL_MAD

SEGMENT_YEARS = 0.5
SEGMENT_SALES = 300
HUBER_SDS = 1.345
HUBER_STEPS = 8
FEWEST_SALES = 20
SIGNIFICANCE = 0.01
LEAST_DRIFT = 0.03  # in log ratio, from the first sale to the last
LONGEST_PERIOD = 1.1  # times the longest in a table, which its last period is taken to last


def _resistant_fit(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Huber's regression: the coefficients, and the residuals drawn in to its limit."""
    weights = np.ones(len(y))
    for _ in range(HUBER_STEPS):
        coefficients = np.linalg.lstsq(x.T @ (weights[:, None] * x), x.T @ (weights * y))[0]
        residuals = y - x @ coefficients
        limit = max(HUBER_SDS * float(np.median(np.abs(residuals))) / NORMAL_MAD, 1e-9)
        weights = limit / np.maximum(np.abs(residuals), limit)
    return coefficients, weights * residuals


def by_ratios(value: np.ndarray, price: np.ndarray, day: np.ndarray, to_day: float) -> np.ndarray:
    """From the trend of log(price / value): a resistant broken line, which goes on straight beyond the sales."""
    segments = max(1, int(min(np.ptp(day) / YEAR / SEGMENT_YEARS, len(day) / SEGMENT_SALES)))
    bends = np.unique(np.quantile(day, np.arange(1, segments) / segments))

    def terms(days: np.ndarray) -> np.ndarray:
        after_bends = np.maximum(days[:, None] - bends, 0) / YEAR
        return np.column_stack([np.ones(len(days)), (days - day.mean()) / YEAR, after_bends])

    coefficients, _ = _resistant_fit(terms(day), np.log(price / value))
    return np.exp((terms(np.array([to_day])) - terms(day)) @ coefficients)


def ratio_trend(ratio: np.ndarray, day: np.ndarray) -> tuple[float, bool]:
    """The ratios' yearly change, and whether it is both sure and large enough to matter."""
    known = np.isfinite(day)
    if known.sum() < FEWEST_SALES or not np.ptp(day[known]):
        return 0.0, False
    years = (day[known] - day[known].mean()) / YEAR
    (_, slope), residuals = _resistant_fit(np.column_stack([np.ones(len(years)), years]), np.log(ratio[known]))
    unclipped = np.mean(np.abs(residuals) < np.abs(residuals).max() * (1 - 1e-9)) or 1.0
    standard_error = residuals.std() / unclipped / np.sqrt(years @ years)
    sure = abs(slope) > special.ndtri(1 - SIGNIFICANCE / 2) * standard_error
    return float(np.expm1(slope)), bool(sure and abs(slope) * np.ptp(years) > LEAST_DRIFT)


@dataclass(frozen=True)
class Factors:
    """A factor for each period, which brings its prices to one date."""

    start: np.ndarray  # (periods,) day counts, ascending
    factor: np.ndarray  # (periods,)

    def on(self, day: np.ndarray) -> np.ndarray:
        """Each day's factor; NaN outside the periods."""
        longest = np.diff(self.start).max() if len(self.start) > 1 else YEAR
        inside = (day >= self.start[0]) & (day < self.start[-1] + LONGEST_PERIOD * longest)
        return np.where(inside, self.factor[np.searchsorted(self.start, day, side="right") - 1], np.nan)
