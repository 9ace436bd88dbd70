"""`value`: a file of properties priced by a saved model, a batch at a time."""

import datetime
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from pathlib import Path

import pandas as pd

from hedonic_cli import limits
from hedonic_cli.config import override
from hedonic_cli.config.load import parse_settings
from hedonic_cli.errors import InputError, listing
from hedonic_cli.feedback import collect_warnings, warn
from hedonic_cli.pipeline import valuing
from hedonic_cli.pipeline.job import as_date, digests
from hedonic_cli.pipeline.level import Carried
from hedonic_cli.pipeline.passthrough import number_types
from hedonic_cli.pipeline.saved_models import SavedModel, SavedModels, forget_rebuilt
from hedonic_cli.pipeline.tally import RepeatedIds, Tally
from hedonic_cli.pipeline.valuer import FIRST_COLUMN, When
from hedonic_cli.pipeline.valuing import Roll, in_batches, unvalued_rows, value_rows, warn_if_undated
from hedonic_cli.runs.executor import Executor
from hedonic_cli.runs.names import MARKET
from hedonic_cli.runs.read import open_run
from hedonic_cli.runs.result import Result
from hedonic_cli.tables.dates import day_of
from hedonic_cli.tables.files import Source, read_batches
from hedonic_cli.tables.joins import OWN_DATES, Joiner, JoinReport
from hedonic_cli.tables.requests import request_for_other
from hedonic_cli.tables.spool import numbered
from hedonic_cli.tables.table import RawTable, Request


def value(
    run: str | Path | Result,
    properties: Source,
    *,
    date: datetime.date | str | None = None,
    settings: Iterable[str] = (),
    executor: Executor | None = None,
    stream: bool = False,
) -> Result:
    """Value properties with a saved model.

    Args:
        run: A run that has one, as a folder or a result.
        properties: A path or a DataFrame, with the sales' columns.
        date: The valuation date, or "own" for each row's.
        settings: Texts that say how to read the file, or such as "appraise.round_to=100", "appraise.overrides=FILE" and
            "appraise.formats=xlsx". The run's own rounding and overrides are not applied.
        executor: For work in several processes.
        stream: Whether to do the work as `save` writes it, so that the file may be larger than memory.

    Returns:
        The table `values`, and in `files` any workbooks.
    """
    settings = list(settings)
    when: When = None
    if date is not None:
        when = "own" if date == "own" else as_date(date, "--date")
    stored = open_run(run)
    changes = parse_settings(settings)
    models = SavedModels.of(stored, changes)
    config = models.config
    limits.memory_allowance_gb.set(config.limits.memory_gb)

    inputs = stored.files_of("model") | digests(properties)
    result = Result("value", config=config, name=config.name or "hedonic", inputs=inputs, made_with=stored)
    final = config.appraise
    if final.overrides:  # so that `verify` finds it from any folder
        settings.append(f"appraise.overrides={json.dumps(final.overrides, ensure_ascii=False)}")
    result.arguments = {
        "run": stored.path and str(stored.path),
        "file": None if isinstance(properties, pd.DataFrame) else str(Path(properties).absolute()),
        "date": when and str(when),
        "settings": settings,
    }
    request = request_for_other(config, valuing.BATCH_ROWS)
    if {"sales.sheet", "sales.separator"} & set(changes):
        request = replace(request, form=config.sales)
    file = _File(source=properties, request=request, joiner=Joiner(config), when=when)
    batches = _values(models, file, executor or Executor(), result)
    if final.overrides or final.round_to or final.formats or final.export:
        _finish(result, batches)
    elif stream:
        result.streams["values"] = batches
    else:
        result.tables["values"] = pd.concat(batches, ignore_index=True)
    return result


def _finish(result: Result, batches: Iterator[pd.DataFrame]) -> None:
    """Gather the values, to round, override or copy them. Most runs are spared these imports."""
    from hedonic_cli.report.finishing import finish_roll
    from hedonic_cli.review.desk import OfficeFiles

    assert result.config
    with collect_warnings() as file_warnings:
        files = OfficeFiles.read(override(result.config, {"appraise.previous": None}))
    result.tables["values"] = pd.concat(batches, ignore_index=True)
    finish_roll(result, files, file_warnings)


@dataclass(frozen=True)
class _Task:
    """One market's rows of one batch."""

    batch: int
    market: str | None
    table: RawTable
    model: SavedModel  # another market's if theirs has none, from which they learn what our columns are


