"""Nested regions."""

from itertools import pairwise

import pandas as pd

from hedonic_cli.features.records import Properties
from hedonic_cli.feedback import warn

SALES_PER_CENTRE = 20
REGIONS_PER_CENTRE = 2

SEPARATOR = " / "


def region_paths(regions: pd.DataFrame) -> pd.DataFrame:
    """Each level's label with its parents' before it, so that a name used under two parents is two regions."""
    paths = regions.copy()
    for parent, child in pairwise(paths.columns):
        paths[child] = paths[parent] + SEPARATOR + paths[child]
    return paths


def points_are_centres(sales: Properties) -> bool:
    """Whether the points are only those of a few large areas, which the finest regions cut into smaller ones."""
    if sales.xy is None or sales.regions.columns.empty:
        return False
    site = pd.Series(pd.factorize(sales.xy @ [1, 1j])[0])
    if site.nunique() * SALES_PER_CENTRE > len(site):
        return False
    sites_of_regions = site.groupby(region_paths(sales.regions).iloc[:, -1]).nunique()
    return len(sites_of_regions) >= REGIONS_PER_CENTRE * site.nunique() and sites_of_regions.median() == 1


def warn_if_placeless(sales: Properties, what: str, consequence: str) -> None:
    """For a fit whose only terms for location could be its points and its regions."""
    if sales.xy is None and not (sales.regions.nunique() > 1).any():
        warn(
            f"{what} has no term for location, so {consequence}. Give sales.x and sales.y, or list a column of "
            "neighbourhoods under `regions`; `extract` can make one from a postcode or a parcel number."
        )
