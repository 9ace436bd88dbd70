"""Which sales are a property's own.

A property is known by its id. Failing that, it is the house that was sold at the same point with the same features,
if that point holds only the one house: so an unsold twin and a sold house get one value. Among flats on one point, with
no id, a sale is a property's own only if the price matches too.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.engines.geometry import distinct_sites
from hedonic_cli.sales.reading.labels import match_labels
from hedonic_cli.sales.records import Properties, Sales, row_hashes


def _keys(properties: Properties, price: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Digests of the description, to the centimetre, without and with the price."""
    described = row_hashes(properties.description().round({"x": 2, "y": 2}))
    return described, row_hashes(pd.DataFrame({"described": described, "price": price}))


def _look_up(keys: np.ndarray, known: np.ndarray, owners: np.ndarray) -> np.ndarray:
    known, first = np.unique(known, return_index=True)
    return np.append(owners[first], -1)[pd.Index(known).get_indexer(keys)]


@dataclass(frozen=True)
class Owners:
    """A number for each property that was sold."""

    of_sale: np.ndarray
    alone: np.ndarray  # whether each sale's point holds no other property

    @classmethod
    def learn(cls, sales: Sales) -> "Owners":
        """From the training sales."""
        site, (described, priced) = distinct_sites(sales.points)[1], _keys(sales, sales.price)
        named = np.full(len(sales), -1) if sales.property_id is None else pd.factorize(sales.property_id)[0]
        one_kind = pd.Series(described).groupby(site).transform("nunique").to_numpy() == 1
        unnamed = pd.factorize(np.where(one_kind, described, priced))[0]
        owner = pd.factorize(np.where(named >= 0, named, len(sales) + unnamed))[0]
        return cls(owner, pd.Series(owner).groupby(site).transform("nunique").to_numpy() == 1)

    def find(self, sales: Sales, properties: Properties, price: np.ndarray) -> np.ndarray:
        """Each property's number, or −1 if it was not sold. `price` is NaN where the file has none."""
        found, unnamed = np.full(len(properties), -1), np.ones(len(sales), bool)
        if sales.property_id is not None and properties.property_id is not None:
            first = (sales.property_id.notna() & ~sales.property_id.duplicated()).to_numpy()
            found = np.append(self.of_sale[first], -1)[
                match_labels(properties.property_id, pd.Index(sales.property_id[first]))
            ]
            unnamed = sales.property_id.isna().to_numpy()
        for theirs, ours, usable in zip(_keys(properties, price), _keys(sales, sales.price), (self.alone, unnamed)):
            found = np.where(found >= 0, found, _look_up(theirs, ours[usable], self.of_sale[usable]))
        return found
