"""The appraisal model's log value, before any stretch.

    first  = Xμ + Σ_j w_j η_j(s)
    second = market + kept × the features' effects + trees(own columns) + Σ_j w_j η′_j(s)
    v      = first + trust × (second − first) + β′ neighbours' means

The η_j are kriged from the neighbours' residuals under the regression, and the η′_j from those under the trees.
The trees see a property's own columns and no price, so they cannot work out its own from its neighbours'. Neighbours'
prices enter afterwards, through sums whose few weights are the same everywhere. A sold property is valued without its
own sales in μ (`regression`), in the trees (`trees`) and among its neighbours (`neighbours`).

Every term moves with a directed feature in its direction, or not at all (`directions`). Trees that may only rise could
not flatten a slope, so in a large market they start from part of each effect, and relearn the rest.

With the office's own time adjustment, all this is fitted to prices of one date, and its factors alone move v in time.

Trees with a Gaussian process on their residuals are the idea of Sigrist (2022).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hedonic_cli.config.sales import Feature
from hedonic_cli.engines.boosting import Binned
from hedonic_cli.engines.robust import ResistantFit, robust_sd
from hedonic_cli.features.factors import Factors
from hedonic_cli.features.records import Properties, Sales
from hedonic_cli.features.smooth_trend import SmoothTrend
from hedonic_cli.models.appraisal.identity import UNSOLD
from hedonic_cli.models.appraisal.layout import REGION, Layout
from hedonic_cli.models.appraisal.neighbours import LeftOut, Neighbours, Residuals
from hedonic_cli.models.appraisal.placing import Placed, Placing
from hedonic_cli.models.appraisal.regression import Regression
from hedonic_cli.models.appraisal.trees import BINS, LEAST_SCALE, Correction, Groups
from hedonic_cli.models.svc import times
from hedonic_cli.models.training import Training
from hedonic_cli.models.tree_inputs import TreeInputs
from hedonic_cli.tables.labels import BLANK_LEVEL

# With few sales, trees cannot relearn what the regression knows, and β would feel single prices. Both come in gradually
# between these sizes, so that one sale more is never a step.
MATURING_SALES = (500, 2000)
RELEARNED = 0.5  # of each feature's effect; and of the local part, so that trees see a place's worth
TRUST_PRIOR_SALES = 20  # that say to trust the trees not at all
MEANS_RIDGE = 10  # in sales
MEANS_HUBER_SDS = 0.35
MEANS_ROUNDS = 8


@dataclass(frozen=True)
class Estimate:
    """At n properties. Every array is (n,)."""

    log_value: np.ndarray  # v
    parts: dict[str, np.ndarray]  # as the contract names them, but for `log_equity`
    doubts: dict[str, np.ndarray]  # as in `Reading`
    extra_variance: np.ndarray  # from dates, levels and places that no sale had

    def moved_by(self, level: np.ndarray) -> "Estimate":
        """With the market so much higher, in logs."""
        parts = self.parts | {"log_market": self.parts["log_market"] + level}
        return replace(self, log_value=self.log_value + level, parts=parts)


@dataclass(frozen=True)
class _Stages:
    """What v is blended from, at n properties."""

    first: np.ndarray
    second: np.ndarray
    means: np.ndarray  # (n, kinds) the neighbours'
    by_regression: Estimate  # whose value is `first`


@dataclass(frozen=True)
class GivenTrend:
    """The office's time adjustment."""

    factors: Factors  # to the day of the last sale
    price: np.ndarray  # (sales,) before it


