"""A rough and resistant estimate of what each property should have sold for. It is quick, and it is no appraisal.

    log price = x′b + Σ region effects + weight × (median residual of the nearest sales) + ε

b is a ridge regression with Tukey's biweight, refitted once the local part is known. No sale speaks for itself: its own
pull on b and on its regions is taken out, and its neighbours are of other properties and other days. Without
coordinates, the nearest sales are those with the nearest parcel numbers, and the weight says how much that is worth.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from hedonic_cli.config import Config
from hedonic_cli.engines.robust import BIWEIGHT_SDS, NORMAL_MAD, ResistantFit, biweight, robust_sd
from hedonic_cli.features.encoders import transformed
from hedonic_cli.features.parcel_order import sort_keys
from hedonic_cli.features.records import Sales
from hedonic_cli.features.regions import region_paths
from hedonic_cli.features.trend import BrokenLine

REWEIGHTINGS = 6
RIDGE = 1.0  # in sales: it leaves a well-known coefficient alone, and keeps collinear columns solvable
FITTED_SALES = 20_000  # b is learned from at most about so many
WINSORISED = (0.002, 0.998)  # quantiles, so that one wild feature has no leverage
CURVED_VALUES = 6  # a feature with so many distinct values also gets its square
COMMON_LEVELS = 30  # of a category; the rest share the reference
NEIGHBOURS = 16
FEWEST_NEIGHBOURS = 3
REGION_PRIOR_SALES = 3  # a region's mean residual is shrunk as if by so many sales at zero
REGION_LIMIT_SDS = 2  # the most that one sale may say about its region
LEAST_SD = 0.02
SD_GROUP_SALES = 200  # the spread is measured in up to ten groups by expected price, each of at least so many
FINE_DATES = 0.1  # dates are days, and not months, if at least this share of them is off the commonest day of the month


@dataclass(frozen=True)
class Expected:
    """The estimate at n sales. It is NaN for a sale that was not asked about."""

    log_price: np.ndarray  # (n,)
    sd: np.ndarray  # (n,) of the error, for sales of that worth and in that place
    support: np.ndarray  # (n,) how many of its neighbours sold at about its price, features and date allowed for
    premium: np.ndarray  # (n,) log price less what features and date explain, before the place; known for every sale

    def z(self, sales: Sales) -> np.ndarray:
        """Each sale's error, in standard deviations."""
        return (sales.log_price - self.log_price) / self.sd


