"""Nested regions."""

from itertools import pairwise

import pandas as pd

SEPARATOR = " / "


def region_paths(regions: pd.DataFrame) -> pd.DataFrame:
    """Each level's label with its parents' before it, so that a name used under two parents is two regions."""
    paths = regions.copy()
    for parent, child in pairwise(paths.columns):
        paths[child] = paths[parent] + SEPARATOR + paths[child]
    return paths
