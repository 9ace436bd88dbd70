"""`index`: price indexes, rebuilt or continued."""

import datetime
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from hedonic_cli.config import Config
from hedonic_cli.config.stored import stored_section
from hedonic_cli.errors import InputError
from hedonic_cli.features.records import ExtraColumns, Sales
from hedonic_cli.features.regions import warn_if_placeless
from hedonic_cli.feedback import warn
from hedonic_cli.jobs.reporting import add_report
from hedonic_cli.pipeline.job import ConfigLike, as_config, as_date, result_of, run_job
from hedonic_cli.pipeline.markets import Market, Stored
from hedonic_cli.plain import Packed, unpack
from hedonic_cli.runs.executor import Executor
from hedonic_cli.runs.names import PREVIOUS, STATE, market_of, record_folder
from hedonic_cli.runs.read import StoredRun
from hedonic_cli.runs.result import Result
from hedonic_cli.sales.clean import Cleaned, clean
from hedonic_cli.sales.screen.strays import lone_last_date
from hedonic_cli.series.amendments import Amendments
from hedonic_cli.series.calendar import Calendar
from hedonic_cli.series.ledger import series_order
from hedonic_cli.series.state import Series
from hedonic_cli.series.tables import time_adjustments
from hedonic_cli.series.vintage import next_vintage
from hedonic_cli.tables.dates import date_of, day_of

HISTORY_TABLES = ("vintages", "revisions", "revision_summary", "amendments")  # written only by an update


def index(
    config: ConfigLike,
    sales: pd.DataFrame | None = None,
    *,
    as_of: datetime.date | str | None = None,
    update: str | Path | None = None,
    refit: bool = False,
    executor: Executor | None = None,
    amend: bool = False,
    report: bool = False,
) -> Result:
    """Build a price index, or bring a published one up to date.

    Args:
        config: A path, a dict or a `Config`.
        sales: A DataFrame, in place of the config's file.
        as_of: Use only what was known on this date.
        update: The folder of the series to continue or start, where the result is to be saved.
        refit: Whether to estimate the variances afresh.
        executor: For work in several processes.
        amend: Whether the config may have new weights, a new base, a further method or stratum, or another provisional
            window.
        report: Whether to add `report.html` to the result's files.

    Returns:
        The tables `index`, `changes`, `quality`, `adjustments` and the others in docs/outputs.md. An update adds
        `vintages`, `revisions`, `revision_summary` and `amendments`. Failed checks and missed gates are in `failures`.
    """
    for option, is_given in {"--refit": refit, "--amend": amend}.items():
        if is_given and update is None:
            raise InputError(f"{option} continues a series. Give --update as well, or neither to rebuild the index.")
    stored = None if update is None else stored_series(Path(update), STATE)
    result = build_index(as_config(config), sales, as_of, stored, refit, executor, amend)
    return add_report(result) if report else result


def stored_series(folder: Path, kind: str) -> Stored:
    """Each market's series in a run folder, by the folder that an update reads it from; none if the folder is empty.

    `kind` is `STATE` or `PREVIOUS`.
    """
    if not folder.is_dir() or not any(folder.iterdir()):
        return {}
    run = StoredRun(folder)
    if run.command != "index":
        raise InputError(f"{folder} holds a `{run.command}` run, not an index. Give another --out.")
    return {STATE + name.removeprefix(kind): partial(run.saved, name) for name in run.record_folders(kind)}


def build_index(
    config: Config,
    sales: pd.DataFrame | None,
    as_of: datetime.date | str | None,
    stored: Stored | None,
    refit: bool,
    executor: Executor | None,
    amend: bool = False,
) -> Result:
    """`index`, given what `stored_series` found: an empty dictionary starts a series, and None rebuilds the index."""
    if config.sales.date is None:
        raise InputError("An index needs the dates of the sales. Set sales.date.")
    date = None if as_of is None else as_date(as_of, "--as-of")
    updating = stored is not None
    stored = stored or {}
    if len(stored) == 1:  # it is wanted twice
        stored = {folder: cache(load) for folder, load in stored.items()}
    if stored:
        packed = next(iter(stored.values()))()  # every market's series has the same config
        built_with = stored_section(Config, packed.document["config"])
        Amendments.between(built_with, config, packed.document["unchecked"]).refuse_unless_allowed(amend)
    job = partial(_index_market, as_of=date, updating=updating, refit=refit)
    result = run_job(config, sales, executor, job, stored=stored)
    for folder, load in stored.items():
        if folder not in result.records:
            _carry_forward(result, str(market_of(folder)), load())
    result.arguments |= {"as_of": str(date) if date else None, "update": updating, "refit": refit, "amend": amend}
    return result


