"""The market's trend in an appraisal, with the sales behind it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hedonic_cli.pipeline.level import BASE, level_in_words
from hedonic_cli.report import drawing
from hedonic_cli.report.content import Content, Picture, Section

LARGEST_DOT = 60  # in square points
SMALLEST_DOT = 4
BAR_DAYS = 26
WIDE_RATIO = 3  # levels so far apart are drawn on a logarithmic scale


def market_trend(content: Content) -> Section | None:
    """The chart, and how the valuation date stands to the latest sales."""
    if not content.has("trend"):
        return None
    is_given = content.config is not None and content.config.appraise.time_adjustment is not None
    source = "the office's own factors" if is_given else "a trend that was learned from the sales"
    date = content.summary["valuation_date"]
    paragraph = f"Prices were brought to {date} by {source}. {level_in_words(content.summary['market_level'])}"
    return Section("The market over time", paragraphs=[paragraph], pictures=[_chart(content.tables["trend"], date)])


def _chart(trend: pd.DataFrame, valuation_date: str) -> Picture:
    axes, counts = drawing.stacked_axes([3.0, 0.9])
    dates = trend["date"].to_numpy("datetime64[D]")
    drawing.band(axes, dates, trend["level"], trend["lower"], trend["upper"], label="the trend")
    if "sales_level" in trend:
        sizes = np.maximum(LARGEST_DOT * trend["n_sales"] / trend["n_sales"].max(), SMALLEST_DOT)
        axes.scatter(dates, trend["sales_level"], s=sizes, color=drawing.GREY, linewidths=0, label="each month's sales")
    axes.axvline(np.datetime64(valuation_date), color=drawing.ORANGE, label="the valuation date")  # type: ignore[arg-type]
    axes.set(ylabel=f"level ({BASE} on the valuation date)")
    if trend["level"].max() > WIDE_RATIO * trend["level"].min():
        axes.set(yscale="log")
        drawing.money_ticks(axes.yaxis, trend["lower"].min(), trend["upper"].max())
    axes.legend()
    counts.bar(dates, trend["n_sales"], width=BAR_DAYS, color=drawing.GREY)
    counts.set(ylabel="sales")
    caption = "A dot is the median of a month's prices, for homes of one quality. Where sales are few, the band widens."
    return replace(drawing.picture(axes, "The level of prices", caption), wide=True)
