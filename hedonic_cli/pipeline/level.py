"""The level of a whole roll: the market's trend as a table, and how far the valuation date stands from the sales."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hedonic_cli.engines.robust import robust_sd
from hedonic_cli.errors import listing
from hedonic_cli.features.records import P, Properties, Sales
from hedonic_cli.features.trend import YEAR
from hedonic_cli.feedback import warn
from hedonic_cli.models.contract import AppraisalModel
from hedonic_cli.pipeline.valuer import Valuer
from hedonic_cli.scoring.study import group_columns
from hedonic_cli.scoring.time_adjustment import ratio_trend
from hedonic_cli.tables.dates import as_dates, date_of

NEAR_DAYS = YEAR / 4
GROUP_DAYS = YEAR / 2
GROUP_GAP = 0.04
GROUP_SIGNIFICANCE = 0.02  # for all the groups together
FEWEST_NEAR = 30
MOST_VALUED = 1000  # for a check: an even sample of up to twice so many
MOST_CARRIED = 50
LARGE_GAP = 0.05
CLEAR_SDS = 2
SURE_LEVEL = 0.04  # the half-width of the level's 90% range, above which it rests on little
Z = 1.645
MEDIAN_SD = np.sqrt(np.pi / 2)  # of a median, in standard errors of a mean
MID_MONTH = 14
BASE = 100


def trend_table(valuer: Valuer, sales: Sales, day: float) -> pd.DataFrame:
    """A row for each month from the first sale to the valuation date, which is `day`. It is a table of factors too."""
    model = valuer.appraisal
    sale_month = _months(sales.days)
    (valuation_month,) = _months(np.array([day]))
    months = np.arange(min(sale_month.min(), valuation_month), max(sale_month.max(), valuation_month) + 1)
    starts = months.astype("datetime64[D]").astype(float)
    days = np.where(months == valuation_month, day, starts + MID_MONTH)
    dated = replace(sales.take(np.zeros(len(days), int)), day=days)
    level = model.market_level(dated)
    (base,) = level[months == valuation_month]
    half_width = special.ndtri((1 + valuer.config.interval) / 2) * np.sqrt(model.level_variance(dated))
    errors = np.full(len(sales), np.nan) if model.sale_errors is None else model.sale_errors
    by_month = pd.Series(model.market_level(sales) + errors).groupby((sale_month - months[0]).astype(int))
    each_month = range(len(months))
    return pd.DataFrame(
        {
            "period": as_dates(starts),
            "date": as_dates(days),
            "level": BASE * np.exp(level - base),
            "lower": BASE * np.exp(level - base - half_width),
            "upper": BASE * np.exp(level - base + half_width),
            "factor": np.exp(base - level),
            "n_sales": by_month.size().reindex(each_month, fill_value=0).to_numpy(),
            "sales_level": BASE * np.exp(by_month.median().reindex(each_month).to_numpy() - base),
        }
    )


def check_level(valuer: Valuer, sales: Sales, day: float) -> dict[str, Any]:
    """Value the sales nearest the valuation date on that date, and set them against their prices.

    The whole model is so checked, and not its trend alone. `sales` are those that it was fitted on.
    """
    model = valuer.appraisal
    near = sales.take(_nearest(sales, day, NEAR_DAYS))
    sample = _sample_on(near, day, MOST_VALUED)
    gaps = model.predict(sample).location - sample.log_price
    gap = float(np.median(gaps))
    gap_sd = MEDIAN_SD * robust_sd(gaps - gap, 0) / np.sqrt(len(gaps))
    figures: dict[str, Any] = {
        "gap": float(np.expm1(gap)),
        "sales": len(near),
        "first_sale": str(date_of(near.days.min())),
        "last_sale": str(date_of(near.days.max())),
        "margin": Z * float(np.sqrt(model.level_variance(sample)[0])),
    }
    is_given = valuer.config.appraise.time_adjustment is not None
    if abs(figures["gap"]) > LARGE_GAP and abs(gap) > CLEAR_SDS * gap_sd:
        cause = "the factors in appraise.time_adjustment are" if is_given else "the market's trend is"
        warn(
            f"The values as of {date_of(day)} are {_above_or_below(figures['gap'])} the prices of the {len(near):,} "
            f"sales nearest that date. The whole roll is right only if {cause}: look at the report's chart."
        )
    _warn_if_unsure(day, figures["margin"])
    _warn_of_groups(valuer, sales, day)
    if is_given:
        _warn_of_drift(model, sales)
    return {"market_level": figures}


@dataclass(frozen=True)
class Carried:
    """How any model's values on a date beyond its sales differ from those on the nearest sale's."""

    day: float
    nearest: float
    gap: float  # as a share
    margin: float  # the half-width of its 90% range
    at_recent_pace: (
        float  # what the gap would be at the pace of the nearest year; 0 for a model that weighs that itself
    )

    @classmethod
    def of(cls, valuer: Valuer, seen: Properties, day: float | None) -> "Carried | None":
        """From a sample of these properties. None within the sales, or if there is no level of prices to speak of."""
        sale_days = valuer.guard.domain.days
        if day is None or not sale_days or not len(seen) or valuer.config.sales.price is None:
            return None
        nearest = min(max(day, sale_days[0]), sale_days[1])
        if nearest == day:
            return None
        model = valuer.model
        sample = _sample_on(seen, day, MOST_CARRIED)
        now = model.predict(sample)
        then = model.predict(_sample_on(sample, nearest, MOST_CARRIED))
        variance = max(float(np.median(now.sd**2 - then.sd**2)), 0)
        at_recent_pace = 0.0
        if isinstance(model, AppraisalModel):
            variance = float(model.level_variance(sample)[0]) or variance
        elif sale_days[1] - sale_days[0] >= YEAR:
            year_inside = model.predict(_sample_on(sample, nearest - np.sign(day - nearest) * YEAR, MOST_CARRIED))
            at_recent_pace = float(np.median(then.location - year_inside.location)) * abs(day - nearest) / YEAR
        gap = float(np.expm1(np.median(now.location - then.location)))
        return cls(day=day, nearest=nearest, gap=gap, margin=Z * variance**0.5, at_recent_pace=at_recent_pace)

    def warn(self, prefix: str) -> None:
        """If the gap is large, or the level unsure. `prefix` names the market."""
        if abs(self.gap) > LARGE_GAP:
            warn(
                f"{prefix}The values as of {date_of(self.day)} are {_above_or_below(self.gap)} those of "
                f"{date_of(self.nearest)}, where the model's sales end. They are right only if its trend held. "
                "Fit it again with sales nearer that date."
            )
        elif abs(self.at_recent_pace - self.gap) > SURE_LEVEL:
            warn(
                f"{prefix}The values as of {date_of(self.day)} are {_above_or_below(self.gap)} those of "
                f"{date_of(self.nearest)}, where the model's sales end. At the pace of their nearest year they would "
                f"be {_above_or_below(self.at_recent_pace)}. Fit it again with sales nearer that date."
            )
        _warn_if_unsure(self.day, self.margin, prefix)


def level_in_words(figures: dict[str, Any]) -> str:
    """What `check_level` found."""
    sentence = (
        f"On that date the market is put {_above_or_below(figures['gap'])} the prices of the {figures['sales']:,} "
        f"sales from {figures['first_sale']} to {figures['last_sale']}"
    )
    return f"{sentence}, give or take {figures['margin']:.1%}." if figures["margin"] else f"{sentence}."


def _above_or_below(share: float) -> str:
    """A gap in words."""
    return f"{abs(share):.1%} {'above' if share >= 0 else 'below'}"


def _warn_if_unsure(day: float, margin: float, prefix: str = "") -> None:
    if margin > SURE_LEVEL:
        warn(
            f"{prefix}The market's level on {date_of(day)} rests on little: all the values together could be "
            f"{margin:.0%} too high or too low, and their ranges allow for that. Add sales near that date, or give "
            "appraise.time_adjustment factors that reach it."
        )


def _warn_of_groups(valuer: Valuer, sales: Sales, day: float) -> None:
    """A district or a kind of home may have parted from the market, which a test on sales of all dates cannot see."""
    errors = valuer.appraisal.sale_errors
    if errors is None:
        return
    is_near = _nearest(sales, day, GROUP_DAYS)
    near = sales.take(is_near)
    errors = errors[is_near] - np.median(errors[is_near])
    categories = near.features.select_dtypes(exclude="number")
    columns = group_columns(near, valuer.config.ratio_study).assign(**categories)
    groups = {
        f"{by} {label}": errors[rows]
        for by in columns
        for label, rows in columns.groupby(by).indices.items()
        if len(rows) >= valuer.config.ratio_study.min_sales
    }
    clear_sds = special.ndtri(1 - GROUP_SIGNIFICANCE / 2 / max(len(groups), 1))
    usual_sd = robust_sd(errors, 0)
    off_level = []
    for name, own in groups.items():
        error = np.median(own)
        sd = MEDIAN_SD * max(robust_sd(own - error, 0), usual_sd) / np.sqrt(len(own))
        if abs(error) > max(GROUP_GAP, clear_sds * sd):
            off_level.append(f"{name} ({np.expm1(-error):+.0%})")
    if off_level:
        warn(
            f"Against the sales nearest {date_of(day)}, some groups are valued off the level of the rest: "
            f"{listing(off_level)}. The market's trend does not fit them. Use fewer years of sales, or make them "
            "markets of their own with sales.market."
        )


def _nearest(sales: Sales, day: float, days: float) -> np.ndarray:
    """A mask of the sales of so many days that are nearest that day, or of more for want of sales."""
    distance = np.abs(sales.days - day)
    return distance <= max(distance.min() + days, np.sort(distance)[:FEWEST_NEAR].max())


def _warn_of_drift(model: AppraisalModel, sales: Sales) -> None:
    if model.sale_errors is None:
        return
    yearly, matters = ratio_trend(np.exp(model.sale_errors), sales.days)
    if matters:
        warn(
            f"appraise.time_adjustment does not fit these sales: once adjusted, their prices still move by "
            f"{yearly:+.1%} a year. A factor multiplies a price, so in a rising market the older ones are larger."
        )


def _sample_on(properties: P, day: float, most: int) -> P:
    sample = properties.take(slice(None, None, max(1, len(properties) // most)))
    return replace(sample, day=np.full(len(sample), day))


def _months(day: np.ndarray) -> np.ndarray:
    return np.floor(day).astype(int).astype("datetime64[D]").astype("datetime64[M]")
