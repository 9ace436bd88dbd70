"""The appraisal model: a log value v (`estimator`), the correction for vertical equity, and calibrated intervals.

    log value = v + the equity stretch of what v would be on the day of the last sale, if that is on
    log price = log value + factor × spread × Student-t

The stretch and the intervals are learned from the errors of values that were made without their own sales.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.engines.boosting import Forest
from hedonic_cli.engines.stretch import EquityCorrection
from hedonic_cli.errors import InputError
from hedonic_cli.features.domain import Flags
from hedonic_cli.features.records import ExtraColumns, Properties, Sales
from hedonic_cli.models.appraisal.equity import learn_correction
from hedonic_cli.models.appraisal.estimator import Estimate, Estimator
from hedonic_cli.models.appraisal.identity import UNSOLD, SoldProperties, price_of
from hedonic_cli.models.appraisal.importance import importance
from hedonic_cli.models.appraisal.trees import grow_spread
from hedonic_cli.models.calibration import Calibration
from hedonic_cli.models.contract import AppraisalModel, Comparables, Explanation, Surfaces
from hedonic_cli.models.predictive import Predictive
from hedonic_cli.models.training import Training
from hedonic_cli.models.tree_inputs import TreeInputs

FEWEST_PROPERTIES = 20  # two to a group
TYPICAL_SHARE = 0.8  # of the sales; the rest, whose prices are furthest from their values, make poorer comparables
USUAL_SHARE = 0.99  # of the sales, whose local variance the spread trees are taken to know
LOOKS_SOLD = "looks_sold"


@dataclass(frozen=True)
class Appraisal(AppraisalModel):
    """The fitted model."""

    estimator: Estimator  # of v
    sold: SoldProperties
    spread_inputs: TreeInputs
    spread: Forest
    equity: EquityCorrection
    stretched: bool  # whether values have the stretch
    calibration: Calibration
    usual_variance: float  # of the local part: what nearly all the sales stay under
    fitted: np.ndarray  # each sale's log value on its own date
    price_column: str
    ranking: pd.DataFrame  # the table `importance`

    uses_regions = True
    prefers_regions_to_centres = True
    sizes_errors = True
    honours_directions = True

    @classmethod
    def extra_columns(cls, config: Config, fitting: bool = True) -> ExtraColumns:
        return {} if fitting else {config.price_column: "optional number"}  # only to recognise a sale that has no id

    @classmethod
    def fit(cls, training: Training) -> Self:
        sales = training.sales
        config = training.config
        sold = sold_properties(training)
        estimator, estimate = Estimator.fit(training, sold.of_sale)

        level = estimator.market_level(sales)
        equity = learn_correction(sales, estimate.log_value, level, config.ratio_study)
        errors = sales.log_price - estimate.log_value
        if config.appraise.vertical_equity:
            errors -= equity.stretch.shift(estimate.log_value - level)
        spread_inputs = TreeInputs.learn(sales, config, _doubts(estimate))
        x = spread_inputs.matrix(sales, _doubts(estimate))
        unseen = estimator.groups.used_for(sold.of_sale)
        spread = grow_spread(x, spread_inputs.categorical, errors, unseen)
        return cls(
            estimator=estimator,
            sold=sold,
            spread_inputs=spread_inputs,
            spread=spread,
            equity=equity,
            stretched=config.appraise.vertical_equity,
            calibration=Calibration.learn(errors / spread.predict(x, unseen), config.interval),
            usual_variance=float(np.quantile(estimate.doubts["variance"], USUAL_SHARE)),
            fitted=sales.log_price - errors,
            price_column=config.price_column,
            ranking=importance(estimate.parts, estimator.gains()),
        )

    def predict(self, properties: Properties) -> Predictive:
        return self.explain(properties).predictive

    def explain(self, properties: Properties) -> Explanation:
        own = self.recognise(properties)
        estimate = self.estimator.estimate(properties, own)
        equity = self._equity(estimate.log_value, properties)
        x = self.spread_inputs.matrix(properties, _doubts(estimate))
        # Trees cannot widen an interval beyond the places that they saw, so the kriging's own variance does.
        unusual_variance = np.maximum(estimate.doubts["variance"] - self.usual_variance, 0)
        predictive = self.calibration.predictive(
            estimate.log_value + equity,
            spread=self.spread.predict(x, self.estimator.groups.used_for(own)),
            extra_variance=estimate.extra_variance + unusual_variance,
        )
        sums = {name: part for name, part in estimate.parts.items() if not name.startswith("log_feature_")}
        return Explanation(predictive=predictive, parts=sums | {"log_equity": equity} | estimate.parts)

    def log_values(self, variants: Properties, originals: Properties) -> np.ndarray:
        log_value = self.estimator.estimate(variants, self.recognise(originals)).log_value
        return log_value + self._equity(log_value, variants)

    def unsold_log_values(self, properties: Properties) -> np.ndarray:
        return self.estimator.estimate(properties, np.full(len(properties), UNSOLD)).log_value

    def location_gaps(self, subjects: Properties, sales: Sales) -> np.ndarray:
        """Both sites are valued as unsold ones are, from the sales of neither home."""
        own = self.recognise(subjects)
        theirs = self.recognise(sales)
        moved = replace(subjects, features=sales.features, extras=sales.extras)
        here, there = (
            self.estimator.estimate_site(each, without=(own, theirs))
            for each in (moved, replace(sales, day=subjects.day))
        )
        return here + self._equity(here, subjects) - there - self._equity(there, subjects)

    def market_level(self, properties: Properties) -> np.ndarray:
        return self.estimator.market_level(properties)

    def level_variance(self, properties: Properties) -> np.ndarray:
        return self.estimator.level_variance(properties)

    @property
    def sale_errors(self) -> np.ndarray:
        return self.sales.log_price - self.fitted

    @property
    def sales(self) -> Sales:
        return self.estimator.sales

    def equity_shift(self, log_value: np.ndarray) -> np.ndarray:
        return self.equity.stretch.shift(log_value)

    def without_equity(self) -> Self:
        return replace(self, stretched=False) if self.stretched and self.equity.finding == "stretched" else self

    def comparables(self, properties: Properties, log_value: np.ndarray, count: int) -> Comparables:
        sales = self.sales
        errors = np.abs(self.sale_errors)
        atypical = np.maximum(errors - np.quantile(errors, TYPICAL_SHARE), 0)
        placed = self.estimator.place(properties).properties
        picks = self.estimator.neighbours.comparable_sales(
            placed, self.recognise(properties), count, handicap=atypical, market_level=self.market_level
        )
        subject, position = np.nonzero(picks >= 0)
        sale = picks[subject, position]
        return Comparables(
            subject=subject,
            rank=position + 1,
            sales=sales.take(sale),
            time_adjustment=self.market_level(properties)[subject] - self.market_level(sales)[sale],
            adjustment=log_value[subject] - self.fitted[sale],
        )

    def flags(self, properties: Properties) -> Flags:
        looks_sold = self.sold.look_alikes(self.sales, properties, own=self.recognise(properties))
        return self.estimator.place(properties).flags | {LOOKS_SOLD: looks_sold}

    def coefficients(self, xy: np.ndarray) -> Surfaces:
        return {} if self.estimator.placing else self.estimator.regression.svc.coefficients(xy)

    def tables(self) -> dict[str, pd.DataFrame]:
        return self.estimator.regression.svc.tables() | {"importance": self.ranking}

    def summary(self) -> dict[str, Any]:
        svc = self.estimator.regression.svc
        summary = {
            "varying": svc.terms.varying,
            "converged": svc.optimum.converged,
            "own_sales": "earlier" if self.estimator.neighbours.own_earlier_sales else "never",
            "trees_weight": self.estimator.trust,
            "raw_trees_weight": 0.0,  # scripts may read it; there is now one forest
            "equity_finding": self.equity.finding,
            "equity_measures": self.equity.measures,
        }
        return summary | ({"location": self.estimator.placing.layout.basis} if self.estimator.placing else {})

    @property
    def ranked_features(self) -> list[str]:
        return [name for name in self.ranking["feature"] if name in self.sales.features]

    @property
    def sold_count(self) -> int:
        return self.sold.count

    def recognise(self, properties: Properties) -> np.ndarray:
        return self.sold.find(self.sales, properties, price_of(properties, self.price_column))

    def _equity(self, log_value: np.ndarray, properties: Properties) -> np.ndarray:
        if not self.stretched:
            return np.zeros(len(log_value))
        return self.equity_shift(log_value - self.market_level(properties))


def sold_properties(training: Training) -> SoldProperties:
    """Refuses too few to value any without its own sales."""
    sold = SoldProperties.learn(training.sales, directed=training.config.directed)
    if sold.count < FEWEST_PROPERTIES:
        raise InputError(
            f"The sales are of {sold.count} properties, and an appraisal needs {FEWEST_PROPERTIES}. "
            "Check sales.property_id, or use fit-svc."
        )
    return sold


def _doubts(estimate: Estimate) -> dict[str, np.ndarray]:
    """What the trees that size the errors see, beside a property's own columns."""
    parts = estimate.parts
    return estimate.doubts | {
        "value": estimate.log_value,
        "location": parts["log_location"],
        "correction": parts["log_correction"],
    }
