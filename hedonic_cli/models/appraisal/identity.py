"""Which sales are a property's own.

Where both have an id, a sale is a property's own if their ids match, and otherwise it is not, even on the same point.
Where either lacks one, it is known by its place, to within the rounding of coordinates:

- a point where only one property has sold is that property's;
- among flats on one point, the features and the price must match too; or with no price, the features of just one;
- a little further off, as after coarser rounding, the features must match.

Without coordinates, its features and regions stand for its place.

Directed features are left out of these matches, or a larger home could become another and be worth less. The exception
is a file with neither ids nor points in which the other features do not tell homes apart: its own price must still be
kept from a home's value.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from hedonic_cli.engines.geometry import distinct_sites, neighbour_distance
from hedonic_cli.features.blanks import BLANK_VARIANCE
from hedonic_cli.features.records import P, Properties, Sales, row_hashes
from hedonic_cli.feedback import warn
from hedonic_cli.tables.labels import match_labels

UNSOLD = -1
MOST_RESALES = 4  # without ids, a point with more sales, of more than one description, is a block of flats
HOUSE_MARKET_SALES = 2  # where the median sale shares its point with no more, points are houses and not blocks
SUSPICIOUS_MATCHES = 20  # so many properties that look like sold ones, and no id in common, suggest other spellings
ROUNDING_METRES = 1.0  # whole metres, whole feet and five decimals of a degree all move a point by less
ROUNDING_SHARE = 0.05  # but never more than this share of the distance to the fifth neighbour, whatever the unit
TELLING_SHARE = 0.7  # of the sales have a description of their own, if descriptions tell properties apart
SAME_POINT = 0.01  # of the tolerance
HOUSES_SHARE = 0.8  # of the sales are alone on their points, where points are houses
COARSE_ROUNDING = 8  # times as far, which allows for four decimals of a degree


class Register(ABC):
    """The properties that the training sales were of, numbered from 0."""

    variant: ClassVar[str]  # its name in a saved model
    of_sale: np.ndarray  # (sales,) each sale's property

    @property
    def count(self) -> int:
        """How many properties were sold."""
        return int(self.of_sale.max()) + 1

    @abstractmethod
    def find(self, sales: Sales, properties: Properties, price: np.ndarray) -> np.ndarray:
        """Each property's number, or `UNSOLD`. `price` is NaN where its file has none."""

    def by_id(self, sales: Sales, properties: Properties) -> np.ndarray:
        """The same, by ids alone."""
        if sales.property_id is None or properties.property_id is None:
            return np.full(len(properties), UNSOLD)
        first_sales = (sales.property_id.notna() & ~sales.property_id.duplicated()).to_numpy()
        positions = match_labels(properties.property_id, pd.Index(sales.property_id[first_sales]))
        return np.append(self.of_sale[first_sales], UNSOLD)[positions]


