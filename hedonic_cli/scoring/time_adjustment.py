"""Bringing prices to the valuation date. Each way gives a factor (n,) for sales on these days, or else NaN."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from hedonic_cli.engines.robust import ResistantFit, huber
from hedonic_cli.features.trend import YEAR

SEGMENT_YEARS = 0.5
SEGMENT_SALES = 300
HUBER_STEPS = 10
LEAST_SD = 1e-9
FEWEST_SALES = 20
SIGNIFICANCE = 0.01
LEAST_DRIFT = 0.03  # in log ratio, from the first sale to the last
LONGEST_PERIOD = 1.1  # times the longest in a table, which its last period is taken to last


def _huber_fit(x: np.ndarray, y: np.ndarray) -> ResistantFit:
    return ResistantFit.of(x, y, weigh=huber, rounds=HUBER_STEPS, least_sd=LEAST_SD)


def by_ratios(value: np.ndarray, price: np.ndarray, day: np.ndarray, to_day: float) -> np.ndarray:
    """From the trend of log(price / value): a resistant broken line, which goes on straight beyond the sales."""
    segments = max(1, int(min(np.ptp(day) / YEAR / SEGMENT_YEARS, len(day) / SEGMENT_SALES)))
    bends = np.unique(np.quantile(day, np.arange(1, segments) / segments))

    def terms(days: np.ndarray) -> np.ndarray:
        after_bends = np.maximum(days[:, None] - bends, 0) / YEAR
        return np.column_stack([np.ones(len(days)), (days - day.mean()) / YEAR, after_bends])

    coefficients = _huber_fit(terms(day), np.log(price / value)).coefficients
    return np.exp((terms(np.array([to_day])) - terms(day)) @ coefficients)


def ratio_trend(ratio: np.ndarray, day: np.ndarray) -> tuple[float, bool]:
    """The ratios' yearly change, and whether it is both sure and large enough to matter."""
    known = np.isfinite(day)
    if known.sum() < FEWEST_SALES or not np.ptp(day[known]):
        return 0.0, False
    years = (day[known] - day[known].mean()) / YEAR
    log_ratio = np.log(ratio[known])
    fit = _huber_fit(np.column_stack([np.ones(len(years)), years]), log_ratio)
    level, slope = fit.coefficients
    drawn_in = fit.weights * (log_ratio - level - slope * years)
    standard_error = drawn_in.std() / np.mean(fit.weights == 1) / np.sqrt(years @ years)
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
