"""What stands between any model and the properties that it is asked about.

Blanks are filled (`sales.blanks`), and the interval widens by the variance that the fill leaves.

Beyond the sales, a feature's effect goes on for a while and then stops, and the interval widens with the distance. With
d the distance beyond the range of the sales, in widths of that range and on the transformed scale:

    the feature is held at d = reach,    extra sd of log price = price_sd × clip(d − free, 0, most)

A share f of real sales had prices that the screen left out. An interval that is to hold a share p of all sales must
therefore hold p / (1 − f) of those like the training sales. And the tails are made those of a Student-t that has f
beyond the screen's limit, if the model's own are lighter.
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy import special

from hedonic_cli.config import Config
from hedonic_cli.features.blanks import BLANK_VARIANCE, INDICATOR, LOCATION, Filler
from hedonic_cli.features.encoders import transformed, untransformed
from hedonic_cli.features.implausible import implausible_values, is_code
from hedonic_cli.features.records import Properties, Sales
from hedonic_cli.models.contract import Explanation, Model
from hedonic_cli.models.predictive import Predictive
from hedonic_cli.sales.screen.prices import DOUBTFUL_SDS

P = TypeVar("P", bound=Properties)

REACH = 0.5  # enough for a house twice the size of any that sold
FREE = 0.1  # a roll always has a few properties just beyond the sales, and the model's own interval serves them
MOST = 1.5
MOST_BLANK_SHARE = 0.5  # the most of a model's variance that is put down to other sales' blanks
LEAST_TAIL = 0.25  # of an interval's misses, left for ordinary sales however many were screened
TAIL_DEGREES = np.array([100, 50, 30, 20, 15, 12, 10, 8, 6, 5, 4, 3.0])
CONTINUOUS_VALUES = 20
ZERO_GAP = 0.1  # zero is a code, and not a small value, if no sale is below this share of the median


@dataclass(frozen=True)
class Extent:
    """The plausible values of one numeric feature in the sales."""

    transform: str
    low: float  # transformed
    high: float
    zero_is_code: bool

    @classmethod
    def learn(cls, values: np.ndarray, transform: str, log_price: np.ndarray) -> "Extent":
        """From the training sales."""
        plausible = values[np.isfinite(values) & ~implausible_values(values, transform, log_price)]
        numbers = transformed(plausible, transform)
        zero_is_code = (
            plausible.min() > max(0, ZERO_GAP * np.median(plausible)) and len(np.unique(plausible)) > CONTINUOUS_VALUES
        )
        return cls(transform=transform, low=numbers.min(), high=numbers.max(), zero_is_code=bool(zero_is_code))

    def distance(self, values: np.ndarray) -> np.ndarray:
        """d, which is 0 within the range."""
        numbers = transformed(values, self.transform)
        beyond = np.fmax(np.fmax(self.low - numbers, numbers - self.high), 0) / (self.high - self.low)
        return np.where(self.zero_is_code & (values == 0), np.inf, beyond)

    def held(self, values: np.ndarray, reach: float) -> np.ndarray:
        """The values, with any that are beyond the reach brought back to it."""
        numbers = transformed(values, self.transform)
        margin = reach * (self.high - self.low)
        held = np.clip(numbers, self.low - margin, self.high + margin)
        return np.where(held == numbers, values, untransformed(held, self.transform))


@dataclass(frozen=True)
class Guard:
    """It is saved with the model, constants and all."""

    filler: Filler
    extents: dict[str, Extent]  # of the numeric features that vary
    price_sd: float  # of the sales' log prices
    reach: float
    free: float
    most: float
    level: float  # p
    training_level: float  # p / (1 − f)
    tail_df: float  # infinite if nothing was screened

    @classmethod
    def learn(cls, sales: Sales, config: Config, screened_share: float) -> "Guard":
        """From the training sales, after that share was screened from them."""
        extents = {}
        filler = Filler.learn(sales, config)
        blanks = filler.blanks(sales)
        for name, values in sales.features.select_dtypes("number").items():
            known = ~blanks[name]
            if known.any():
                extent = Extent.learn(values.to_numpy()[known], config.features[name].transform, sales.log_price[known])
                if extent.high > extent.low:
                    extents[name] = extent
        level = config.interval
        return cls(
            filler=filler,
            extents=extents,
            price_sd=float(sales.log_price.std()),
            reach=REACH,
            free=FREE,
            most=MOST,
            level=level,
            training_level=min(level / (1 - screened_share), 1 - LEAST_TAIL * (1 - level)),
            tail_df=_tail_df(screened_share),
        )

    def held(self, properties: P) -> P:
        """The properties as the model is to see them."""
        return self._within_reach(self.filler.fill(properties))

    def _within_reach(self, properties: P) -> P:
        features = properties.features
        held = {name: extent.held(features[name].to_numpy(), self.reach) for name, extent in self.extents.items()}
        return replace(properties, features=features.assign(**held))

    def explain(self, model: Model, properties: Properties) -> Explanation:
        """The model's own explanation, with its interval widened."""
        filled = self.filler.fill(properties)
        predictive, parts = model.explain(self._within_reach(filled))
        extra_variance = self._blank_variance(model, properties, filled, predictive)
        for name, extent in self.extents.items():
            distance = extent.distance(filled.features[name].to_numpy())
            extra_variance += (self.price_sd * np.clip(distance - self.free, 0, self.most)) ** 2
        own = Predictive(location=np.zeros(1), scale=np.ones(1), df=predictive.df)
        wider = replace(own, df=min(predictive.df, self.tail_df)) if predictive.adjustable_tails else own
        for_tail = own.interval(self.training_level)[1] / wider.interval(self.level)[1]
        scale = np.sqrt((for_tail * predictive.scale) ** 2 + extra_variance / wider.sd**2)
        return Explanation(
            predictive=replace(predictive, scale=scale, df=wider.df), parts=_with_indicators_merged(parts)
        )

    def _blank_variance(self, model: Model, raw: Properties, filled: Properties, predictive: Predictive) -> np.ndarray:
        """What blanks add to the model's own variance."""
        variance = filled.extras[BLANK_VARIANCE].to_numpy()
        if not model.sizes_errors:  # its noise is the average sale's, blanks and all
            return np.maximum(variance - self.filler.mean_variance, -MOST_BLANK_SHARE * predictive.sd**2)
        if not self.filler.learned or not variance.any():
            return variance.copy()
        # It has learned what the blanks that it saw are worth, which leaves those that no sale had.
        only_new = self.filler.fill(_restored(raw, filled, self.filler.learned))
        return only_new.extras[BLANK_VARIANCE].to_numpy().copy()

    def flags(self, properties: Properties) -> dict[str, np.ndarray]:
        """Blanks, and the values that are probably not meant: codes beyond the range, and anything far beyond it."""
        blanks = self.filler.blanks(properties)
        flags = {f"imputed:{name}": blank for name, blank in blanks.items()}
        for name, extent in self.extents.items():
            values = np.where(blanks[name], np.nan, properties.features[name].to_numpy())
            distance = extent.distance(values)
            flags[f"implausible:{name}"] = (distance > self.most) | (is_code(values) & (distance > self.reach))
        return flags


