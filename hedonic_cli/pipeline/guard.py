"""What stands between any model and the properties that it is asked about.

Blanks are filled (`features.blanks`), and features far beyond the sales are capped (`features.domain`). The interval
widens by the variance that each leaves.

A share f of real sales had prices that the screen left out. An interval that is to hold a share p of all sales must
therefore hold p / (1 − f) of those like the training sales. And the tails are made those of a Student-t that has f
beyond the screen's limit, if the model's own are lighter.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from hedonic_cli.config import Config
from hedonic_cli.features.blanks import BLANK_VARIANCE, INDICATOR, LOCATION, Filler
from hedonic_cli.features.domain import Domain, Flags
from hedonic_cli.features.records import P, Properties, Sales
from hedonic_cli.models.contract import Explanation, Model
from hedonic_cli.models.predictive import Predictive
from hedonic_cli.sales.screen.prices import DOUBTFUL_SDS
from hedonic_cli.tables.composite import with_flags_as_numbers

MOST_BLANK_SHARE = 0.5  # the most of a model's variance that is put down to other sales' blanks
LEAST_TAIL = 0.25  # of an interval's misses, left for ordinary sales however many were screened
TAIL_DEGREES = np.array([100, 50, 30, 20, 15, 12, 10, 8, 6, 5, 4, 3.0])


@dataclass(frozen=True)
class Guard:
    """It is saved with the model."""

    filler: Filler
    domain: Domain
    level: float  # p
    training_level: float  # p / (1 − f)
    tail_df: float  # infinite if nothing was screened
    hides_points: bool = False  # whether the model was fitted without them
    ids_have_flags: bool = False  # whether the model knows ids of several columns by their spelling before format 3

    @classmethod
    def learn(cls, sales: Sales, config: Config, screened_share: float) -> "Guard":
        """From the training sales, after that share was screened from them."""
        filler = Filler.learn(sales, config)
        level = config.interval
        return cls(
            filler=filler,
            domain=Domain.learn(sales, config, filler.blanks(sales)),
            level=level,
            training_level=min(level / (1 - screened_share), 1 - LEAST_TAIL * (1 - level)),
            tail_df=_tail_df(screened_share),
        )

    def as_seen(self, properties: P) -> P:
        """The properties as the model is to see them."""
        return self.domain.within_reach(self._filled(properties))

    def _filled(self, properties: P) -> P:
        if self.ids_have_flags and properties.property_id is not None:
            properties = replace(properties, ids=with_flags_as_numbers(properties.property_id).to_frame())
        filled = self.filler.fill(properties)
        return replace(filled, xy=None) if self.hides_points else filled

    def explain(self, model: Model, properties: Properties) -> Explanation:
        """The model's own explanation, with its interval widened."""
        filled = self._filled(properties)
        predictive, parts = model.explain(self.domain.within_reach(filled))
        extra_variance = self._blank_variance(model, properties, filled, predictive)
        extra_variance += self.domain.extra_variance(filled)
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

    def flags(self, model: Model, properties: Properties) -> Flags:
        """Every caution about these properties, in the order in which they are written."""
        blanks = self.filler.blanks(properties)
        return (
            self.domain.unseen(properties, blanks)
            | model.flags(self.as_seen(properties))
            | {f"imputed:{name}": blank for name, blank in blanks.items()}
            | self.domain.implausible(properties, blanks)
        )


def _restored(raw: Properties, filled: Properties, names: list[str]) -> Properties:
    """The raw properties, with these features, and perhaps the location, as they were filled."""
    features = raw.features.assign(**{name: filled.features[name] for name in names if name in raw.features})
    return replace(raw, features=features, xy=filled.xy if LOCATION in names and filled.xy is not None else raw.xy)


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
