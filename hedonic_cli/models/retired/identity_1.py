"""How a model of format 1 knows a property's own sales. It stays, since such a model must keep its values.

A property is known by its id. Failing that, it is the house that was sold at the same point to the centimetre, whatever
its id, if that point holds only the one. Among flats without ids, the features and the price must match too.
"""

from dataclasses import dataclass

import numpy as np

from hedonic_cli.features.records import Properties, Sales, row_hashes
from hedonic_cli.feedback import warn
from hedonic_cli.models.appraisal.identity import SUSPICIOUS_MATCHES, UNSOLD, Register, ids_differ_in_form, look_up


def _keys(properties: Properties, price: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Digests of the point, and of the point with the features and the price."""
    described = properties.description().round({"x": 2, "y": 2})
    return row_hashes(described[["x", "y"]]), row_hashes(described.assign(price=price))


@dataclass(frozen=True)
class SoldPoints(Register):
    """The register of a model of format 1."""

    of_sale: np.ndarray
    alone: np.ndarray  # (sales,) whether its point holds no other property

    variant = "by_id_or_point"

    def find(self, sales: Sales, properties: Properties, price: np.ndarray) -> np.ndarray:
        point, description = _keys(properties, price)
        sold_point, sold_description = _keys(sales, sales.price)
        found = self.by_id(sales, properties)
        without_id = np.ones(len(sales), bool)
        if sales.property_id is not None and properties.property_id is not None:
            without_id = sales.property_id.isna().to_numpy()
        flats = np.isin(point, sold_point[~self.alone])
        is_unnamed = sales.property_id is not None and properties.property_id is None
        is_suspicious = (found == UNSOLD).all() and flats.sum() >= SUSPICIOUS_MATCHES
        if is_suspicious and (is_unnamed or ids_differ_in_form(sales, properties)):
            warn("No id in the roll matches a sale's, so flats may be valued from their own sales. Check the ids.")
        by_point = look_up(point, sold_point[self.alone], self.of_sale[self.alone])
        by_description = look_up(description, sold_description[without_id], self.of_sale[without_id])
        for fallback in (by_point, by_description):
            found = np.where(found == UNSOLD, fallback, found)
        return found
