"""What an appraisal model's correction for vertical equity is learned from, and held to."""

import numpy as np

from hedonic_cli.config.ratio_study import RatioStudy
from hedonic_cli.engines.equity import VERTICAL
from hedonic_cli.engines.stretch import EquityCorrection, Standard
from hedonic_cli.features.records import Sales
from hedonic_cli.features.regions import region_paths
from hedonic_cli.features.trend import YEAR

RECENT_DAYS = 2 * YEAR  # a roll is judged on sales near its date, and a market's evenness changes
FEWEST_RECENT = 5000


def learn_correction(sales: Sales, log_value: np.ndarray, level: np.ndarray, settings: RatioStudy) -> EquityCorrection:
    """From each sale's log value without it, and the market's level on its date. Both are (n,)."""
    recent = np.ones(len(sales), bool)
    if sales.day is not None:
        recent = sales.day >= min(sales.day.max() - RECENT_DAYS, np.sort(sales.day)[-FEWEST_RECENT:].min())
    judged = sales.take(recent)
    groups = region_paths(judged.regions).assign(**judged.extras.filter(settings.group_by))
    areas = [rows for by in groups for rows in groups.groupby(by).indices.values() if len(rows) >= settings.min_sales]
    ranges = VERTICAL | settings.ranges_of("all", "all")
    standard = Standard(
        ranges={name: ranges[name] for name in VERTICAL if settings.counts(name)},
        areas=areas,
        tolerance=settings.level_tolerance,
    )
    return EquityCorrection.learn((log_value - level)[recent], (sales.log_price - level)[recent], standard)
