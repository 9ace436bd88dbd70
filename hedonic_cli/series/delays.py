"""What `sales.recorded` shows of the sales that are still to come.

A sale's *lag* is the days from the start of its period until it was known, and a period's *age* is the days from its
start to the as-of date. So a period has, of the sales that it will have, those whose lags are within its age.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.engines.robust import robust_sd
from hedonic_cli.features.records import Sales
from hedonic_cli.features.trend import YEAR
from hedonic_cli.series.calendar import Calendar

FEWEST_SALES = 30
LEARNED_YEARS = 1
LONGEST_LAG_QUANTILE = 0.99
PRICE_YEARS = 2  # of final periods, from which the prices of early and late sales are compared
LEVEL_DAYS = 28  # within which they are
CLEAR_Z = 2.5  # of the correlation between lag and price
LIMIT_SDS = 3
PRIOR_SALES = 5
UNSTEADINESS = 0.25  # the sd of an allowance from one period to the next, as a share of it


@dataclass(frozen=True)
class Allowance:
    """What is added to the log level of each open period, for the revision that is to be expected. Arrays are (T,)."""

    shift: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, shift: np.ndarray, error_variance: np.ndarray) -> "Allowance":
        """From an estimate of the usual revision."""
        return cls(shift=shift, variance=np.where(shift == 0, 0, error_variance + (UNSTEADINESS * shift) ** 2))

    @classmethod
    def none(cls, periods: int) -> "Allowance":
        """Where no revision is usual, or none is known."""
        return cls(shift=np.zeros(periods), variance=np.zeros(periods))


def lags_of(sales: Sales, recorded: str, calendar: Calendar) -> np.ndarray:
    """(n,) each sale's lag."""
    known = np.fmax(sales.days, sales.extras[recorded].to_numpy())
    return known - calendar.start_of(calendar.period(sales.days))


def usual_lags(sales: Sales, recorded: str, calendar: Calendar) -> np.ndarray | None:
    """In order, the lags of the latest year that is old enough for its slow sales to be in. None if they are few."""
    if len(sales) < FEWEST_SALES:
        return None
    lags = lags_of(sales, recorded, calendar)
    age = calendar.as_of - calendar.start_of(calendar.period(sales.days))
    is_lately_known = age - lags <= max(YEAR, (age - lags).min())
    longest = min(np.quantile(lags[is_lately_known], LONGEST_LAG_QUANTILE), YEAR, age.max() / 2)
    is_mature = (age >= longest) & (age < longest + LEARNED_YEARS * YEAR)
    return np.sort(lags[is_mature]) if is_mature.sum() >= FEWEST_SALES else None


def share_known(lags: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """The completeness of periods of these ages, given the usual lags."""
    return np.searchsorted(lags, ages, side="right") / len(lags)


def allowance_for_lags(adjusted: np.ndarray, lags: np.ndarray, days: np.ndarray, calendar: Calendar) -> Allowance:
    """By how much the sales known at a period's age are usually cheaper than those known when it becomes final.

    `adjusted`, (n,), are log prices less what a method takes for quality. Final periods get no allowance.
    """
    is_used = calendar.period(days) < calendar.final
    is_used &= days >= calendar.start_of(calendar.final) - PRICE_YEARS * YEAR
    if is_used.sum() < FEWEST_SALES:
        return Allowance.none(calendar.count)
    prices = pd.Series(adjusted[is_used])
    residuals = (prices - prices.groupby(days[is_used] // LEVEL_DAYS).transform("median")).to_numpy()
    sd = robust_sd(residuals, 1e-6)
    order = np.argsort(lags[is_used], kind="stable")
    lags = lags[is_used][order]
    residuals = np.clip(residuals[order], -LIMIT_SDS * sd, LIMIT_SDS * sd)
    if not np.ptp(lags) or not np.ptp(residuals):
        return Allowance.none(calendar.count)
    correlation = np.corrcoef(pd.Series(lags).rank(), residuals)[0, 1]
    if abs(correlation) * np.sqrt(len(lags)) < CLEAR_Z:
        return Allowance.none(calendar.count)

    sums = np.append(0, np.cumsum(residuals))
    at_closing = np.searchsorted(lags, calendar.closing_ages, side="right")
    now = np.minimum(np.searchsorted(lags, calendar.ages, side="right"), at_closing)
    now[: calendar.final] = at_closing[: calendar.final]
    gap = sums[at_closing] / np.maximum(at_closing, 1) - sums[now] / np.maximum(now, 1)
    return Allowance.of(gap * now / (now + PRIOR_SALES), sd**2 / (now + PRIOR_SALES))
