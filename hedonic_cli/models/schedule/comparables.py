"""A schedule's comparable sales: among a property's neighbours, those that need the least adjustment."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hedonic_cli.engines.geometry import neighbour_distance
from hedonic_cli.engines.neighbourhood import NO_NEIGHBOUR, Gaps, Houses, Scales, most_comparable
from hedonic_cli.engines.svc.neighbours import Exclusion, SiteIndex
from hedonic_cli.features.records import Properties, Sales
from hedonic_cli.features.regions import region_paths
from hedonic_cli.features.trend import YEAR
from hedonic_cli.models.appraisal.model import TYPICAL_SHARE
from hedonic_cli.models.appraisal.neighbours import REFERENCE_NEIGHBOUR
from hedonic_cli.models.schedule.rates import Rates
from hedonic_cli.models.svc import in_blocks, times
from hedonic_cli.tables.labels import BLANK_LEVEL, match_labels

NEIGHBOURS = 40
BLOCK_ROWS = 1024
REGION_GAP = 8.0  # without points: from one region to the next, in the logs by which features set homes apart


@dataclass(frozen=True)
class Candidates:
    """The sales of a schedule."""

    rates: Rates
    sales: Sales
    sold_property: np.ndarray  # (sales,)
    errors: np.ndarray  # (sales,) of their values without them

    def best(self, properties: Properties, own: np.ndarray, count: int) -> np.ndarray:
        """Positions among the sales, (n, count), in order; −1 past the last."""
        houses = self._houses(properties)
        sold = self._sold
        day = times(properties)
        index = SiteIndex.build(sold.xy, times(self.sales))
        every_sale = Exclusion(group=self.sold_property, day=times(self.sales))
        scales = Scales(
            distance=neighbour_distance(sold.xy, REFERENCE_NEIGHBOUR),
            effect=float(np.sqrt(2 * sold.effects.var(axis=0).sum())) or 1.0,
            residual=np.inf,
        )
        level = self.rates.market_level(properties)
        level_at_sale = self.rates.market_level(self.sales)
        sizes = np.abs(self.errors)
        atypical = np.maximum(sizes - np.quantile(sizes, TYPICAL_SHARE), 0)
        picks = np.empty((len(properties), count), int)

        def pick_block(rows: np.ndarray) -> None:
            own_sales = Exclusion(group=own[rows], day=np.full(len(rows), -np.inf))
            members = index.nearest(houses.xy[rows], day[rows], min(NEIGHBOURS, len(sizes)), every_sale, own_sales)
            theirs = sold.take(members)
            gaps = Gaps.between(houses.take(rows), theirs, members != NO_NEIGHBOUR, scales)
            for_features = np.abs(houses.effects[rows, None] - theirs.effects).sum(axis=2)
            gross = for_features + np.abs(level[rows, None] - level_at_sale[members]) + atypical[members]
            positions = most_comparable(gaps, gross, self.sold_property[members], count)
            picked = np.take_along_axis(members, positions, axis=1)
            picks[rows] = np.where(positions == NO_NEIGHBOUR, NO_NEIGHBOUR, picked)

        in_blocks(houses.xy, BLOCK_ROWS, pick_block, "Finding comparable sales")
        return picks

    @cached_property
    def _sold(self) -> Houses:
        return self._houses(self.sales)

    def _houses(self, properties: Properties) -> Houses:
        none = np.zeros((len(properties), 0))
        effects = np.column_stack([none, *self.rates.effects(properties).by_feature.values()])
        xy = properties.xy
        if xy is None:
            xy = np.column_stack([REGION_GAP * self._region_numbers(properties), effects.sum(axis=1).round(9)])
        return Houses(xy=xy, years=times(properties) / YEAR, traits=none, effects=effects)

    def _region_numbers(self, properties: Properties) -> np.ndarray:
        """In the order of their names, so that a region without sales is beside others of its parent."""
        if properties.regions.columns.empty:
            return np.zeros(len(properties))
        sold, own = (region_paths(each.regions.fillna(BLANK_LEVEL)).iloc[:, -1] for each in (self.sales, properties))
        known = pd.Index(sorted(sold.unique()))
        found = match_labels(own, known)
        return np.where(found >= 0, found, np.searchsorted(known.to_numpy(object), own.to_numpy(object)) - 0.5)
