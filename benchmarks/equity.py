"""The correction for vertical equity, beside a penalty in the trees' loss; and ways to carry the trend forward."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from benchmarks.common import random_split, sales_of, show
from hedonic_cli.engines.equity import vertical_measures, within_fences
from hedonic_cli.features.design import Design
from hedonic_cli.features.trend import YEAR, Trend
from hedonic_cli.models.appraisal import model as appraisal

PENALTY = 0.04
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


def equity_penalty(bench):
    """The trees penalised for their errors' covariance with price, and a stretch to the same MKI, on random splits.

    That penalty's gradient moves each tree's target by a multiple of the centred log price, which is how it is applied.
    """
    grow = appraisal.grow_correctors

    def penalised(training, first_stage, log_price, raw_columns):
        return grow(training, first_stage, log_price + PENALTY * (log_price - np.median(log_price)), raw_columns)

    rows = {}
    for market in ("lucas", "seattle"):
        prepared, test = random_split(bench.config(market))
        plain = prepared.fit("appraisal").predict(test).predictive.location
        with mock.patch.object(appraisal, "grow_correctors", penalised):
            by_penalty = measures(prepared.fit("appraisal").predict(test).predictive.location, test.price)
        stretched = [measures(plain + s * (plain - np.median(plain)), test.price) for s in np.arange(0, 0.1, 0.001)]
        rows[market, "neither"] = stretched[0]
        rows[market, "penalty"] = by_penalty
        rows[market, "stretch"] = min(stretched, key=lambda found: abs(found["mki"] - by_penalty["mki"]))
    show(pd.DataFrame(rows).T, 3)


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


BENCHMARKS = (equity_penalty, forward_trend)
