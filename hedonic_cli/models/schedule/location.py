"""What the schedule asks of location: a covariance while the rates are fitted, and a factor afterwards."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from hedonic_cli.features.domain import Flags
from hedonic_cli.features.records import Properties


@dataclass(frozen=True)
class Located:
    """n properties. Every array is (n,)."""

    log_factor: np.ndarray
    variance: np.ndarray  # of that
    scatter: np.ndarray  # the usual size of the errors nearby, in logs
    yearly: np.ndarray  # how much faster than the market the place rose


class Location(ABC):
    """The factor of any place."""

    variant: ClassVar[str]  # as `schedule.location` names it

    @property
    @abstractmethod
    def own_sales(self) -> str:
        """Which of a property's own sales count towards its factor, as the summary says it."""

    @abstractmethod
    def at(self, properties: Properties, own: np.ndarray) -> Located:
        """`own` is the number of the sold property that each is to be valued as, or −1."""

    def years(self, properties: Properties) -> np.ndarray:
        """What `Located.yearly` is multiplied by, on each one's date."""
        return np.zeros(len(properties))

    def flags(self, properties: Properties) -> Flags:
        """For those that have no factor of their own."""
        return {}


class Covariance(ABC):
    """Σ, of what the rates leave of the sales' log prices: location, and noise."""

    @property
    @abstractmethod
    def noise(self) -> np.ndarray:
        """(n,) each sale's multiple of the nugget."""

    @property
    @abstractmethod
    def nugget(self) -> float:
        """The variance of an ordinary sale's noise."""

    @abstractmethod
    def fitted_to(self, residuals: np.ndarray, noise: np.ndarray, roughly: bool) -> Self:
        """With this noise, and the parameters that these residuals call for."""

    @abstractmethod
    def weighted(self, values: np.ndarray) -> np.ndarray:
        """Σ⁻¹ times some columns, (n, k)."""

    def gram(self, values: np.ndarray) -> np.ndarray:
        """V′Σ⁻¹V for some columns V."""
        return values.T @ self.weighted(values)

    @abstractmethod
    def precisions(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The entries of Σ⁻¹ for pairs of sales."""
