"""`value`: a file of properties priced by a saved model, a batch at a time."""

import datetime
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hedonic_cli import limits
from hedonic_cli.config import Config, override
from hedonic_cli.config.load import parse_settings
from hedonic_cli.engines.compiled import blocks
from hedonic_cli.errors import InputError
from hedonic_cli.feedback import collect_warnings, warn
from hedonic_cli.jobs.common import as_date, digests, with_geometry
from hedonic_cli.jobs.markets import with_market
from hedonic_cli.jobs.rows import market_labels
from hedonic_cli.plain import Packed, pack
from hedonic_cli.roll.flags import NO_MODEL, without_value
from hedonic_cli.roll.passthrough import beside_input, number_types
from hedonic_cli.roll.tally import RepeatedIds, Tally
from hedonic_cli.roll.valuer import Valuer, When
from hedonic_cli.runs.executor import Executor
from hedonic_cli.runs.names import market_of, record_folder
from hedonic_cli.runs.read import StoredRun
from hedonic_cli.runs.result import Result
from hedonic_cli.tables import joins
from hedonic_cli.tables.dates import day_of
from hedonic_cli.tables.files import Source, read_batches
from hedonic_cli.tables.joins import Joiner, JoinReport
from hedonic_cli.tables.labels import match_labels
from hedonic_cli.tables.layer_crs import layer_crs
from hedonic_cli.tables.project import PLANAR, Projection
from hedonic_cli.tables.requests import request_for_other
from hedonic_cli.tables.spool import numbered
from hedonic_cli.tables.table import RawTable, Request

BATCH_ROWS = 100_000
KEPT_MODELS = 8  # of different markets, in each process
UNDATED = "There is no sales.date, so the values are for no particular day and the valuation date is ignored."
UNKNOWN_MARKET = -1
_SETTABLE = ("sales.", "joins", "limits.", "interval", "valuation_date", "appraise.valuation_date")
_rebuilt: dict[str, Valuer] = {}


def value(
    run: str | Path | Result,
    properties: Source,
    *,
    date: datetime.date | str | None = None,
    settings: Iterable[str] = (),
    executor: Executor | None = None,
    stream: bool = False,
) -> Result:
    """Table: `values`. `run` is a folder or a result; `date` is a date, or `own` for each row's.

    With `stream` the work is done as `save` writes it, so that the file may be larger than memory.
    """
    settings = list(settings)
    when = _when(date)
    stored = run if isinstance(run, Result) else StoredRun(run)
    changes = parse_settings(settings)
    models = _Models.of(stored, changes)
    config = models.config
    limits.memory_allowance_gb.set(config.limits.memory_gb)

    model_files = stored.files_of("model") if isinstance(stored, StoredRun) else {}
    result = Result("value", config=config, name=config.name or "hedonic", inputs=model_files | digests(properties))
    result.arguments = {
        "run": str(stored.path) if isinstance(stored, StoredRun) else None,
        "file": None if isinstance(properties, pd.DataFrame) else str(Path(properties).absolute()),
        "date": when and str(when),
        "settings": settings,
    }
    request = request_for_other(config, BATCH_ROWS)
    if {"sales.sheet", "sales.separator"} & set(changes):
        request = replace(request, form=config.sales)
    roll = _Roll(source=properties, request=request, joiner=Joiner(config), when=_joining_day(models, when))
    batches = _values(models, roll, when, executor or Executor(), result)
    if stream:
        result.streams["values"] = batches
    else:
        result.tables["values"] = pd.concat(batches, ignore_index=True)
    return result


def _when(date: datetime.date | str | None) -> When:
    if date is None:
        return None
    return "own" if date == "own" else as_date(date, "--date")


@dataclass(frozen=True)
class _SavedModel:
    """A model as plain data, which can be sent to a worker. Each process keeps the last few that it rebuilt."""

    packed: Packed
    config: Config
    key: str

    def valuer(self) -> Valuer:
        valuer = _rebuilt.get(self.key)
        if valuer is None:
            for oldest in list(_rebuilt)[: 1 - KEPT_MODELS]:
                _rebuilt.pop(oldest, None)
            valuer = replace(Valuer.load(self.packed), config=self.config)
            _rebuilt[self.key] = valuer
        return valuer


