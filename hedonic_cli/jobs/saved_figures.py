"""The published figures that a run's saved model or series can give again, with no new fit."""

import json
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.jobs.indexing import STATE
from hedonic_cli.jobs.valuation import value
from hedonic_cli.roll.maps import coefficient_table
from hedonic_cli.roll.valuer import Valuer
from hedonic_cli.runs.executor import Executor
from hedonic_cli.runs.names import MARKET, market_of
from hedonic_cli.runs.read import StoredRun
from hedonic_cli.series.vintage import Series

VALUE_COLUMNS = ["value", "lower", "upper", "confidence"]


@dataclass(frozen=True)
class Figures:
    """Some of a table, twice."""

    table: str
    published: pd.DataFrame
    today: pd.DataFrame


def saved_figures(run: StoredRun, config: Config | None, executor: Executor | None) -> Iterator[Figures]:
    """Each market's own tables and coefficient maps, and an appraisal's roll. `config` has today's paths."""
    for folder in run.records("model"):
        valuer = Valuer.load(run.packed(folder))
        yield from _beside_published(run, folder, valuer.model.tables())
        if "coefficients" in run.table_names:
            published = _published(run, "coefficients", folder)
            xy = published[["x", "y"]].to_numpy() if "x" in published else np.zeros((len(published), 2))
            today = coefficient_table(valuer.model, xy, valuer.config.interval)
            yield from _beside_published(run, folder, {"coefficients": today})
    for folder in run.records(STATE):
        yield from _beside_published(run, folder, run.record(Series, folder).tables)
    if config and run.manifest.command == "appraise":
        yield _roll(run, config, executor)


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


def _roll(run: StoredRun, config: Config, executor: Executor | None) -> Figures:
    published = run.table("values")
    source = config.appraise.roll or str(config.sales.path)
    settings = []
    if not config.appraise.roll:  # the sales were the roll, and are read as they were then
        form = {"sales.sheet": config.sales.sheet, "sales.separator": config.sales.separator}
        settings = [f"{key}={json.dumps(setting)}" for key, setting in form.items()]
    today = value(run.path, source, settings=settings, executor=executor)["values"]
    today = today.reindex(published["row"].to_numpy(int) - 1).reset_index(drop=True)
    return Figures(table="values", published=published[VALUE_COLUMNS], today=today)
