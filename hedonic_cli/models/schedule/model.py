"""The schedule as an appraisal model: its rates (`rates`), the correction for vertical equity, and intervals.

    value = base × location factor × the tables' factors × the equity factor of that product × time factor
    log price = log value + factor × spread × Student-t

The equity factor and the intervals are learned from the errors of values that were made without their own sales.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.engines.stretch import EquityCorrection
from hedonic_cli.features.blanks import INDICATOR
from hedonic_cli.features.design import Design
from hedonic_cli.features.domain import Flags
from hedonic_cli.features.records import ExtraColumns, Properties, Sales
from hedonic_cli.models.appraisal.equity import learn_correction
from hedonic_cli.models.appraisal.identity import UNSOLD, SoldProperties, price_of
from hedonic_cli.models.appraisal.importance import importance
from hedonic_cli.models.appraisal.model import LOOKS_SOLD, USUAL_SHARE, sold_properties
from hedonic_cli.models.calibration import Calibration
from hedonic_cli.models.contract import AppraisalModel, Comparables, Explanation, Factor
from hedonic_cli.models.predictive import Predictive
from hedonic_cli.models.schedule import listing
from hedonic_cli.models.schedule.comparables import Candidates
from hedonic_cli.models.schedule.location import Located
from hedonic_cli.models.schedule.rates import Effects, Rates, own_features
from hedonic_cli.models.schedule.regions import Regions
from hedonic_cli.models.schedule.spread import Spread
from hedonic_cli.models.schedule.tables import Table, curve, printed
from hedonic_cli.models.training import Training
from hedonic_cli.tables.labels import match_labels

EQUITY = "(equity)"
EQUITY_STEP = 0.2  # in log value, between the rows of that table
EQUITY_STEPS_BEYOND = 3  # the sales' values
UNSEEN_SD = 0.1
LEAST_SCATTER = 1e-4


@dataclass(frozen=True)
class KeptSales:
    """All that a schedule knows of single sales, apart from a parcel's location factor."""

    sales: Sales
    sold: SoldProperties
    errors: np.ndarray  # of each one's log value without its property's sales


@dataclass(frozen=True)
class Product:
    """What makes up the values of n properties, before any stretch."""

    log_market: np.ndarray  # the base and the time factor
    level: np.ndarray  # the time factor alone
    located: Located
    effects: Effects

    @classmethod
    def of(cls, rates: Rates, properties: Properties, located: Located) -> "Product":
        """Given their location factors."""
        level = rates.market_level(properties)
        return cls(log_market=rates.log_base + level, level=level, located=located, effects=rates.effects(properties))

    @property
    def log_value(self) -> np.ndarray:
        """(n,)."""
        return self.log_market + self.located.log_factor + self.effects.total

    @property
    def doubt(self) -> np.ndarray:
        """The variance of that, as far as the factors' own go."""
        return self.located.variance + self.effects.doubt

    def spread_inputs(self, properties: Properties) -> np.ndarray:
        """(n, inputs) what the size of an error may depend on."""
        scatter = np.maximum(self.located.scatter, LEAST_SCATTER)
        blanks = [column for name, column in properties.features.items() if name.endswith(INDICATOR)]
        inputs = [
            self.log_value - self.level,
            self.located.log_factor,
            np.log(scatter),
            np.log(self.doubt + scatter**2),
        ]
        return np.column_stack([*inputs, *self.effects.by_feature.values(), *blanks])

    def parts(self, features: list[str], equity: np.ndarray) -> dict[str, np.ndarray]:
        """As the contract names them."""
        nothing = np.zeros(len(self.level))
        sums = {
            "log_market": self.log_market,
            "log_location": self.located.log_factor,
            "log_features": self.effects.total,
            "log_correction": nothing,
            "log_equity": equity,
        }
        return sums | {f"log_feature_{name}": self.effects.by_feature.get(name, nothing) for name in features}


