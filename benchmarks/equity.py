"""The ratio statistics that the benchmarks give, and how well the trend is carried forward."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from benchmarks.common import sales_of, show
from hedonic_cli.engines.equity import vertical_measures, within_fences
from hedonic_cli.features.design import Design
from hedonic_cli.features.smooth_trend import SmoothTrend
from hedonic_cli.features.trend import YEAR, BrokenLine

HORIZON_DAYS = 122
FEW_SALES = 300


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
    design = Design.learn(sales, config, trend="line")
    x = design.matrix(sales)
    slopes = np.linalg.lstsq(x, sales.log_price)[0]
    residuals = sales.log_price - x @ slopes
    _, nearest = KDTree(sales.xy).query(sales.xy, 31)
    left = residuals - residuals[nearest[:, 1:]].mean(axis=1)
    trend = design.positions("trend")
    return x[:, trend] @ slopes[trend] + np.clip(left, *np.quantile(left, [0.02, 0.98]))


def _forecast_errors(day, level, origin, rng):
    """From all the earlier sales, and from a few hundred of the last three years'."""
    ahead = (day > origin) & (day <= origin + HORIZON_DAYS)
    noise_sd = np.sqrt(pd.Series(level).groupby(day // 30).var().mean())
    recent = np.flatnonzero((day <= origin) & (day > origin - 3 * YEAR))
    errors = {}
    for name, past in {"all": np.flatnonzero(day <= origin), "few": rng.permutation(recent)[:FEW_SALES]}.items():
        smooth = SmoothTrend.of_prices(day[past], level[past], noise_sd, shrunk=True)
        line = replace(BrokenLine.learn(day[past]), seasonal=True)
        for kind, trend, precision in (("ours", smooth, noise_sd**2 * smooth.precision), ("broken line", line, 0)):
            x = trend.matrix(day[past])
            centre = x.mean(axis=0)
            slopes = np.linalg.lstsq((x - centre).T @ (x - centre) + precision, (x - centre).T @ level[past])[0]
            forecast = level[past].mean() + (trend.matrix(day[ahead]) - centre) @ slopes
            errors[f"{kind}, {name}"] = np.mean(forecast - level[ahead])
        errors[f"stated sd, {name}"] = np.sqrt(smooth.level_variance(day[ahead]).mean())
    return errors


def forward_trend(bench):
    """The error in the next four months' level, in per cent, from an origin in each month of the training rows."""
    rows = {}
    rng = np.random.default_rng(0)
    for market in ("seattle", "lucas", "singapore"):
        if config := bench.config(market, {"sales.keep.split_forward.in": ["train"]}):
            sales = sales_of(config)
            level = _without_quality(sales, config)
            origins = np.arange(sales.day.min() + 2.5 * YEAR, sales.day.max() - HORIZON_DAYS, YEAR / 12)
            errors = 100 * pd.DataFrame([_forecast_errors(sales.day, level, origin, rng) for origin in origins])
            rows[f"{market} ({len(origins)})", "mean"] = errors.mean()
            rows[f"{market} ({len(origins)})", "rmse"] = np.sqrt((errors**2).mean())
    show(pd.DataFrame(rows), 2)


BENCHMARKS = (forward_trend,)
