"""How a roll differs from the previous one: in its values and why, and in its parcels."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hedonic_cli.errors import InputError
from hedonic_cli.feedback import collect_warnings, warn
from hedonic_cli.pipeline.level import SURE_LEVEL, Carried
from hedonic_cli.pipeline.saved_roll import SavedRoll
from hedonic_cli.pipeline.valuer import Valuer
from hedonic_cli.review.office_values import OfficeValues
from hedonic_cli.runs.names import MARKET, NO_MARKET
from hedonic_cli.tables.dates import date_of
from hedonic_cli.tables.labels import loose_id

PARTS = ["change_market", "change_characteristics", "change_model"]
NOT_SPLIT = "The changes could not be split into their causes, since"
NEW_PARCELS = "new_parcels"
REMOVED_PARCELS = "removed_parcels"


def split_change(
    valuer: Valuer, previous: SavedRoll, positions: np.ndarray, log_value: np.ndarray, change: np.ndarray
) -> np.ndarray:
    """(n, 3) the change in logs, as `PARTS`. Today's model values the old record, on the old date and on the new."""
    unknown = np.full((len(positions), len(PARTS)), np.nan)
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
            old_day = float(np.median(old.day)) if old.day is not None and len(old) else None
            carried = Carried.of(valuer, valuer.as_seen(old), old_day)
    except InputError as error:
        warn(f"{NOT_SPLIT} the previous run lacks something: {error}")
        return unknown
    if carried and carried.margin > SURE_LEVEL:
        warn(
            f"{NOT_SPLIT} the market's level on {date_of(carried.day)}, the previous roll's date, is not known well "
            "enough. Add sales, or factors, that reach it."
        )
        return unknown
    return np.column_stack([now - then, log_value - now, change - (log_value - then)])


def comings_and_goings(roll: SavedRoll, previous: OfficeValues) -> dict[str, pd.DataFrame]:
    """The tables of the parcels that are new, and of those that have left the roll."""
    line = previous.lines_for(roll)
    new = pd.DataFrame({"row": roll.rows, "property_id": roll.ids, "value": roll.values["value"]})
    old = pd.DataFrame({"property_id": previous.ids, "previous_value": previous.value})
    if roll.config.sales.market:
        markets = previous.run.markets if previous.run else previous.markets
        new[MARKET] = roll.markets.replace("", NO_MARKET)
        old[MARKET] = NO_MARKET if markets is None else markets.fillna("").replace("", NO_MARKET)
    keys = old.filter([MARKET]).assign(id=old["property_id"].map(loose_id, na_action="ignore"))
    parcel = keys.groupby(list(keys), dropna=False).ngroup()
    has_left = ~parcel.isin(parcel.iloc[line[line >= 0]]) & ~parcel.duplicated(keep="last") & keys["id"].notna()
    return {NEW_PARCELS: new[line < 0].reset_index(drop=True), REMOVED_PARCELS: old[has_left].reset_index(drop=True)}
