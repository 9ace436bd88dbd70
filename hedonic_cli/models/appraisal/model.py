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
from typing import Any, Self

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.engines.boosting import EVERY_BOOSTER, Forest
from hedonic_cli.engines.equity import VERTICAL, Stretch
from hedonic_cli.errors import InputError
from hedonic_cli.features.blanks import INDICATOR
from hedonic_cli.features.records import ExtraColumns, Properties, Sales
from hedonic_cli.models.appraisal.identity import Register, SoldProperties
from hedonic_cli.models.appraisal.importance import importance
from hedonic_cli.models.appraisal.kriged import KrigedLocation
from hedonic_cli.models.appraisal.layout import LaidOutLocation
from hedonic_cli.models.appraisal.location import LocationEstimate, LocationStage, OwnSales
from hedonic_cli.models.appraisal.trees import FOLDS, Corrector, TreeTraining, grow_correctors, grow_spread
from hedonic_cli.models.calibration import Calibration
from hedonic_cli.models.contract import AppraisalModel, Comparables, Explanation, Surfaces
from hedonic_cli.models.predictive import Predictive
from hedonic_cli.models.training import Training
from hedonic_cli.models.tree_inputs import TreeInputs

FEWEST_PROPERTIES = 20  # four to a fold
WIDE_FEATURES = 14  # with fewer, all there and on a map, trees on the raw columns add nothing but time
TYPICAL_SHARE = 0.8  # of the sales; the rest, whose prices are furthest from their values, make poorer comparables
USUAL_SHARE = 0.99  # of the sales, whose local variance the spread trees are taken to know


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
        sales = training.sales
        config = training.config
        sold = SoldProperties.learn(sales)
        folds = _draw_folds(sold.count, training.seed)
        own = OwnSales(sold_property=sold.of_sale, fold=folds[sold.of_sale])

        stage = LaidOutLocation if sales.xy is None else KrigedLocation
        location = stage.fit(sales, own, config)
        first_stage = location.estimate(sales, own)
        inputs = TreeInputs.learn(sales, {name: first_stage.tree_inputs[name] for name in location.input_names})
        x = inputs.matrix(sales, first_stage.tree_inputs)
        tree_training = TreeTraining(inputs=x, categorical=inputs.categorical, fold=own.fold)
        raw_columns = _raw_columns(sales, inputs, location)
        correctors, predictions = grow_correctors(tree_training, first_stage, sales.log_price, raw_columns)
        corrected = _averaged(correctors, list(predictions))

        stretch = Stretch.learn(corrected, sales.log_price, VERTICAL | config.ratio_study.ranges_of("all", "all"))
        errors = sales.log_price - corrected
        if config.appraise.vertical_equity:
            errors -= stretch.shift(corrected)
        spread = grow_spread(tree_training, errors)
        return cls(
            location=location,
            sold=sold,
            folds=folds,
            inputs=inputs,
            correctors=correctors,
            spread=spread,
            stretch=stretch,
            stretched=config.appraise.vertical_equity,
            calibration=Calibration.learn(errors / spread.predict(x, own.fold), config.interval),
            usual_variance=float(np.quantile(first_stage.variance, USUAL_SHARE)),
            fitted=sales.log_price - errors,
            price_column=config.price_column,
            ranking=importance(first_stage, correctors, predictions, inputs.names),
        )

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
            spread=self.spread.predict(x, own.fold),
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

    def comparables(self, properties: Properties, log_value: np.ndarray, count: int) -> Comparables:
        sales = self.location.sales
        errors = np.abs(sales.log_price - self.fitted)
        atypical = np.maximum(errors - np.quantile(errors, TYPICAL_SHARE), 0)
        picks = self.location.comparable_sales(properties, self._own_sales(properties), count, handicap=atypical)
        subject, position = np.nonzero(picks >= 0)
        sale = picks[subject, position]
        return Comparables(
            subject=subject,
            rank=position + 1,
            sales=sales.take(sale),
            time_adjustment=self.location.market_level(properties)[subject] - self.location.market_level(sales)[sale],
            adjustment=log_value[subject] - self.fitted[sale],
        )

    def coefficients(self, xy: np.ndarray) -> Surfaces:
        return self.location.coefficients(xy)

    def tables(self) -> dict[str, pd.DataFrame]:
        return self.location.tables() | ({} if self.ranking is None else {"importance": self.ranking})

    def summary(self) -> dict[str, Any]:
        raw_weight = sum(corrector.weight for corrector in self.correctors if corrector.columns is not None)
        return self.location.summary() | {"raw_trees_weight": float(raw_weight)}

    @property
    def ranked_features(self) -> list[str]:
        names = self.sales.features.columns
        return list(names) if self.ranking is None else [name for name in self.ranking["feature"] if name in names]

    @property
    def sold_count(self) -> int:
        return self.sold.count

    def recognise(self, properties: Properties) -> np.ndarray:
        if isinstance(properties, Sales):
            price = properties.price
        elif self.price_column in properties.extras:
            price = properties.extras[self.price_column].to_numpy(float)
        else:
            price = np.full(len(properties), np.nan)
        return self.sold.find(self.location.sales, properties, price)

    def _both_stages(self, properties: Properties, own: OwnSales) -> tuple[LocationEstimate, np.ndarray, np.ndarray]:
        """The first stage, the trees' inputs x, and v."""
        first_stage = self.location.estimate(properties, own)
        x = self.inputs.matrix(properties, first_stage.tree_inputs)
        corrected = _averaged(self.correctors, [each.predict(first_stage, x, own.fold) for each in self.correctors])
        return first_stage, x, corrected

    def _own_sales(self, properties: Properties) -> OwnSales:
        sold_property = self.recognise(properties)
        return OwnSales(sold_property=sold_property, fold=self.folds[sold_property])


def _draw_folds(properties: int, seed: int) -> np.ndarray:
    """A fold for each sold property, and a last entry at which an unsold one, numbered −1, finds none."""
    if properties < FEWEST_PROPERTIES:
        raise InputError(
            f"The sales are of {properties} properties, and `appraisal` needs {FEWEST_PROPERTIES}. "
            "Check sales.property_id, or use fit-svc."
        )
    return np.append(np.random.default_rng(seed).permutation(properties) % FOLDS, EVERY_BOOSTER)


def _raw_columns(sales: Sales, inputs: TreeInputs, location: LocationStage) -> list[int] | None:
    """The inputs that owe nothing to prices, if the file is of a kind where trees on those alone can help."""
    has_blanks = any(name.endswith(INDICATOR) for name in sales.features)
    if len(sales.features.columns) < WIDE_FEATURES and not has_blanks and sales.xy is not None:
        return None
    derived = set(location.input_names) - set(location.raw_input_names)
    return [position for position, name in enumerate(inputs.names) if name not in derived]


def _averaged(correctors: list[Corrector], predictions: list[np.ndarray]) -> np.ndarray:
    """v, the log value before any stretch."""
    return np.sum([corrector.weight * predicted for corrector, predicted in zip(correctors, predictions)], axis=0)
