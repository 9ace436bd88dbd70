"""What follows the model in `appraise`: appraisers' own values, rounding, the changes, and the review."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.errors import InputError, listing
from hedonic_cli.features.records import Properties, Sales
from hedonic_cli.features.trend import YEAR
from hedonic_cli.feedback import collect_warnings, warn
from hedonic_cli.pipeline.job import digests
from hedonic_cli.pipeline.saved_roll import SavedRoll
from hedonic_cli.pipeline.sites import apportioned, land_shares
from hedonic_cli.pipeline.valuer import Valuer
from hedonic_cli.review.office_values import OfficeValues
from hedonic_cli.review.reasons import Evidence, neighbourhood_median, reasons_for_review
from hedonic_cli.runs import copies
from hedonic_cli.runs.manifest import is_run
from hedonic_cli.runs.names import MARKET, NO_MARKET
from hedonic_cli.runs.read import StoredRun
from hedonic_cli.runs.result import Result
from hedonic_cli.scoring.horizontal import LEADING_FEATURES, Likeness
from hedonic_cli.tables.labels import match_labels

RECENT_PRICE = "recent_price"  # a column of the table `properties`
RECENT_DAYS = 2 * YEAR
PARTS = ["change_market", "change_characteristics", "change_model"]
MONEY = "#,##0"
PER_CENT = "+0.0%;-0.0%;0.0%"
WORKBOOK_FORMATS = {"confidence": "0%", "score": "0.0"} | dict.fromkeys(["value", "previous_value"], MONEY)
WORKBOOK_FORMATS |= dict.fromkeys(["change", "neighbourhood_change", *PARTS], PER_CENT)


@dataclass(frozen=True)
class _Findings:
    """What the models say of each property on the roll."""

    evidence: Evidence
    regions: pd.DataFrame
    parts: pd.DataFrame  # of the change in logs, as `PARTS`


@dataclass(frozen=True)
class Desk:
    """The office's files, which are read before the long wait so that a mistake in one costs none."""

    overrides: OfficeValues | None
    previous: OfficeValues | None
    inputs: dict[Path, str]

    @classmethod
    def read(cls, config: Config) -> "Desk":
        settings = config.appraise
        overrides = OfficeValues.overrides(settings.overrides, config) if settings.overrides else None
        inputs = digests(settings.overrides)
        if not settings.previous:
            return cls(overrides=overrides, previous=None, inputs=inputs)
        if not config.sales.property_id:
            raise InputError("appraise.previous needs sales.property_id, by which to find each property's old value.")
        if not is_run(settings.previous):
            previous = OfficeValues.previous(settings.previous, config)
            return cls(overrides, previous, inputs=inputs | digests(settings.previous))
        run = StoredRun(settings.previous)
        roll = SavedRoll.of(run)
        if roll.ids is None:
            raise InputError(f"appraise.previous: {run.path} has no property ids. Give a file of ids and values.")
        previous = OfficeValues.of_run(roll, roll.ids)
        return cls(overrides, previous, inputs=inputs | digests(run.path / "values.parquet"))

    def finish(self, result: Result) -> None:
        """Change the result's values as the office asks, and add the tables `changes` and `review`."""
        result.inputs |= self.inputs
        step = result.config.appraise.round_to if result.config else None
        if self.overrides or step:
            result.tables["values"] = _final_values(SavedRoll.of(result), self.overrides, step)
            result.summary["valued"] = int(result["values"]["value"].notna().sum())
            _count_land_again(result)
        if self.overrides:
            result.summary["overridden"] = int(result["values"]["override_reason"].notna().sum())
        if self.previous:
            self._review(result, self.previous)

    def _review(self, result: Result, previous: OfficeValues) -> None:
        roll = SavedRoll.of(result)
        if roll.ids is None:
            raise InputError("appraise.previous needs the roll to have the column of sales.property_id. Add it.")
        before = previous.positions_for(roll)
        if (before < 0).all():
            examples = listing(previous.ids[:2])
            warn(f"No property of the roll was found in appraise.previous, which has ids such as {examples}.")
        previous_value = np.append(previous.value, np.nan)[before]
        change = np.log(roll.values["value"].to_numpy() / previous_value)
        findings = _findings(roll, previous, before, change)

        changes = pd.DataFrame({"row": roll.values["row"], "property_id": roll.ids, **findings.regions})
        changes = changes.assign(value=roll.values["value"], previous_value=previous_value, change=np.expm1(change))
        changes["neighbourhood_change"] = np.expm1(findings.evidence.usual_change)
        if previous.run:
            changes[PARTS] = np.expm1(findings.parts)
        shown = [changes.iloc[:, :2], reasons_for_review(findings.evidence), changes.iloc[:, 2:]]
        review = pd.concat([*shown, roll.values.filter(["confidence", "override_reason"])], axis=1)
        if roll.config.sales.market:
            changes[MARKET] = review[MARKET] = roll.markets.replace("", NO_MARKET)
        review = review[review["score"] > 0].sort_values("score", ascending=False, kind="stable", ignore_index=True)
        review.insert(0, "rank", np.arange(1, len(review) + 1))
        result.tables |= {"changes": changes, "review": review}
        result.files["review.xlsx"] = copies.as_xlsx(review, "review", formats=WORKBOOK_FORMATS)
        result.summary |= {"to_review": len(review), "median_change": float(changes["change"].median())}


