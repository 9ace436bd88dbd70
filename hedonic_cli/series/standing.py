"""What a run says of its index in a line: the headline, and whether each method can be said to have passed."""

from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.engines.index.crosscheck import Crosscheck
from hedonic_cli.errors import listing
from hedonic_cli.feedback import warn
from hedonic_cli.scoring.index_quality import FAILED, FAR, NOT_CHECKED, PASSED, UNCHECKED, series_label
from hedonic_cli.series.calendar import Calendar
from hedonic_cli.series.checks import past_drift
from hedonic_cli.series.publisher import AnchoredIndex

ENOUGH_SALES = 0.5  # of those that a period of the last year usually has
LEAST_GAP = 0.05  # in logs, over the whole series
GROWTH_SHARE = 0.1  # of its growth, since sound methods part by that much over decades
GAP_ERRORS = 3


def headline_row(rows: pd.DataFrame, per_year: float, held: list[str]) -> pd.Series:
    """Of one series' rows of `index`, the last period that has ended and has enough sales; failing that, the last."""
    is_ended = ~rows["unfinished"]
    usual = rows.loc[is_ended, "n_sales"].tail(max(4, round(per_year))).median()
    is_enough = is_ended & (rows["n_sales"] >= ENOUGH_SALES * usual) & (rows["n_sales"] > 0)
    is_sound = is_enough & ~rows["period"].isin(pd.to_datetime(held))
    recent = np.arange(len(rows)) >= len(rows) - max(4, per_year / 2)
    for wanted in (is_sound & ~rows["imputed"] & recent, is_sound, is_enough):
        if wanted.any():
            return rows[wanted].iloc[-1]
    return rows.iloc[-1]


def headline(index: pd.DataFrame, calendar: Calendar) -> dict[str, Any]:
    """That row of the first method's `all`, for the summary."""
    rows = index[(index["method"] == index["method"].iloc[0]) & (index["stratum"] == "all")]
    row = headline_row(rows, calendar.per_year, [calendar.label(period) for period in calendar.held])
    figures = {name: float(row[name]) for name in ("index", "lower", "upper")}
    return {"method": row["method"], "period": f"{row['period']:%Y-%m-%d}", "status": row["status"], **figures}


def standings(
    indexes: list[AnchoredIndex], pooled: dict[str, Crosscheck], alarms: pd.DataFrame, calendar: Calendar, checks: str
) -> pd.DataFrame:
    """The columns `gap` and `standing` of `quality`, with a row for each index, and a warning of those that are far.

    The gap is in growth over the whole series, from the median of the other methods and the pooled time dummy.
    """
    drifts = [past_drift(np.exp(index.estimate.level), pooled[index.name], calendar) for index in indexes]
    failed = alarms[alarms["outcome"] != "accepted"]
    failed_series = set(zip(failed["method"], failed["stratum"]))
    rows = []
    far = []
    for index, drift in zip(indexes, drifts):
        peers = [
            other_drift
            for other, other_drift in zip(indexes, drifts)
            if other.name == index.name and other is not index and other.method not in UNCHECKED
        ]
        # Beside one stray method, a sound one is as far from it; so agreeing with the time dummy will do.
        gap = min(drift - float(np.median([0, *peers])), drift, key=abs) if len(peers) < 2 else drift - np.median(peers)
        standing = NOT_CHECKED if checks == "none" or index.method in UNCHECKED else PASSED
        if (index.method, index.name) in failed_series:
            standing = FAILED
        elif abs(gap) > _limit(index, pooled[index.name], calendar):
            standing = FAR
            far.append(f"{series_label(index.method, index.name)} by {np.expm1(gap):+.0%}")
        rows.append({"gap": float(gap), "standing": standing})
    if far and checks != "none":
        warn(
            f"Over the whole series, these have parted from the other methods and a pooled time dummy: {listing(far)}. "
            "Do not publish them without finding out why."
        )
    return pd.DataFrame(rows)


def _limit(index: AnchoredIndex, pooled: Crosscheck, calendar: Calendar) -> float:
    level = index.estimate.level[calendar.burn_in :]
    gaps = pd.Series(level - pooled.level[calendar.burn_in :]).dropna()
    window = max(1, min(round(calendar.per_year), len(gaps) // 4))
    error = np.nan_to_num(gaps.diff().std()) * np.sqrt(np.pi / 2 / window)  # of the difference of two medians
    growth = np.median(level[-window:]) - np.median(level[:window])
    return float(max(LEAST_GAP, GROWTH_SHARE * abs(growth), GAP_ERRORS * error))
