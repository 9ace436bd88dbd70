"""How a job runs: finding the config, reading the sales, and gathering inputs and warnings."""

import datetime
from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hedonic_cli import limits
from hedonic_cli.config import Config, load_config, validate
from hedonic_cli.engines.compiled import serial_blas
from hedonic_cli.errors import InputError
from hedonic_cli.feedback import collect_warnings, progress
from hedonic_cli.pipeline.markets import Market, Stored, by_market, without_own_market
from hedonic_cli.pipeline.passthrough import number_types
from hedonic_cli.pipeline.rows import Rows, Unread, batches_of, open_rows
from hedonic_cli.pipeline.saved_roll import PROPERTIES, id_columns
from hedonic_cli.pipeline.valuer import FIRST_COLUMN
from hedonic_cli.pipeline.valuing import unvalued_rows
from hedonic_cli.runs.executor import Executor
from hedonic_cli.runs.manifest import sha256
from hedonic_cli.runs.names import MARKET, NO_MARKET
from hedonic_cli.runs.parquet import point_geometry
from hedonic_cli.runs.result import Result
from hedonic_cli.sales.clean import Cleaned
from hedonic_cli.sales.screen.decisions import Review
from hedonic_cli.tables.files import Source, files_read
from hedonic_cli.tables.joins import JOIN_PROBLEMS, OWN_DATES, Joiner, JoinReport
from hedonic_cli.tables.project import Projection
from hedonic_cli.tables.requests import request_for
from hedonic_cli.tables.table import RawTable

ConfigLike = Config | str | Path | Mapping[str, Any]

# The day on which a run is taken to be made, if not today: `verify` repeats a run as of its own day.
run_day: ContextVar[datetime.date | None] = ContextVar("run_day", default=None)


def as_config(config: ConfigLike) -> Config:
    """A config from a path, a mapping or itself."""
    if isinstance(config, Config):
        return config
    return load_config(config) if isinstance(config, str | Path) else validate(Config, dict(config), Path.cwd())


def as_date(date: datetime.date | str, option: str) -> datetime.date:
    """A date from an option."""
    if isinstance(date, datetime.date):
        return datetime.date(date.year, date.month, date.day)
    try:
        return datetime.date.today() if date == "today" else datetime.date.fromisoformat(date)
    except ValueError:
        raise InputError(f"{option}: '{date}' is not a date. Write it as 2017-01-31.") from None


def digests(*sources: Source | None) -> dict[Path, str]:
    """The files behind these sources, with their digests."""
    try:
        return {path: sha256(path) for source in sources for path in files_read(source)}
    except OSError as error:
        raise InputError(f"Cannot read {error.filename}: {error.strerror}. Check that it is readable.") from None


def run_job(
    config: Config,
    sales: pd.DataFrame | None,
    executor: Executor | None,
    work: Callable[[Market], Result],
    other_inputs: Iterable[Source | None] = (),
    *,
    roll: Rows | None = None,
    stored: Stored | None = None,
) -> Result:
    """Read the sales and do the work, for each market if there are several. Only `appraise` has a `roll`."""
    source = config.sales.path if sales is None else sales
    if source is None:
        raise InputError("The config has no sales.path. Add it: the file of sales, relative to the config.")
    limits.memory_allowance_gb.set(config.limits.memory_gb)
    inputs = digests(source, config.sales.overrides, *config.side_files, *other_inputs)
    joiner = Joiner(config)
    join_report = JoinReport()
    with collect_warnings() as warnings, serial_blas():
        with progress("Reading the sales"):
            rows = open_rows(source, request_for(config), config, executor)
            table = RawTable(cells=pa.table({}), source=str(source))
            if isinstance(rows, RawTable):
                table = rows = joiner.onto(rows, OWN_DATES, "sales", join_report)
            review = Review.of(table, config, run_day.get())
            roll_types = {} if roll is None else number_types(batches_of(roll), config)
            if isinstance(roll, RawTable):
                roll = joiner.onto_roll(roll, join_report)
        whole = Market(
            table=table.without_rows(),
            config=config,
            executor=executor or Executor(),
            review=review,
            joiner=joiner,
            roll_types=roll_types,
        )
        if config.sales.market:
            result, left_over = by_market(whole, rows, roll, work, stored or {})
            if left_over is not None and len(left_over):
                _add_unvalued(result, joiner.as_of(left_over, None, join_report), roll_types, config)
        else:
            assert not isinstance(roll, Unread)
            records = {folder: load() for folder, load in (stored or {}).items()}
            result = work(replace(whole, table=table, roll=roll, stored=records))
        if JOIN_PROBLEMS in result.table_names:  # each market's, on its own day
            join_report.parts.append(result.pop(JOIN_PROBLEMS).drop(columns=MARKET, errors="ignore"))
        join_tables, join_summary = join_report.finish()
    result.tables |= join_tables
    result.summary |= join_summary
    result.config = config
    result.name = config.name or result.name
    result.inputs = inputs | result.inputs
    result.summary["warnings"] = warnings
    result.arguments["today"] = str(review.today)
    if sales is not None:
        result.arguments["from_frame"] = True
    return result


def _add_unvalued(result: Result, roll: RawTable, types: dict[int, str], config: Config) -> None:
    """Add the rows of a roll whose market has no model."""
    like = result.table("values", most_rows=1).loc[:, FIRST_COLUMN:].drop(columns=MARKET)
    result.add_rows("values", None, without_own_market(unvalued_rows(roll, like, types).assign(row=roll.rows)))
    result.add_rows(PROPERTIES, NO_MARKET, id_columns(roll, config))


def result_of(command: str, cleaned: Cleaned, tables: dict[str, pd.DataFrame], summary: dict[str, Any]) -> Result:
    """A result with the account of the rows that every job gives."""
    crs = cleaned.projection.source if cleaned.projection else None
    return Result(command, tables=tables | {"rejected": cleaned.rejected}, summary=cleaned.summary | summary, crs=crs)


def located(table: pd.DataFrame, projection: Projection | None, xy: np.ndarray | None = None) -> pd.DataFrame:
    """The table with `x` and `y` in metres (its own, unless given) and a geometry in the file's CRS."""
    if projection is None:
        return table
    if xy is None:
        xy = table[["x", "y"]].to_numpy()
        table = table.drop(columns=["x", "y"])
    place = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "geometry": point_geometry(projection.to_source(xy))})
    return pd.concat([table.reset_index(drop=True), place], axis=1)
