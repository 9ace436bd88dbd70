"""Sales by period, and what every index method returns."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

UNSEEN_DRIFT = 0.08  # sd of a year's change in log prices, for the doubt about a value that is carried forward
BASKET_SALES = 20


@dataclass(frozen=True)
class Panel:
    """Sales sorted by period. Periods count from 0, and any may be empty."""

    periods: int
    per_year: float
    period: np.ndarray  # (n,)
    y: np.ndarray  # (n,) log price
    features: np.ndarray  # (n, k), no intercept
    xy: np.ndarray | None
    region: np.ndarray  # (n,) the coarsest, from 0; −1 if unknown
    regions: int
    pairs: np.ndarray  # (m, 2) earlier and later sale of one property
    min_sales: int

    @cached_property
    def starts(self) -> np.ndarray:
        """Period t has the sales starts[t]:starts[t + 1]."""
        return np.searchsorted(self.period, np.arange(self.periods + 1))

    @property
    def counts(self) -> np.ndarray:
        """Sales in each period."""
        return np.diff(self.starts)

    def rows(self, t: int) -> slice:
        """The sales of a period."""
        return slice(self.starts[t], self.starts[t + 1])

    def basket(self, t: int) -> slice:
        """The houses that a period's links price: its own sales, made up to 20 with the latest before them."""
        return slice(max(0, min(self.starts[t], self.starts[t + 1] - BASKET_SALES)), max(1, self.starts[t + 1]))

    @cached_property
    def _novel(self) -> np.ndarray:
        """Sales with a feature that had been the same for every sale of earlier periods, and differs for them."""
        differs = self.features != self.features[:1]
        first = self.period[differs.argmax(axis=0)]
        return (differs & (self.period[:, None] == first) & (first > self.period[0])).any(axis=1)

    def familiar(self, rows: slice) -> np.ndarray:
        """Those of these sales that an earlier period's model can price; all of them if there are none."""
        every = np.arange(len(self.y))[rows]
        return every if self._novel[rows].all() else every[~self._novel[rows]]

    def dummies(self, rows: slice | np.ndarray) -> np.ndarray:
        """Region indicators."""
        return (self.region[rows, None] == np.arange(self.regions)).astype(float)


@dataclass(frozen=True)
class Estimate:
    """A log index with an arbitrary origin."""

    level: np.ndarray  # (T,)
    covariance: np.ndarray  # (T, T) of its errors
    imputed: np.ndarray  # (T,)
    relatives: np.ndarray  # (pairs,) each resold house's imputed log relative
    forecast: np.ndarray  # (T, 2) the sum of squared errors of forecasts from the period before, and their number
    formulas: dict[str, np.ndarray] = field(default_factory=dict)  # the Laspeyres and Paasche levels
    pulls: np.ndarray | None = None  # (n,) how far each sale drew its own imputed price towards itself


def chain(own: np.ndarray, back: np.ndarray, ahead: np.ndarray, residual: np.ndarray | None) -> dict[str, np.ndarray]:
    """Chained geometric Laspeyres, Paasche and Fisher log levels, the paper's equations (4) to (6).

    The arguments are mean imputed log prices: own[t] of basket t by model t, back[t] of basket t − 1 by model t, and
    ahead[t] of basket t by model t − 1. Single imputation passes `residual`, which turns own into the observed mean.
    """
    own = own if residual is None else own + residual
    laspeyres, paasche = (np.append(0, np.cumsum(links)) for links in (back[1:] - own[:-1], own[1:] - ahead[1:]))
    return {"laspeyres": laspeyres, "paasche": paasche, "fisher": (laspeyres + paasche) / 2}


def latest(estimated: np.ndarray) -> np.ndarray:
    """For each period the last one that was estimated; before the first, that one."""
    return np.maximum.accumulate(np.where(estimated, np.arange(len(estimated)), estimated.argmax()))


def carried_covariance(covariance: np.ndarray, estimated: np.ndarray, per_year: float) -> np.ndarray:
    """The covariance of a series in which each gap repeats the last estimate."""
    source = latest(estimated)
    gap = np.abs(np.arange(len(source)) - source)
    return covariance[np.ix_(source, source)] + np.diag(UNSEEN_DRIFT**2 * gap / per_year)


def own_pull(residuals: np.ndarray, leverage: np.ndarray) -> np.ndarray:
    """A linear smoother's fit less its leave-one-out fit."""
    return residuals * leverage / np.maximum(1 - leverage, 1e-3)


def forecast_sums(panel: Panel, period: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """`Estimate.forecast` from errors and their periods."""
    return np.column_stack([np.bincount(period, weights, panel.periods) for weights in (errors**2, None)])
