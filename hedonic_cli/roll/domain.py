"""What the training sales covered, and flags for properties beyond it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from hedonic_cli.config import Config
from hedonic_cli.engines.geometry import distinct_sites, neighbour_distance
from hedonic_cli.features.implausible import implausible_values
from hedonic_cli.features.records import Properties, Sales
from hedonic_cli.tables.labels import match_labels

NEARBY_SITES = 5
USUAL_SHARE = 0.99
FAR_MULTIPLE = 2


@dataclass(frozen=True)
class Domain:
    """Ranges, levels, places and dates."""

    ranges: dict[str, list[float]]
    levels: dict[str, list[str]]
    sites: np.ndarray | None
    far: float  # twice the distance within which 99 sales in 100 have five other locations
    days: list[float] | None

    @classmethod
    def learn(cls, sales: Sales, config: Config) -> "Domain":
        """From the training sales. A placeholder in one of them does not widen a range."""
        numbers = sales.features.select_dtypes("number")
        sites = None if sales.xy is None else distinct_sites(sales.xy[np.isfinite(sales.xy).all(axis=1)])[0]
        categories = sales.features.drop(columns=numbers.columns)
        ranges = {}
        for name, values in numbers.items():
            plausible = values[~implausible_values(values.to_numpy(), config.features[name].transform, sales.log_price)]
            ranges[name] = [plausible.min(), plausible.max()]
        return cls(
            ranges=ranges,
            levels={name: sorted(values.unique()) for name, values in categories.items()},
            sites=sites,
            far=np.inf if sites is None else FAR_MULTIPLE * neighbour_distance(sites, NEARBY_SITES, USUAL_SHARE),
            days=None if sales.day is None else [sales.day.min(), sales.day.max()],
        )

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.sites)

    def isolated(self) -> int:
        """How many of the training locations are far from every other."""
        return 0 if self.sites is None else int(np.sum(self._tree.query(self.sites, [2])[0] > self.far))

    def flags(self, properties: Properties) -> dict[str, np.ndarray]:
        """Each flag, with the rows that it applies to."""
        flags = {}
        for name, (low, high) in self.ranges.items():
            flags[f"outside_data:{name}"] = ~properties.features[name].between(low, high).to_numpy()
        for name, levels in self.levels.items():
            flags[f"unseen_category:{name}"] = match_labels(properties.features[name], levels) < 0
        if self.sites is not None:
            located = np.isfinite(properties.points).all(axis=1)
            flags["far_from_sales"] = located & (self._tree.query(np.nan_to_num(properties.points))[0] > self.far)
        if self.days:
            flags["date_outside_sales"] = (properties.days < self.days[0]) | (properties.days > self.days[1])
        return flags