def look_up(keys: np.ndarray, known_keys: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """For each key the number that goes with its first place among the known, or `UNSOLD`."""
    distinct, first = np.unique(known_keys, return_index=True)
    return np.append(numbers[first], UNSOLD)[pd.Index(distinct).get_indexer(keys)]


@dataclass(frozen=True)
class SoldProperties(Register):
    """The register of a new fit."""

    of_sale: np.ndarray
    site: np.ndarray  # (sales,) from 0; points within the tolerance of each other are one site
    tolerance: float  # without coordinates it is 0, or negative if a description alone says nothing
    coarse_tolerance: float
    ignored: list[str] = field(default_factory=list)  # the features that play no part in a match
    matches_unpriced_flats: bool = False  # models saved by version 1.1 do not

    variant = "by_id_or_place"

    @classmethod
    def learn(cls, sales: Sales, directed: list[str]) -> "SoldProperties":
        """From the training sales."""
        if sales.xy is None:
            in_full = cls._without_points(sales)
            free = replace(cls._without_points(_without(sales, directed)), ignored=directed)
            if free.tolerance >= in_full.tolerance:
                return free
            if not _has_id(sales).all():
                warn(
                    "With no ids and no coordinates, a sold home is known by its features. If a roll gives it other "
                    "ones, its own price enters its value, which may then move against a `direction`. Set "
                    "sales.property_id, or try changes with explain --with."
                )
            return in_full
        points, point, _ = distinct_sites(sales.points)
        tolerance = min(ROUNDING_METRES, ROUNDING_SHARE * neighbour_distance(points, 5))
        site = _clusters(points, tolerance)[point]
        by_id = np.full(len(sales), UNSOLD) if sales.property_id is None else pd.factorize(sales.property_id)[0]
        keys = np.where(
            _site_is_one_house(sales, site), _keys(site), _keys(site, _without(sales, directed).features, sales.price)
        )
        by_description = pd.factorize(keys)[0]
        return cls(
            of_sale=pd.factorize(np.where(by_id >= 0, by_id, len(sales) + by_description))[0],
            site=site,
            tolerance=tolerance,
            coarse_tolerance=COARSE_ROUNDING * tolerance,
            ignored=directed,
            matches_unpriced_flats=True,
        )

    @classmethod
    def _without_points(cls, sales: Sales) -> "SoldProperties":
        """A site is then a description, and tells properties apart only if nearly every sale has its own."""
        site, _ = pd.factorize(_descriptions(sales))
        telling = site.max() + 1 >= TELLING_SHARE * len(site)
        by_id = np.full(len(sales), UNSOLD) if sales.property_id is None else pd.factorize(sales.property_id)[0]
        by_description = site if telling else pd.factorize(_keys(site, price=sales.price))[0]
        of_sale, _ = pd.factorize(np.where(by_id >= 0, by_id, len(sales) + by_description))
        return cls(of_sale=of_sale, site=site, tolerance=0.0 if telling else -1.0, coarse_tolerance=0.0)

    def find(self, sales: Sales, properties: Properties, price: np.ndarray) -> np.ndarray:
        found = self.by_id(sales, properties)
        named = _has_id(properties)
        sales_named = _has_id(sales)
        if named.all() and sales_named.all() and (found != UNSOLD).any():
            return found
        by_place = self._by_place(_without(sales, self.ignored), _without(properties, self.ignored), price)
        named_property = np.append(np.bincount(self.of_sale, sales_named) > 0, False)
        different_ids = named & named_property[by_place]
        stand_where_sold = different_ids.sum() >= max(SUSPICIOUS_MATCHES, 0.5 * (by_place != UNSOLD).sum())
        if (found == UNSOLD).all() and stand_where_sold and self._seem_sold(sales, properties, different_ids):
            warn(
                f"No id matches a sale's, though {different_ids.sum():,} properties stand where one sold. If they are "
                "the same properties, their own prices are in their values: spell the ids as the sales do."
            )
        return np.where((found == UNSOLD) & ~different_ids, by_place, found)

    def _seem_sold(self, sales: Sales, properties: Properties, matched: np.ndarray) -> bool:
        """Unsold flats stand where one sold too. But their ids are written alike, and most have other facts."""
        if ids_differ_in_form(sales, properties):
            return True
        keys, sold_keys = (row_hashes(each.description()) for each in (properties, sales))
        return np.isin(keys[matched], sold_keys).sum() >= min(len(properties), self.count) / 2

    def look_alikes(self, sales: Sales, properties: Properties, own: np.ndarray) -> np.ndarray:
        """A mask of those that may be a sold property other than their `own`, as when a parcel was renumbered.

        For an unsold one, that is one with the facts of just one property that sold on its point; or any, where points
        are houses.
        """
        is_unsold = own == UNSOLD
        if self.tolerance < 0:
            return np.zeros(len(properties), bool)
        if sales.xy is None:
            return is_unsold & _is_of_one(_descriptions(properties), _descriptions(sales), self.of_sale)
        distance, nearest = KDTree(sales.xy).query(properties.points, distance_upper_bound=self.coarse_tolerance)
        site = np.append(self.site, UNSOLD)[nearest]
        on_site = distance <= self.tolerance
        alike = _is_of_one(_keys(site, properties.features), _keys(self.site, sales.features), self.of_sale)
        is_alone = _is_of_one(self.site, self.site, self.of_sale)
        is_house = _is_of_one(site, self.site, self.of_sale) & (is_alone.mean() > HOUSES_SHARE)
        has_own_point = np.asarray(properties.extras.get(BLANK_VARIANCE, 0) == 0)  # and not one that was filled in
        on_its_point = has_own_point & (distance <= SAME_POINT * self.tolerance)
        return (is_unsold & ((alike & on_site) | (is_house & on_its_point))) | np.isin(own, self._doubled(sales))

    def _doubled(self, sales: Sales) -> np.ndarray:
        """Sold properties that may have sold under two ids, in a market of houses.

        They are two to a point, and differ in one feature at most, since a house ages between its sales.
        """
        _, first_sales = np.unique(self.of_sale, return_index=True)
        site = self.site[first_sales]
        on_site = np.bincount(site)[site]
        if np.mean(on_site <= 2) <= HOUSES_SHARE:
            return np.empty(0, int)
        paired = np.flatnonzero(on_site == 2)
        pairs = paired[np.argsort(site[paired], kind="stable")].reshape(-1, 2)
        first, second = (sales.features.iloc[rows].to_numpy(object) for rows in first_sales[pairs].T)
        differences = (first != second).sum(axis=1)
        return pairs[differences <= 1].ravel()

    def _by_place(self, sales: Sales, properties: Properties, price: np.ndarray) -> np.ndarray:
        if sales.xy is None:
            site = look_up(_descriptions(properties), _descriptions(sales), self.site)
            if self.tolerance < 0:
                return look_up(_keys(site, price=price), _keys(self.site, price=sales.price), self.of_sale)
            distance = np.zeros(len(site))
        else:
            distance, nearest = KDTree(sales.xy).query(properties.points, distance_upper_bound=self.coarse_tolerance)
            site = np.append(self.site, UNSOLD)[nearest]
        near = np.isin(self.site, site)  # a few properties need not be compared with every sale
        nearby = replace(self, of_sale=self.of_sale[near], site=self.site[near])
        return nearby._on_sites(sales.take(near), properties, price, site, distance)

    def _on_sites(
        self, sales: Sales, properties: Properties, price: np.ndarray, site: np.ndarray, distance: np.ndarray
    ) -> np.ndarray:
        """Given each property's nearest site, and its distance from it."""
        alone = pd.Series(self.of_sale).groupby(self.site).transform("nunique").to_numpy() == 1
        same_site = look_up(site, self.site[alone], self.of_sale[alone])
        same_house = look_up(
            _keys(site, properties.features), _keys(self.site, sales.features)[alone], self.of_sale[alone]
        )
        same_sale = look_up(
            _keys(site, properties.features, price), _keys(self.site, sales.features, sales.price), self.of_sale
        )
        found = np.where(distance <= self.tolerance, same_site, same_house)
        found = np.where(found == UNSOLD, same_sale, found)
        if not self.matches_unpriced_flats:
            return found
        descriptions = _keys(site, properties.features)
        sold_descriptions = _keys(self.site, sales.features)
        is_only_such_flat = _is_of_one(descriptions, sold_descriptions, self.of_sale) & np.isnan(price)
        same_flat = look_up(descriptions, sold_descriptions, self.of_sale)
        return np.where((found == UNSOLD) & is_only_such_flat, same_flat, found)


def ids_differ_in_form(sales: Sales, properties: Properties) -> bool:
    """Whether most of the properties' ids have a pattern of digits, letters and marks that no sale's has."""
    if sales.property_id is None or properties.property_id is None:
        return False
    forms, sold_forms = (
        ids.str.replace(r"\d+", "9", regex=True).str.replace(r"[A-Za-z]", "A", regex=True)
        for ids in (properties.property_id, sales.property_id)
    )
    return bool(forms.isin(sold_forms).mean() < 0.5)


def price_of(properties: Properties, column: str) -> np.ndarray:
    """The prices by which sales without ids are known; NaN where the file has none."""
    if isinstance(properties, Sales):
        return properties.price
    return (
        properties.extras[column].to_numpy(float) if column in properties.extras else np.full(len(properties), np.nan)
    )


def _without(properties: P, names: list[str]) -> P:
    return replace(properties, features=properties.features.drop(columns=names))


def _is_of_one(keys: np.ndarray, sales_keys: np.ndarray, of_sale: np.ndarray) -> np.ndarray:
    """Whether the sales with each key are of exactly one property."""
    counts = pd.Series(of_sale).groupby(sales_keys).nunique()
    return np.isin(keys, counts.index[counts == 1])


def _descriptions(properties: Properties) -> np.ndarray:
    return row_hashes(pd.concat([properties.features, properties.regions], axis=1, ignore_index=True))


def _has_id(properties: Properties) -> np.ndarray:
    ids = properties.property_id
    return np.zeros(len(properties), bool) if ids is None else ids.notna().to_numpy()


def _keys(site: np.ndarray, features: pd.DataFrame | None = None, price: np.ndarray | None = None) -> np.ndarray:
    """A digest of the site, and of whichever else is given."""
    parts = [pd.DataFrame({"site": site}, dtype="int64"), features, None if price is None else pd.DataFrame(price)]
    return row_hashes(pd.concat(parts, axis=1, ignore_index=True))


def _clusters(points: np.ndarray, tolerance: float) -> np.ndarray:
    """For distinct points, the number of the chain of near ones that each is in."""
    first, second = KDTree(points).query_pairs(tolerance, output_type="ndarray").T
    links = coo_array((np.ones(len(first)), (first, second)), shape=(len(points), len(points)))
    return csgraph.connected_components(links, directed=False)[1].astype(int)


def _site_is_one_house(sales: Sales, site: np.ndarray) -> np.ndarray:
    """For each sale, whether all the sales on its site are probably of one property."""
    descriptions = pd.Series(row_hashes(sales.features)).groupby(site)
    all_alike = descriptions.transform("nunique").to_numpy() == 1
    sales_on_site = descriptions.transform("size").to_numpy()
    market_of_houses = np.median(sales_on_site) <= HOUSE_MARKET_SALES
    return all_alike | (market_of_houses & (sales_on_site <= MOST_RESALES))