@dataclass(frozen=True)
class _Done:
    """What comes back from a task."""

    batch: int
    values: pd.DataFrame  # indexed by row number
    crs: str | None
    sold: set[tuple[str | None, int]]  # each sold property's market and number
    market: str | None
    carried: Carried | None  # how far the trend was carried to their date


@dataclass(frozen=True)
class _File:
    """The file to value, which is read several times and never held whole."""

    source: Source
    request: Request
    joiner: Joiner
    when: When

    def batches(self, report: JoinReport | None = None) -> Iterator[RawTable]:
        """Its rows, with the columns of any joined tables."""
        day = day_of(self.when) if isinstance(self.when, datetime.date) else self.when and OWN_DATES
        parts = (part for table in read_batches(self.source, self.request) for part in in_batches(table))
        for table in numbered(part for part in parts if len(part)):
            yield self.joiner.onto_roll(table, report, day)

    def tasks(self, models: SavedModels, report: JoinReport) -> Iterator[_Task]:
        """In the order of the batches."""
        for batch, whole in enumerate(self.batches(report)):
            for market, table in models.split(whole):
                model = models.load(market or models.markets[0])
                if self.joiner.dated:  # otherwise only a worker need rebuild the model
                    table = self.joiner.as_of(table, model.valuer().day_for(self.when), report)
                yield _Task(batch=batch, market=market, table=table, model=model)


def _run_task(roll: Roll, task: _Task) -> _Done:
    valuer = task.model.valuer()
    has_markets = bool(valuer.config.sales.market)
    labels = {MARKET: str(task.market)} if has_markets else {}
    if has_markets and task.market is None:
        valued = value_rows(valuer, task.table.without_rows(), roll, **labels)
        values = unvalued_rows(task.table, valued.values.loc[:, FIRST_COLUMN:], roll.types)
    else:
        valued = value_rows(valuer, task.table, roll, **labels)
        values = valued.values
    sold = {(task.market, number) for number in valued.sold_properties}
    carried = None if roll.when == "own" else Carried.of(valuer, valued.seen, valuer.valuation_day(roll.when))
    return _Done(
        batch=task.batch,
        values=values.set_axis(task.table.rows),
        crs=valued.crs,
        sold=sold,
        market=task.market,
        carried=carried,
    )


def _warn_of_changed_layers(joiner: Joiner, fitted_on: dict[Path, str]) -> None:
    """A joined table is expected to gain new homes. A layer's change moves every home, and the model knows the old."""
    names = {path.name for path in fitted_on}
    layers = digests(*joiner.overlay.paths_read)
    changed = [path.name for path, digest in layers.items() if path.name in names and digest not in fitted_on.values()]
    if changed:
        warn(
            f"{listing(changed)} has changed since the model was fitted, so the values may differ from that run's. "
            "If its zones or lines were redrawn, fit the model again."
        )


def _values(models: SavedModels, file: _File, executor: Executor, result: Result) -> Iterator[pd.DataFrame]:
    """The table of values a batch at a time. The result's summary is filled in after the last."""
    config = models.config
    join_report = JoinReport()
    tally = Tally()
    sold: set[tuple[str | None, int]] = set()
    carried: dict[str | None, Carried] = {}
    with collect_warnings() as warnings:
        warn_if_undated(config, file.when)
        roll = Roll(
            types=number_types(file.batches(), config),
            repeated=RepeatedIds.among([] if file.when == "own" else file.batches(), config),  # sales may repeat
            when=file.when,
        )
        outcomes = executor.map(partial(_run_task, roll), file.tasks(models, join_report), "Valuing")
        for _, of_batch in groupby(outcomes, key=lambda done: done.batch):
            markets = list(of_batch)
            values = pd.concat(done.values for done in markets).sort_index()
            sold.update(*(done.sold for done in markets))
            carried |= {done.market: done.carried for done in markets if done.carried}
            result.crs = markets[-1].crs
            tally.add(values)
            yield values
        forget_rebuilt()
        for market, own in carried.items():
            own.warn(f"{market}: " if config.sales.market else "")
        if not tally.rows:
            raise InputError(f"{result.arguments['file'] or 'The DataFrame'} has no rows to value. Check the export.")
        _warn_of_changed_layers(file.joiner, models.inputs)
        join_tables, join_summary = join_report.finish()
        result.inputs |= digests(*file.joiner.paths_read)  # a roll that lacked nothing was not joined
        result.tables |= join_tables
        result.summary |= tally.summary() | join_summary
        if models.command == "appraise":
            result.summary["sold_on_roll"] = len(sold)
        result.summary |= {"interval": config.interval, "warnings": warnings}
