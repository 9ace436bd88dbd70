"""Sales that come together. A block, an estate or a portfolio sold in a day is one bargain, and counts as one sale.

One of its sales stands for it: the first in `series_order`, which is by a hash and so says nothing of the price.
Only one day's sales decide, so a later export never changes which those are.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from hedonic_cli.engines.geometry import width
from hedonic_cli.features.records import Sales
from hedonic_cli.sales.screen.expected import dated_by_day

ESTATE_METRES = 60  # between neighbours in a chain
BLOCK_METRES = 10  # the same where dates are months, since a street's sales in a month are not one bargain
MOST_REACH = 0.05  # of the market's width, which matters only if coordinates are in some other unit
FEWEST_ON_A_DAY = 3  # two may be chance, and do no harm
FEWEST_IN_A_MONTH = 6
FEWEST_IN_A_REGION = 6  # without coordinates, on one day in one of the finest regions
DAY_SHARE = 0.1  # scattered sales at one price, or sales in one region, must also be this share of their day's


@dataclass(frozen=True)
class ClusterRule:
    """How a series tells that sales came together. It is kept from one update to the next."""

    by_day: bool  # whether dates are days, and not months
    reach: float

    @classmethod
    def learn(cls, sales: Sales) -> "ClusterRule":
        """From the sales that a series is calibrated on."""
        by_day = dated_by_day(sales.day)
        reach: float = ESTATE_METRES if by_day else BLOCK_METRES
        if sales.xy is not None:
            reach = min(reach, MOST_REACH * width(sales.xy[np.isfinite(sales.xy).all(axis=1)]))
        return cls(by_day=by_day, reach=reach)

    def representatives(self, sales: Sales) -> np.ndarray:
        """A mask of the sales that count."""
        day, _ = pd.factorize(sales.days)
        on_day = np.bincount(day)[day]
        counted = np.ones(len(sales), bool)
        if sales.xy is not None:
            fewest = FEWEST_ON_A_DAY if self.by_day else FEWEST_IN_A_MONTH
            located = np.isfinite(sales.xy).all(axis=1)
            counted[located] = _first_or_few(self._chains(sales.xy[located], day[located]), fewest)
        elif self.by_day and len(sales.regions.columns):
            region, _ = pd.factorize(sales.regions.iloc[:, -1])
            # In a market of a few large regions, each has its usual share of every day.
            usual = np.bincount(region + 1)[region + 1] / len(sales) < DAY_SHARE / 2
            fewest_there = np.where(
                usual & (region >= 0), np.maximum(FEWEST_IN_A_REGION, 2 * DAY_SHARE * on_day), np.inf
            )
            counted &= _first_or_few(_pairs(day, region + 1), fewest_there)
        if self.by_day:
            price, _ = pd.factorize(sales.price)
            counted &= _first_or_few(_pairs(day, price), np.maximum(FEWEST_ON_A_DAY, DAY_SHARE * on_day))
        return counted

    def _chains(self, xy: np.ndarray, day: np.ndarray) -> np.ndarray:
        """A number for each chain of sales of one day, each within reach of the next."""
        # Points are snapped to a fine grid, so that a tower of flats is a few points and not many thousand pairs.
        step = self.reach / 10
        cells = pd.DataFrame({"x": np.round(xy[:, 0] / step), "y": np.round(xy[:, 1] / step), "day": 20.0 * day})
        cell = cells.groupby(list(cells), sort=False).ngroup().to_numpy()
        distinct = cells.drop_duplicates().to_numpy()
        first, second = KDTree(distinct, balanced_tree=False).query_pairs(10, output_type="ndarray").T
        links = coo_array((np.ones(len(first)), (first, second)), shape=(len(distinct), len(distinct)))
        return csgraph.connected_components(links, directed=False)[1][cell]


def _pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A number for each distinct pair of two codes."""
    return pd.factorize(first * (second.max() + 1) + second)[0]


def _first_or_few(group: np.ndarray, fewest: np.ndarray | int) -> np.ndarray:
    """Whether each is the first of its group, or in a group of fewer than that."""
    return ~pd.Series(group).duplicated().to_numpy() | (np.bincount(group)[group] < fewest)
