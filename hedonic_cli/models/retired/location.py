"""The contract of the appraisal model's first stage, which prices location, features and date."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from hedonic_cli.features.records import Properties, Sales
from hedonic_cli.models.contract import Surfaces


@dataclass(frozen=True)
class OwnSales:
    """What must be kept from each of n properties, so that its own price cannot reach its value."""

    sold_property: np.ndarray  # (n,) its number among the sold properties; −1 if it was not sold
    fold: np.ndarray  # (n,) the fold that its sales are in; −1 if it was not sold


@dataclass(frozen=True)
class LocationEstimate:
    """The first stage at n properties, in log price. Every array is (n,)."""

    linear: np.ndarray  # Xμ, with the μ that never saw the property's fold
    local: np.ndarray  # what nearby sales of other properties add to it
    variance: np.ndarray  # of `local`
    market: np.ndarray  # this, `location` and `features` split up the estimate that all the folds give
    location: np.ndarray
    features: dict[str, np.ndarray]  # by feature
    tree_inputs: dict[str, np.ndarray]


class LocationStage(ABC):
    """A regression that can be read at a property without that property's own sales."""

    variant: ClassVar[str]  # its name in a saved model

    @property
    @abstractmethod
    def sales(self) -> Sales:
        """The training sales."""

    @abstractmethod
    def estimate(self, properties: Properties, own: OwnSales) -> LocationEstimate:
        """Predict each property from sales that are not its own."""

    @abstractmethod
    def extrapolation_variance(self, properties: Properties) -> np.ndarray:
        """The variance that comes from dates and categories that no sale had."""

    @abstractmethod
    def market_level(self, properties: Properties) -> np.ndarray:
        """The log level of the market on each one's date, relative to the last sale's."""

    @abstractmethod
    def coefficients(self, xy: np.ndarray) -> Surfaces:
        """The coefficients at any points."""

    @abstractmethod
    def tables(self) -> dict[str, pd.DataFrame]:
        """What the fit found."""
