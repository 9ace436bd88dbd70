"""The schedule's rates, and how they are learned.

    log value = log base + log time factor + log location factor + Σ log factors of the tables

The base is the value of the typical home, where the location factor is 1, on the day of the last sale.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.config.sales import Feature
from hedonic_cli.errors import InputError
from hedonic_cli.features.blanks import INDICATOR
from hedonic_cli.features.factors import Factors
from hedonic_cli.features.records import Properties, Sales
from hedonic_cli.features.smooth_trend import SmoothTrend
from hedonic_cli.models.schedule.blocks import Block, Columns
from hedonic_cli.models.schedule.fitting import OwnSales, Regression
from hedonic_cli.models.schedule.location import Covariance, Located, Location
from hedonic_cli.models.schedule.parcels import Parcels, Processes
from hedonic_cli.models.schedule.regions import RegionFit, Tree
from hedonic_cli.models.schedule.tables import Table, curve, interpolated, printed
from hedonic_cli.models.schedule.terms import Term
from hedonic_cli.models.training import Training

DATE = "(date)"
ROWS_IN_MONTH = 2  # of the trend's own table
MOST_PULL = 0.05  # in logs. A home that has been rebuilt since its sale would bear a larger one for no reason


@dataclass(frozen=True)
class Effects:
    """Of n properties' features."""

    by_feature: dict[str, np.ndarray]  # in logs, for those that are in the schedule
    doubt: np.ndarray  # the variance of their sum

    @property
    def total(self) -> np.ndarray:
        """(n,)."""
        return sum(self.by_feature.values(), np.zeros(len(self.doubt)))


@dataclass(frozen=True)
class Fitted:
    """The training sales, each on its own date."""

    located: Located
    errors: np.ndarray  # of its log value without its property's sales


@dataclass(frozen=True)
class Rates:
    """All that gives a value, before any stretch."""

    log_base: float
    log_base_sd: float
    sales: int  # how many they were fitted to
    tables: list[Table]
    location: Location
    time: Table | None  # None without dates
    trend: SmoothTrend | None  # for the doubt about that; or else the office's `factors`
    factors: Factors | None

    @classmethod
    def fit(cls, training: Training, sold_property: np.ndarray) -> tuple["Rates", Fitted]:
        """`sold_property` is the number of the property that each sale was of."""
        sales = training.sales
        config = training.config
        factors = training.factors.to(sales.days.max()) if training.factors else None
        y = sales.log_price - factors.log_level(sales.days) if factors else sales.log_price
        middle = float(np.median(y))
        terms = (Term.learn(name, feature, sales) for name, feature in own_features(config).items())
        features = [Block.of_feature(term) for term in terms if term]
        trend = None if sales.day is None or factors else _trend_of(sales, features)
        none = np.zeros((len(sales), 0))
        of_trend = Block.with_prior(trend.matrix(sales.days), trend.precision) if trend else Block.shrunk(none)
        location = _covariance(sales, config, trend)
        of_map = Block.shrunk(location.surface(sales) if isinstance(location, Tree) else none)
        intercept = Block.with_prior(np.ones((len(sales), 1)), np.zeros((1, 1)))

        fit = Regression.of(Columns([intercept, of_trend, of_map, *features]), location, y - middle)
        fit = fit.with_new_covariance(roughly=True)
        fit.warn_of_contradictions()
        fit = fit.without_idle_features().with_pairs(config.schedule.two_way).with_new_covariance(roughly=False)
        posterior = fit.directed()
        columns = fit.columns
        in_trend = columns.of(of_trend)
        own_sales = OwnSales.of(fit, posterior, sold_property, in_trend)

        cells = columns.tables()
        covariance = fit.posterior.covariance  # a direction that binds would make a factor seem surer than it is
        base = sum((each.typical for each in cells), columns.placed(intercept, np.ones(1)))
        time = _office_table(factors, sales) if factors else None
        if trend:
            time = _trend_table(trend, posterior.mean[in_trend], sales)
        rates = cls(
            log_base=middle + float(base @ posterior.mean),
            log_base_sd=float(np.sqrt(base @ covariance @ base)),
            sales=len(sales),
            tables=[table for each in cells if np.ptp((table := each.table(posterior.mean, covariance)).factor)],
            location=None,  # type: ignore[arg-type]
            time=time,
            trend=trend,
            factors=factors,
        )
        residuals = sales.log_price - rates.log_base - rates.market_level(sales) - rates.effects(sales).total
        if isinstance(fit.location, Processes):
            parcels = fit.location.factors(residuals, sold_property, config.appraise.own_sales == "earlier")
            return rates._with_parcels(parcels, sales, own_sales)
        assert isinstance(fit.location, Tree)
        regions, level = fit.location.factors(
            RegionFit(
                residuals=residuals,
                errors=own_sales.errors,
                x=fit.x,
                surface=columns.placed(of_map, of_map.x),
                mean=posterior.mean,
                covariance=covariance,
                scale=posterior.scale,
            )
        )
        rates = replace(rates, log_base=rates.log_base + level, location=regions)
        located = replace(regions.at(sales, sold_property), scatter=fit.location.scatters(own_sales.errors)[1])
        return rates._at_the_median(Fitted(located=located, errors=own_sales.errors))

    def _with_parcels(self, parcels: Parcels, sales: Sales, own_sales: OwnSales) -> tuple["Rates", Fitted]:
        sold_property = parcels.sold_property
        located = parcels.at(sales, sold_property)
        errors = parcels.sales.y - located.log_factor + own_sales.through_rates
        pull = np.bincount(sold_property, own_sales.lasting) / np.bincount(sold_property)
        parcels = replace(parcels, pull=np.append(np.clip(pull, -MOST_PULL, MOST_PULL), 0))
        located = replace(located, log_factor=located.log_factor - parcels.pull[sold_property])
        return replace(self, location=parcels)._at_the_median(Fitted(located=located, errors=errors))

    def _at_the_median(self, fitted: Fitted) -> tuple["Rates", Fitted]:
        """With the base at which half the sales are valued above their prices."""
        median = float(np.median(fitted.errors))
        return replace(self, log_base=self.log_base + median), replace(fitted, errors=fitted.errors - median)

    def effects(self, properties: Properties) -> Effects:
        """As the tables give them."""
        by_feature: dict[str, np.ndarray] = {}
        doubt = np.zeros(len(properties))
        for table in self.tables:
            positions = [axis.locate(properties.features) for axis in table.axes]
            doubt += interpolated(table.doubt, positions)
            for name, effect in table.effects(positions).items():
                by_feature[name] = by_feature.get(name, 0) + effect
        return Effects(by_feature=by_feature, doubt=doubt)

    def table_factors(self, properties: Properties) -> list[tuple[Table, np.ndarray]]:
        """Each table, with the log factors that it gives."""
        return [
            (table, table.log_factor([axis.locate(properties.features) for axis in table.axes]))
            for table in self.tables
        ]

    def market_level(self, properties: Properties) -> np.ndarray:
        """The log time factor."""
        return self.time.log_factor_at(properties.days) if self.time else np.zeros(len(properties))

    def level_variance(self, properties: Properties) -> np.ndarray:
        """Of the market's level on each one's date."""
        source = self.trend or self.factors
        return source.level_variance(properties.days) if source else np.zeros(len(properties))

    def drift_variance(self, properties: Properties) -> np.ndarray:
        """The part of that which the sales' errors do not show."""
        usual = self.trend.usual_variance if self.trend else 0
        return np.maximum(self.level_variance(properties) - usual, 0)


