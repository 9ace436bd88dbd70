"""The ratio statistics that the benchmarks give, and ways to carry the trend forward."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from benchmarks.common import sales_of, show
from hedonic_cli.engines.equity import vertical_measures, within_fences
from hedonic_cli.features.design import Design
from hedonic_cli.features.trend import YEAR, Trend

HORIZON_DAYS = 122
RECENT_DAYS = 45


def measures(log_value, price):
    """MdAPE on all the sales, and the ratio statistics with extremes trimmed."""
    value = np.exp(log_value)
    ratio = value / price
    kept = within_fences(ratio, iqrs=3, most_share=0.1)
    median = np.median(ratio[kept])
    found = {"mdape": 100 * np.median(np.abs(ratio - 1)), "median": median}
    found["cod"] = 100 * np.abs(ratio[kept] / median - 1).mean()
    return found | vertical_measures(value[kept], price[kept])


def _without_quality(sales, config):
    """Log prices less their features' and their neighbours' part, which leaves the market's level and noise."""
    design = Design.learn(sales, config)
    x = design.matrix(sales)
    slopes = np.linalg.lstsq(x, sales.log_price)[0]
    residuals = sales.log_price - x @ slopes
    _, nearest = KDTree(sales.xy).query(sales.xy, 31)
    left = residuals - residuals[nearest[:, 1:]].mean(axis=1)
    trend = design.positions("trend")
    return x[:, trend] @ slopes[trend] + np.clip(left, *np.quantile(left, [0.02, 0.98]))


def _forecast_errors(day, level, origin):
    past = day <= origin
    ahead = ~past & (day <= origin + HORIZON_DAYS)
    trend = Trend.learn(day[past], seasonal=True)
    x = np.column_stack([np.ones(past.sum()), trend.matrix(day[past])])
    coefficients = np.linalg.lstsq(x, level[past])[0]

    def error(carried):
        return np.mean(coefficients[0] + carried.matrix(day[ahead]) @ coefficients[1:] - level[ahead])

    recent = np.mean((level[past] - x @ coefficients)[day[past] > origin - RECENT_DAYS])
    return {
        "as it is": error(trend),
        "flat": error(replace(trend, fade_days=1)),
        "no fading": error(replace(trend, fade_days=100 * YEAR)),
        "six months' slope": error(replace(trend, closing_slope_days=YEAR / 2)),
        "two years' slope": error(replace(trend, closing_slope_days=2 * YEAR)),
        "half the recent residual": error(trend) + recent / 2,
    }


def forward_trend(bench):
    """The error in the next four months' level, in per cent, from an origin in each month of the training rows."""
    rows = {}
    for market in ("seattle", "lucas", "singapore"):
        if config := bench.config(market, {"sales.keep.split_forward.in": ["train"]}):
            sales = sales_of(config)
            level = _without_quality(sales, config)
            origins = np.arange(sales.day.min() + 2.5 * YEAR, sales.day.max() - HORIZON_DAYS, YEAR / 12)
            errors = 100 * pd.DataFrame([_forecast_errors(sales.day, level, origin) for origin in origins])
            rows[f"{market} ({len(origins)})", "mean"] = errors.mean()
            rows[f"{market} ({len(origins)})", "rmse"] = np.sqrt((errors**2).mean())
    show(pd.DataFrame(rows), 2)


BENCHMARKS = (forward_trend,)