@dataclass(frozen=True)
class Schedule(AppraisalModel):
    """The fitted model."""

    rates: Rates
    features: list[str]  # the config's, in the schedule or not
    equity: EquityCorrection
    equity_table: Table | None  # if there is a stretch
    stretched: bool  # whether values have it
    spread: Spread
    calibration: Calibration
    usual_doubt: float  # what nearly all the sales stay under
    interval: float  # of the factors' own bounds
    ranking: pd.DataFrame  # the table `importance`
    price_column: str
    levels: dict[str, list[str]]  # those of each category that sold, whether or not it is in the schedule
    unseen_sd: float  # that a property of any other level adds to its log price
    kept: KeptSales | None  # None once it is published

    uses_regions = True
    prefers_regions_to_centres = True
    sizes_errors = True
    honours_directions = True
    marks_every_blank = True
    itemises_everything = True

    @classmethod
    def extra_columns(cls, config: Config, fitting: bool = True) -> ExtraColumns:
        return {} if fitting else {config.price_column: "optional number"}  # only to recognise a sale that has no id

    @classmethod
    def fit(cls, training: Training) -> Self:
        sales = training.sales
        config = training.config
        sold = sold_properties(training)
        Design.learn(
            sales, config.model_copy(update={"features": own_features(config)}), trend="none", shrunk=True
        )  # for its warnings
        rates, fitted = Rates.fit(training, sold.of_sale)
        product = Product.of(rates, sales, fitted.located)

        errors = fitted.errors
        log_value = sales.log_price - errors
        equity = learn_correction(sales, log_value, product.level, config.ratio_study)
        equity_table = _tabulated(equity, log_value - product.level) if equity.finding == "stretched" else None
        if equity_table and config.appraise.vertical_equity:
            errors = errors - equity_table.log_factor_at(np.exp(log_value - product.level))
        spread, spreads = Spread.learn(product.spread_inputs(sales), errors)
        features = list(own_features(config))
        return cls(
            rates=rates,
            features=features,
            equity=equity,
            equity_table=equity_table,
            stretched=config.appraise.vertical_equity,
            spread=spread,
            calibration=Calibration.learn(errors / spreads, config.interval),
            usual_doubt=float(np.quantile(product.doubt, USUAL_SHARE)),
            interval=config.interval,
            ranking=importance(product.parts(list(product.effects.by_feature), equity=0 * errors), gains={}),
            price_column=config.price_column,
            levels={name: sorted(own.unique()) for name, own in sales.features.items() if own.dtype.kind != "f"},
            unseen_sd=UNSEEN_SD,
            kept=KeptSales(sales=sales, sold=sold, errors=errors),
        )

    def predict(self, properties: Properties) -> Predictive:
        return self.explain(properties).predictive

    def explain(self, properties: Properties) -> Explanation:
        product = self._product(properties, self.recognise(properties))
        equity = self._equity(product)
        unseen = sum(match_labels(properties.features[name], known) < 0 for name, known in self.levels.items())
        unusual_doubt = np.maximum(product.doubt - self.usual_doubt, unseen * self.unseen_sd**2)
        predictive = self.calibration.predictive(
            product.log_value + equity,
            spread=self.spread.predict(product.spread_inputs(properties)),
            extra_variance=self.rates.drift_variance(properties) + unusual_doubt,
        )
        return Explanation(predictive=predictive, parts=product.parts(self.features, equity))

    def log_values(self, variants: Properties, originals: Properties) -> np.ndarray:
        product = self._product(variants, self.recognise(originals))
        return product.log_value + self._equity(product)

    def unsold_log_values(self, properties: Properties) -> np.ndarray:
        return self._product(properties, np.full(len(properties), UNSOLD)).log_value

    def market_level(self, properties: Properties) -> np.ndarray:
        return self.rates.market_level(properties)

    def level_variance(self, properties: Properties) -> np.ndarray:
        return self.rates.level_variance(properties)

    def equity_shift(self, log_value: np.ndarray) -> np.ndarray:
        return self.equity_table.log_factor_at(np.exp(log_value)) if self.equity_table else np.zeros(len(log_value))

    def without_equity(self) -> Self:
        return replace(self, stretched=False) if self.applied_equity else self

    @property
    def applied_equity(self) -> Table | None:
        """The table of the stretch, if values have one."""
        return self.equity_table if self.stretched else None

    @property
    def ranked_features(self) -> list[str]:
        return [name for name in self.ranking["feature"] if name in self.features]

    @property
    def sold_count(self) -> int:
        return self.kept.sold.count if self.kept else 0

    def recognise(self, properties: Properties) -> np.ndarray:
        if not self.kept:
            return np.full(len(properties), UNSOLD)
        return self.kept.sold.find(self.kept.sales, properties, price_of(properties, self.price_column))

    @property
    def sales(self) -> Sales | None:
        return self.kept.sales if self.kept else None

    @property
    def sale_errors(self) -> np.ndarray | None:
        return self.kept.errors if self.kept else None

    def comparables(self, properties: Properties, log_value: np.ndarray, count: int) -> Comparables | None:
        if not self.kept:
            return None
        own = self.recognise(properties)
        candidates = Candidates(self.rates, self.kept.sales, self.kept.sold.of_sale, self.kept.errors)
        picks = candidates.best(properties, own, count)
        subject, position = np.nonzero(picks >= 0)
        sales = self.kept.sales.take(picks[subject, position])
        subjects = properties.take(subject)
        today = self._as_comparable(sales, subjects, own[subject])
        years = self.rates.location.years(subjects) - self.rates.location.years(sales)
        for_time = today.level - self.market_level(sales) + years * today.located.yearly
        return Comparables(
            subject=subject,
            rank=position + 1,
            sales=sales,
            time_adjustment=for_time,
            adjustment=for_time + log_value[subject] - today.log_value - self._equity(today),
        )

    def location_gaps(self, subjects: Properties, sales: Sales) -> np.ndarray:
        own = self.recognise(subjects)
        there = self._as_comparable(sales, subjects, own).located
        return self.rates.location.at(subjects, own).log_factor - there.log_factor

    def equity_gaps(self, subjects: Properties, sales: Sales) -> np.ndarray:
        own = self.recognise(subjects)
        return self._equity(self._product(subjects, own)) - self._equity(self._as_comparable(sales, subjects, own))

    def factors(self, properties: Properties) -> list[Factor]:
        product = self._product(properties, self.recognise(properties))
        logs: list[tuple[str, list[str], np.ndarray]] = [
            (listing.BASE, [], np.full(len(properties), self.rates.log_base)),
            (listing.LOCATION, [], product.located.log_factor),
        ]
        for table, log_factor in self.rates.table_factors(properties):
            logs.append((listing.FEATURE, [axis.name for axis in table.axes], log_factor))
        if self.applied_equity:
            logs.append((listing.EQUITY, [], self._equity(product)))
        if self.rates.time:
            logs.append((listing.TIME, [], product.level))
        return [Factor(kind=kind, features=names, of_each=np.exp(log)) for kind, names, log in logs]

    def flags(self, properties: Properties) -> Flags:
        flags = self.rates.location.flags(properties)
        if not self.kept or self.has_region_factors:  # which count a home's own sale, whatever its id
            return flags
        looks_sold = self.kept.sold.look_alikes(self.kept.sales, properties, own=self.recognise(properties))
        return flags | {LOOKS_SOLD: looks_sold}

    @property
    def has_region_factors(self) -> bool:
        """If so, the rates are whole without the sales."""
        return isinstance(self.rates.location, Regions)

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"schedule": listing.listed(self.rates, self.applied_equity, self.interval), "importance": self.ranking}

    def summary(self) -> dict[str, Any]:
        tables = self.rates.tables
        return {
            "model": "schedule",
            "location_factors": self.rates.location.variant,
            "tables": [table.name for table in tables],
            "left_out": [name for name in self.features if name not in self.ranked_features],
            "own_sales": self.rates.location.own_sales,
            "equity_finding": self.equity.finding,
            "equity_measures": self.equity.measures,
        }

    def _product(self, properties: Properties, own: np.ndarray) -> Product:
        return Product.of(self.rates, properties, self.rates.location.at(properties, own))

    def _as_comparable(self, sales: Sales, subjects: Properties, own: np.ndarray) -> Product:
        """Each sold home on its subject's date. Its site is read from the same sales as the subject's is."""
        return self._product(replace(sales, day=subjects.day), own)

    def _equity(self, product: Product) -> np.ndarray:
        if not self.applied_equity:
            return np.zeros(len(product.level))
        return self.equity_shift(product.log_value - product.level)


def _tabulated(equity: EquityCorrection, log_value: np.ndarray) -> Table:
    """The stretch as one more table, by the value on the day of the last sale. A row is on its pivot."""
    steps = (log_value - equity.stretch.pivot) / EQUITY_STEP
    rows = np.arange(np.floor(steps.min()) - EQUITY_STEPS_BEYOND, np.ceil(steps.max()) + EQUITY_STEPS_BEYOND + 1)
    nodes = equity.stretch.pivot + EQUITY_STEP * rows
    factor = printed(equity.stretch.shift(nodes))
    return curve(EQUITY, np.exp(nodes), factor, np.full(len(nodes), np.nan), sold=np.exp(log_value))
