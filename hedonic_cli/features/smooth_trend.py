"""The trend of a model of prices, which has as much shape as its sales can show.

A quick regression within small areas brings the prices to one quality, and `engines.market_level` learns from them how
the market moves. Its best known shapes become the trend's columns, so a model still fits the trend together with its
features and location. A model with no prior on its coefficients gets only the shapes that are known better than the
prior knows them. One that takes `precision` gets more, and shrinks them.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from hedonic_cli.engines.market_level import Motion, Periods, Shapes, likely_motion
from hedonic_cli.engines.robust import robust_sd
from hedonic_cli.features.records import Sales
from hedonic_cli.features.trend import FADE_DAYS, YEAR, BrokenLine, Trend

STEP_DAYS = YEAR / 24
CARRIED_YEARS = 1.5  # beyond the sales; the level then stays where it is, and only the doubt grows
# Sales are pooled by the half month, from the first of these ages by the month, and from the second by the year.
MONTHLY_FROM_YEARS = 2
YEARLY_FROM_YEARS = 12
LEAST_PRECISION = 1.0  # of a shape that is not shrunk
LEAST_SHRUNK_PRECISION = 0.1
MOST_SHAPES = 32
SEASON_SALES = 15  # in each quarter of the year, in each of two years
AREA_SALES = 12
RIDGE = 0.1  # in sales
LIMIT_SDS = 3
LEAST_NOISE_SD = 0.005
USUAL_NOISE_SD = 0.15
USUAL_NOISE_SALES = 2  # the weight of that, for when the features leave no sale to spare
FAR_DRIFT = 0.04  # sd of a year's change, once the trend is no longer carried


@dataclass(frozen=True)
class SmoothTrend(Trend):
    """A table to interpolate, so a saved one depends on no constant."""

    knots: np.ndarray  # (k + 1,)
    days: np.ndarray  # (rows,)
    columns: np.ndarray  # (rows, k)
    variance: np.ndarray  # (rows,) of the level, about the sales' mean level
    usual_variance: float  # its mean over the sales
    precision: np.ndarray  # (k, k) of the coefficients' normal prior
    first_sale: float
    fade_days: float
    far_drift: float

    variant: ClassVar[str] = "smooth"

    @classmethod
    def learn(cls, sales: Sales, features: np.ndarray, shrunk: bool) -> "SmoothTrend":
        """`features` are the design's other columns, (n, q), without the intercept."""
        log_price, noise_sd = at_one_quality(sales, features)
        return cls.of_prices(sales.days, log_price, noise_sd, shrunk)

    @classmethod
    def of_prices(cls, day: np.ndarray, log_price: np.ndarray, noise_sd: float, shrunk: bool) -> "SmoothTrend":
        """From log prices that differ only by date and by noise."""
        last = day.max()
        age = (last - day) / YEAR
        sales = pd.DataFrame({"years": -age, "level": log_price})
        pooled = sales.groupby(_period_of(age)).agg(
            years=("years", "mean"), level=("level", "mean"), n=("level", "size")
        )
        periods = Periods(years=pooled["years"].to_numpy(), precision=pooled["n"].to_numpy() / noise_sd**2)
        motion = likely_motion(periods, pooled["level"].to_numpy(), seasonal=_shows_seasons(age))
        return cls._tabulated(day, periods, motion, LEAST_SHRUNK_PRECISION if shrunk else LEAST_PRECISION)

    @classmethod
    def _tabulated(cls, day: np.ndarray, periods: Periods, motion: Motion, least_precision: float) -> "SmoothTrend":
        """The shapes are recombined so that each column is 1 at its own knot, and 0 at the others."""
        last = day.max()
        carried = round(CARRIED_YEARS * YEAR / STEP_DAYS)
        steps = np.arange(-np.ceil(np.ptp(day) / STEP_DAYS) - carried, carried + 1)
        days = last + np.round(steps * STEP_DAYS)
        rows_with_sales = np.unique(np.searchsorted(days, day, side="right") - 1)
        earlier = rows_with_sales[:-1]
        most = min(MOST_SHAPES, len(earlier))
        shapes = Shapes.at((days - last) / YEAR, periods, motion, least_precision, most)
        from_closing = shapes.values - shapes.values[rows_with_sales[-1]]
        count = from_closing.shape[1]
        knot_rows = np.sort(earlier[_most_distinct(from_closing[earlier], count)])
        to_shapes = np.linalg.inv(from_closing[knot_rows])
        return cls(
            knots=np.append(days[knot_rows], last),
            days=days,
            columns=from_closing @ to_shapes,
            variance=shapes.variance,
            usual_variance=float(np.interp(day, days, shapes.variance).mean()),
            precision=to_shapes.T @ to_shapes,
            first_sale=float(day.min()),
            fade_days=FADE_DAYS,
            far_drift=FAR_DRIFT,
        )

    @property
    def first_day(self) -> float:
        return self.first_sale

    def matrix(self, day: np.ndarray) -> np.ndarray:
        row = np.clip(np.searchsorted(self.days, day, side="right") - 1, 0, len(self.days) - 2)
        share = np.clip((day - self.days[row]) / np.diff(self.days)[row], 0, 1)[:, None]
        return (1 - share) * self.columns[row] + share * self.columns[row + 1]

    def level_variance(self, day: np.ndarray) -> np.ndarray:
        years_uncarried = np.abs(day - np.clip(day, self.days[0], self.days[-1])) / YEAR
        return (np.sqrt(np.interp(day, self.days, self.variance)) + self.far_drift * years_uncarried) ** 2

    def drift_variance(self, day: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        return np.maximum(self.level_variance(day) - self.usual_variance, 0)


def _most_distinct(rows: np.ndarray, count: int) -> np.ndarray:
    """The positions of so many rows that are furthest from being combinations of each other."""
    if not count:
        return np.empty(0, int)
    _, order = linalg.qr(rows.T, mode="r", pivoting=True)
    return order[:count]


def _period_of(age: np.ndarray) -> np.ndarray:
    """The age in years at which each sale's period ends."""
    per_year = np.select([age < MONTHLY_FROM_YEARS, age < YEARLY_FROM_YEARS], [24, 12], 1)
    return np.floor(age * per_year) / per_year


def _shows_seasons(age: np.ndarray) -> bool:
    """Whether each quarter of the year has sales enough in more than one year."""
    sales_in_quarter = np.bincount((4 * age).astype(int))
    busy_quarters = np.flatnonzero(sales_in_quarter >= SEASON_SALES)
    return bool(np.bincount(busy_quarters % 4, minlength=4).min() > 1)


def at_one_quality(sales: Sales, features: np.ndarray) -> tuple[np.ndarray, float]:
    """Log prices less what features and place add, with wild ones drawn in; and the sd of their noise."""
    line = BrokenLine.learn(sales.days).matrix(sales.days)
    area = _small_areas(sales)
    both = np.column_stack(
        [line, features / np.where(np.ptp(features, axis=0), features.std(axis=0), 1), sales.log_price]
    )
    membership = sparse.csr_array((np.ones(len(area)), (area, np.arange(len(area)))))
    both -= (membership @ both / np.bincount(area)[:, None])[area]
    x = both[:, :-1]
    y = both[:, -1]
    gram = x.T @ x
    inverse = np.linalg.inv(gram + RIDGE * np.eye(len(gram)))
    coefficients = inverse @ (x.T @ y)
    residuals = y - x @ coefficients
    limit = LIMIT_SDS * robust_sd(residuals, LEAST_NOISE_SD)
    residuals = np.clip(residuals, -limit, limit)
    spare_sales = max(len(sales) - len(np.unique(area)) - np.sum(inverse * gram), 0)
    squares = residuals @ residuals + USUAL_NOISE_SALES * USUAL_NOISE_SD**2
    noise_sd = float(np.sqrt(squares / (spare_sales + USUAL_NOISE_SALES)))
    return line @ coefficients[: line.shape[1]] + residuals, noise_sd


def _small_areas(sales: Sales) -> np.ndarray:
    """A number for each sale's area: a cell of the map, by ranks so that units cannot matter, or else its region."""
    if sales.xy is None:
        region = sales.finest_region.fillna("")
        is_large = region.map(region.value_counts()) >= AREA_SALES / 3
        return pd.factorize(region.where(is_large, ""))[0]
    across = max(1, int(np.sqrt(len(sales) / AREA_SALES)))
    x, y = (pd.Series(axis).round(3) for axis in sales.xy.T)
    band = np.ceil(across * x.rank(pct=True))
    cell = np.ceil(across * y.groupby(band).rank(pct=True))
    return pd.factorize(band * (across + 1) + cell, use_na_sentinel=False)[0]
