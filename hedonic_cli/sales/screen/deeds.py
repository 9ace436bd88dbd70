"""One deed's total, repeated on each of the parcels or lots that it covers.

Rows with one price on one day are a deed only if the price is better explained as the sum of their worths than as the
worth of each. That spares like flats at a list price. Round prices coincide all the time, so rows that are far apart
must also be too many for chance, or each be far dearer than it should be.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from hedonic_cli.sales.screen.repeats import ADJACENT_METRES

ADJACENT_PARCELS = 5  # without coordinates: places in the order of the parcel numbers
CHANCE = 1e-3  # a group that would arise less often than this, at a given price on a given day, is no coincidence
LINKED_SDS = 1.5  # how badly separate prices must fit rows that are adjacent, or too many for chance
UNLINKED_SDS = 2.5  # and each of the rows that may have coincided
LEAST_EXCESS = np.log(1.25)  # of the price over the rows' typical worth; a deed of two like lots has log 2
SURE_EXCESS = np.log(2.0)  # this much is a total even if it is far short of the sum, as in a bulk sale


@dataclass(frozen=True)
class SharedPrices:
    """The m rows that share their day and price with another."""

    rows: np.ndarray  # (m,) their positions
    group: np.ndarray  # (m,) from 0
    by_chance: np.ndarray  # (m,) whether so many might share that price on that day by coincidence

    @classmethod
    def among(cls, day: np.ndarray, price: np.ndarray, usable: np.ndarray) -> "SharedPrices":
        """Find them among the usable rows."""
        positions = np.flatnonzero(usable)
        day_code, _ = pd.factorize(day[positions])
        price_code, prices = pd.factorize(price[positions])
        group, _ = pd.factorize(day_code * len(prices) + price_code)
        size = np.bincount(group)[group]
        shared = size > 1
        on_day = np.bincount(day_code)[day_code][shared]
        at_price = np.bincount(price_code)[price_code][shared]
        size = size[shared]
        # One more sale at this price is counted, so that a price that is otherwise unseen is rare and not impossible.
        rate = on_day * (at_price - size + 1) / np.maximum(len(positions) - on_day, 1)
        chance_of_so_many = special.gammainc(size - 1, rate)  # the upper tail of a Poisson count
        return cls(rows=positions[shared], group=pd.factorize(group[shared])[0], by_chance=chance_of_so_many > CHANCE)


@dataclass(frozen=True)
class Lots:
    """What is known of the rows that share prices. Each array has a row for each, with NaN where it is not known."""

    excess: np.ndarray  # log price less the expected
    sd: np.ndarray  # of that, for an ordinary sale
    places: np.ndarray  # (m, 2)
    in_metres: bool  # if not, places are ranks of parcel numbers


def deed_totals(shared: SharedPrices, lots: Lots) -> np.ndarray:
    """(m,) whether each row's price is the total of a deed."""
    if not len(shared.rows):
        return np.zeros(0, bool)
    reach = ADJACENT_METRES if lots.in_metres else ADJACENT_PARCELS
    in_deed = _is_total(_adjacent_groups(shared.group, lots.places, reach), lots)
    # A row whose price suits it alone may have joined a scattered deed by coincidence.
    suits_alone = np.abs(lots.excess) < LINKED_SDS * lots.sd
    too_dear = lots.excess > np.maximum(UNLINKED_SDS * lots.sd, LEAST_EXCESS)
    joins = np.where(shared.by_chance, too_dear, ~suits_alone)
    scattered = np.where(joins, shared.group, len(joins) + np.arange(len(joins)))
    return in_deed | _is_total(scattered, lots)


def _adjacent_groups(group: np.ndarray, places: np.ndarray, reach: float) -> np.ndarray:
    """The groups, split into chains of rows that are within reach of each other. A row with no place is alone."""
    placed = np.flatnonzero(np.isfinite(places).all(axis=1))
    points, point = np.unique(np.column_stack([places, 2 * reach * group])[placed], axis=0, return_inverse=True)
    first, second = KDTree(points).query_pairs(reach, output_type="ndarray").T
    links = coo_array((np.ones(len(first)), (first, second)), shape=(len(points), len(points)))
    chain = len(group) + np.arange(len(group))
    chain[placed] = csgraph.connected_components(links, directed=False)[1][point]
    return chain


def _is_total(group: np.ndarray, lots: Lots) -> np.ndarray:
    """For each row, whether its group's price is a total. A row of unknown worth counts as the others' average."""
    rows = pd.DataFrame({"excess": lots.excess, "square": lots.excess**2, "share": np.exp(-lots.excess), "sd": lots.sd})
    means = rows.groupby(group).transform("mean")
    size = np.bincount(group)[group]
    misfit_alone = np.sqrt(means["square"])
    misfit_as_total = np.abs(np.log(size * means["share"]))
    better_as_total = (misfit_as_total < misfit_alone) | (means["excess"] > SURE_EXCESS)
    beyond_noise = (misfit_alone > LINKED_SDS * means["sd"]) & (means["excess"] > LEAST_EXCESS)
    return (size > 1) & (better_as_total & beyond_noise).to_numpy()