def own_features(config: Config) -> dict[str, Feature]:
    """The config's, less the indicators of blanks."""
    return {name: feature for name, feature in config.features.items() if not name.endswith(INDICATOR)}


def _trend_of(sales: Sales, features: list[Block]) -> SmoothTrend:
    """A number's line is enough for the quick regression that finds the trend's shapes."""
    lines = [block.x if block.terms[0].axis.levels else block.x[:, block.group <= 0] for block in features]
    return SmoothTrend.learn(sales, np.hstack([np.zeros((len(sales), 0)), *lines]), shrunk=True)


def _covariance(sales: Sales, config: Config, trend: SmoothTrend | None) -> Covariance:
    choice = config.schedule.location
    if choice == "regions" and not config.regions:
        raise InputError("schedule.location is `regions`, and there are none. List their columns under `regions`.")
    if choice == "parcel" and sales.xy is None:
        raise InputError(
            "schedule.location is `parcel`, which needs each property's own point. Set sales.x and sales.y, or use "
            "`regions`."
        )
    if choice == "regions" or sales.xy is None:
        return Tree.at_first(sales)
    return Processes.at_first(sales, config.svc, trend)


def _trend_table(trend: SmoothTrend, coefficients: np.ndarray, sales: Sales) -> Table:
    """A row for each month, of which one is the day of the last sale."""
    last = sales.days.max(keepdims=True)
    first_row = np.abs(trend.days - last).argmin() % ROWS_IN_MONTH
    days = trend.days[first_row::ROWS_IN_MONTH].round()
    log_sd = np.sqrt(trend.level_variance(days) + trend.level_variance(last)) * (days != last)
    return curve(DATE, days, printed(trend.matrix(days) @ coefficients), log_sd, sold=sales.days)


def _office_table(factors: Factors, sales: Sales) -> Table:
    """A row for the first day of each period and for its last, so that the factors stay steps."""
    days = pd.unique(np.sort(np.append(factors.start, factors.start[1:] - 1)))
    return curve(DATE, days, np.exp(factors.log_level(days)), np.full(len(days), np.nan), sold=sales.days)
