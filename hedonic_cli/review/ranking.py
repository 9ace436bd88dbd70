"""The tables `review` and `changes`, from what the models and the office's files say of each property."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.errors import InputError, listing
from hedonic_cli.features.trend import YEAR
from hedonic_cli.feedback import warn
from hedonic_cli.pipeline.history import HISTORY, NO_HISTORY, USED, own_sales
from hedonic_cli.pipeline.saved_roll import SavedRoll
from hedonic_cli.pipeline.valuer import FIRST_COLUMN
from hedonic_cli.review.changes import PARTS, comings_and_goings, split_change
from hedonic_cli.review.final_roll import OVERRIDE_REASON
from hedonic_cli.review.office_values import OfficeValues
from hedonic_cli.review.reasons import Evidence, neighbourhood_median, reasons_for_review
from hedonic_cli.runs.names import MARKET, NO_MARKET
from hedonic_cli.scoring.horizontal import LEADING_FEATURES, Likeness

RECENT = pd.Timedelta(days=2 * YEAR)
LAST_SALE = {"date": "sale_date", "price": "sale_price", "status": "sale_status", "price_today": "sale_price_today"}


@dataclass(frozen=True)
class Ranking:
    """A roll under review."""

    facts: pd.DataFrame  # of every property, in the roll's order: the columns of `review`, less the rank
    tables: dict[str, pd.DataFrame]
    summary: dict[str, Any]

    @classmethod
    def of(cls, roll: SavedRoll, previous: OfficeValues | None) -> "Ranking":
        """`roll` has its final values."""
        values = roll.values
        before = _previous_lines(roll, previous)
        previous_value = np.append(previous.value if previous else [], np.nan)[before]
        earlier_run = previous.run if previous else None
        change = np.log(values["value"].to_numpy() / previous_value)
        found, leading = _by_the_models(roll, earlier_run, before, change)
        adjusted = _adjusted_prices(roll)
        earlier_reasons = earlier_run.values.get(OVERRIDE_REASON) if earlier_run else None
        earlier_reasons = pd.Series([] if earlier_reasons is None else earlier_reasons, dtype="str").reindex(before)
        evidence = Evidence(
            figures=values,
            change=change,
            usual_change=found["usual_change"].to_numpy(),
            sale_price=found["recent_price"].to_numpy(),
            like_gap=found["like_gap"].to_numpy(),
            adjusted=adjusted,
            lacks_previous=np.isnan(previous_value) & bool(previous),
            lost_value=previous_value * bool(earlier_run),
            was_overridden=earlier_reasons.notna().to_numpy(),
            blank_features={name: _label(roll, name) for name in [*leading, "location"]},
        )

        keys = roll.parsed.filter(["row", "property_id"])
        changes = found.filter(regex="^region_").assign(value=values["value"])
        if previous:
            changes["previous_value"] = previous_value
            changes["change"] = np.expm1(change)
            changes["neighbourhood_change"] = np.expm1(found["usual_change"])
        if earlier_run:
            changes[PARTS] = np.expm1(found[PARTS])
            changes["previous_reason"] = earlier_reasons.array
        markets = roll.markets.replace("", NO_MARKET).rename(MARKET) if roll.config.sales.market else None
        columns = [keys, reasons_for_review(evidence), changes, values.filter(["confidence", OVERRIDE_REASON])]
        columns += [values[["lower", "upper"]], found[list(LAST_SALE.values())]]
        facts = pd.concat(columns, axis=1).assign(lowest_comparable=adjusted["min"], highest_comparable=adjusted["max"])
        facts = pd.concat([facts, markets], axis=1)

        review = facts[facts["score"] > 0].sort_values(["at_stake", "score"], ascending=False, kind="stable")
        review.insert(0, "rank", np.arange(1, len(review) + 1))
        tables = {"review": review.reset_index(drop=True)}
        summary: dict[str, Any] = {"to_review": len(review)}
        if previous:
            parcels = comings_and_goings(roll, previous)
            tables |= {"changes": pd.concat([keys, changes, markets], axis=1)} | parcels
            both = changes.dropna(subset="change")
            total_change = both["value"].sum() / both["previous_value"].sum() - 1 if len(both) else np.nan
            summary |= {"median_change": float(both["change"].median()), "total_change": float(total_change)}
            summary |= {name: len(table) for name, table in parcels.items()}
        return cls(facts=facts, tables=tables, summary=summary)


def _label(roll: SavedRoll, name: str) -> str:
    feature = roll.config.features.get(name)
    return (feature and feature.label) or name


def _previous_lines(roll: SavedRoll, previous: OfficeValues | None) -> np.ndarray:
    """Each property's position among the previous values, or −1."""
    if not previous:
        return np.full(len(roll.values), -1)
    if roll.ids is None:
        raise InputError("appraise.previous needs the roll to have the column of sales.property_id. Add it.")
    before = previous.positions_for(roll)
    if (before < 0).all():
        examples = listing(previous.ids[:2])
        warn(f"No property of the roll was found in appraise.previous, which has ids such as {examples}.")
    return before


