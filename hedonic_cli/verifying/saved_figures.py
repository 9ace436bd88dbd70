"""The published figures that a run's saved model or series can give again, with no new fit."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.pipeline.mapping import coefficient_table
from hedonic_cli.pipeline.valuer import Valuer
from hedonic_cli.runs.names import MARKET, STATE, market_of
from hedonic_cli.runs.read import StoredRun
from hedonic_cli.series.state import Series

MODEL_COLUMNS = ["log_mean", "log_sd", "confidence"]
VALUE_COLUMNS = ["value", "lower", "upper", "confidence"]


@dataclass(frozen=True)
class Figures:
    """Some of a table, twice."""

    table: str
    published: pd.DataFrame
    today: pd.DataFrame


def saved_figures(run: StoredRun, values: pd.DataFrame | None) -> Iterator[Figures]:
    """Each market's own tables and coefficient maps, and an appraisal's roll. `values` are for its whole file."""
    for folder in run.record_folders("model"):
        valuer = Valuer.load(run.saved(folder))
        yield from _beside_published(run, folder, valuer.model.tables())
        if "coefficients" in run.table_names:
            published = _published(run, "coefficients", folder)
            xy = published[["x", "y"]].to_numpy() if "x" in published else np.zeros((len(published), 2))
            today = coefficient_table(valuer.model, xy, valuer.config.interval)
            yield from _beside_published(run, folder, {"coefficients": today})
    for folder in run.record_folders(STATE):
        yield from _beside_published(run, folder, run.record(Series, folder).tables)
    if values is not None:
        published = run.table("values")
        today = values.reindex(published["row"].to_numpy(int) - 1).reset_index(drop=True)
        is_final = "model_value" in published  # the office has rounded or overridden them
        yield Figures(table="values", published=published[MODEL_COLUMNS if is_final else VALUE_COLUMNS], today=today)


def _published(run: StoredRun, name: str, folder: str) -> pd.DataFrame:
    """The rows of a table that belong to the market whose record is in `folder`."""
    table = run.table(name)
    market = market_of(folder)
    return table[table[MARKET] == market].reset_index(drop=True) if market else table


def _beside_published(run: StoredRun, folder: str, tables: dict[str, pd.DataFrame]) -> Iterator[Figures]:
    for name, today in tables.items():
        if name in run.table_names and len(today):
            published = _published(run, name, folder)
            shared_columns = [column for column in today if column in published]
            yield Figures(table=name, published=published[shared_columns], today=today.reset_index(drop=True))
