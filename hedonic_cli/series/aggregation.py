"""The split of the sales into strata, the strata's weights, and their aggregate, which is named `all`.

The aggregate moves by the mean of the strata's price relatives, each weighted by its value v in the period before:

    I_t / I_{t−1} = Σ v_s (I_st / I_s,t−1) / Σ v_s,    v_s = w_s I_s,t−1 / Ī_s

w is the value sold in the year up to the last link, and Ī the stratum's mean index over that year; or w is
`index.weights`, and Ī is 100. Were Ī one period's index, its noise would lift the aggregate a little every year.
A year's first move is made so that I_t = Ī Σ w_s (I_st / Ī_s) / Σ w_s, which is the annual overlap.
A stratum that has not started, or has stopped, is out of the sum: it neither moves the aggregate nor holds it back.
If it comes back, its own growth meanwhile takes the place of the others', which had stood in for it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.engines.index.basket import spans, year_to
from hedonic_cli.engines.index.crosscheck import Crosscheck
from hedonic_cli.engines.index.panel import BASKET_SALES, Estimate, carried_covariance, latest_estimated
from hedonic_cli.errors import InputError, listing
from hedonic_cli.features.records import Sales
from hedonic_cli.series.calendar import Calendar
from hedonic_cli.tables.dates import day_of
from hedonic_cli.tables.labels import match_labels

FORMULAS = ("laspeyres", "paasche")  # published beside the index, by the methods that have them
SILENT_YEARS = 0.25  # a stratum has stopped after so long without a sale,
SILENT_GAPS = 5  # and so many times its usual wait for one


def with_stratum_names(sales: Sales, config: Config) -> Sales:
    """The sales, with each stratum that `index.same_as` lists under its name in the series."""
    column = config.index.strata
    same_as = config.index.same_as
    if not column or not same_as:
        return sales
    labels = sales.extras[column]
    position = match_labels(labels, pd.Index(list(same_as), dtype="str"))
    renamed = pd.Series(np.array(list(same_as.values()))[position], dtype="str")
    return replace(sales, extras=sales.extras.assign(**{column: labels.mask(position >= 0, renamed)}))


def split_strata(sales: Sales, config: Config) -> dict[str, np.ndarray]:
    """The rows of each stratum, in order of name. Without `index.strata` there is one, `all`."""
    column = config.index.strata
    if not column:
        return {"all": np.arange(len(sales))}
    groups = dict(sorted(sales.extras.groupby(column).indices.items()))
    if "all" in groups or len(groups) > config.limits.category_levels:
        raise InputError(
            f"index.strata: '{column}' must have no value 'all' and at most {config.limits.category_levels:,} values "
            f"(limits.category_levels); it has {len(groups):,}. Recode it."
        )
    return groups


def stratum_weights(sales: Sales, groups: dict[str, np.ndarray], config: Config) -> dict[str, float]:
    """Each stratum's share of `index.weights`, or else of the value sold in all the periods."""
    weights = config.index.weights or {name: float(sales.price[rows].sum()) for name, rows in groups.items()}
    named = config.index.weighted_strata
    if named - set(groups) or (config.index.weights and named != set(groups)):
        setting = "index.reweights" if config.index.reweights else "index.weights"
        raise InputError(
            f"{setting} names {listing(sorted(named))}, but the strata are {listing(groups)}. Give each one."
        )
    total = sum(weights.values())
    return {name: weights.get(name, 0) / total for name in groups}


def _started(counts: np.ndarray) -> np.ndarray:
    """(T,) whether a stratum has had sales enough for a level. One that never has starts with its first."""
    so_far = np.cumsum(counts)
    return so_far >= (BASKET_SALES if so_far[-1] >= BASKET_SALES else 1)


def flat_without_sales(estimate: Estimate, counts: np.ndarray, per_year: float) -> Estimate:
    """A stratum's index, which does not move before it starts or while it has no sales."""
    moving = _started(counts) & (counts > 0)
    if moving.all():
        return estimate
    source = latest_estimated(moving)
    return replace(
        estimate,
        level=estimate.level[source],
        covariance=carried_covariance(estimate.covariance, moving, per_year),
        imputed=estimate.imputed | ~moving,
        formulas={name: level[source] for name, level in estimate.formulas.items()},
    )