def _count_land_again(result: Result) -> None:
    """Rounding and overrides move the cap."""
    values = result["values"]
    for market, summary in result.summary.get("markets", {None: result.summary}).items():
        if "land" in summary:
            summary["land"] |= land_shares(values if market is None else values[values[MARKET] == market])


def _findings(roll: SavedRoll, previous: OfficeValues, before: np.ndarray, change: np.ndarray) -> _Findings:
    """A market at a time. `before` is each property's position among the previous values."""
    values = roll.values
    found = pd.DataFrame(np.nan, values.index, ["usual_change", "like_gap", *PARTS])
    regions = pd.DataFrame(index=values.index, columns=roll.config.regions, dtype="str")
    leading: list[str] = []
    for valuer, rows in roll.by_market(np.arange(len(values))):
        properties = valuer.as_seen(roll.properties(valuer, rows)[0])
        regions.loc[rows] = properties.regions.to_numpy()
        ranked = valuer.appraisal.ranked_features
        leading += ranked[:LEADING_FEATURES]
        found.loc[rows, "like_gap"] = Likeness.among(values["value"].to_numpy()[rows], properties, ranked).gap
        found.loc[rows, "usual_change"] = neighbourhood_median(change[rows], properties.xy, properties.finest_region)
        rows = rows[np.isfinite(change[rows])]
        if previous.run and len(rows):
            log_value = values["log_mean"].to_numpy()[rows]
            found.loc[rows, PARTS] = _split(valuer, previous.run, before[rows], log_value, change[rows])
    evidence = Evidence(
        figures=values,
        change=change,
        usual_change=found["usual_change"].to_numpy(),
        sale_price=roll.parsed[RECENT_PRICE].to_numpy(),
        like_gap=found["like_gap"].to_numpy(),
        leading=list(dict.fromkeys(leading)),
    )
    return _Findings(evidence=evidence, regions=regions.add_prefix("region_"), parts=found[PARTS])


def _final_values(roll: SavedRoll, overrides: OfficeValues | None, step: float | None) -> pd.DataFrame:
    """The model's figures rounded, then the appraisers' own as they gave them, with the model's value beside."""
    ours = ["model_value", "override_reason"] if overrides else ["model_value"]
    values = roll.values.rename(columns=lambda name: f"{name}_input" if name.casefold() in ours else name)
    values["model_value"] = values["value"]
    if step:
        for name in ("value", "lower", "upper"):
            values[name] = np.maximum(np.floor(values[name] / step + 0.5), 1) * step
    if overrides:
        line = overrides.positions_for(roll)
        applies = line >= 0
        unused = np.setdiff1d(np.arange(len(overrides.value)), line)
        if len(unused):
            warn(f"appraise.overrides names {listing(overrides.ids.iloc[unused])}, which found no place on the roll.")
        values.loc[applies, "value"] = overrides.value[line[applies]]
        values["override_reason"] = pd.array(overrides.reasons, "str").take(line, allow_fill=True)
        values.loc[applies, "flags"] = (values["flags"][applies] + "; overridden").str.removeprefix("; ")
    return apportioned(values, roll.config.land.max_share, step) if roll.config.land else values


def recent_prices(valuer: Valuer, properties: Properties, sales: Sales) -> np.ndarray:
    """Each property's latest price among its market's sales, if that is recent, at the valuation date."""
    if sales.property_id is None or properties.property_id is None:
        return np.full(len(properties), np.nan)
    known = pd.DataFrame({"id": sales.property_id, "price": sales.price, "day": 0 if sales.day is None else sales.day})
    day = valuer.valuation_day()
    if day is not None:
        then = valuer.as_seen(sales)
        now = replace(then, day=np.full(len(sales), day))
        known["price"] *= np.exp(valuer.appraisal.market_level(now) - valuer.appraisal.market_level(then))
        known = known[np.abs(known["day"] - day) <= RECENT_DAYS]
    latest = known.dropna(subset="id").sort_values(["day", "price"]).drop_duplicates("id", keep="last")
    return np.append(latest["price"], np.nan)[match_labels(properties.property_id, pd.Index(latest["id"]))]


def _split(
    valuer: Valuer, previous: SavedRoll, positions: np.ndarray, log_value: np.ndarray, change: np.ndarray
) -> np.ndarray:
    """(n, 3) the change in logs, as `PARTS`. Today's model values the old record, on the old date and on the new."""
    then = np.full(len(positions), np.nan)
    now = then.copy()
    today = valuer.valuation_day()
    try:
        with collect_warnings():
            old, is_sound = previous.properties(valuer, positions)
            old = old.take(is_sound)
            old_today = old if today is None else replace(old, day=np.full(len(old), today))
            then[is_sound] = valuer.predict(old).predictive.location
            now[is_sound] = valuer.predict(old_today).predictive.location
    except InputError as error:
        warn(f"The changes could not be split into their causes, since the previous run lacks something: {error}")
    return np.column_stack([now - then, log_value - now, change - (log_value - then)])
