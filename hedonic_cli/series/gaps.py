"""Checks of the feed: whether the periods that are due to become final have the sales that they should.

| check        | fails when                                                                                        |
| `missing`    | a stratum or a large region has had far too few sales of late, while the others have had theirs   |
| `incomplete` | by the usual delays, under half of a period's sales are in                                        |
| `renamed`    | one stratum's sales end where a new one's begin                                                   |

`observed` is the log of the share of the usual sales that are there.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hedonic_cli.config import Config
from hedonic_cli.engines.index.panel import BASKET_SALES
from hedonic_cli.features.records import Sales
from hedonic_cli.series.calendar import Calendar
from hedonic_cli.series.checks import COLUMNS
from hedonic_cli.tables.dates import day_of

FEW = 0.25  # of the usual sales
RESUMED = 0.5
BY_CHANCE = 1e-6
LEAST_REGION = 0.1  # of the sales
FEWEST_BEFORE = 50
GAP_MULTIPLE = 2  # of the longest earlier gap, since some offices file in batches
LONGEST_WAIT_YEARS = 0.5  # after which the stratum is taken to have stopped
LEAST_COMPLETE = 0.5
HANDOVER_YEARS = 1 / 12


def feed_alarms(sales: Sales, completeness: dict[str, np.ndarray], config: Config, calendar: Calendar) -> pd.DataFrame:
    """With the columns `stratum`, `COLUMNS` and `reason`."""
    period = calendar.period(sales.days)
    accepted = {int(calendar.period(day_of(date))) for date in config.index.accept}
    strata = _counts(sales.extras[config.index.strata], period, calendar) if config.index.strata else pd.DataFrame()
    rows = list(_renamed(strata, calendar))
    groups = {(name, name): strata[name] for name in strata}
    if config.regions and config.regions[0] != config.index.strata:
        regions = _counts(sales.regions.iloc[:, 0], period, calendar)
        groups |= {("all", name): own for name, own in regions.items() if own.sum() > LEAST_REGION * len(sales)}
    total = np.bincount(period, minlength=calendar.count)
    for (stratum, name), counts in groups.items():
        periods, share = _silence(counts.to_numpy(), total - counts.to_numpy(), calendar)
        if not accepted & set(periods):
            reason = f"{name} has had {share:.0%} of its usual sales since {calendar.label(min(periods, default=0))}"
            rows += [_alarm(stratum, each, "missing", share, reason) for each in periods]
    for stratum, shares in completeness.items():
        for each in np.flatnonzero(shares[: calendar.final] < LEAST_COMPLETE):
            whose = "the" if stratum == "all" else f"{stratum}'s"
            reason = f"only about {shares[each]:.0%} of {whose} sales are yet recorded"
            rows.append(_alarm(stratum, int(each), "incomplete", shares[each], reason))
    return pd.DataFrame(rows, columns=["stratum", *COLUMNS, "reason"]).drop_duplicates(["stratum", "period"])


def _alarm(stratum: str, period: int, check: str, share: float, reason: str) -> dict[str, Any]:
    return {
        "stratum": stratum,
        "period": period,
        "check": check,
        "observed": np.log(max(share, 0.01)),
        "limit": -np.log(LEAST_COMPLETE if check == "incomplete" else FEW),
        "reason": reason,
    }


def _counts(labels: pd.Series, period: np.ndarray, calendar: Calendar) -> pd.DataFrame:
    """A row for each period, and a column for each label."""
    counts = labels.groupby([period, labels]).size().unstack(fill_value=0)
    return counts.reindex(range(calendar.count), fill_value=0)


def _silence(own: np.ndarray, others: np.ndarray, calendar: Calendar) -> tuple[list[int], float]:
    """The last periods that are due, if a group's sales in them are too few for chance; and their share of the usual.

    Sales are not merely late if those of the later periods have come.
    """
    year = round(calendar.per_year)
    end = calendar.final
    if not own[:end].any():
        return [], 1.0
    is_usual = own[:end] >= max(1, FEW * np.median(own[:end][own[:end] > 0][-year:]))
    start = int(np.flatnonzero(is_usual)[-1]) + 1
    before = slice(max(start - year, int(is_usual.argmax())), start)
    is_waited_for = 0 < end - start <= max(1, LONGEST_WAIT_YEARS * year)
    if not is_waited_for or min(own[before].sum(), others[before].sum()) < FEWEST_BEFORE:
        return [], 1.0
    expected = own[before].mean() * np.minimum(others / others[before].mean(), 1)  # a holiday is quiet for all
    of_each_gap = np.bincount(np.cumsum(is_usual[before]), (expected[:end] * ~is_usual)[before])
    seen = own[start:end].sum()
    due = expected[start:end].sum()
    is_unusual = seen < FEW * due and due > GAP_MULTIPLE * of_each_gap.max() and special.pdtr(seen, due) < BY_CHANCE
    has_resumed = own[end:].sum() > RESUMED * expected[end:].sum()
    if is_unusual and not has_resumed:
        return list(range(start, end)), seen / due
    return [], 1.0


def _renamed(strata: pd.DataFrame, calendar: Calendar) -> Iterator[dict[str, Any]]:
    periods = {name: np.flatnonzero(own) for name, own in strata.items() if own.sum() >= BASKET_SALES}
    handover = max(1, HANDOVER_YEARS * calendar.per_year)
    for old, of_old in periods.items():
        rate = strata[old].sum() / (of_old[-1] - of_old[0] + 1)
        for new, of_new in periods.items():
            has_stopped = special.pdtr(0, rate * max(0, of_new[-1] - of_old[-1])) < BY_CHANCE
            if has_stopped and of_new[0] > of_old[0] and abs(of_new[0] - of_old[-1]) <= handover:
                reason = (
                    f"the stratum {old} ends and {new} begins; if they are one, set index.same_as: {{{new}: {old}}}"
                )
                yield _alarm(str(old), int(of_new[0]), "renamed", 0, reason)