def _in_market(counts: np.ndarray, per_year: float) -> np.ndarray:
    """(T,) whether a stratum has started and has not stopped, as far as was known in each period."""
    periods = np.arange(len(counts))
    last_sale = latest_estimated(counts > 0)
    usual_wait = (last_sale - last_sale[0] + 1) / np.maximum(np.cumsum(counts), 1)
    return _started(counts) & (periods - last_sale < np.maximum(SILENT_YEARS * per_year, SILENT_GAPS * usual_wait))


class Sold(Protocol):
    """What a stratum sold in each period."""

    @property
    def counted(self) -> np.ndarray:
        """(T,) how many."""

    @property
    def values(self) -> np.ndarray:
        """(T,) the sum of their prices."""


@dataclass(frozen=True)
class Weighting:
    """The weights of S strata in the move into each of T periods. The arrays are (S, T)."""

    weights: np.ndarray  # w
    present: np.ndarray  # whether the stratum is in the market, and has been before
    start: np.ndarray  # Ī is the mean over the periods start:stop; if there are none, it is the base's
    stop: np.ndarray
    links: list[tuple[int, slice]] = field(default_factory=list)  # each link, and the year on whose means it is made

    @classmethod
    def of_strata(
        cls, strata: Mapping[str, Sold], first: dict[str, float], config: Config, calendar: Calendar, averaged_from: int
    ) -> "Weighting":
        """`first` are `index.weights`, or the shares of value when the series was calibrated.

        A link before the period `averaged_from` is on its own period's index, as it was when it was published.
        """
        counts = np.array([stratum.counted for stratum in strata.values()])
        present = np.ones(counts.shape, bool)
        if config.index.basket == "annual":  # in the chain, every stratum is always in, at its first weight
            present = np.array([_in_market(each, calendar.per_year) for each in counts])
            present[:, 1:] &= np.logical_or.accumulate(present, axis=1)[:, :-1]
        weighting = cls(
            weights=np.outer([first[name] for name in strata], np.ones(calendar.count)),
            present=present,
            start=np.zeros(counts.shape, int),
            stop=np.zeros(counts.shape, int),
        )
        if config.index.weights:
            present[counts.sum(axis=1) < BASKET_SALES] = True  # a handful of sales shows no start and no stop
        elif config.index.basket == "annual":
            values = np.array([stratum.values for stratum in strata.values()])
            weighting._renew_yearly(counts, values, calendar, averaged_from)
        for date, weights in sorted(config.index.reweights.items()):
            period = max(0, int(calendar.period(day_of(date))))
            weighting.links[:] = [(link, year) for link, year in weighting.links if link + 1 < period]
            weighting.weights[:, period:] = np.array([[weights.get(name, 0)] for name in strata])
            weighting._price_at(slice(None), slice(period, None), year_to(period - 1, calendar.per_year))
        present[:, ~present.any(axis=0)] = True
        unweighted = ~(weighting.weights * present).any(axis=0)
        weighting.weights[:, unweighted] = present[:, unweighted]
        return weighting

    def _renew_yearly(self, counts: np.ndarray, values: np.ndarray, calendar: Calendar, averaged_from: int) -> None:
        """A stratum that comes late has the value that it would sell in a year, at the rate of its first sales."""
        first_sales = (counts > 0).argmax(axis=1)
        is_late = first_sales > SILENT_YEARS * calendar.per_year
        self.weights[:] = 1
        for span in spans(calendar.year_ends, first=0, per_year=calendar.per_year):
            after_link = slice(span.link + 1, span.last + 1)
            year = year_to(span.link, calendar.per_year)
            self.weights[:, after_link] = values[:, year].sum(axis=1, keepdims=True)
            self._price_at(slice(None), after_link, year if span.link >= averaged_from else slice(span.link, year.stop))
            if span.link >= averaged_from:
                self.links.append((span.link, year))
            for stratum in np.flatnonzero(is_late & (first_sales > year.start)):
                own = slice(first_sales[stratum], max(year.stop, _started(counts[stratum]).argmax() + 1))
                self.weights[stratum, after_link] = values[stratum, own].mean() * (year.stop - year.start)
                self._price_at(stratum, after_link, own)

    def _price_at(self, strata: slice | np.integer, periods: slice, year: slice) -> None:
        self.start[strata, periods] = year.start
        self.stop[strata, periods] = year.stop

    def shares(self, levels: np.ndarray) -> np.ndarray:
        """(S, T) v / Σ v, given the strata's log levels."""
        indexes = np.exp(levels)
        sums = np.pad(indexes.cumsum(axis=1), ((0, 0), (1, 0)))
        totals = np.take_along_axis(sums, self.stop, axis=1) - np.take_along_axis(sums, self.start, axis=1)
        lengths = self.stop - self.start
        means = np.where(lengths > 0, totals / np.maximum(lengths, 1), 1)
        values = self.weights * self.present * np.column_stack([indexes[:, 0], indexes[:, :-1]]) / means
        return values / values.sum(axis=0)

    def level(self, levels: np.ndarray) -> np.ndarray:
        """The aggregate's log level, with an arbitrary origin."""
        relatives = np.exp(np.diff(levels, prepend=levels[:, :1]))
        shares = self.shares(levels)
        level = np.cumsum(np.log((shares * relatives).sum(axis=0)))
        for back in np.flatnonzero((self.present[:, 1:] & ~self.present[:, :-1]).any(axis=0)) + 1:
            was_in = self.present[:, :back]
            last_in = back - 1 - was_in[:, ::-1].argmax(axis=1)  # for one that is new, the period before
            level[back:] -= np.log(shares[:, back] @ np.exp(level[back - 1] - level[last_in]))
        for link, year in self.links:
            is_in = self.present[:, link + 1]
            if (self.present[:, year] == is_in[:, None]).all():  # or the year's means are not of one market
                over_year = np.exp(levels[:, link]) / np.exp(levels[:, year]).mean(axis=1)
                at_link = np.exp(level[year]).mean() * np.average(over_year, weights=self.weights[:, link + 1] * is_in)
                level[link + 1 :] += np.log(at_link) - level[link]
        return level


