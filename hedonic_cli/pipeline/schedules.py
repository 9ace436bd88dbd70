"""What a run adds for `appraise.model: schedule`, and the schedule as it is published."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli.config import Config, override
from hedonic_cli.errors import InputError
from hedonic_cli.features.records import Properties
from hedonic_cli.features.regions import points_are_centres
from hedonic_cli.feedback import collect_warnings
from hedonic_cli.models.registry import SCHEDULE
from hedonic_cli.models.schedule import Schedule
from hedonic_cli.pipeline.screening import Screened
from hedonic_cli.pipeline.self_test import self_test
from hedonic_cli.pipeline.valuer import Valuer

LOCATION_FACTORS = "location_factors"
_PRIVATE_FILES = ("sales.path", "sales.overrides", "appraise.roll", "appraise.previous", "appraise.overrides")


def location_factors(seen: Properties, log_location: np.ndarray) -> pd.DataFrame:
    """The table of that name, for the homes that were valued."""
    return pd.DataFrame({"row": seen.row, **seen.ids, "factor": np.exp(log_location)})


def cost_of_regions(screened: Screened) -> dict[str, Any]:
    """The self-test's median error with a factor for each parcel, if the office could have had that and chose not."""
    prepared = screened.prepared
    sales = prepared.training.sales
    if prepared.config.schedule.location != "regions" or sales.xy is None or points_are_centres(sales):
        return {}
    by_parcel = replace(prepared, config=override(prepared.config, {"schedule.location": "parcel"}))
    with collect_warnings():
        tested = self_test(SCHEDULE, replace(screened, prepared=by_parcel))
    return {"mdape_by_parcel": tested.summary["holdout"]["mdape"]}


def published_config(config: Config) -> Config:
    """Without the office's own files, or the rules that are only about sales, which may name some."""
    of_kinds = {column: rule.model_dump(by_alias=True) for column, rule in config.sales.keep.items() if rule.roll}
    return override(config, dict.fromkeys(_PRIVATE_FILES) | {"sales.keep": of_kinds})


def without_sales(valuer: Valuer) -> Valuer:
    """A valuer that gives the same values, and holds no price, id or place of any sale. It values no land."""
    model = valuer.model
    if not isinstance(model, Schedule) or not model.has_region_factors:
        raise InputError(
            "This model cannot value without its sales. Run appraise with `appraise.model: schedule` and "
            "`schedule.location: regions`, and publish that."
        )
    guard = replace(
        valuer.guard,
        filler=replace(valuer.guard.filler, placement=None),
        domain=replace(valuer.guard.domain, sites=None, far=np.inf),
        hides_points=True,
    )
    config = published_config(valuer.config)
    return replace(valuer, config=config, model=replace(model, kept=None), guard=guard, projection=None, land=None)