@dataclass(frozen=True)
class _Models:
    """A run's models, each read when it is first needed."""

    config: Config  # the run's, with `--set`
    markets: list[str | None]  # [None] when the sales were one market
    load: Callable[[str | None], _SavedModel]

    @classmethod
    def of(cls, run: Result | StoredRun, changes: dict[str, Any]) -> "_Models":
        if isinstance(run, Result):
            command = run.command
            folders = [name for name in run.records if name.startswith("model")]
        else:
            command = run.manifest.command
            folders = run.records("model")
        fitted_with = run.config
        if not folders or fitted_with is None:
            raise InputError(f"A `{command}` run holds no model. Give a run of appraise, fit-svc, select or fit-star.")
        config = _with_changes(fitted_with, changes)
        markets = [market_of(folder) for folder in folders]
        if bool(markets[0]) != bool(config.sales.market):
            raise InputError(
                "--set sales.market can rename the column, but not add or remove markets. Fit the model again."
            )
        call = uuid.uuid4().hex  # so that a worker never takes another call's model for this one's

        @lru_cache(KEPT_MODELS)
        def load(market: str | None) -> _SavedModel:
            folder = record_folder("model", market)
            record = run.packed(folder) if isinstance(run, StoredRun) else run.record(folder)
            packed = record if isinstance(record, Packed) else pack(record)
            return _SavedModel(packed=packed, config=config, key=f"{call}/{folder}")

        return cls(config=config, markets=markets, load=load)

    def rows_by_market(self, table: RawTable) -> dict[int, np.ndarray]:
        """The table's rows by their market's position in `markets`, or `UNKNOWN_MARKET`."""
        if self.config.sales.market:
            positions = match_labels(market_labels(table, self.config), list(map(str, self.markets)))
        else:
            positions = np.zeros(len(table), int)
        return pd.Series(positions).groupby(positions).indices


def _with_changes(config: Config, changes: dict[str, Any]) -> Config:
    for key in changes:
        if not key.startswith(_SETTABLE) and not key.endswith(".column"):
            raise InputError(
                f"--set {key} cannot change a model that is already fitted. Fit it again with that setting."
            )
    if "valuation_date" in changes:  # which the run's own `appraise.valuation_date` would override
        changes = {"appraise.valuation_date": None} | changes
    return override(config, changes)


def _joining_day(models: _Models, when: When) -> joins.When:
    """The day whose records a roll is given, which is the valuation date."""
    if when == "own":
        return joins.OWN_DATES
    if isinstance(when, datetime.date):
        return day_of(when)
    if not Joiner(models.config).dated:
        return None
    days = [models.load(market).valuer().valuation_day() for market in models.markets]
    return max((day for day in days if day is not None), default=None)


@dataclass(frozen=True)
class _Roll:
    """The file to value, which is read several times and never held whole."""

    source: Source
    request: Request
    joiner: Joiner
    when: joins.When

    def batches(self, report: JoinReport | None = None) -> Iterator[RawTable]:
        """Its rows, with the columns of any joined tables."""
        for table in numbered(_bounded(read_batches(self.source, self.request))):
            yield self.joiner.onto(table, self.when, "roll", report)


@dataclass(frozen=True)
class _Valued:
    """One market's rows of one batch."""

    figures: pd.DataFrame  # our columns
    points: np.ndarray | None  # in the sales' CRS
    sold: set[int] | None  # the sold properties among them, if the model knows


def _value_rows(when: When, task: tuple[_SavedModel, RawTable]) -> _Valued:
    model, table = task
    valuer = model.valuer()
    properties, faults = valuer.read(table, when)
    figures = valuer.value(properties, faults)
    return _Valued(figures=figures, points=valuer.source_points(properties), sold=valuer.sold_among(properties, faults))


