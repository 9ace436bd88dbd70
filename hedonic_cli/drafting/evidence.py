"""The rough statistics on which guesses rest."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hedonic_cli.drafting.sample import Sample, log_of_positive

TOKEN_FRACTION = 0.01  # of the upper quartile of prices: less is no market price
LEAST_CORRELATED_ROWS = 10  # fewer count as no correlation
RIDGE = 0.05  # as a share of the rows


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

    def explained_by(self, sample: Sample, columns: list[str]) -> "Prices":
        """With the residuals of a ridge regression on the ranks of the date and of the numbers among these columns."""
        sold = self.sold
        if sold.sum() < LEAST_CORRELATED_ROWS:
            return self
        numbers = [self.day, *(sample.numbers[name] for name in columns if name in sample.measures)]
        ranks = pd.DataFrame(np.column_stack(numbers)[sold]).rank(pct=True)
        x = ((ranks - ranks.mean()) / ranks.std()).fillna(0).to_numpy()
        y = self.log[sold] - self.log[sold].mean()
        residual = self.log.copy()
        residual[sold] = y - x @ np.linalg.solve(x.T @ x + RIDGE * len(x) * np.eye(x.shape[1]), x.T @ y)
        return replace(self, residual=residual)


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
