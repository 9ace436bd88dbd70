"""`review.xlsx`: the sheet that an appraiser works in. Filled in, it is `appraise.overrides`."""

import numpy as np
import pandas as pd

from hedonic_cli.pipeline.saved_roll import PREFIXES, SavedRoll
from hedonic_cli.pipeline.valuer import FIRST_COLUMN
from hedonic_cli.report import words
from hedonic_cli.report.sheets import apart_from, formats_of, side_by_side
from hedonic_cli.review.changes import NEW_PARCELS, REMOVED_PARCELS
from hedonic_cli.review.desk import OfficeFiles
from hedonic_cli.review.final_roll import MODEL_VALUE, OVERRIDE_REASON
from hedonic_cli.review.office_values import NEW_VALUE, REASON, RECORD, OfficeValues
from hedonic_cli.review.ranking import Ranking
from hedonic_cli.runs.copies import Sheet, workbook
from hedonic_cli.runs.names import MARKET
from hedonic_cli.tables.labels import BLANK_LEVEL

REVIEW_ROWS = 500  # unless `appraise.review_rows` says
TO_DECIDE_BY = ["reasons", "value", NEW_VALUE, REASON, "at_stake", MODEL_VALUE, "lower", "upper"]
TO_DECIDE_BY += ["previous_value", "change", "neighbourhood_change", "sale_date", "sale_price", "sale_status"]
TO_DECIDE_BY += ["sale_price_today", "lowest_comparable", "highest_comparable"]


def review_workbook(roll: SavedRoll, ranking: Ranking, files: OfficeFiles) -> tuple[bytes, int]:
    """With how many properties it lists for a decision. Those that have one already follow them."""
    table = _every_property(roll, ranking, files.overrides)
    is_decided = table[REASON].notna()
    if roll.ids is not None:  # a decision is for an id, however many rows have it
        table = table.sort_values("rank", kind="stable")
        table = table[~table.filter(["property_id", MARKET]).duplicated() | table["property_id"].isna()]
    waiting = table[~is_decided[table.index] & table["rank"].notna()].sort_values("rank")
    waiting = waiting[: roll.config.appraise.review_rows or REVIEW_ROWS]
    rows = pd.concat([waiting, table[is_decided[table.index]], _off_the_roll(roll, files.overrides)])
    identity = ["rank", "property_id" if roll.ids is not None else "row", MARKET]
    first = rows.filter(identity)
    to_decide_by = rows.filter(TO_DECIDE_BY)
    rest = rows.drop(columns=[*first, *to_decide_by, OVERRIDE_REASON], errors="ignore")
    positions = rows.index.to_numpy()
    shown = apart_from(_at(roll.shown, positions), rows.columns)
    facts = apart_from(_at(_recorded(roll), positions), [*rows, *shown])
    listed = side_by_side(first, shown, to_decide_by, facts, rest)
    sheets = [
        Sheet(
            name="review",
            table=listed,
            formats=formats_of(listed),
            typed_in=(NEW_VALUE, REASON),
            wrapped=("reasons", REASON),
            frozen_columns=len(first.columns) + min(1, len(shown.columns)),
        )
    ]
    flagged = roll.parsed.filter(["row", "property_id"]).assign(flags=roll.values["flags"])
    others = {"no value": flagged[roll.values["value"].isna()]}
    if files.previous:
        others |= {"new parcels": ranking.tables[NEW_PARCELS], "left the roll": ranking.tables[REMOVED_PARCELS]}
    for name, own in others.items():
        if "row" in own:
            own = side_by_side(own, apart_from(_at(roll.shown, pd.Index(roll.rows).get_indexer(own["row"])), own))
        sheets.append(Sheet(name=name, table=own, formats=formats_of(own)))
    return workbook(sheets), len(waiting)


def _at(table: pd.DataFrame, positions: np.ndarray) -> pd.DataFrame:
    """Blank for a position of −1."""
    return table.reset_index(drop=True).reindex(positions)


def _every_property(roll: SavedRoll, ranking: Ranking, overrides: OfficeValues | None) -> pd.DataFrame:
    rank = ranking.tables["review"].set_index("row")["rank"].reindex(roll.rows).to_numpy()
    table = pd.concat([ranking.facts, roll.values.filter([MODEL_VALUE, FIRST_COLUMN])], axis=1)
    table = table.assign(rank=rank, **{NEW_VALUE: np.nan, REASON: pd.Series(index=table.index, dtype="str")})
    if (markets := roll.labels(roll.config.sales.market)) is not None:  # its own, even if that has no model
        table[MARKET] = markets
    if roll.ids is None:
        table[RECORD] = roll.digests
    if overrides:
        line = overrides.lines_for(roll)
        table[NEW_VALUE] = np.append(overrides.value, np.nan)[line]
        is_stale = overrides.is_stale(line, table[FIRST_COLUMN])
        has_lapsed = is_stale & table[NEW_VALUE].isna()  # last year's look is no answer to this year's doubt
        table[REASON] = pd.array(overrides.reasons, "str").take(np.where(has_lapsed, -1, line), allow_fill=True)
        if overrides.dates is not None:  # a value keeps the date that it was set for
            then = pd.to_datetime(overrides.dates.reindex(line), format="ISO8601", errors="coerce")
            table[FIRST_COLUMN] = pd.to_datetime(table[FIRST_COLUMN]).mask(is_stale & ~has_lapsed, then.to_numpy())
    return table


def _off_the_roll(roll: SavedRoll, overrides: OfficeValues | None) -> pd.DataFrame | None:
    """Decisions that found no property, so that they are not lost."""
    if not overrides or overrides.by_row:
        return None
    lines = pd.DataFrame({"property_id": overrides.ids, NEW_VALUE: overrides.value, REASON: overrides.reasons})
    if overrides.markets is not None:
        lines[MARKET] = overrides.markets
    lines = lines.drop(overrides.lines_for(roll), errors="ignore").assign(reasons="is not on the roll")
    return lines.set_axis(np.full(len(lines), -1)) if len(lines) else None


def _recorded(roll: SavedRoll) -> pd.DataFrame:
    """The features, under their labels."""
    prefix = PREFIXES["features"]
    names = [name for name in roll.config.features if prefix + name in roll.parsed]
    features = roll.parsed[[prefix + name for name in names]].replace(BLANK_LEVEL, np.nan)
    for name in names:
        if roll.config.features[name].type == "category":
            features[prefix + name] = words.in_office_words(name, features[prefix + name], roll.config)
    return features.set_axis([words.label_of(name, roll.config) for name in names], axis=1)