@dataclass(frozen=True)
class Estimator:
    """All that gives v."""

    neighbours: Neighbours
    placing: Placing | None  # without coordinates
    groups: Groups
    inputs: TreeInputs
    correction: Correction
    kept: np.ndarray  # (q,) the share of each column's effect that the trees start from
    residuals: np.ndarray  # (groups + 1, sales) as in `Residuals`
    trust: float  # from 0 to 1
    means_weights: np.ndarray  # β, and then a constant
    given: GivenTrend | None = None

    @classmethod
    def fit(cls, training: Training, sold_property: np.ndarray) -> tuple["Estimator", Estimate]:
        """With its estimate of each sale, on that sale's date and without its property's sales."""
        if training.factors is None:
            return cls._fit(training, sold_property)
        sales = training.sales
        factors = training.factors.to(sales.days.max())
        level = factors.log_level(sales.days)
        adjusted = replace(sales, price=sales.price * np.exp(-level))
        estimator, estimate = cls._fit(replace(training, sales=adjusted), sold_property)
        return replace(estimator, given=GivenTrend(factors=factors, price=sales.price)), estimate.moved_by(level)

    @classmethod
    def _fit(cls, training: Training, sold_property: np.ndarray) -> tuple["Estimator", Estimate]:
        sales = training.sales
        layout = Layout.learn(sales, training.config) if sales.xy is None else None
        placed = _as_it_is(layout.laid_out(sales) if layout else sales)
        maturity = float(np.interp(np.log(len(sales)), np.log(MATURING_SALES), [0, 1]))
        estimator, of_trees = cls._with_trees(training, placed.properties, layout, sold_property, maturity)
        stages = estimator._stages(placed, estimator._left_out(sold_property), of_trees)
        gain = stages.second - stages.first
        trust, means_weights = _blend(gain, maturity * stages.means, errors=sales.log_price - stages.first)
        estimator = replace(estimator, trust=trust, means_weights=maturity * means_weights)
        estimate = estimator._blended(stages, placed)
        if layout:
            estimator = replace(estimator, placing=Placing.learn(layout, sales, estimate.parts["log_location"]))
        return estimator, estimate

    @classmethod
    def _with_trees(
        cls, training: Training, placed: Properties, layout: Layout | None, sold_property: np.ndarray, maturity: float
    ) -> tuple["Estimator", np.ndarray]:
        """One whose v is `second`; and what the trees that never saw each sale give it."""
        assert isinstance(placed, Sales)
        sales = training.sales
        config = training.config
        regions = {REGION + name: Feature(type="category") for name in sales.regions} if layout else {}
        with_regions = config.model_copy(update={"features": config.features | regions})
        has_trend = training.factors is None
        regression = Regression.fit(placed, sold_property, with_regions, has_trend)
        groups = Groups.draw(placed.points, sold_property)

        is_feature = [encoder.name in config.features for encoder in regression.design.encoders]
        kept = 1 - maturity * RELEARNED * regression.membership @ np.array(is_feature, float)
        kept_local = 1 if layout else 1 - maturity * RELEARNED
        x = regression.svc.solver.problem.design
        left = sales.log_price - x @ (kept * regression.mean)
        errors = regression.errors()
        local = sales.log_price - x @ regression.mean - errors
        along = _along_the_line(placed, layout)
        inputs = TreeInputs.learn(sales, config, along)
        if not has_trend:
            inputs = inputs.without("day")
        own_columns = inputs.matrix(sales, along)
        correction = Correction.grow(
            Binned(own_columns, inputs.categorical, BINS),
            residuals=left - kept_local * local,
            scale=robust_sd(errors, LEAST_SCALE),
            unseen=groups.used_for(sold_property),
            signs=inputs.signs(config),
        )
        neighbours = Neighbours.learn(regression, sold_property, config.appraise.own_sales == "earlier")
        by_group = correction.by_group(own_columns, groups)
        estimator = cls(
            neighbours=neighbours,
            placing=None,
            groups=groups,
            inputs=inputs,
            correction=correction,
            kept=kept,
            residuals=left - by_group,
            trust=1.0,
            means_weights=np.zeros(neighbours.kinds_of_mean + 1),
        )
        return estimator, by_group[groups.of_property[sold_property], np.arange(len(sales))]

    @property
    def regression(self) -> Regression:
        """On the places that `place` gives."""
        return self.neighbours.regression

    @cached_property
    def sales(self) -> Sales:
        """The training sales, as they were given."""
        sales = self.regression.svc.sales
        if self.given:
            sales = replace(sales, price=self.given.price)
        if not self.placing:
            return sales
        return replace(sales, xy=None, features=sales.features.drop(columns=[REGION + name for name in sales.regions]))

    def place(self, properties: Properties) -> Placed:
        """At their points, or else in the layout."""
        return self.placing.place(properties) if self.placing else _as_it_is(properties)

    def estimate(self, properties: Properties, own: np.ndarray) -> Estimate:
        """`own` is each one's number among the sold properties."""
        return self._estimate(properties, self._left_out(own))

    def estimate_site(self, properties: Properties, without: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """v with the μ and the trees of the unsold, and with two sold properties kept from each one's neighbours."""
        unsold = np.full(len(properties), UNSOLD)
        return self._estimate(properties, LeftOut(own=unsold, group=unsold, also=np.column_stack(without))).log_value

    def market_level(self, properties: Properties) -> np.ndarray:
        """The trend on each one's date, relative to the last sale's."""
        if self.given:
            return self.given.factors.log_level(properties.days)
        return self.regression.design.market_level(times(properties), self.regression.mean)

    def level_variance(self, properties: Properties) -> np.ndarray:
        """Of that trend, about the sales' mean level."""
        if self.given:
            return self.given.factors.level_variance(properties.days)
        trend = self.regression.design.trend
        return trend.level_variance(properties.days) if isinstance(trend, SmoothTrend) else np.zeros(len(properties))

    def gains(self) -> dict[str, float]:
        """The loss that the trees' splits on each input saved."""
        return dict(zip(self.inputs.names, self.correction.trees.gains()))

    def _left_out(self, own: np.ndarray) -> LeftOut:
        return LeftOut(own=own, group=self.groups.of_property[own], also=np.empty((len(own), 0), int))

    def _estimate(self, properties: Properties, left_out: LeftOut) -> Estimate:
        placed = self.place(properties)
        of_trees = self.correction.predict(self._own_columns(properties, placed), self.groups.used_for(left_out.own))
        return self._blended(self._stages(placed, left_out, of_trees), placed)

    def _own_columns(self, properties: Properties, placed: Placed) -> np.ndarray:
        layout = self.placing.layout if self.placing else None
        in_known_regions = replace(properties, regions=placed.properties.regions.replace(BLANK_LEVEL, None))
        return self.inputs.matrix(in_known_regions, _along_the_line(placed.properties, layout))

    def _stages(self, placed: Placed, left_out: LeftOut, of_trees: np.ndarray) -> _Stages:
        regression = self.regression
        rows = regression.rows(placed.properties)
        reading = self.neighbours.read(rows, left_out, Residuals(by_group=self.residuals, kept=self.kept))
        mean = regression.mean + regression.changes[regression.change_of[left_out.own]]
        has_neighbours = ~placed.is_vague[:, None]
        anchors = reading.usual_loadings
        first = regression.parts(rows, mean, reading.processes * has_neighbours, anchors)
        final = regression.parts(rows, self.kept * mean, reading.final_processes * has_neighbours, anchors)
        location = np.where(placed.is_vague, placed.location, first.location)
        final_location = np.where(placed.is_vague, placed.location, final.location)
        parts = {
            "log_market": first.market,
            "log_location": location,
            "log_features": first.features_total,
            "log_correction": np.zeros(len(location)),
        }
        by_regression = Estimate(
            log_value=first.market + location + first.features_total,
            parts=parts | {f"log_feature_{name}": effect for name, effect in first.features.items()},
            doubts=reading.doubts,
            extra_variance=regression.design.extra_variance(placed.properties, regression.mean) + placed.variance,
        )
        return _Stages(
            first=by_regression.log_value,
            second=final.market + final_location + final.features_total + of_trees,
            means=reading.means * has_neighbours,
            by_regression=by_regression,
        )

    def _blended(self, stages: _Stages, placed: Placed) -> Estimate:
        log_value = (1 - self.trust) * stages.first + self.trust * stages.second
        log_value += np.einsum("nk,k->n", stages.means, self.means_weights[:-1])
        log_value += self.means_weights[-1]
        parts = stages.by_regression.parts | {"log_correction": log_value - stages.first}
        estimate = replace(stages.by_regression, log_value=log_value, parts=parts)
        if not self.given:
            return estimate
        extra_variance = estimate.extra_variance + self.level_variance(placed.properties)
        return replace(estimate, extra_variance=extra_variance).moved_by(self.market_level(placed.properties))


def _as_it_is(properties: Properties) -> Placed:
    nothing = np.zeros(len(properties))
    return Placed(properties=properties, is_vague=nothing > 0, location=nothing, variance=nothing, flags={})


def _along_the_line(placed: Properties, layout: Layout | None) -> dict[str, np.ndarray]:
    """The trees' input that stands for coordinates, where parcel numbers do."""
    return {"parcel_order": placed.points[:, 0]} if layout and layout.line else {}


def _blend(gain: np.ndarray, means: np.ndarray, errors: np.ndarray) -> tuple[float, np.ndarray]:
    """The trust in the trees' gain over the regression, and β with a constant. The loss aims at the median."""

    def weigh(residuals: np.ndarray, sd: float) -> np.ndarray:
        return 1 / np.maximum(np.abs(residuals) / (MEANS_HUBER_SDS * sd), 1)

    def coefficients(x: np.ndarray, y: np.ndarray, ridge: np.ndarray) -> np.ndarray:
        return ResistantFit.of(x, y, weigh=weigh, rounds=MEANS_ROUNDS, least_sd=LEAST_SCALE, ridge=ridge).coefficients

    x = np.column_stack([means, np.ones(len(means))])
    ridge = np.full(x.shape[1], MEANS_RIDGE * robust_sd(errors, LEAST_SCALE) ** 2)
    trust_ridge = TRUST_PRIOR_SALES * float(np.mean(gain**2))
    trust = float(np.clip(coefficients(np.column_stack([gain, x]), errors, np.append(trust_ridge, ridge))[0], 0, 1))
    return trust, coefficients(x, errors - trust * gain, ridge)