def _adjusted_prices(roll: SavedRoll) -> pd.DataFrame:
    comparables = pd.DataFrame({"row": np.zeros(0, int), "adjusted_price": np.zeros(0)})
    if "comparables" in roll.run.table_names:
        comparables = roll.run.table("comparables")
    by_row = comparables.groupby("row")["adjusted_price"].agg(["min", "max", "count"])
    return by_row.reindex(roll.rows).reset_index(drop=True)


def _by_the_models(
    roll: SavedRoll, earlier_run: SavedRoll | None, before: np.ndarray, change: np.ndarray
) -> tuple[pd.DataFrame, list[str]]:
    """Figures for each property, found a market at a time; and the features that lead in any market."""
    values = roll.values
    found = pd.DataFrame(np.nan, values.index, ["usual_change", "like_gap", "recent_price", *PARTS])
    regions = pd.DataFrame(index=values.index, columns=roll.config.regions, dtype="str")
    last_sales = [NO_HISTORY.assign(price_today=np.nan)]
    leading: list[str] = []
    for valuer, rows in roll.by_market(np.arange(len(values))):
        seen = valuer.as_seen(roll.properties(valuer, rows)[0])
        regions.loc[rows] = seen.regions.to_numpy()
        ranked = valuer.appraisal.ranked_features
        leading += ranked[:LEADING_FEATURES]
        found.loc[rows, "like_gap"] = Likeness.among(values["value"].to_numpy()[rows], seen, ranked).gap
        found.loc[rows, "usual_change"] = neighbourhood_median(change[rows], seen.xy, seen.finest_region)

        history = roll.fitted_table(HISTORY, roll.markets.iloc[rows[0]])
        sales = own_sales(NO_HISTORY if history is None else history, valuer, seen)
        sales = sales.set_axis(rows[sales["subject"].to_numpy(int)])
        last_sales.append(sales[~sales.index.duplicated()])
        age = (sales["date"] - values[FIRST_COLUMN].iloc[rows[0]]).abs()
        recent = sales["price_today"][(sales["status"] == USED) & ~(age > RECENT)]
        found.update(recent[~recent.index.duplicated()].rename("recent_price"))

        rows = rows[np.isfinite(change[rows])]
        if earlier_run:  # no model values both a lot and a home
            rows = rows[earlier_run.is_vacant[before[rows]] == roll.is_vacant[rows]]
        if earlier_run and len(rows):
            log_value = values["log_mean"].to_numpy()[rows]
            found.loc[rows, PARTS] = split_change(valuer, earlier_run, before[rows], log_value, change[rows])
    last_sale = pd.concat(last_sales)[list(LAST_SALE)].rename(columns=LAST_SALE).reindex(values.index)
    last_sale["sale_status"] = last_sale["sale_status"].replace(["keep", "screen", "fault"], "left out")
    return pd.concat([found, regions.add_prefix("region_"), last_sale], axis=1), list(dict.fromkeys(leading))
