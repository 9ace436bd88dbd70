"""What a land model saves, and how it is learned.

    log land = β₀ + β₁ surface + β₂ log(lot / standard lot) + β₃ typical lot + β₄ typical home + β₅ trend + β₆ drift
               + features + f

| term         | is                                                                                            |
| surface      | the log value that the homes' model gives one fixed home on the site, about its mean          |
| typical lot  | the mean log lot of the homes that sold nearby, about the standard lot's                      |
| typical home | their mean log price on the last sale's day, less the surface, about its mean                 |
| trend        | the homes' market level                                                                       |
| drift        | years from the last vacant sale, held beyond those sales: for land that parts from the homes  |

β₂ is between 0 and 1, so land rises with the lot at a falling rate. For want of sales, β is set so that a typical lot
is worth the office's share of the typical home nearby. Nothing here depends on what stands on the site.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.engines.land import UNSOLD, LandFit, Prior
from hedonic_cli.features.design import Design
from hedonic_cli.features.records import Properties, Sales
from hedonic_cli.features.regions import region_paths
from hedonic_cli.features.trend import YEAR
from hedonic_cli.features.typical import typical_features
from hedonic_cli.models.appraisal.identity import SoldProperties
from hedonic_cli.models.calibration import Calibration
from hedonic_cli.models.contract import AppraisalModel
from hedonic_cli.models.land.surroundings import Typical
from hedonic_cli.tables.labels import match_labels

TERMS = pd.DataFrame(
    [
        ("level", 0.0, 100.0, -np.inf, np.inf),
        ("surface", 1.5, 0.5, 0.0, np.inf),
        ("lot", 0.6, 0.3, 0.1, 0.95),
        ("typical lot", 0.0, 0.3, -np.inf, np.inf),
        ("typical home", 0.3, 0.4, -np.inf, np.inf),
        ("trend", 1.5, 0.5, 0.0, np.inf),
        ("drift", 0.0, 0.01, -np.inf, np.inf),  # a Cauchy's scale, so that it is nothing unless the sales are clear
    ],
    columns=["term", "mean", "sd", "low", "high"],
)
LEVEL, SURFACE, LOT, TYPICAL_LOT, TYPICAL_HOME, TREND, DRIFT = range(len(TERMS))
FEATURE_SD = 0.15  # the prior's, for a standardised number or a level
SCREENED_SDS = 4
UNTESTED_LOT = 0.5  # β₂ without sales
UNTESTED = Calibration(factor=1.0, df=6.0)
UNTESTED_SD = 0.5
FEWEST_WITH_LOTS = 20  # with fewer, flats count towards the typical home too
SAMPLED_HOMES = 2000


@dataclass(frozen=True)
class Setting:
    """What the homes say of any site."""

    home: pd.DataFrame  # one row: the features of the fixed home, as the homes' model sees them
    of_place: list[str]  # those that are facts of the site, for which each site has its own
    uses_points: bool  # whether that model does
    surface_mean: float
    standard_lot: float  # the homes' median
    lots: Typical  # of the log lot
    prices: Typical  # of the log price on the last sale's day

    @classmethod
    def learn(cls, model: AppraisalModel, homes: Sales, lot: np.ndarray, of_place: list[str]) -> "Setting":
        """`homes` are the model's training sales, and `lot` their areas, with NaN for none."""
        standard_lot = float(np.nanmedian(lot)) if np.isfinite(lot).any() else 1.0
        has_lot = np.isfinite(lot) | (np.isfinite(lot).sum() < FEWEST_WITH_LOTS)
        setting = cls(
            home=typical_features(homes.features),
            of_place=of_place,
            uses_points=homes.xy is not None,
            surface_mean=0.0,
            standard_lot=standard_lot,
            lots=Typical.learn(homes, np.log(lot / standard_lot)),
            prices=Typical.learn(homes, np.where(has_lot, homes.log_price - model.market_level(homes), np.nan)),
        )
        sample = homes.take(slice(None, None, len(homes) // SAMPLED_HOMES + 1))
        return replace(setting, surface_mean=float(setting.terms(model, sample, lot=np.nan)[:, SURFACE].mean()))

    def terms(self, model: AppraisalModel, sites: Properties, lot: np.ndarray | float) -> np.ndarray:
        """(n, terms), with no drift. A lot of NaN is taken to be the typical one nearby."""
        home = self.home.take(np.zeros(len(sites), int)).reset_index(drop=True)
        home[self.of_place] = sites.features[self.of_place]
        built_on = replace(sites, features=home, xy=sites.xy if self.uses_points else None)
        x = np.ones((len(sites), len(TERMS)))
        x[:, DRIFT] = 0
        x[:, TREND] = model.market_level(built_on)
        x[:, SURFACE] = model.unsold_log_values(built_on) - x[:, TREND] - self.surface_mean
        x[:, TYPICAL_LOT] = self.lots.at(built_on)
        x[:, LOT] = np.where(np.isnan(lot), x[:, TYPICAL_LOT], np.log(lot / self.standard_lot))
        x[:, TYPICAL_HOME] = self.prices.at(built_on) - self.prices.overall - x[:, SURFACE]
        return x


@dataclass(frozen=True)
class Rates:
    """The land model, apart from the homes' model that it rests on."""

    area: str  # the feature that is the lot's area
    setting: Setting
    fit: LandFit
    calibration: Calibration
    design: Design | None = None  # of the site's other features
    sales: Sales | None = None  # the vacant sales that were fitted; None if the office gave a share
    sold: SoldProperties | None = None
    fitted: np.ndarray | None = None  # each one's log value on its own date, without its property's sales
    days: tuple[float, float] | None = None  # of the first and the last vacant sale

    @classmethod
    def from_share(cls, area: str, setting: Setting, share: float) -> "Rates":
        """Untested, and with intervals as wide as vacant sales usually need."""
        coefficients = np.ones(len(TERMS))
        coefficients[[LEVEL, LOT, TYPICAL_LOT]] = np.log(share) + setting.prices.overall, UNTESTED_LOT, -UNTESTED_LOT
        coefficients[DRIFT] = 0
        fit = LandFit(
            coefficients=coefficients[None], covariance=np.zeros((len(TERMS),) * 2), sd=UNTESTED_SD, local=None
        )
        return cls(area=area, setting=setting, fit=fit, calibration=UNTESTED)

    @classmethod
    def from_sales(
        cls, area: str, setting: Setting, model: AppraisalModel, sales: Sales, config: Config, may_screen: np.ndarray
    ) -> "Rates":
        """`config` has the features that get a term. Sales in the mask `may_screen` go if they are far off."""
        others = {name: feature.model_copy(update={"standardize": True}) for name, feature in config.features.items()}
        design = Design.learn(sales, config.model_copy(update={"features": others}), trend="none", shrunk=True)
        days = None if sales.day is None else (float(sales.day.min()), float(sales.day.max()))
        rates = replace(cls.from_share(area, setting, 1), design=design, days=days)
        x = rates.matrix(model, sales)
        y = sales.log_price
        prior = _prior(design, config, level=float(np.median(y)))
        sold = SoldProperties.learn(sales, directed=list(sales.features))
        fit_to = partial(LandFit.of, x, y, prior, sold.of_sale)

        rough = fit_to(np.ones(len(y), bool))
        errors = y - rough.predict(x, x[:, :0], sold.of_sale)[0]
        used = ~may_screen | (np.abs(errors) < SCREENED_SDS * rough.sd)
        rates = replace(rates, sales=sales.take(used))
        places = rates.places(sales)
        fit = fit_to(used).with_local(x[used], y[used], sold.of_sale[used], places[used], sales.xy is not None)
        fitted, spread = fit.predict(x, places, sold.of_sale, with_spread=True)
        return replace(
            rates,
            fit=fit,
            calibration=Calibration.learn((y - fitted) / spread, config.interval),
            sold=replace(sold, of_sale=sold.of_sale[used], site=sold.site[used]),
            fitted=fitted[used],
        )

    def matrix(self, model: AppraisalModel, sites: Properties) -> np.ndarray:
        """X."""
        terms = self.setting.terms(model, sites, sites.features[self.area].to_numpy())
        terms[:, DRIFT] = self.drift(sites)
        return np.hstack([terms, self.design.matrix(sites)[:, 1:]]) if self.design else terms

    def drift(self, sites: Properties) -> np.ndarray:
        """(n,) that term."""
        if self.days is None or sites.day is None:
            return np.zeros(len(sites))
        first, last = self.days
        return (np.clip(sites.day, first, last) - last) / YEAR

    def places(self, sites: Properties) -> np.ndarray:
        """As `Local` takes them."""
        if sites.xy is not None or self.sales is None:
            return np.zeros((len(sites), 0)) if sites.xy is None else sites.xy
        known = region_paths(self.sales.regions)
        paths = region_paths(sites.regions)
        codes = [match_labels(paths[level], pd.Index(known[level].dropna().unique())) for level in known]
        return np.array(codes, float).reshape(len(codes), len(sites)).T

    def terms_table(self) -> pd.DataFrame:
        """The table `land_terms`."""
        columns = self.design.columns[1:] if self.design else []
        scales = np.array([1.0] * len(TERMS) + [column.scale for column in columns])
        table = {
            "term": pd.array([*TERMS["term"], *(column.name for column in columns)], "str"),
            "mean": self.fit.coefficients[UNSOLD] / scales,
            "mean_se": np.sqrt(self.fit.covariance.diagonal()) / scales if self.sales else np.nan,
        }
        return pd.DataFrame(table)


def _prior(design: Design, config: Config, level: float) -> Prior:
    signs = np.array([config.features[each.source].sign * (each.role == "linear") for each in design.columns[1:]])
    mean = np.append(TERMS["mean"], np.zeros(len(signs)))
    mean[LEVEL] = level
    return Prior(
        mean=mean,
        sd=np.append(TERMS["sd"], np.full(len(signs), FEATURE_SD)),
        low=np.append(TERMS["low"], np.where(signs > 0, 0, -np.inf)),
        high=np.append(TERMS["high"], np.where(signs < 0, 0, np.inf)),
        has_long_tails=np.arange(len(mean)) >= DRIFT,
    )
