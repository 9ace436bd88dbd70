"""An index checks itself before it publishes.

With g_t the gap between a method's log level and the resistant pooled time dummy's, a period is flagged when

| check   | this is too large                                                                               |
| `move`  | its move, less the usual one, against the spread of the other moves and its own standard error  |
| `sales` | g_t, less the median g of the quarter before: its own sales do not bear the published level out |
| `year`  | the median g of its quarter, less that a year before: the yearly change is not the time dummy's |

Each limit is so many standard errors, and never under a floor that no sound index comes near. The checks read today's
estimate and not the published values, and medians keep one bad period from failing those that follow it.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.engines.index.crosscheck import Crosscheck
from hedonic_cli.engines.index.panel import Estimate
from hedonic_cli.engines.robust import NORMAL_MAD
from hedonic_cli.series.calendar import Calendar

STANDARD_ERRORS = 6
YEAR_STANDARD_ERRORS = 5
LEAST_MOVE = 0.04
YEARLY_MOVE = 0.3  # a move is never flagged below this times the root of its length in years
LEAST_SALES_GAP = 0.15
LEAST_YEAR_GAP = 0.05
FEWEST_SALES = 8  # in a period, for their median to be evidence
FEWEST_MOVES = 8  # for their spread to be known
COLUMNS = ["period", "check", "observed", "limit"]


@dataclass(frozen=True)
class Checked:
    """One method's index of one stratum, beside the time dummy. Arrays are (T,), with NaN where nothing is known."""

    year_gap: np.ndarray  # its yearly log change less the time dummy's
    year_limit: np.ndarray
    alarms: pd.DataFrame  # `COLUMNS`, with `period` a number


def check_index(estimate: Estimate, pooled: Crosscheck, counts: np.ndarray, calendar: Calendar) -> Checked:
    """Run the checks on every period after the burn-in. `counts` are the sales that count in each."""
    settled = np.arange(calendar.count) >= calendar.burn_in
    usable = settled & ~estimate.imputed
    gap = pd.Series(np.where(usable, estimate.level - pooled.level, np.nan))
    quarter = max(1, round(calendar.per_year / 4))
    own = own_variance(estimate)

    before = gap.ffill().shift().rolling(quarter, min_periods=1).median()
    sales_gap = (gap - before).where(counts >= FEWEST_SALES).to_numpy()
    if quarter < 3:  # with no median to lean on, a period that is back in line is not at fault
        second = (gap - gap.ffill().shift(2)).to_numpy()
        sales_gap = np.where(np.abs(second) < np.abs(sales_gap), second, sales_gap)
    gap_variance = pd.Series(np.where(usable, pooled.error**2 + own, np.nan))
    variance_before = gap_variance.ffill().shift().rolling(quarter, min_periods=1).mean() / quarter
    sales_limit = np.fmax(LEAST_SALES_GAP, STANDARD_ERRORS * np.sqrt(gap_variance + variance_before)).to_numpy()

    year_gap, year_limit = _year_gaps(gap, gap_variance, calendar)
    move, move_limit = _moves(estimate, usable, own, calendar)
    tests = {"move": (move, move_limit), "sales": (sales_gap, sales_limit), "year": (year_gap, year_limit)}
    parts = []
    for name, (observed, limit) in tests.items():
        periods = np.flatnonzero(usable & (np.abs(observed) > limit))
        parts.append(pd.DataFrame(dict(zip(COLUMNS, (periods, name, observed[periods], limit[periods])))))
    return Checked(year_gap=year_gap, year_limit=year_limit, alarms=pd.concat(parts, ignore_index=True))


def own_variance(estimate: Estimate) -> np.ndarray:
    """(T,) half the variance of each period's move, which is the part of its error that is its own."""
    now = np.arange(len(estimate.level))
    then = np.maximum(now - 1, 0)
    covariance = estimate.covariance
    return np.maximum(covariance[now, now] + covariance[then, then] - 2 * covariance[now, then], 0) / 2


def _year_gaps(gap: pd.Series, gap_variance: pd.Series, calendar: Calendar) -> tuple[np.ndarray, np.ndarray]:
    window = max(3, round(calendar.per_year / 4))
    medians = gap.rolling(window, min_periods=max(3, window // 2)).median()
    variances = gap_variance.rolling(window, min_periods=1)
    median_variance = np.pi / 2 * variances.mean() / variances.count()
    year = round(calendar.per_year)
    limit = YEAR_STANDARD_ERRORS * np.sqrt(median_variance + median_variance.shift(year))
    return (medians - medians.shift(year)).to_numpy(), np.maximum(LEAST_YEAR_GAP, limit).to_numpy()


def _moves(
    estimate: Estimate, usable: np.ndarray, own: np.ndarray, calendar: Calendar
) -> tuple[np.ndarray, np.ndarray]:
    """Each usable period's move from the one before, less its forecast, and the limit."""
    surprise = np.full(calendar.count, np.nan)
    limit = np.full(calendar.count, np.nan)
    periods = np.flatnonzero(usable)
    if len(periods) < 2:
        return surprise, limit
    steps = np.diff(periods)
    moves = np.diff(estimate.level[periods])
    spread = 0.0
    if len(moves) >= FEWEST_MOVES:
        moves = moves - steps * np.median(moves / steps)
        spread = float(np.median(np.abs(moves) / np.sqrt(steps))) / NORMAL_MAD
    variance = np.maximum(spread**2 * steps, own[periods[1:]] + own[periods[:-1]])
    floor = np.maximum(LEAST_MOVE, YEARLY_MOVE * np.sqrt(steps / calendar.per_year))
    limits = np.maximum(floor, STANDARD_ERRORS * np.sqrt(variance))
    for n in np.flatnonzero(np.abs(moves[:-1]) > limits[:-1]):
        if abs(moves[n] + moves[n + 1]) < abs(moves[n + 1]) and abs(moves[n]) > limits[n]:
            moves[n + 1] = 0  # the way back from a spike is no second fault
    surprise[periods[1:]] = moves
    limit[periods[1:]] = limits
    return surprise, limit


def past_drift(published: np.ndarray, pooled: Crosscheck, calendar: Calendar) -> float:
    """How much more, in logs, some published values grew than the time dummy, from their first year to their last."""
    gap = (np.log(published) - pooled.level[: len(published)])[calendar.burn_in :]
    gap = gap[np.isfinite(gap)]
    window = max(1, min(round(calendar.per_year), len(gap) // 4))
    return float(np.median(gap[-window:]) - np.median(gap[:window])) if len(gap) else 0.0
