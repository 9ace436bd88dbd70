"""The location stage without coordinates."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hedonic_cli.features.records import Properties, Sales
from hedonic_cli.models.appraisal.layout import REGION, Layout
from hedonic_cli.models.contract import Surfaces
from hedonic_cli.models.retired.kriged import KrigedLocation
from hedonic_cli.models.retired.location import LocationEstimate, LocationStage, OwnSales


@dataclass(frozen=True)
class LaidOutLocation(LocationStage):
    """The kriged stage, on places that a `Layout` gives."""

    layout: Layout
    kriged: KrigedLocation

    variant = "laid_out"

    @property
    def sales(self) -> Sales:
        sales = self.kriged.sales
        return replace(sales, xy=None, features=sales.features.drop(columns=[REGION + name for name in sales.regions]))

    def estimate(self, properties: Properties, own: OwnSales) -> LocationEstimate:
        laid_out = self.layout.laid_out(properties)
        estimate = self.kriged.estimate(laid_out, own)
        features = dict(estimate.features)
        regions = [features.pop(REGION + name) for name in properties.regions]
        return replace(
            estimate,
            location=sum(regions, estimate.location),
            features=features,
            tree_inputs=estimate.tree_inputs | {"parcel_order": laid_out.points[:, 0]},
        )

    def extrapolation_variance(self, properties: Properties) -> np.ndarray:
        return self.kriged.extrapolation_variance(self.layout.laid_out(properties))

    def market_level(self, properties: Properties) -> np.ndarray:
        return self.kriged.market_level(properties)

    def coefficients(self, xy: np.ndarray) -> Surfaces:
        return {}

    def tables(self) -> dict[str, pd.DataFrame]:
        return self.kriged.tables()
