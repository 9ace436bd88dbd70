"""The land model of an appraisal: its vacant sales, its fit, its self-test, and its tables."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.errors import InputError
from hedonic_cli.features.blanks import INDICATOR
from hedonic_cli.features.records import Properties, Sales
from hedonic_cli.features.typical import typical_features
from hedonic_cli.feedback import collect_warnings, warn
from hedonic_cli.models.land.rates import Rates, Setting
from hedonic_cli.pipeline.guard import Guard
from hedonic_cli.pipeline.job import located
from hedonic_cli.pipeline.markets import Market
from hedonic_cli.pipeline.screening import Screened
from hedonic_cli.pipeline.sites import (
    SavedLand,
    features_of_place,
    land_shares,
    site_config,
)
from hedonic_cli.pipeline.valuer import Valuer
from hedonic_cli.sales.accounting import rejections
from hedonic_cli.sales.clean import clean
from hedonic_cli.sales.properties import read_characteristics
from hedonic_cli.sales.screen.prices import UNSUPPORTED
from hedonic_cli.scoring.criteria import criteria
from hedonic_cli.scoring.predictions import prediction_table
from hedonic_cli.scoring.study import ratio_study
from hedonic_cli.tables.cells import Cells
from hedonic_cli.tables.keep import apply_keep_rules, passing, vacant_lots
from hedonic_cli.tables.table import RawTable

FEWEST_SALES = 20  # that pass the rules, so that thirty in the file are enough
VACANT_RANGES = {"cod": (5.0, 25.0)}  # the IAAO's
UNBOUNDED_REACH = 100.0  # land goes on rising with the lot, however large
MOST_MAPPED = 20_000
MUCH_CAPPED = 0.2
REPORTED = ("mdape", "ppe20", "cod", "prd")


@dataclass(frozen=True)
class VacantSales:
    """A market's rows that `land.vacant` takes."""

    rows: np.ndarray  # the numbers of those that `keep` lets through
    sales: Sales | None  # those that pass the rules too, if any do
    rejected: pd.DataFrame  # the others
    approved: np.ndarray

    @classmethod
    def of(cls, market: Market, screened: Screened) -> "VacantSales":
        """Refuses a market that has too few, and no `land.share`."""
        land = market.config.land
        assert land is not None
        config = site_config(market.config)
        table = market.table
        table.column(land.area, "land.area")
        is_vacant, _ = vacant_lots(Cells(table, config.sales), market.config)
        with collect_warnings():  # those that matter were given for the homes
            is_kept = is_vacant & apply_keep_rules(Cells(table, config.sales), config.sales.keep).clear
            found = cls(
                rows=table.rows[is_kept],
                sales=None,
                rejected=rejections(np.zeros(0, int), [], "keep"),
                approved=table.rows[:0],
            )
            read_characteristics(Cells(table.take(np.flatnonzero(is_kept)), config.sales), config, {})
            if is_kept.any():
                found = found._cleaned(market, config, screened, is_vacant)
        count = len(found.sales or ())
        if count < FEWEST_SALES and land.share is None:
            reasons = found.rejected["reason"].value_counts()
            why = f" The commonest reason against the others is: {reasons.index[0]}." if len(reasons) else ""
            raise InputError(
                f"land.vacant takes {is_vacant.sum():,} rows of the sales, of which {count} can be used, and "
                f"{FEWEST_SALES} is the least.{why} Add years, or give land.share."
            )
        return found

    def _cleaned(self, market: Market, config: Config, screened: Screened, is_vacant: np.ndarray) -> "VacantSales":
        """The whole table is given, since a lot may be on one deed with a house."""
        try:
            cleaned = clean(
                market.table, config, None, screened.cleaned.projection, review=market.review, only=is_vacant
            )
        except InputError as error:  # every column has been read, so no row is left
            return replace(self, rejected=rejections(self.rows, str(error), "fault"))
        sales = cleaned.sales
        if screened.by_rule.sales.xy is not None and sales.xy is None:
            sales = replace(sales, xy=np.full((len(sales), 2), np.nan))
        has_area = sales.features.iloc[:, 0].notna().to_numpy()
        rejected = cleaned.rejected[cleaned.rejected["row"].isin(market.table.rows[is_vacant])]
        rejected = pd.concat([rejected, rejections(sales.row[~has_area], "the lot has no area", "fault")])
        return replace(self, sales=sales.take(has_area) or None, rejected=rejected, approved=cleaned.approved)


def with_land(valuer: Valuer, vacant: VacantSales, homes: Sales, table: RawTable) -> Valuer:
    """The valuer with its land model. `homes` are its training sales, and `table` the file's rows."""
    land = valuer.config.land
    assert land is not None
    config = site_config(valuer.config)
    area = next(iter(config.features))
    cells = Cells(table.take(pd.Index(table.rows).get_indexer(homes.row)), config.sales)
    with collect_warnings():
        sites = replace(homes, features=read_characteristics(cells, config, {}, lenient=True).features)
        has_lot = (sites.features[area] > 0) & ~passing(cells, land.flats, "land.flats")
        sites = replace(sites, features=sites.features.assign(**{area: sites.features[area].where(has_lot)}))
        seen = replace(homes, xy=None) if valuer.guard.hides_points else homes
        setting = Setting.learn(
            valuer.appraisal, seen, sites.features[area].to_numpy(), features_of_place(valuer.config)
        )
        if vacant.sales is None or len(vacant.sales) < FEWEST_SALES:
            assert land.share is not None
            saved = SavedLand(rates=Rates.from_share(area, setting, land.share), guard=_guard(sites, config, valuer))
            return replace(valuer, land=saved)
        guard = _guard(_placed(vacant.sales, valuer), config, valuer)
        may_screen = ~np.isin(vacant.sales.row, vacant.approved) & (config.sales.screen == "auto")
        sales = guard.filler.fill(vacant.sales)
        features = guard.filler.config_for(config).features
        with_terms = {
            name: own for name, own in features.items() if name.removesuffix(INDICATOR) in set(land.features) - {area}
        }
        rates = Rates.from_sales(
            area, setting, valuer.appraisal, sales, config.model_copy(update={"features": with_terms}), may_screen
        )
    return replace(valuer, land=SavedLand(rates=rates, guard=guard))


