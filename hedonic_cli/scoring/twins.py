"""The gaps between the values of identical neighbours, which are the first thing that an owner looks up."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from hedonic_cli.features.records import Properties, row_hashes

NEAR_METRES = 50.0


def twin_pairs(properties: Properties) -> np.ndarray:
    """(pairs, 2) positions of homes with the same features within `NEAR_METRES`, or without a map in one region.

    Each home is paired with its nearest twin, and a property that has several rows counts once.
    """
    once = np.ones(len(properties), bool)
    if properties.property_id is not None:
        once = (properties.property_id.isna() | ~properties.property_id.duplicated()).to_numpy()
    has_place = np.ones(len(properties), bool) if properties.xy is None else np.isfinite(properties.xy).all(axis=1)
    rows = np.flatnonzero(once & has_place)
    kind, _ = pd.factorize(row_hashes(pd.concat([properties.features, properties.regions], axis=1))[rows])
    has_twin = np.bincount(kind)[kind] > 1
    rows = rows[has_twin]
    kind = kind[has_twin]
    if not len(rows):
        return np.empty((0, 2), int)
    # Many homes may share a point. A slight offset, by their order, pairs each with the next and not all with one.
    turn = pd.Series(kind).groupby(kind).cumcount().to_numpy() / len(rows)
    xy = np.zeros((len(rows), 2)) if properties.xy is None else properties.xy[rows]
    place = np.column_stack([xy, 2 * NEAR_METRES * kind + turn])
    distance, nearest = KDTree(place).query(place, [2], distance_upper_bound=NEAR_METRES)
    found = np.isfinite(distance[:, 0])
    return np.unique(np.sort(np.column_stack([rows[found], rows[nearest[found, 0]]]), axis=1), axis=0)


def twin_gaps(properties: Properties, log_value: np.ndarray) -> dict[str, Any]:
    """How many pairs there are, and the gap in per cent that half of them, and 19 in 20, stay within."""
    place = () if properties.xy is None else properties.xy.T
    content = [row_hashes(frame) for frame in (properties.features, properties.regions, properties.ids)]
    order = np.lexsort([log_value, *content, *place])  # so that ties do not fall by the file's order
    first, second = order[twin_pairs(properties.take(order))].T
    gaps = pd.Series(100 * np.expm1(np.abs(log_value[first] - log_value[second])))
    return {"pairs": len(gaps), "median": float(gaps.median()), "p95": float(gaps.quantile(0.95))}
