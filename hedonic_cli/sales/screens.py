"""Rows that are wrong or suspect in the company of the others."""

import numpy as np
import pandas as pd
import pyarrow as pa

from hedonic_cli.sales.reading.dates import date_of
from hedonic_cli.sales.reading.table import RawTable
from hedonic_cli.sales.records import Sales

STRAY_METRES = 300_000
STRAY_YEARS = 10
SAME_DEED_METRES = 60


def stray_points(points: np.ndarray, xy: np.ndarray, metres: bool) -> np.ndarray:
    """Points that cannot belong to this market: a geocoder's (0, 0), or one far beyond any neighbouring town."""
    origin = ~points.any(axis=1)
    if origin.all():
        return np.zeros(len(xy), bool)
    reach = np.hypot(*(xy - np.median(xy[~origin], axis=0)).T)
    usual = np.quantile(reach[~origin], 0.9)
    far = reach > max(STRAY_METRES if metres else np.inf, 20 * usual)
    return (origin & (reach > 5 * usual)) | far


def stray_dates(day: np.ndarray) -> np.ndarray:
    """A few dates a decade from all the others. One mistyped year would otherwise become the valuation date."""
    distinct = np.unique(day)
    group = np.searchsorted(distinct[1:][np.diff(distinct) > 365 * STRAY_YEARS], day, side="right")
    return np.bincount(group)[group] <= 0.02 * len(day)


def lone_last_date(sales: Sales) -> str | None:
    """A description of the last few sales if they follow a long gap, as a mistyped year does."""
    gaps = np.diff(np.unique(sales.days))
    if len(gaps) < 10:
        return None
    after = sales.days > np.unique(sales.days)[gaps.argmax()]
    if gaps.max() <= max(60, 5 * np.sort(gaps)[-2]) or after.sum() > max(3, 0.005 * len(sales)):
        return None
    last = sales.days.argmax()
    return f"Row {sales.row[last]} is dated {date_of(sales.days[last])}, after {gaps.max():,.0f} days with no sale."


def exact_duplicates(table: RawTable, sales: Sales) -> np.ndarray:
    """Later copies of a row that has an id. Without an id, two sales can look alike and both be real."""
    copies = np.zeros(len(sales), bool)
    if sales.property_id is not None:
        alike = sales.ids.assign(price=sales.price).duplicated(keep=False) & sales.property_id.notna()
        rows = np.flatnonzero(alike)
        flat = [column for column in table.cells.take(rows).columns if not pa.types.is_nested(column.type)]
        copies[rows] = pa.table(flat, names=list(map(str, range(len(flat))))).to_pandas().duplicated()
    return copies


def same_day_sales(sales: Sales) -> np.ndarray:
    """Sales of a parcel that sold more than once that day."""
    if sales.property_id is None or sales.day is None:
        return np.zeros(len(sales), bool)
    return (sales.ids.assign(day=sales.day).duplicated(keep=False) & sales.property_id.notna()).to_numpy()


def multi_parcel_sales(sales: Sales) -> np.ndarray:
    """Different parcels side by side, sold on one day at one price: probably one deed, with its full price on each."""
    found = np.zeros(len(sales), bool)
    if sales.property_id is None or sales.day is None:
        return found
    parcel = pd.factorize(sales.property_id)[0]
    xy = np.zeros((len(sales), 2)) if sales.xy is None else sales.xy
    order = np.lexsort([xy[:, 0], sales.price, sales.day])
    for gap in range(1, 20):
        a, b = order[:-gap], order[gap:]
        pair = (sales.day[a] == sales.day[b]) & (sales.price[a] == sales.price[b])
        if not pair.any():
            break
        a, b = a[pair], b[pair]
        near = (parcel[a] != parcel[b]) & (np.hypot(*(xy[a] - xy[b]).T) <= SAME_DEED_METRES)
        found[a[near]] = found[b[near]] = True
    return found