def _restored(raw: Properties, filled: Properties, names: list[str]) -> Properties:
    """The raw properties, with these features, and perhaps the location, as they were filled."""
    features = raw.features.assign(**{name: filled.features[name] for name in names if name in raw.features})
    return replace(raw, features=features, xy=filled.xy if LOCATION in names else raw.xy)


def _with_indicators_merged(parts: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """What being blank adds is part of its feature's effect, or of location's."""
    merged = {name: part for name, part in parts.items() if not name.endswith(INDICATOR)}
    for name in [name for name in parts if name not in merged]:
        owner = name.removesuffix(INDICATOR)
        if owner not in merged:
            owner = "log_location"
            merged["log_features"] = merged["log_features"] - parts[name]
        merged[owner] = merged[owner] + parts[name]
    return merged


def _tail_df(screened_share: float) -> float:
    """The most degrees of freedom at which that share of a Student-t is beyond the screen's limit, in robust sds."""
    if not screened_share:
        return np.inf
    robust_sd = special.stdtrit(TAIL_DEGREES, 0.75) / special.ndtri(0.75)
    beyond = 2 * special.stdtr(TAIL_DEGREES, -DOUBTFUL_SDS * robust_sd)
    return float(TAIL_DEGREES[min(int(np.searchsorted(beyond, screened_share)), len(beyond) - 1)])
