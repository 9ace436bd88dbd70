"""From the model's figures to the office's: rounding and appraisers' own values. And back again."""

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.errors import listing
from hedonic_cli.feedback import warn
from hedonic_cli.pipeline.saved_roll import RENAMED, SavedRoll
from hedonic_cli.pipeline.sites import SITE_VALUE, apportioned, with_flag
from hedonic_cli.pipeline.valuer import FIRST_COLUMN
from hedonic_cli.review.office_values import OfficeValues

UNROUNDED = "unrounded"  # the table of the model's own bounds
OVERRIDDEN = "overridden"
MODEL_VALUE = "model_value"
OVERRIDE_REASON = "override_reason"
FAR_OVERRIDE = 0.25  # in logs, and outside the model's range too


def final_values(roll: SavedRoll, overrides: OfficeValues | None) -> pd.DataFrame:
    """The model's figures rounded, then the appraisers' own as they gave them, with the model's value beside."""
    step = roll.config.appraise.round_to
    ours = _added_columns(roll.config)
    values = roll.values.rename(columns=lambda name: name + RENAMED if name.casefold() in ours else name)
    values[MODEL_VALUE] = values["value"]
    if step:
        for name in ("value", "lower", "upper"):
            values[name] = np.maximum(np.floor(values[name] / step + 0.5), 1) * step
    if overrides:
        overrides.refuse_moved_rows(roll)
        line = overrides.positions_for(roll)
        applies = line >= 0
        _warn_of_doubtful(overrides, line, roll.values)
        values.loc[applies, "value"] = overrides.value[line[applies]]
        values[OVERRIDE_REASON] = pd.array(overrides.reasons, "str").take(line, allow_fill=True)
        values["flags"] = with_flag(values["flags"], OVERRIDDEN, applies)
    return (
        apportioned(values, roll.config.land.max_share, step) if roll.config.land and SITE_VALUE in values else values
    )


def model_figures(roll: SavedRoll) -> pd.DataFrame:
    """The table of values as it was before `final_values`. A run of 1.1 has lost its unrounded bounds."""
    ours = _added_columns(roll.config)
    if not ours:
        return roll.values
    values = roll.values.assign(value=roll.values[MODEL_VALUE]).drop(columns=ours)
    values = values.rename(columns=lambda name: own if (own := name.removesuffix(RENAMED)).casefold() in ours else name)
    if UNROUNDED in roll.run.table_names:
        values[["lower", "upper"]] = roll.run.table(UNROUNDED)[["lower", "upper"]]
    values["flags"] = with_flag(values["flags"], OVERRIDDEN, np.zeros(len(values), bool))
    return apportioned(values, roll.config.land.max_share) if roll.config.land else values


def _added_columns(config: Config) -> list[str]:
    if config.appraise.overrides:
        return [MODEL_VALUE, OVERRIDE_REASON]
    return [MODEL_VALUE] if config.appraise.round_to else []


def _warn_of_doubtful(overrides: OfficeValues, line: np.ndarray, figures: pd.DataFrame) -> None:
    """`line` is each property's among the overrides."""
    unused = np.setdiff1d(np.flatnonzero(np.isfinite(overrides.value)), line)
    if len(unused):
        warn(f"appraise.overrides names {listing(overrides.ids.iloc[unused])}, which found no place on the roll.")
    standing = overrides.ids[np.isnan(overrides.value)]
    if len(standing):  # a spreadsheet's error, such as #N/A, is read as an empty cell too
        warn(f"These have a reason and no new_value, so the model's value stands: {listing(standing)}.")
    figures = figures[line >= 0]
    line = line[line >= 0]
    own = overrides.value[line]
    is_outside = (own < figures["lower"]) | (own > figures["upper"])
    is_far = (is_outside & (np.abs(np.log(own / figures["value"])) > FAR_OVERRIDE)).to_numpy()
    if is_far.any():
        far = zip(overrides.ids.iloc[line[is_far]], own[is_far], figures["value"][is_far])
        examples = listing((f"{name} ({value:,.0f} against {model:,.0f})" for name, value, model in far), 5)
        warn(f"These overrides are far from the model's values, and were applied. Check for a slip: {examples}.")
    is_stale = overrides.is_stale(line, figures[FIRST_COLUMN])
    if is_stale.any():
        warn(
            f"{is_stale.sum():,} overrides, such as {listing(overrides.ids.iloc[line[is_stale]], 3)}, were set for "
            f"another valuation date, and were applied as they stand. Revise each, or clear its {FIRST_COLUMN}."
        )
