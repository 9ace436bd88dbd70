"""The columns of a spatially varying model: X, those of its mean, and the loadings w_j, whose coefficients vary.

`svc.time` says how time enters:

    trend          X has the market's trend, and nothing about time varies
    varying        the same, and the years since `pivot` are a loading, so that growth varies by place
    last_quarter   X has no trend but a dummy for the last quarter, which is also a loading
"""

from dataclasses import dataclass

import numpy as np

from hedonic_cli.config import Config
from hedonic_cli.errors import InputError
from hedonic_cli.features.design import Column, Design, TrendKind
from hedonic_cli.features.periods import first_day, period_of
from hedonic_cli.features.records import Properties, Sales
from hedonic_cli.features.trend import YEAR

# A year's growth above the market's. Its mean is zero, so it is not in X.
LOCAL_TREND = Column(name="trend", source="trend", role="local_trend", varying=True, centre=0.0, scale=1.0)
LAST_QUARTER = Column(name="last_quarter", source="trend", role="dummy", varying=True, centre=0.0, scale=1.0)


def _start_of_last_quarter(sales: Sales) -> float:
    start = float(first_day(period_of(sales.days.max(), "quarter"), "quarter"))
    if sales.days.min() >= start:
        raise InputError("All the sales are in one quarter, so there is no last one. Use `svc.time: trend`.")
    return start


@dataclass(frozen=True)
class Terms:
    """A design, with the time term that `svc.time` adds."""

    design: Design
    time: str  # `svc.time`, but "trend" where growth cannot vary
    pivot: float  # the day about which local trends turn, or the first of the last quarter
    varying: list[str]  # the names of the loadings, in their order

    @classmethod
    def learn(
        cls,
        sales: Sales,
        config: Config,
        intercept_only: bool = False,
        trend: TrendKind = "smooth",
        shrunk: bool = False,
    ) -> "Terms":
        """Learn from training sales. With `intercept_only` only the intercept varies, whatever the config says."""
        time = config.svc.time
        trend = "none" if time == "last_quarter" else trend
        design = Design.learn(sales, config, curves=True, trend=trend, shrunk=shrunk, pooled=shrunk)
        varying = []
        if config.svc.varying_intercept or intercept_only:
            varying.append("intercept")
        if not intercept_only:
            varying += [column.name for column in design.columns[1:] if column.varying]

        if time == "varying" and np.ptp(sales.days) > 0 and not intercept_only:
            pivot = float(sales.days.mean())
            varying.append(LOCAL_TREND.name)
        elif time == "last_quarter":
            pivot = _start_of_last_quarter(sales)
            if not intercept_only:
                varying.append(LAST_QUARTER.name)
        else:
            time = "trend"
            pivot = 0.0
        return cls(design=design, time=time, pivot=pivot, varying=varying)

    @property
    def mean_columns(self) -> list[Column]:
        """The columns of X."""
        if self.time == "last_quarter":
            return [*self.design.columns, LAST_QUARTER]
        return list(self.design.columns)

    @property
    def columns(self) -> list[Column]:
        """Those of X, then the local trend if there is one."""
        if self.time == "varying":
            return [*self.mean_columns, LOCAL_TREND]
        return self.mean_columns

    def matrices(self, properties: Properties) -> tuple[np.ndarray, np.ndarray]:
        """X, (n, q), and the varying terms' loadings, (n, p)."""
        x = self.design.matrix(properties)
        if self.time == "last_quarter":
            x = np.column_stack([x, properties.days >= self.pivot])
        every_column = x
        if self.time == "varying" and self.design.trend:
            years = (self.design.trend.faded(properties.days) - self.pivot) / YEAR
            every_column = np.column_stack([x, years])
        names = [column.name for column in self.columns]
        positions = np.array([names.index(name) for name in self.varying], int)
        return x, np.take(every_column, positions, axis=1)
