"""The columns of the published tables. Levels come in as the logs of published indexes (see `linking`)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hedonic_cli.engines.index.panel import Estimate
from hedonic_cli.series.aggregation import FORMULAS
from hedonic_cli.series.calendar import FILTERS, Calendar
from hedonic_cli.series.linking import BASE_VALUE, PUBLISHED

# One series of a table, by column: first the strings that name it, then arrays with a value for each period.
Block = dict[str, Any]


@dataclass(frozen=True)
class Layout:
    """Makes the blocks of each table, and stacks them."""

    calendar: Calendar
    interval: float  # the probability between `lower` and `upper`
    min_sales: int  # a local index is marked as imputed in a period with fewer
    completeness: dict[str, np.ndarray]  # (T,) by stratum

    def index(self, estimate: Estimate, counts: np.ndarray, method: str, stratum: str, allowance: np.ndarray) -> Block:
        """A series of `index`. Its interval is for the change since the base."""
        base = self.calendar.base
        covariance_with_base = estimate.covariance[:, base].mean(axis=1)
        base_variance = covariance_with_base[base].mean()
        variance = estimate.covariance.diagonal() - 2 * covariance_with_base + base_variance
        burn_in = self.calendar.burn_in if method in FILTERS else 0
        blank = np.full(len(counts), np.nan)
        return {
            **self._with_interval("index", estimate.level, variance),
            "n_sales": counts,
            "status": self._status(),
            "imputed": estimate.imputed,
            "burn_in": np.arange(len(counts)) < burn_in,
            **{name: np.exp(estimate.formulas.get(name, blank)) for name in FORMULAS},
            "unfinished": self.calendar.unfinished,
            "completeness": self.completeness.get(stratum, blank),
            "allowance": np.expm1(allowance),
        }

    def changes(self, estimate: Estimate) -> list[Block]:
        """The series of `changes`, for each horizon."""
        return [{"horizon": name} | self._change(estimate, lag) for name, lag in self.calendar.horizons.items()]

    def smoothed(self, level: np.ndarray, variance: np.ndarray) -> Block:
        """A series of `smoothed`, given the variance of each period's level."""
        return self._with_interval("smoothed", level, self._variance_since_base(variance))

    def local(self, level: np.ndarray, variance: np.ndarray, counts: np.ndarray) -> Block:
        """A series of `local`, given the variance of each period's level."""
        return {
            **self._with_interval("index", level, self._variance_since_base(variance)),
            "n_sales": counts,
            "status": self._status(),
            "imputed": counts < self.min_sales,
        }

    def feature_price(self, coefficient: np.ndarray, variance: np.ndarray, scale: float) -> Block:
        """A series of `feature_prices`, from the coefficient of a column that was divided by `scale`."""
        mean = coefficient / scale
        half_width = self._half_width(variance) / scale
        return {"mean": mean, "lower": mean - half_width, "upper": mean + half_width, "status": self._status()}

    def stack(self, blocks: list[Block]) -> pd.DataFrame:
        """A table with a row for each block and period: the names, then `period`, then the values."""
        names = [column for column, value in blocks[0].items() if isinstance(value, str)]
        values = [column for column in blocks[0] if column not in names]
        columns = {}
        for column in names:
            columns[column] = pd.array([block[column] for block in blocks], "str").repeat(self.calendar.count)
        columns["period"] = np.tile(self.calendar.dates, len(blocks))
        for column in values:
            columns[column] = np.concatenate([block[column] for block in blocks])
        return pd.DataFrame(columns)

    def _change(self, estimate: Estimate, lag: int) -> Block:
        """The relative change over so many periods; NaN until the series is that long."""
        now = np.arange(self.calendar.count)
        then = np.maximum(now - lag, 0)
        log_change = np.where(now >= lag, estimate.level - estimate.level[then], np.nan)
        covariance = estimate.covariance
        half_width = self._half_width(covariance[now, now] + covariance[then, then] - 2 * covariance[now, then])
        return {
            "change": np.expm1(log_change),
            "lower": np.expm1(log_change - half_width),
            "upper": np.expm1(log_change + half_width),
            "status": np.where(self._status()[then] == "final", self._status(), "provisional"),  # as both ends are
            "unfinished": self.calendar.unfinished,
        }

    def _half_width(self, variance: np.ndarray) -> np.ndarray:
        return special.ndtri((1 + self.interval) / 2) * np.sqrt(np.maximum(variance, 0))

    def _with_interval(self, column: str, level: np.ndarray, variance: np.ndarray) -> Block:
        half_width = self._half_width(variance)
        index = BASE_VALUE * np.exp(level - np.log(BASE_VALUE))  # exactly 100 where the level is log 100
        return {column: index, "lower": index * np.exp(-half_width), "upper": index * np.exp(half_width)}

    def _status(self) -> np.ndarray:
        return np.where(self.calendar.is_final(np.arange(self.calendar.count)), "final", "provisional")

    def _variance_since_base(self, variance: np.ndarray) -> np.ndarray:
        """The variance of a change since the base, cautiously taking the errors at its two ends as independent."""
        base = self.calendar.base
        since_base = variance + variance[base].mean()
        if len(base) == 1:  # that period is 100 by definition
            since_base[base] = 0
        return since_base


def time_adjustments(index: pd.DataFrame, period: np.datetime64) -> pd.DataFrame:
    """For each row of the table `index`, the factor that brings its period's prices to those of the given period."""
    keys = PUBLISHED["index"]
    target = index.loc[index["period"] == period, [*keys, "index"]].rename(columns={"index": "target"})
    both = index.merge(target, on=keys)
    return both[[*keys, "period"]].assign(to_period=period, factor=both["target"] / both["index"])
