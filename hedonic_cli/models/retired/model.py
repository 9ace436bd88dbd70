"""A location stage, boosted trees on what it leaves, and calibrated intervals.

    v = weighted mean over correctors of (linear + share × local + trees(x)), and of trees on the raw columns
    log value = v + the equity stretch of v, if that is on
    log price = log value + factor × spread(x) × Student-t

`linear` and `local` come from the location stage, and x, (n, inputs), holds a property's own columns with what that
stage says of its neighbourhood. The properties that sold are in five folds, and everything is cross-fitted: a sold
property is valued by the coefficients and trees that never saw its fold, and an unsold one by them all. Trees on top of
a Gaussian process are the idea of Sigrist (2022); fitting them to leave-one-out errors, as here, is this project's own.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.engines.boosting import Forest
from hedonic_cli.engines.stretch import Stretch
from hedonic_cli.features.records import ExtraColumns, Properties, Sales
from hedonic_cli.models.appraisal.identity import Register, price_of
from hedonic_cli.models.calibration import Calibration
from hedonic_cli.models.contract import AppraisalModel, Explanation, Surfaces
from hedonic_cli.models.predictive import Predictive
from hedonic_cli.models.retired.location import LocationEstimate, LocationStage, OwnSales
from hedonic_cli.models.training import Training
from hedonic_cli.models.tree_inputs import TreeInputs


@dataclass(frozen=True)
class Corrector:
    """log price = start + offset + scale × trees.

    Trees on every input start from linear + local_share × local. Those on the raw columns start from the market's
    level.
    """

    local_share: float
    offset: float
    scale: float
    trees: Forest
    weight: float  # in the average of the correctors
    columns: list[int] | None = None  # the raw columns' positions among the inputs; None for every input

    def predict(self, first_stage: LocationEstimate, inputs: np.ndarray, fold: np.ndarray) -> np.ndarray:
        """Log prices, each by the booster that never saw its fold, or by them all."""
        start = first_stage.linear + self.local_share * first_stage.local
        if self.columns is not None:
            start = first_stage.market
            inputs = inputs[:, self.columns]
        return start + self.offset + self.scale * self.trees.predict(inputs, _boosters_for(fold, self.trees))


def _boosters_for(fold: np.ndarray, forest: Forest) -> np.ndarray:
    return (fold[:, None] == np.arange(len(forest))) | (fold[:, None] < 0)


@dataclass(frozen=True)
class Appraisal(AppraisalModel):
    """The fitted model."""

    location: LocationStage
    sold: Register
    folds: np.ndarray  # each sold property's, then −1 for the unsold
    inputs: TreeInputs
    correctors: list[Corrector]
    spread: Forest
    stretch: Stretch
    stretched: bool  # whether values have the stretch
    calibration: Calibration
    usual_variance: float  # of the local part: what nearly all the sales stay under
    fitted: np.ndarray  # each sale's log value on its own date
    price_column: str
    ranking: pd.DataFrame | None = None  # the table `importance`; a model of format 1 has none

    uses_regions = True
    sizes_errors = True

    @classmethod
    def extra_columns(cls, config: Config, fitting: bool = True) -> ExtraColumns:
        return {} if fitting else {config.price_column: "optional number"}  # only to recognise a sale that has no id

    @classmethod
    def fit(cls, training: Training) -> Self:
        raise NotImplementedError("This model is only ever loaded.")

    def predict(self, properties: Properties) -> Predictive:
        return self.explain(properties).predictive

    def explain(self, properties: Properties) -> Explanation:
        own = self._own_sales(properties)
        first_stage, x, corrected = self._both_stages(properties, own)
        equity = self.equity_shift(corrected) if self.stretched else np.zeros(len(x))

        # Trees cannot widen an interval beyond the places that they saw, so the first stage's own variance does.
        unusual_variance = np.maximum(first_stage.variance - self.usual_variance, 0)
        predictive = self.calibration.predictive(
            corrected + equity,
            spread=self.spread.predict(x, _boosters_for(own.fold, self.spread)),
            extra_variance=self.location.extrapolation_variance(properties) + unusual_variance,
        )
        features = first_stage.features
        parts = {
            "log_market": first_stage.market,
            "log_location": first_stage.location,
            "log_features": sum(features.values(), np.zeros(len(x))),
            "log_correction": corrected - sum(features.values(), first_stage.market + first_stage.location),
            "log_equity": equity,
        }
        parts |= {f"log_feature_{name}": effect for name, effect in features.items()}
        return Explanation(predictive=predictive, parts=parts)

    def log_values(self, variants: Properties, originals: Properties) -> np.ndarray:
        _, _, corrected = self._both_stages(variants, self._own_sales(originals))
        return corrected + self.equity_shift(corrected) if self.stretched else corrected

    def market_level(self, properties: Properties) -> np.ndarray:
        return self.location.market_level(properties)

    @property
    def sales(self) -> Sales:
        return self.location.sales

    def equity_shift(self, log_value: np.ndarray) -> np.ndarray:
        return self.stretch.shift(log_value)

    def coefficients(self, xy: np.ndarray) -> Surfaces:
        return self.location.coefficients(xy)

    def tables(self) -> dict[str, pd.DataFrame]:
        return self.location.tables() | ({} if self.ranking is None else {"importance": self.ranking})

    @property
    def ranked_features(self) -> list[str]:
        names = self.sales.features.columns
        return list(names) if self.ranking is None else [name for name in self.ranking["feature"] if name in names]

    @property
    def sold_count(self) -> int:
        return self.sold.count

    def recognise(self, properties: Properties) -> np.ndarray:
        return self.sold.find(self.location.sales, properties, price_of(properties, self.price_column))

    def _both_stages(self, properties: Properties, own: OwnSales) -> tuple[LocationEstimate, np.ndarray, np.ndarray]:
        """The first stage, the trees' inputs x, and v."""
        first_stage = self.location.estimate(properties, own)
        x = self.inputs.matrix(properties, first_stage.tree_inputs)
        corrected = _averaged(self.correctors, [each.predict(first_stage, x, own.fold) for each in self.correctors])
        return first_stage, x, corrected

    def _own_sales(self, properties: Properties) -> OwnSales:
        sold_property = self.recognise(properties)
        return OwnSales(sold_property=sold_property, fold=self.folds[sold_property])


def _averaged(correctors: list[Corrector], predictions: list[np.ndarray]) -> np.ndarray:
    """v, the log value before any stretch."""
    return np.sum([corrector.weight * predicted for corrector, predicted in zip(correctors, predictions)], axis=0)
