"""The columns of a spatially varying model: those of its mean, and those whose coefficients vary."""

from dataclasses import dataclass

import numpy as np

from hedonic_cli.config import Config
from hedonic_cli.errors import InputError
from hedonic_cli.sales.design import Column, Design
from hedonic_cli.sales.periods import first_day, period_of
from hedonic_cli.sales.records import Properties, Sales
from hedonic_cli.sales.trend import YEAR

LOCAL_TREND = Column("trend", "trend", "local_trend", True, 0.0, 1.0)  # a year's growth above the market's; mean zero
LAST_QUARTER = Column("last_quarter", "trend", "dummy", True, 0.0, 1.0)


@dataclass(frozen=True)
class Terms:
    """A design, with the time term that `svc.time` adds."""

    design: Design
    time: str
    pivot: float  # the day about which local trends turn, or the first of the last quarter
    varying: list[str]

    @classmethod
    def learn(cls, sales: Sales, config: Config, intercept_only: bool = False, seasonal: bool = False) -> "Terms":
        """Learn from training sales."""
        time = config.svc.time
        design = Design.learn(sales, config, curves=True, trend=time != "last_quarter", seasonal=seasonal)
        varying = [c.name for c in design.columns[1:] if c.varying and not intercept_only]
        varying = ["intercept", *varying] if config.svc.varying_intercept or intercept_only else varying
        pivot = 0.0
        if time == "varying" and np.ptp(sales.days) > 0 and not intercept_only:
            pivot, varying = float(sales.days.mean()), [*varying, LOCAL_TREND.name]
        elif time == "last_quarter":
            pivot = float(first_day(period_of(sales.days.max(), "quarter"), "quarter"))
            if sales.days.min() >= pivot:
                raise InputError("All the sales are in one quarter, so there is no last one. Use `svc.time: trend`.")
            varying += [] if intercept_only else [LAST_QUARTER.name]
        else:
            time = "trend"
        return cls(design, time, pivot, varying)

    @property
    def mean_columns(self) -> list[Column]:
        """The columns of X."""
        return self.design.columns + ([LAST_QUARTER] if self.time == "last_quarter" else [])

    @property
    def columns(self) -> list[Column]:
        """Those of X, then the local trend if there is one."""
        return self.mean_columns + ([LOCAL_TREND] if self.time == "varying" else [])

    def matrices(self, properties: Properties) -> tuple[np.ndarray, np.ndarray]:
        """X, and the varying terms' loadings."""
        every = mean = self.design.matrix(properties)
        if self.time == "last_quarter":
            every = mean = np.column_stack([mean, properties.days >= self.pivot])
        elif self.time == "varying" and self.design.trend:
            every = np.column_stack([mean, (self.design.trend.faded(properties.days) - self.pivot) / YEAR])
        names = [column.name for column in self.columns]
        return mean, np.take(every, np.array([names.index(name) for name in self.varying], int), axis=1)
