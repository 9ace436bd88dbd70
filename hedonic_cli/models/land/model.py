"""Land's rates joined to the homes' model. It keeps the contract, so a lot gets a page and a review as a home does."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from hedonic_cli.config import Config
from hedonic_cli.engines.compiled import blocks
from hedonic_cli.engines.land import UNSOLD
from hedonic_cli.features.records import ExtraColumns, Properties, Sales
from hedonic_cli.features.trend import YEAR
from hedonic_cli.models.appraisal.identity import price_of
from hedonic_cli.models.contract import AppraisalModel, Comparables, Explanation
from hedonic_cli.models.land.rates import DRIFT, LEVEL, LOT, SURFACE, TERMS, TREND, TYPICAL_HOME, TYPICAL_LOT, Rates
from hedonic_cli.models.predictive import Predictive
from hedonic_cli.models.training import Training

BLOCK_ROWS = 500
UNLIKE_YEARS = 5  # count against a comparable as much as a lot e times the size, or one e times as far


@dataclass(frozen=True)
class Lots(AppraisalModel):
    """A model of sites as if they were vacant. Only its `rates` are saved."""

    rates: Rates
    homes: AppraisalModel
    price_column: str

    uses_regions = True

    @classmethod
    def extra_columns(cls, config: Config, fitting: bool = True) -> ExtraColumns:
        return {} if fitting else {config.price_column: "optional number"}

    @classmethod
    def fit(cls, training: Training) -> Self:
        raise NotImplementedError("Land is fitted after the homes, by pipeline.land.")

    def predict(self, properties: Properties) -> Predictive:
        return self.explain(properties).predictive

    def explain(self, properties: Properties) -> Explanation:
        rates = self.rates
        own = self.recognise(properties)
        x = rates.matrix(self.homes, properties)
        log_value, spread = rates.fit.predict(x, rates.places(properties), own, with_spread=True)
        effects = x * rates.fit.coefficients[own]
        extra_variance = self.level_variance(properties)
        if rates.design:
            of_design = rates.fit.coefficients[UNSOLD][[LEVEL, *range(len(TERMS), x.shape[1])]]
            extra_variance += rates.design.extra_variance(properties, of_design)
        parts = {
            "log_market": effects[:, [LEVEL, TREND, DRIFT]].sum(axis=1),
            "log_location": effects[:, [SURFACE, TYPICAL_LOT, TYPICAL_HOME]].sum(axis=1),
            "log_features": effects[:, LOT] + effects[:, len(TERMS) :].sum(axis=1),
            "log_correction": log_value - effects.sum(axis=1),
            "log_equity": np.zeros(len(x)),
        }
        return Explanation(predictive=rates.calibration.predictive(log_value, spread, extra_variance), parts=parts)

    def log_values(self, variants: Properties, originals: Properties) -> np.ndarray:
        return self._log_values(variants, self.recognise(originals))

    def unsold_log_values(self, properties: Properties) -> np.ndarray:
        return self._log_values(properties, np.full(len(properties), UNSOLD))

    def _log_values(self, sites: Properties, own: np.ndarray) -> np.ndarray:
        return self.rates.fit.predict(self.rates.matrix(self.homes, sites), self.rates.places(sites), own)[0]

    def market_level(self, properties: Properties) -> np.ndarray:
        coefficients = self.rates.fit.coefficients[UNSOLD]
        with_homes = coefficients[TREND] * self.homes.market_level(properties)
        return with_homes + coefficients[DRIFT] * self.rates.drift(properties)

    def level_variance(self, properties: Properties) -> np.ndarray:
        return self.rates.fit.coefficients[UNSOLD, TREND] ** 2 * self.homes.level_variance(properties)

    def equity_shift(self, log_value: np.ndarray) -> np.ndarray:
        return np.zeros(len(log_value))

    @property
    def ranked_features(self) -> list[str]:
        return [self.rates.area]

    @property
    def sold_count(self) -> int:
        return self.rates.sold.count if self.rates.sold else 0

    def recognise(self, properties: Properties) -> np.ndarray:
        if self.rates.sold is None or self.sales is None:
            return np.full(len(properties), UNSOLD)
        return self.rates.sold.find(self.sales, properties, price_of(properties, self.price_column))

    @property
    def sales(self) -> Sales | None:
        return self.rates.sales

    @property
    def sale_errors(self) -> np.ndarray | None:
        return None if self.sales is None or self.rates.fitted is None else self.sales.log_price - self.rates.fitted

    def comparables(self, properties: Properties, log_value: np.ndarray, count: int) -> Comparables | None:
        sales = self.sales
        if sales is None or self.rates.sold is None or self.rates.fitted is None:
            return None
        own = self.recognise(properties)
        picks = np.full((len(properties), min(count, len(sales))), -1)
        for block in blocks(len(properties), BLOCK_ROWS):
            unlike = self._unlikeness(properties.take(block), sales)
            unlike[own[block, None] == self.rates.sold.of_sale] = np.inf
            best = np.argsort(unlike, axis=1, kind="stable")[:, : picks.shape[1]]
            picks[block] = np.where(np.isfinite(np.take_along_axis(unlike, best, axis=1)), best, -1)
        subject, position = np.nonzero(picks >= 0)
        sale = picks[subject, position]
        return Comparables(
            subject=subject,
            rank=position + 1,
            sales=sales.take(sale),
            time_adjustment=self.market_level(properties)[subject] - self.market_level(sales)[sale],
            adjustment=log_value[subject] - self.rates.fitted[sale],
        )

    def typical_log_values(self, sites: Properties) -> tuple[np.ndarray, np.ndarray]:
        """The log values of the typical lot nearby, and of the typical home."""
        blank = replace(sites, features=sites.features.assign(**{self.rates.area: np.nan}))
        x = self.rates.matrix(self.homes, blank)
        lot = self.rates.fit.predict(x, self.rates.places(sites), np.full(len(sites), UNSOLD))[0]
        return lot, self.rates.setting.prices.overall + x[:, [SURFACE, TYPICAL_HOME, TREND]].sum(axis=1)

    def _unlikeness(self, subjects: Properties, sales: Sales) -> np.ndarray:
        """(n, sales) from the distance, the sizes, the time, any other features, and how odd a sale's price was."""
        places = self.rates.places(subjects)
        sold_places = self.rates.places(sales)
        if sales.xy is None:
            unlike = ((places[:, None] != sold_places) | (places[:, None] < 0)).sum(axis=2).astype(float)
        else:
            distances = cdist(places, sold_places)
            usual = np.maximum(np.quantile(distances, 0.02, axis=1, keepdims=True), 1e-9)
            unlike = np.log1p(distances / usual)
        ours, theirs = (np.log(each.features[self.rates.area].to_numpy()) for each in (subjects, sales))
        unlike += np.abs(ours[:, None] - theirs)
        if sales.day is not None:
            unlike += np.abs(subjects.days[:, None] - sales.day) / (UNLIKE_YEARS * YEAR)
        if self.rates.design:
            effects = np.abs(self.rates.fit.coefficients[UNSOLD, len(TERMS) :])
            own, other = (self.rates.design.matrix(each)[:, 1:] * effects for each in (subjects, sales))
            unlike += cdist(own, other, "cityblock") if len(effects) else 0
        assert self.sale_errors is not None
        return unlike + np.maximum(np.abs(self.sale_errors) - 2 * self.rates.fit.sd, 0)