def aggregate(strata: list[Estimate], weighting: Weighting) -> Estimate:
    """The aggregate of indexes that share a base. Their errors are taken as independent.

    A period is imputed when most of its weight is.
    """
    levels = np.array([stratum.level for stratum in strata])
    shares = weighting.shares(levels)
    move_covariance = np.zeros_like(strata[0].covariance)
    for share, stratum in zip(shares, strata):
        of_moves = np.diff(np.diff(stratum.covariance, axis=0), axis=1)
        move_covariance[1:, 1:] += np.outer(share[1:], share[1:]) * of_moves
    shared_formulas = [name for name in FORMULAS if all(name in stratum.formulas for stratum in strata)]
    return Estimate(
        level=weighting.level(levels),
        covariance=move_covariance.cumsum(axis=0).cumsum(axis=1),
        imputed=(shares * [stratum.imputed for stratum in strata]).sum(axis=0) > 0.5,
        relatives=np.empty(0),
        forecast=np.sum([stratum.forecast for stratum in strata], axis=0),
        formulas={
            name: weighting.level(np.array([stratum.formulas[name] for stratum in strata])) for name in shared_formulas
        },
    )


def aggregate_crosscheck(pooled: list[Crosscheck], levels: np.ndarray, weighting: Weighting, year: int) -> Crosscheck:
    """The strata's time dummies as one. Only their yearly medians are chained, so no noise can make it drift."""
    shares = weighting.shares(pd.DataFrame(levels.T).rolling(year, min_periods=1).mean().to_numpy().T)
    dummies = pd.DataFrame([each.level for each in pooled]).T
    smooth = dummies.rolling(year, min_periods=1).median().ffill()
    chained = np.cumsum((shares * smooth.diff().fillna(0).to_numpy().T).sum(axis=0))
    about_smooth = (dummies - smooth).to_numpy().T
    # A median lags a trend. New weights on those lags are no move of prices.
    lags = (dummies - smooth).rolling(max(3, year // 2), min_periods=1).median().ffill().shift().fillna(0)
    chained -= np.cumsum((np.diff(shares, prepend=shares[:, :1]) * lags.to_numpy().T).sum(axis=0))
    shares = shares * np.isfinite(about_smooth)
    shares = shares / np.where(shares.any(axis=0), shares.sum(axis=0), np.nan)
    return replace(
        pooled[0],
        level=chained + (shares * np.nan_to_num(about_smooth)).sum(axis=0),
        error=np.hypot.reduce(shares * [each.error for each in pooled]),
    )
