"""What every valuation model does.

A model is a frozen dataclass of arrays, tables and other such dataclasses, so `plain.pack` saves it as it stands.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.features.records import ExtraColumns, Properties, Sales
from hedonic_cli.models.predictive import Predictive
from hedonic_cli.models.training import Training

IN_REGION = "in region"  # a summary's `own_sales`, if they count towards their region's factor
Surfaces = dict[str, tuple[np.ndarray, np.ndarray]]  # term -> estimate and standard error, per original unit


class Explanation(NamedTuple):
    """A prediction for n properties, and what it is made of."""

    predictive: Predictive
    parts: dict[str, np.ndarray]  # each (n,), in log price, by the name of its column in `values`


@dataclass(frozen=True)
class Comparables:
    """Pairs of a property and a sale of another, by property and then by rank. Every field has a row for each pair."""

    subject: np.ndarray  # the property's position among those that were asked about
    rank: np.ndarray  # from 1, for the most comparable
    sales: Sales
    time_adjustment: np.ndarray  # in log price, from the sale's date to the property's
    adjustment: np.ndarray  # in log price, for time, location and features together


@dataclass(frozen=True)
class Factor:
    """One of the published figures whose product is a value."""

    kind: str  # as in the table `schedule`
    features: list[str]  # by which it is looked up
    of_each: np.ndarray  # (n,)


class Model(ABC):
    """A fitted valuation model."""

    uses_regions: ClassVar[bool] = False  # if not, a roll need not have them
    prefers_regions_to_centres: ClassVar[bool] = False  # if so, it is not shown points that its regions subdivide
    sizes_errors: ClassVar[bool] = False  # whether it learns for itself which properties are harder to value
    marks_every_blank: ClassVar[bool] = False  # if so, each number has its indicator, whether or not a sale lacked it
    honours_directions: ClassVar[bool] = False  # whether a step in a feature's `direction` never lowers its values

    @classmethod
    @abstractmethod
    def fit(cls, training: Training) -> Self:
        """Learn everything, scaling and bases included, from the training sales alone."""

    @abstractmethod
    def predict(self, properties: Properties) -> Predictive:
        """The distribution of the log price at which each property would sell on its `day`."""

    @classmethod
    def extra_columns(cls, config: Config, fitting: bool = True) -> ExtraColumns:
        """Columns that the model needs beyond features and regions, to be fitted or only to predict."""
        return {}

    @classmethod
    def input_files(cls, config: Config) -> list[str]:
        """Files that the fit reads beside the sales."""
        return []

    def coefficients(self, xy: np.ndarray) -> Surfaces:
        """The coefficients at any points."""
        return {}

    def explain(self, properties: Properties) -> Explanation:
        """The prediction, and parts of its mean that sum to it, if the model has them."""
        return Explanation(predictive=self.predict(properties), parts={})

    def joint_log_density(self, sales: Sales) -> float | None:
        """The log density of these sales taken together (LPRED), if the model has it."""
        return None

    def flags(self, properties: Properties) -> dict[str, np.ndarray]:
        """Cautions of the model's own, each with the rows that it applies to."""
        return {}

    def tables(self) -> dict[str, pd.DataFrame]:
        """What the fit found."""
        return {}

    def summary(self) -> dict[str, Any]:
        """What the fit chose, and whether it converged."""
        return {}


class AppraisalModel(Model):
    """All that `appraise`, its self-test, `explain` and desk review ask of a model.

    Its explanation has `log_market`, `log_location`, `log_features`, `log_correction` and `log_equity`, which sum to
    the log value, and a `log_feature_NAME` for each feature, which sum to `log_features`. It need keep no sales, and
    then has no comparables.
    """

    itemises_everything: ClassVar[bool] = False  # whether time, location, features and equity are all of an adjustment

    @abstractmethod
    def log_values(self, variants: Properties, originals: Properties) -> np.ndarray:
        """The log value of each variant of a property, without the sales that the original is valued without."""

    @abstractmethod
    def market_level(self, properties: Properties) -> np.ndarray:
        """The log level of the market on each one's date, relative to the last sale's."""

    @abstractmethod
    def equity_shift(self, log_value: np.ndarray) -> np.ndarray:
        """What the correction adds to log values of the last sale's day, whether or not this model's values have it."""

    @property
    @abstractmethod
    def ranked_features(self) -> list[str]:
        """The features that matter to its values, the weightiest first."""

    @property
    @abstractmethod
    def sold_count(self) -> int:
        """How many properties the training sales were of."""

    @abstractmethod
    def recognise(self, properties: Properties) -> np.ndarray:
        """Each one's number among those properties, or −1 if it is none of them."""

    def unsold_log_values(self, properties: Properties) -> np.ndarray:
        """Each one's log value as if it had never sold, and so from all the sales. It need have no correction."""
        return self.log_values(properties, replace(properties, ids=properties.ids[[]]))

    def without_equity(self) -> Self:
        """The model with no correction, whose effect then has a line of its own on a page. Itself, if there is none."""
        return self

    def location_gaps(self, subjects: Properties, sales: Sales) -> np.ndarray:
        """For pairs: what the sold home would gain in log value, on the subject's date, by standing on its site."""
        here = self.log_values(replace(subjects, features=sales.features), subjects)
        return here - self.log_values(replace(sales, day=subjects.day), sales)

    def equity_gaps(self, subjects: Properties, sales: Sales) -> np.ndarray:
        """For pairs: what the correction adds to the subject's log value, less what it adds to the sold home's."""
        return self.explain(subjects).parts["log_equity"] - self.explain(sales).parts["log_equity"]

    def factors(self, properties: Properties) -> list[Factor]:
        """If its values are products of published figures: those, in the order in which they are applied."""
        return []

    @property
    def sales(self) -> Sales | None:
        """The training sales, in order of date and with their blanks filled, if it keeps them."""
        return None

    @property
    def sale_errors(self) -> np.ndarray | None:
        """Each of those sales' log price, less its log value without it."""
        return None

    def level_variance(self, properties: Properties) -> np.ndarray:
        """Of the market's level on each one's date, about the sales' mean level; 0 if the model cannot say."""
        return np.zeros(len(properties))

    def comparables(self, properties: Properties, log_value: np.ndarray, count: int) -> Comparables | None:
        """For each property, whose log value is given, at most `count` of `sales` that are of other properties."""
        return None