def _placed(sales: Sales, valuer: Valuer) -> Sales:
    placement = valuer.guard.filler.placement
    if placement is None or sales.xy is None:
        return sales
    return replace(sales, xy=np.where(np.isnan(sales.xy), placement.place(sales.regions)[0], sales.xy))


def _guard(sites: Sales, config: Config, valuer: Valuer) -> Guard:
    """Of the site's own features. Its places and dates are the homes', from which land is known."""
    guard = Guard.learn(sites, config, screened_share=0)
    homes = valuer.guard
    return replace(
        guard,
        filler=replace(guard.filler, placement=homes.filler.placement),
        domain=replace(
            guard.domain, sites=homes.domain.sites, far=homes.domain.far, days=homes.domain.days, reach=UNBOUNDED_REACH
        ),
    )


def land_results(
    valuer: Valuer, vacant: VacantSales, homes: Sales, values: pd.DataFrame
) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The tables that `land` adds to a run, and its part of the summary."""
    assert valuer.land is not None
    rates = valuer.land.rates
    tables = {"land_terms": rates.terms_table(), "land_map": _standard_lots(valuer, homes)}
    summary: dict[str, Any] = {
        "basis": "vacant sales" if rates.sales else "share",
        "sales": len(rates.sales or ()),
        "local_correction": rates.fit.local is not None,
        "standard_lot": rates.setting.standard_lot,
    }
    rejected = vacant.rejected
    if vacant.sales is not None:
        is_screened = ~np.isin(vacant.sales.row, rates.sales.row) if rates.sales else np.zeros(len(vacant.sales), bool)
        rejected = pd.concat([rejected, rejections(vacant.sales.row[is_screened], UNSUPPORTED, "screen")])
        tested, summary["holdout"] = _self_test(valuer, vacant.sales, is_screened)
        tables |= tested
    tables["land_rejected"] = rejected.sort_values("row", ignore_index=True)
    summary |= {"left_out": len(rejected)} | land_shares(values)
    if summary["capped"] > MUCH_CAPPED * summary["homes"]:
        warn(
            f"The land of {summary['capped'] / summary['homes']:.0%} of the homes was capped at land.max_share. If "
            "they are flats on their building's lot, say so with land.flats. Check too which lots were sold."
        )
    return tables, summary


def _self_test(valuer: Valuer, sales: Sales, is_screened: np.ndarray) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """Every vacant sale, screened or not, is valued on its date without its own property's sales."""
    lots = valuer.lots
    config = valuer.config
    assert config.land is not None
    predictive = lots.predict(sales).predictive
    predictions = prediction_table(predictive, lots.as_seen(sales), config.interval).assign(screened=is_screened)
    settings = config.ratio_study.model_copy(update={"ranges": VACANT_RANGES | config.land.ranges, "class_ranges": {}})
    value = predictions["value"].to_numpy()
    study = ratio_study(value, sales.price, sales.regions.iloc[:, :1], xy=None, settings=settings, seed=config.seed)
    scores = criteria(predictive, sales.price)
    inside = predictions["price"].between(predictions["lower"], predictions["upper"])
    figures = {"sales": len(sales)} | {name: scores[name] for name in REPORTED} | {"coverage": float(inside.mean())}
    return {"land_holdout": located(predictions, valuer.projection), "land_ratios": study.table}, figures


def _standard_lots(valuer: Valuer, homes: Sales) -> pd.DataFrame:
    """The value of one lot, of the homes' median size, at places where homes sold; without points, in each region."""
    lots = valuer.lots
    assert valuer.land is not None
    rates = valuer.land.rates
    places = homes.regions if homes.xy is None else pd.DataFrame(homes.xy)
    first = np.flatnonzero(~places.duplicated()) if len(places.columns) else np.zeros(1, int)
    sites: Properties = homes.take(first[:: len(first) // MOST_MAPPED + 1])
    features: dict[str, Any] = {
        name: np.nan if name in lots.guard.filler.numbers else "" for name in lots.config.features
    }
    if rates.sales:
        features |= typical_features(rates.sales.features[list(features)]).iloc[0].to_dict()
    features |= {name: sites.features[name] for name in rates.setting.of_place}
    day = valuer.valuation_day()
    sites = replace(
        sites,
        features=pd.DataFrame(features | {rates.area: rates.setting.standard_lot}, index=range(len(sites))),
        day=None if day is None else np.full(len(sites), day),
    )
    table = sites.regions.add_prefix("region_").assign(
        value=np.exp(lots.appraisal.unsold_log_values(lots.as_seen(sites)))
    )
    return located(table, valuer.projection, sites.xy)
