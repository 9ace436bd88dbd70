"""Sales that repeat another's property, day or price."""

import numpy as np
import pandas as pd
import pyarrow as pa

from hedonic_cli.features.records import Sales, row_hashes
from hedonic_cli.tables.table import RawTable

ADJACENT_METRES = 60
ADJACENT_CANDIDATES = 20  # among sales of one day and price, in order of easting, each is compared with so many more
RECORDING_DAYS = 90  # a deed may be entered again under the day that it was recorded


def exact_duplicates(table: RawTable, sales: Sales) -> np.ndarray:
    """Later copies of a row that has an id. Without an id, two sales can look alike and both be real."""
    copies = np.zeros(len(sales), bool)
    if sales.property_id is not None:
        rows = _sharing_id_and_price(sales)
        flat = [column for column in table.cells.take(rows).columns if not pa.types.is_nested(column.type)]
        copies[rows] = pa.table(flat, names=list(map(str, range(len(flat))))).to_pandas().duplicated()
    return copies


def _sharing_id_and_price(sales: Sales) -> np.ndarray:
    repeated = sales.ids.assign(price=sales.price).duplicated(keep=False)
    return np.flatnonzero(repeated & sales.ids["property_id"].notna())


def recorded_twice(sales: Sales, same_features: bool) -> np.ndarray:
    """Later records of one property at one price within three months, with or without the same features too.

    Which record of one day is the first is decided by their content, and not by the file's order.
    """
    again = np.zeros(len(sales), bool)
    if sales.property_id is None:
        return again
    rows = _sharing_id_and_price(sales)
    candidates = sales.take(rows)
    identity = [candidates.ids, pd.DataFrame({"price": candidates.price})]
    if same_features:
        identity.append(candidates.features)
    sale = row_hashes(pd.concat(identity, axis=1, ignore_index=True))
    day = np.zeros(len(rows)) if candidates.day is None else candidates.day
    order = np.lexsort([row_hashes(candidates.description()), day, sale])
    follows = (np.diff(sale[order]) == 0) & (np.diff(day[order]) <= RECORDING_DAYS)
    again[rows[order[1:][follows]]] = True
    return again


def same_day_sales(sales: Sales) -> np.ndarray:
    """Sales of a parcel that sold more than once that day."""
    if sales.property_id is None or sales.day is None:
        return np.zeros(len(sales), bool)
    return (sales.ids.assign(day=sales.day).duplicated(keep=False) & sales.property_id.notna()).to_numpy()


def multi_parcel_sales(sales: Sales) -> np.ndarray:
    """Different parcels side by side, sold on one day at one price, whether or not that is the total for them all."""
    found = np.zeros(len(sales), bool)
    if sales.property_id is None or sales.day is None:
        return found
    parcel = pd.factorize(sales.property_id)[0]
    xy = np.zeros((len(sales), 2)) if sales.xy is None else sales.xy
    order = np.lexsort([xy[:, 0], sales.price, sales.day])
    for step in range(1, ADJACENT_CANDIDATES):
        pairs = np.array([order[:-step], order[step:]])
        first, second = pairs
        same_terms = (sales.day[first] == sales.day[second]) & (sales.price[first] == sales.price[second])
        if not same_terms.any():
            break
        first, second = pairs[:, same_terms]
        adjacent = (parcel[first] != parcel[second]) & (np.hypot(*(xy[first] - xy[second]).T) <= ADJACENT_METRES)
        found[first[adjacent]] = True
        found[second[adjacent]] = True
    return found
