"""The rough statistics on which guesses rest."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hedonic_cli.drafting.sample import Sample, log_of_positive
from hedonic_cli.drafting.trials import residuals_of

TOKEN_FRACTION = 0.01  # of the upper quartile of prices: less is no market price
LEAST_CORRELATED_ROWS = 10  # fewer count as no correlation
SALES_PER_CELL = 20
BULK_ROWS = 2
BULK_MULTIPLE = 3


@dataclass(frozen=True)
class Prices:
    """What the sampled rows sold for, and when. Each array is (n,)."""

    wanted: np.ndarray  # a mask of the rows that the rules so far let through
    log: np.ndarray  # NaN for the others, and where there is no price or a token
    day: np.ndarray  # NaN where there is none
    residual: np.ndarray  # what a rough regression leaves of `log`

    @classmethod
    def of(cls, price: np.ndarray, day: np.ndarray, wanted: np.ndarray) -> "Prices":
        """Before any regression."""
        sold = wanted & (price > 0)
        least = TOKEN_FRACTION * np.quantile(price[sold], 0.75) if sold.any() else 0
        log = log_of_positive(np.where(sold & (price > least), price, np.nan))
        return cls(wanted=wanted, log=log, day=day, residual=log)

    @property
    def sold(self) -> np.ndarray:
        """A mask of the rows with a market price."""
        return np.isfinite(self.log)

    def among(self, wanted: np.ndarray) -> "Prices":
        """With fewer rows let through."""
        log, residual = (np.where(wanted, values, np.nan) for values in (self.log, self.residual))
        return replace(self, wanted=wanted, log=log, residual=residual)

    def explained_by(
        self, sample: Sample, columns: list[str], groupings: Iterable[pd.Series] = (), among: np.ndarray | None = None
    ) -> "Prices":
        """With the residuals of a quick fit on the date, these columns and any other groupings, to some of the rows."""
        numbers = [self.day, *(sample.numbers[name] for name in columns if name in sample.measures)]
        labelled = [sample.labels[name] for name in columns if name not in sample.measures]
        fitted = ~self.in_bulk if among is None else among & ~self.in_bulk
        return replace(self, residual=residuals_of(self.log, numbers, [*labelled, *groupings], fitted))

    @cached_property
    def in_bulk(self) -> np.ndarray:
        """A mask of the rows that share a price and a day with others too often for chance, as a deed's lots do."""
        rows = pd.DataFrame({"log": self.log, "day": self.day}).dropna()
        together = rows.groupby(["log", "day"])["log"].transform("size")
        by_chance = (
            rows["log"].map(rows["log"].value_counts()) * rows["day"].map(rows["day"].value_counts()) / len(rows)
        )
        is_bulk = together >= BULK_ROWS + BULK_MULTIPLE * by_chance
        return is_bulk.reindex(range(len(self.log)), fill_value=False).to_numpy()


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """The absolute Pearson correlation over the rows that have both; 0 where it cannot be measured."""
    both = np.isfinite(first + second)
    if both.sum() < LEAST_CORRELATED_ROWS or np.ptp(first[both]) == 0 or np.ptp(second[both]) == 0:
        return 0.0
    return abs(float(np.corrcoef(first[both], second[both])[0, 1]))


def explained_share(labels: pd.Series, response: np.ndarray) -> float:
    """The share of a response's variance that is between labels, less what chance gives: adjusted R²."""
    known = np.isfinite(response) & labels.notna().to_numpy()
    values = pd.Series(response[known])
    codes, levels = pd.factorize(labels[known])
    if len(values) <= len(levels) + 1 or not values.var():
        return 0.0
    within = np.sum((values - values.groupby(codes).transform("mean")) ** 2) / (len(values) - len(levels))
    return float(1 - within / values.var())


def determines(first: pd.Series, second: pd.Series) -> float:
    """The share of rows whose second label is the commonest for their first."""
    pairs = pd.DataFrame({"first": pd.factorize(first)[0], "second": pd.factorize(second)[0]}).value_counts()
    return float(pairs.groupby(level="first").max().sum() / max(len(first), 1))


def map_cells(points: np.ndarray) -> pd.Series:
    """A number for each row's cell of the map, within which homes may be compared."""
    bands = max(1, int(np.sqrt(len(points) / SALES_PER_CELL)))
    cells = np.floor(bands * pd.DataFrame(points).rank(pct=True).fillna(-1).to_numpy())
    return pd.Series(pd.factorize(cells @ [1, 1j])[0])