def expected_prices(sales: Sales, config: Config, trusted: np.ndarray, wanted: np.ndarray | None = None) -> Expected:
    """The estimate from the `trusted` sales, at the `wanted` ones or at all. Both are masks, and some are trusted."""
    x = _columns(sales, config, trusted)
    y = sales.log_price
    fitted = np.flatnonzero(trusted)
    fitted = fitted[:: max(1, len(fitted) // FITTED_SALES)]
    asked = np.ones(len(sales), bool) if wanted is None else wanted.copy()
    asked[fitted] = True
    neighbours = _neighbours(sales, trusted, asked)

    ridge = RIDGE * (np.arange(x.shape[1]) > 0)  # the intercept has none
    local = np.zeros(len(sales))
    for _ in range(2):
        fit = ResistantFit.of(
            x[fitted], (y - local)[fitted], weigh=biweight, rounds=REWEIGHTINGS, least_sd=LEAST_SD, ridge=ridge
        )
        residuals = y - x @ fit.coefficients
        regional = _region_effects(sales, residuals, trusted)
        nearby = np.append(residuals - regional, np.nan)[neighbours]
        nearby_median = _row_medians(nearby)
        local = regional + _weight(nearby_median[fitted], (residuals - regional)[fitted]) * nearby_median

    errors = residuals - local
    leverage = fit.leverage(x)
    errors[fitted] /= 1 - np.minimum(fit.weights * leverage[fitted], 0.99)  # as if each had been left out
    log_price = y - errors
    sd = _error_sd(errors, log_price, fitted, local_deviations=np.abs(nearby - nearby_median[:, None]))
    alike = np.abs(nearby - (residuals - regional)[:, None]) <= sd[:, None]
    # What the regression does not know about a rare kind of property is no evidence against its price.
    sd = np.sqrt(sd**2 + robust_sd(errors[fitted], LEAST_SD) ** 2 * leverage / np.maximum(1 - leverage, 0.1))
    return Expected(log_price=np.where(asked, log_price, np.nan), sd=sd, support=alike.sum(axis=1), premium=residuals)


def _columns(sales: Sales, config: Config, trusted: np.ndarray) -> np.ndarray:
    """The intercept, the trend and the features, on scales that the ridge treats alike."""
    columns = [np.ones(len(sales))]
    if sales.day is not None:
        columns += list(BrokenLine.learn(sales.day[trusted]).matrix(sales.day).T)
    for name, values in sales.features.items():
        if values.dtype.kind != "f":
            codes, _ = pd.factorize(values, sort=True, use_na_sentinel=False)
            commonest_first = np.argsort(-np.bincount(codes), kind="stable")
            columns += [codes == level for level in commonest_first[1:COMMON_LEVELS]]
        else:
            columns += _number_columns(transformed(values.to_numpy(), config.features[name].transform), trusted)
    return np.column_stack(columns)


def _number_columns(numbers: np.ndarray, trusted: np.ndarray) -> list[np.ndarray]:
    known = np.isfinite(numbers)
    seen = numbers[known & trusted]
    distinct = len(np.unique(seen))
    if distinct < 2:
        return []
    low, high = np.quantile(seen, WINSORISED) if distinct > 2 else (seen.min(), seen.max())
    seen = np.clip(seen, low, high)
    standard = np.where(known, np.clip(numbers, low, high) - seen.mean(), 0) / (seen.std() or 1)
    columns = [standard, standard**2] if distinct >= CURVED_VALUES else [standard]
    return columns if known.all() else [*columns, ~known]


def _region_effects(sales: Sales, residuals: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """The sum over levels, coarsest first, of the shrunken mean residual of the other sales in each one's region."""
    effects = np.zeros(len(sales))
    for _, paths in region_paths(sales.regions).items():
        region, _ = pd.factorize(paths, use_na_sentinel=False)
        remaining = residuals - effects
        medians = pd.Series(np.where(trusted, remaining, np.nan)).groupby(region).transform("median").fillna(0)
        centre = medians.to_numpy()
        limit = REGION_LIMIT_SDS * robust_sd((remaining - centre)[trusted], LEAST_SD)
        own = trusted * np.clip(remaining, centre - limit, centre + limit)
        others = np.bincount(region, trusted)[region] - trusted
        effects += (np.bincount(region, own)[region] - own) / (others + REGION_PRIOR_SALES)
    return effects


def places(sales: Sales) -> np.ndarray | None:
    """(n, 2): the coordinates, or else each parcel number's rank on a line. None with neither."""
    if sales.xy is not None or sales.property_id is None:
        return sales.xy
    rank, _ = pd.factorize(sort_keys(sales.property_id), sort=True)
    return np.column_stack([rank, np.zeros(len(rank))])


def dated_by_day(day: np.ndarray | None) -> bool:
    """Whether dates tell sales of one day from others. Many registers give only the month or the quarter."""
    if day is None:
        return False
    dates = day.astype(int).astype("datetime64[D]")
    day_of_month = (dates - dates.astype("datetime64[M]")).astype(int)
    months = len(np.unique(dates.astype("datetime64[M]")))
    on_commonest = np.bincount(day_of_month).max() / len(day)
    return on_commonest < 1 - FINE_DATES and len(np.unique(day)) > months


def _neighbours(sales: Sales, trusted: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """Positions of each asked sale's nearest trusted ones, (n, NEIGHBOURS), with −1 for one that may not speak."""
    found = np.full((len(sales), NEIGHBOURS), -1, np.int32)
    xy = places(sales)
    if xy is None:
        return found
    by_day = dated_by_day(sales.day)
    located = np.isfinite(xy).all(axis=1)
    sources = np.flatnonzero(trusted & located)
    if by_day:  # a block that sold in a day has one voice
        sources = sources[~pd.DataFrame(np.column_stack([xy, sales.days])[sources]).duplicated()]
    rows = np.flatnonzero(asked & located)
    _, nearest = KDTree(xy[sources]).query(xy[rows], NEIGHBOURS)
    nearest = np.append(sources, -1)[nearest]
    own = nearest == rows[:, None]
    if sales.property_id is not None:
        parcel, _ = pd.factorize(sales.property_id)
        own |= (parcel[nearest] == parcel[rows, None]) & (parcel[rows, None] >= 0)
    if by_day:
        own |= sales.days[nearest] == sales.days[rows, None]
    found[rows] = np.where(own, -1, nearest)
    return found


def _row_medians(values: np.ndarray) -> np.ndarray:
    """The median of each row's numbers, or 0 where it has too few."""
    counts = np.isfinite(values).sum(axis=1)
    rows = np.flatnonzero(counts >= FEWEST_NEIGHBOURS)
    ordered = np.sort(values[rows], axis=1)
    each = np.arange(len(rows))
    medians = np.zeros(len(values))
    medians[rows] = (ordered[each, (counts[rows] - 1) // 2] + ordered[each, counts[rows] // 2]) / 2
    return medians


def _weight(nearby_median: np.ndarray, residuals: np.ndarray) -> float:
    """The slope of the residuals on their neighbours' median, between 0 and 1."""
    squares = nearby_median @ nearby_median
    if not squares:
        return 0.0
    limit = BIWEIGHT_SDS * robust_sd(residuals, LEAST_SD)
    return float(np.clip(nearby_median @ np.clip(residuals, -limit, limit) / squares, 0, 1))


def _error_sd(
    errors: np.ndarray, log_price: np.ndarray, fitted: np.ndarray, local_deviations: np.ndarray
) -> np.ndarray:
    """The spread among sales of like worth, raised towards the neighbours' own where that is wider.

    Cheap homes and mixed streets scatter more. One spread for all would screen mostly them, and flatter the roll.
    """
    groups = np.array_split(
        fitted[np.argsort(log_price[fitted], kind="stable")], np.clip(len(fitted) // SD_GROUP_SALES, 1, 10)
    )
    centres = [np.median(log_price[group]) for group in groups]
    by_worth = np.interp(log_price, centres, [robust_sd(errors[group], LEAST_SD) for group in groups])
    by_place = _row_medians(local_deviations) / NORMAL_MAD
    return np.sqrt((by_worth**2 + np.maximum(by_worth, by_place) ** 2) / 2)