@dataclass
class _Batch:
    """Rows of the file whose markets are being valued, each as a task of its own."""

    table: RawTable
    rows_by_market: dict[int, np.ndarray]
    valued: list[_Valued] = field(default_factory=list)  # in the same order, as they come in

    def joined(self, markets: list[str | None], located: bool) -> pd.DataFrame:
        """Our columns for the whole batch, in its order."""
        frames = []
        points = np.full((len(self.table), 2), np.nan)
        for (position, rows), valued in zip(self.rows_by_market.items(), self.valued):
            if position == UNKNOWN_MARKET:
                figures = with_market(without_value(valued.figures, len(rows), NO_MODEL), None)
            else:
                market = markets[position]
                figures = with_market(valued.figures, market) if market else valued.figures
                if valued.points is not None:
                    points[rows] = valued.points
            frames.append(figures.set_axis(rows))
        return with_geometry(pd.concat(frames).sort_index(), self.table, points if located else None)


def _bounded(tables: Iterable[RawTable]) -> Iterator[RawTable]:
    """A DataFrame or a workbook comes whole, and is cut here."""
    for table in tables:
        for part in blocks(len(table), 2 * BATCH_ROWS):
            yield table if len(table) <= 2 * BATCH_ROWS else table.take(np.arange(part.start, part.stop))


def _values(models: _Models, roll: _Roll, when: When, executor: Executor, result: Result) -> Iterator[pd.DataFrame]:
    """The table of values a batch at a time. The result's summary is filled in after the last."""
    config = models.config
    first_model = models.load(models.markets[0])
    saved_projection = first_model.packed.document["projection"]
    projection = Projection(**saved_projection) if saved_projection else None
    sales_crs = projection.source if projection else None
    waiting: deque[_Batch] = deque()
    join_report = JoinReport()

    def tasks() -> Iterator[tuple[_SavedModel, RawTable]]:
        for table in roll.batches(join_report):
            batch = _Batch(table=table, rows_by_market=models.rows_by_market(table))
            waiting.append(batch)
            for position, rows in batch.rows_by_market.items():
                if position == UNKNOWN_MARKET:  # these rows only need to learn what the columns are
                    yield first_model, table.take(rows[:0])
                else:
                    yield models.load(models.markets[position]), table.take(rows)

    tally = Tally()
    sold: dict[int, set[int]] = {}  # by market
    with collect_warnings() as warnings:
        if (when or config.values_date) and config.sales.date is None:
            warn(UNDATED)
        types = number_types(roll.batches(), config)
        # Sales, on their own dates, may repeat.
        repeated = RepeatedIds.among([] if when == "own" else roll.batches(), config)
        for valued in executor.map(partial(_value_rows, when), tasks(), "Valuing"):
            batch = waiting[0]
            if valued.sold is not None:
                market = list(batch.rows_by_market)[len(batch.valued)]
                sold.setdefault(market, set()).update(valued.sold)
            batch.valued.append(valued)
            if len(batch.valued) < len(batch.rows_by_market):
                continue
            waiting.popleft()
            values = repeated.flag(batch.table, batch.joined(models.markets, located=bool(sales_crs)))
            result.crs = (
                (layer_crs(batch.table, config.sales, projection) or PLANAR) if batch.table.geometry else sales_crs
            )
            tally.add(values)
            yield beside_input(batch.table, values, types)
        _rebuilt.clear()
        if not tally.rows:
            raise InputError(f"{result.arguments['file'] or 'The DataFrame'} has no rows to value. Check the export.")
        join_tables, join_summary = join_report.finish()
        if join_tables:  # a roll that lacked nothing was not joined
            result.inputs |= digests(*(join.path for join in config.joins))
        result.tables |= join_tables
        result.summary |= tally.summary() | join_summary
        if sold:
            result.summary["sold_on_roll"] = sum(map(len, sold.values()))
        result.summary |= {"interval": config.interval, "warnings": warnings}
