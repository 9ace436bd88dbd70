"""Drawing lots among the sales, so that one sale more or less leaves the others' lots as they were.

A generator deals by position, and one sale fewer would redeal them all, which moves the median home by 1%. A lot is
therefore a digest of a sale's cell on the map. The cells owe nothing to the map's unit or origin.
"""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from hedonic_cli.engines.geometry import distinct_sites
from hedonic_cli.features.records import row_hashes

CELL_SITES = 5  # a cell is twice as wide as the usual distance to the fifth site


def cells_of(xy: np.ndarray) -> pd.DataFrame:
    """Each point's `column` and `row`. The width is a mean over the middle half, which moves less than a median."""
    sites, _, _ = distinct_sites(xy)
    distances, _ = KDTree(sites).query(sites, [min(CELL_SITES + 1, len(sites))])
    quarter = len(sites) // 4
    middle_half = np.sort(distances[:, 0])[quarter : len(sites) - quarter]
    width = 2 * float(middle_half.mean()) or 1.0
    # The half keeps the middle site off a cell's edge, where its last bit would decide.
    return pd.DataFrame(np.floor((xy - np.median(xy, axis=0)) / width + 0.5) + 0.0, columns=["column", "row"])


def draw_lots(xy: np.ndarray, day: np.ndarray) -> np.ndarray:
    """(n,) a 64-bit number for each sale."""
    keys = cells_of(xy).assign(day=day)
    keys["turn"] = keys.groupby(list(keys)).cumcount()
    return row_hashes(keys)
