"""What looks wrong in sales that were kept."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from hedonic_cli.features.records import Sales, row_hashes
from hedonic_cli.feedback import warn
from hedonic_cli.sales.screen import repeats
from hedonic_cli.tables.labels import spelling_among

IMPLAUSIBLE_FACTOR = 3.0
FEWEST_SITES = 10  # with no more, none can be called stray
STRAY_MULTIPLE = 10  # of the distance within which 99 sales in 100 have another location


def findings(sales: Sales, price_factor: np.ndarray) -> pd.DataFrame:
    """A row for each doubt about a sale: `row`, `finding`, `detail`. Doubts about features are warnings.

    `price_factor` is price over expected price for the sales that no like sale supports, and NaN for the others.
    """
    _warn_of_spellings(sales)
    implausible = np.abs(np.log(price_factor)) > np.log(IMPLAUSIBLE_FACTOR)
    factors = [
        f"the price is {f:.3g} times what its features and neighbours suggest" for f in price_factor[implausible]
    ]
    gaps = _stray_distances(sales)
    stray = np.isfinite(gaps)
    found = {
        "look_alike": (_look_alike(sales), "another sale has the same price, date, place and features"),
        "same_day": (repeats.same_day_sales(sales), "this parcel sold more than once that day"),
        "multi_parcel": (repeats.multi_parcel_sales(sales), "an adjacent parcel sold that day at that price"),
        "implausible_price": (implausible, factors),
        "stray_point": (stray, [f"the nearest other location is {distance:,.4g} away" for distance in gaps[stray]]),
    }
    parts = [
        pd.DataFrame({"row": sales.row[rows], "finding": name, "detail": detail})
        for name, (rows, detail) in found.items()
    ]
    table = pd.concat(parts).astype({"finding": "str", "detail": "str"})
    return table.sort_values(["row", "finding"], ignore_index=True)


def _look_alike(sales: Sales) -> np.ndarray:
    terms = pd.DataFrame({"price": sales.price, "day": sales.day})
    content = pd.concat([sales.description(), sales.ids, terms], axis=1).dropna(axis=1, how="all")
    return pd.Series(row_hashes(content)).duplicated(keep=False).to_numpy()


def _stray_distances(sales: Sales) -> np.ndarray:
    """The distance to the nearest other location, where that is far beyond the usual; NaN elsewhere."""
    gaps = np.full(len(sales), np.nan)
    xy = np.full((len(sales), 2), np.nan) if sales.xy is None else sales.xy
    located = np.isfinite(xy).all(axis=1)
    sites = np.unique(xy[located] @ [1, 1j])
    if len(sites) <= FEWEST_SITES:
        return gaps
    distances, _ = KDTree(np.column_stack([sites.real, sites.imag])).query(xy[located], [2])
    gaps[located] = distances[:, 0]
    return np.where(gaps > STRAY_MULTIPLE * np.quantile(distances, 0.99, method="lower"), gaps, np.nan)


def _warn_of_spellings(sales: Sales) -> None:
    for name, values in pd.concat([sales.features, sales.regions], axis=1).select_dtypes(exclude="number").items():
        levels = pd.Series(sorted(values.dropna().unique()), dtype="str")
        twins = levels[levels.map(spelling_among(levels)).duplicated(keep=False)]
        if len(twins):
            warn(f"{name} has levels that differ only in spelling ({', '.join(twins[:4])}). They count as different.")
