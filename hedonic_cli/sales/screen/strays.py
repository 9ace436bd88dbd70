"""Points and dates that lie far from all the others."""

import numpy as np

from hedonic_cli.features.records import Sales
from hedonic_cli.features.trend import YEAR
from hedonic_cli.tables.dates import date_of

STRAY_METRES = 300_000  # beyond any neighbouring town
STRAY_RADII = 20  # multiples of the radius that holds nine points in ten

DECADE_DAYS = 3650
DECADE_SHARE = 0.02
# Dates fall into eras, between which lies a gap of so many years and so many times the median gap.
ERA_GAP_YEARS = 5
ERA_GAP_MULTIPLE = 20
SMALL_ERA_SHARE = 0.05  # of the sales
PLACEHOLDER_DATES = 3  # an era of so few dates is a default that was filled in, however many rows have it
PLACEHOLDER_DATE_SHARE = 0.02  # or of this share of the main era's dates

LONE_GAP_DAYS = 60
LONE_GAP_MULTIPLE = 5  # of the second longest gap
FEWEST_GAPS = 10
LONE_SALES = 3
LONE_SHARE = 0.005


def stray_points(xy: np.ndarray, metres: bool) -> np.ndarray:
    """Points that cannot belong to this market."""
    if not len(xy):
        return np.zeros(0, bool)
    distance = np.hypot(*(xy - np.median(xy, axis=0)).T)
    return distance > max(STRAY_METRES if metres else np.inf, STRAY_RADII * np.quantile(distance, 0.9))


def _eras(day: np.ndarray, gap: float) -> np.ndarray:
    """Each day's era, counted from 0, where a new one starts after any longer gap."""
    distinct = np.unique(day)
    starts = distinct[1:][np.diff(distinct) > gap]
    return np.searchsorted(starts, day, side="right")


def decade_away(day: np.ndarray) -> np.ndarray:
    """A few dates a decade from all the others. These are faults even with no screen."""
    era = _eras(day, DECADE_DAYS)
    return np.bincount(era)[era] <= DECADE_SHARE * len(day)


def stray_dates(day: np.ndarray) -> np.ndarray:
    """Dates years from the main body of sales: a few mistyped ones, or a placeholder that many rows share."""
    distinct, first = np.unique(day, return_index=True)
    if len(distinct) <= PLACEHOLDER_DATES:
        return decade_away(day)
    era = _eras(day, max(ERA_GAP_YEARS * YEAR, ERA_GAP_MULTIPLE * float(np.median(np.diff(distinct)))))
    dates = np.bincount(era[first])
    small = np.bincount(era) <= SMALL_ERA_SHARE * len(day)
    placeholder = dates <= max(PLACEHOLDER_DATES, PLACEHOLDER_DATE_SHARE * dates.max())
    stray = small | placeholder
    stray[dates.argmax()] = False
    return stray[era]


def lone_last_date(sales: Sales) -> str | None:
    """A description of the last few sales if they follow a long gap, as a mistyped year does."""
    distinct = np.unique(sales.days)
    gaps = np.diff(distinct)
    if len(gaps) < FEWEST_GAPS:
        return None
    second_longest, longest = np.sort(gaps)[-2:]
    sales_after = np.sum(sales.days > distinct[gaps.argmax()])
    if longest <= max(LONE_GAP_DAYS, LONE_GAP_MULTIPLE * second_longest):
        return None
    if sales_after > max(LONE_SALES, LONE_SHARE * len(sales)):
        return None
    last = sales.days.argmax()
    return f"Row {sales.row[last]} is dated {date_of(sales.days[last])}, after {longest:,.0f} days with no sale."
