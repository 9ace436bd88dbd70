"""`index`: price indexes, rebuilt or continued."""

import datetime
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from hedonic_cli.config import Config, validate
from hedonic_cli.errors import InputError
from hedonic_cli.jobs.common import ConfigLike, as_config, as_date, result_of, run_job
from hedonic_cli.jobs.markets import Market, with_market
from hedonic_cli.plain import Packed, unpack
from hedonic_cli.runs.executor import Executor
from hedonic_cli.runs.read import StoredRun
from hedonic_cli.runs.result import Result, market_of, record_folder
from hedonic_cli.sales.clean import Cleaned, clean
from hedonic_cli.sales.reading.dates import date_of, day_of
from hedonic_cli.sales.records import ExtraColumns, Sales
from hedonic_cli.sales.screens import lone_last_date
from hedonic_cli.series.tables import time_adjustments
from hedonic_cli.series.vintage import Series, next_vintage, refuse_changed_model

STATE, PREVIOUS = "state", "previous"
HISTORY = ("vintages", "revisions")


def index(
    config: ConfigLike,
    sales: pd.DataFrame | None = None,
    *,
    as_of: datetime.date | str | None = None,
    update: str | Path | None = None,
    refit: bool = False,
    executor: Executor | None = None,
) -> Result:
    """Tables: `index`, `quality`, `changes`, `adjustments`, and for the filters `smoothed`, `feature_prices`, `local`.

    `update` is the folder of the series to continue or start, where the result is to be saved.
    It adds the tables `vintages` and `revisions`.
    """
    if refit and update is None:
        raise InputError("--refit continues a series. Give --update as well, or neither to rebuild the index.")
    stored = None if update is None else stored_series(Path(update), STATE)
    return build_index(as_config(config), sales, as_of, stored, refit, executor)


def stored_series(folder: Path, kind: str) -> dict[str, Packed]:
    """The series in a run folder, by the folder that the next update reads each from."""
    if not folder.is_dir() or not any(folder.iterdir()):
        return {}
    run = StoredRun(folder)
    if run.manifest.command != "index":
        raise InputError(f"{folder} holds a `{run.manifest.command}` run, not an index. Give another --out.")
    return {STATE + name.removeprefix(kind): run.packed(name) for name in run.records(kind)}


def build_index(
    config: Config,
    sales: pd.DataFrame | None,
    as_of: datetime.date | str | None,
    stored: dict[str, Packed] | None,
    refit: bool,
    executor: Executor | None,
) -> Result:
    """`index`, given the stored series; None for a rebuild."""
    if config.sales.date is None:
        raise InputError("An index needs the dates of the sales. Set sales.date.")
    date = None if as_of is None else as_date(as_of, "--as-of")
    for packed in list((stored or {}).values())[:1]:
        refuse_changed_model(validate(Config, packed.document["config"]), config)
    result = run_job(config, sales, executor, partial(_index, date, stored is not None, refit), stored=stored or {})
    for folder, packed in (stored or {}).items():
        if folder not in result.records:
            _carry_forward(result, str(market_of(folder)), packed)
    result.arguments |= {"as_of": date and str(date), "update": stored is not None, "refit": refit}
    return result


def _carry_forward(result: Result, market: str, packed: Packed) -> None:
    """A market that failed, or is missing from the file, keeps its series as it stands."""
    if market not in result.summary["failed_markets"]:
        result.summary["failed_markets"][market] = "The file has no sales for it."
        result.failures.append(f"The market {market} has a series but no sales in the file. Check the export.")
    result.records |= {record_folder(kind, market): packed for kind in (STATE, PREVIOUS)}
    for name, table in unpack(Series, packed).tables.items():
        result.tables[name] = pd.concat([result.tables.get(name), with_market(table, market)], ignore_index=True)


def _index(as_of: datetime.date | None, updating: bool, refit: bool, market: Market) -> Result:
    config, packed = market.config, market.stored.get(market.record(STATE))
    series = unpack(Series, packed) if packed else None
    extras: ExtraColumns = {config.index.strata: "label"} if config.index.strata else {}
    extras |= {config.sales.recorded: "date"} if config.sales.recorded else {}
    cleaned = clean(
        market.table, config, extras, series.projection if series else None, day_of(as_of) if as_of else None
    )
    if updating and as_of is None and (lone := lone_last_date(cleaned.sales)):
        raise InputError(f"{lone} The periods before it would become final. Correct the date, or give --as-of.")
    sales, day = cleaned.sales, _as_of(cleaned, config, as_of, series)
    latest = next_vintage(series, sales, cleaned.projection, config, day, refit, market.executor)
    if updating and config.index.base and latest.calendar.base[-1] >= latest.calendar.final > 0:
        raise InputError("index.base is still provisional, so later revisions would move it. Choose an earlier base.")
    tables = {name: table for name, table in latest.tables.items() if updating or name not in HISTORY}
    target = latest.calendar.period(day_of(config.values_date) if config.values_date else day)
    tables["adjustments"] = time_adjustments(
        tables["index"], latest.calendar.dates[np.clip(target, 0, latest.calendar.count - 1)]
    )
    result = result_of("index", cleaned, tables, latest.summary | ({"vintage": latest.vintage} if updating else {}))
    if updating:
        result.records = {market.record(STATE): latest} | ({market.record(PREVIOUS): packed} if packed else {})
        result.unchanged = latest is series
    return result


def _as_of(cleaned: Cleaned, config: Config, as_of: datetime.date | None, series: Series | None) -> int:
    """The date given, else the last on which the file shows anything to have been known."""
    sales: Sales = cleaned.sales
    published = series.calendar.as_of if series else None
    if as_of is None:
        known = sales.extras[config.sales.recorded].max() if config.sales.recorded else sales.days.max()
        return int(max(known, sales.days.max(), -np.inf if published is None else published))
    if published is not None and day_of(as_of) < published:
        raise InputError(
            f"--as-of {as_of} is before the series' last vintage, {date_of(published)}. "
            "Earlier vintages are in vintages.parquet; to rebuild one, leave out --update and give another --out."
        )
    return day_of(as_of)