def _carry_forward(result: Result, market: str, packed: Packed) -> None:
    """A market that failed, or is missing from the file, keeps its series as it stands."""
    if market not in result.summary["failed_markets"]:
        result.summary["failed_markets"][market] = "The file has no sales for it."
        result.failures.append(f"The market {market} has a series but no sales in the file. Check the export.")
    result.records |= {record_folder(kind, market): packed for kind in (STATE, PREVIOUS)}
    for name, table in unpack(Series, packed).tables.items():
        result.add_rows(name, market, table)


def _index_market(market: Market, *, as_of: datetime.date | None, updating: bool, refit: bool) -> Result:
    """One market's next vintage. A rebuild is a first vintage that is not stored."""
    config = market.config
    packed = market.stored.get(market.record(STATE))
    series = unpack(Series, packed) if packed else None
    cleaned = _clean_sales(market, series, as_of)
    if series is None:  # once, since an update is to be silent when all is well
        warn_if_placeless(cleaned.sales, "The index", "it moves with the mix of places that sell")
    if updating and as_of is None:
        _refuse_lone_last_date(cleaned.sales)
    vintage = next_vintage(
        series,
        cleaned.sales,
        projection=cleaned.projection,
        config=config,
        as_of=_as_of_day(cleaned.sales, config, as_of, series),
        refit=refit,
        executor=market.executor,
    )
    latest = vintage.series
    for notice in vintage.notices:
        warn(notice)
    tables = latest.tables | {"adjustments": _adjustments(latest, config)}
    if not updating:
        tables = {name: table for name, table in tables.items() if name not in HISTORY_TABLES}
        return replace(result_of("index", cleaned, tables, dict(latest.summary)), failures=vintage.failures)

    _refuse_provisional_base(latest.calendar, config)
    result = result_of("index", cleaned, tables, latest.summary | {"vintage": latest.vintage})
    result.records = {market.record(STATE): latest}
    if packed:
        result.records[market.record(PREVIOUS)] = packed
    result.failures = vintage.failures
    result.notices = vintage.notices
    result.unchanged = latest is series
    return result


def _clean_sales(market: Market, series: Series | None, as_of: datetime.date | None) -> Cleaned:
    """The market's sales as known on that date, in the projection of the series that they continue."""
    config = market.config
    extras: ExtraColumns = {}
    if config.index.strata:
        extras[config.index.strata] = "label"
    if config.sales.recorded:
        extras[config.sales.recorded] = "date"
    projection = series.projection if series else None
    last_day = day_of(as_of) if as_of else None
    return clean(
        market.table,
        config,
        extras,
        projection=projection,
        as_of=last_day,
        review=market.review,
        order_of=series_order,
        find_estates=False,  # their lots are known only once houses sell, by when the lots' periods are final
    )


def _refuse_lone_last_date(sales: Sales) -> None:
    problem = lone_last_date(sales)
    if problem:
        raise InputError(f"{problem} The periods before it would become final. Correct the date, or give --as-of.")


def _refuse_provisional_base(calendar: Calendar, config: Config) -> None:
    """Final values cannot rest on a base that may yet be revised."""
    has_final_values = calendar.final > 0
    if config.index.base and has_final_values and calendar.base[-1] >= calendar.final:
        raise InputError("index.base is still provisional, so later revisions would move it. Choose an earlier base.")


def _as_of_day(sales: Sales, config: Config, as_of: datetime.date | None, series: Series | None) -> int:
    """The date given, else the last on which the file or the series shows anything to have been known."""
    if as_of is None:
        known_days = [sales.days.max()]
        if config.sales.recorded:
            known_days.append(sales.extras[config.sales.recorded].max())
        if series:
            known_days.append(series.calendar.as_of)
        return int(max(known_days))
    if series and day_of(as_of) < series.calendar.as_of:
        raise InputError(
            f"--as-of {as_of} is before the series' last vintage, {date_of(series.calendar.as_of)}. "
            "Earlier vintages are in vintages.parquet; to rebuild one, leave out --update and give another --out."
        )
    return day_of(as_of)


def _adjustments(series: Series, config: Config) -> pd.DataFrame:
    """Factors to the period of the valuation date, or to the nearest that the series has; without one, to the last."""
    calendar = series.calendar
    day = day_of(config.values_date) if config.values_date else calendar.as_of
    period = np.clip(calendar.period(day), 0, calendar.count - 1)
    return time_adjustments(series.tables["index"], calendar.dates[period])
