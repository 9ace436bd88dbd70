"""What is typical of the homes that sold round a site."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from hedonic_cli.engines.geometry import distinct_sites
from hedonic_cli.features.records import Properties
from hedonic_cli.features.regions import region_paths
from hedonic_cli.tables.labels import match_labels

NEAR_SALES = 20
SEARCHED_SITES = 40
PRIOR_SALES = 5  # in a region, that are like its parent's
LIMITS = (0.02, 0.98)  # quantiles, beyond which one home says no more
BLOCK_ROWS = 100_000


@dataclass(frozen=True)
class Typical:
    """A local mean of one number."""

    overall: float
    sites: np.ndarray | None  # (m, 2)
    counts: np.ndarray  # (m,) sales at each
    means: np.ndarray  # (m,)
    regions: list[pd.DataFrame]  # without points, for each level: `path` and `mean`
    near_sales: int = 20

    @classmethod
    def learn(cls, homes: Properties, values: np.ndarray) -> "Typical":
        """From those of the homes' values that are known. With none, the mean is 0."""
        homes = homes.take(np.isfinite(values))
        values = values[np.isfinite(values)]
        empty = np.zeros(0)
        if not len(values):
            return cls(overall=0.0, sites=None, counts=empty, means=empty, regions=[])
        values = np.clip(values, *np.quantile(values, LIMITS))
        overall = float(values.mean())
        if homes.xy is not None:
            sites, site, _ = distinct_sites(homes.xy)
            counts = np.bincount(site)
            means = np.bincount(site, values) / counts
            return cls(overall=overall, sites=sites, counts=counts, means=means, regions=[], near_sales=NEAR_SALES)
        regions = []
        parent = pd.Series(overall, range(len(values)))
        for _, paths in region_paths(homes.regions).items():
            gaps = (values - parent).groupby(paths)
            parent = parent + (gaps.transform("sum") / (gaps.transform("size") + PRIOR_SALES)).fillna(0)
            regions.append(parent.groupby(paths.rename("path")).first().rename("mean").reset_index())
        return cls(overall=overall, sites=None, counts=empty, means=empty, regions=regions)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.sites)

    def at(self, properties: Properties) -> np.ndarray:
        """Weighted over about the nearest `near_sales`; or else the finest known region's."""
        typical = np.full(len(properties), self.overall)
        for (_, paths), known in zip(region_paths(properties.regions).items(), self.regions):
            found = match_labels(paths, pd.Index(known["path"]))
            typical[found >= 0] = known["mean"].to_numpy()[found[found >= 0]]
        if self.sites is None:
            return typical
        ranks = list(range(1, min(SEARCHED_SITES, len(self.sites)) + 1))
        for start in range(0, len(properties), BLOCK_ROWS):
            distances, nearest = self._tree.query(properties.points[start : start + BLOCK_ROWS], ranks)
            counts = self.counts[nearest]
            enough = np.minimum((counts.cumsum(axis=1) < self.near_sales).sum(axis=1), len(ranks) - 1)
            reach = np.take_along_axis(distances, enough[:, None], axis=1)
            weights = counts * np.exp(-2 * (distances / np.maximum(reach, 1e-9)) ** 2)
            typical[start : start + BLOCK_ROWS] = (weights * self.means[nearest]).sum(axis=1) / weights.sum(axis=1)
        return typical
