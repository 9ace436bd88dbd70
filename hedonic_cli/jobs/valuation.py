"""`value`: a file of properties priced by a saved model, a batch at a time."""

import datetime
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from hedonic_cli import limits
from hedonic_cli.config import Config, override
from hedonic_cli.config.load import parse_settings
from hedonic_cli.engines.compiled import blocks
from hedonic_cli.errors import InputError
from hedonic_cli.feedback import collect_warnings, warn
from hedonic_cli.jobs.common import as_date, digests, with_geometry
from hedonic_cli.jobs.markets import market_labels, with_market
from hedonic_cli.plain import Packed, pack
from hedonic_cli.roll.flags import count_flags, flag_summary, without_value
from hedonic_cli.roll.passthrough import beside_input, number_types
from hedonic_cli.roll.valuer import Valuer, When
from hedonic_cli.runs.executor import Executor
from hedonic_cli.runs.read import StoredRun
from hedonic_cli.runs.result import Result, market_of, record_folder
from hedonic_cli.sales.project import PLANAR
from hedonic_cli.sales.properties import request_for_other
from hedonic_cli.sales.reading.files import Source, read_batches
from hedonic_cli.sales.reading.labels import match_labels
from hedonic_cli.sales.reading.table import RawTable, Request

BATCH_ROWS = 100_000
KEPT_MODELS = 8
UNDATED = "There is no sales.date, so the values are for no particular day and the valuation date is ignored."
NO_MODEL = "its market has no model"
_SETTABLE = ("sales.", "limits.", "interval", "valuation_date", "appraise.valuation_date")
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
    when: When = None if date is None else "own" if date == "own" else as_date(date, "--date")
    stored = run if isinstance(run, Result) else StoredRun(run)
    command = stored.command if isinstance(stored, Result) else stored.manifest.command
    folders = (
        [name for name in stored.records if name.startswith("model")]
        if isinstance(stored, Result)
        else stored.records("model")
    )
    if not folders or (config := stored.config) is None:
        raise InputError(f"A `{command}` run holds no model. Give a run of appraise, fit-svc, select or fit-star.")
    inputs = {} if isinstance(stored, Result) else stored.files_of("model")
    changes = parse_settings(settings)
    if fixed := [key for key in changes if not key.startswith(_SETTABLE) and not key.endswith(".column")]:
        raise InputError(
            f"--set {fixed[0]} cannot change a model that is already fitted. Fit it again with that setting."
        )
    config = override(config, ({"appraise.valuation_date": None} if "valuation_date" in changes else {}) | changes)
    limits.memory_allowance_gb.set(config.limits.memory_gb)
    result = Result("value", config=config, name=config.name or "hedonic", inputs=inputs | digests(properties))
    result.arguments = {
        "run": str(stored.path) if isinstance(stored, StoredRun) else None,
        "file": None if isinstance(properties, pd.DataFrame) else str(Path(properties).absolute()),
        "date": when and str(when),
        "settings": settings,
    }
    request = request_for_other(config, BATCH_ROWS)
    if {"sales.sheet", "sales.separator"} & set(changes):
        request = replace(request, form=config.sales)

    @lru_cache(KEPT_MODELS)
    def model(market: str | None) -> _SavedModel:
        folder = record_folder("model", market)
        record = stored.packed(folder) if isinstance(stored, StoredRun) else stored.records[folder]
        return _SavedModel(record if isinstance(record, Packed) else pack(record), config, f"{token}/{folder}")

    token, markets = uuid.uuid4().hex, [market_of(folder) for folder in folders]
    if bool(markets[0]) != bool(config.sales.market):
        raise InputError(
            "--set sales.market can rename the column, but not add or remove markets. Fit the model again."
        )
    parts = _values(model, markets, properties, request, when, executor or Executor(), result)
    if stream:
        result.streams["values"] = parts
    else:
        result.tables["values"] = pd.concat(parts, ignore_index=True)
    return result


@dataclass(frozen=True)
class _SavedModel:
    """A model as plain data, which can be sent to a worker. Each process keeps the last few that it rebuilt."""

    packed: Packed
    config: Config
    key: str

    def valuer(self) -> Valuer:
        if (found := _rebuilt.get(self.key)) is None:
            for key in list(_rebuilt)[: 1 - KEPT_MODELS]:
                _rebuilt.pop(key, None)
            _rebuilt[self.key] = found = replace(Valuer.load(self.packed), config=self.config)
        return found


def _value_part(when: When, task: tuple[_SavedModel, RawTable]) -> tuple[pd.DataFrame, np.ndarray | None]:
    """Our columns for some rows, and their points in the sales' CRS."""
    valuer = task[0].valuer()
    properties, faults = valuer.read(task[1], when)
    return valuer.value(properties, faults), valuer.source_points(properties)


def _bounded(tables: Iterable[RawTable]) -> Iterator[RawTable]:
    """A DataFrame or a workbook comes whole, and is cut here."""
    for table in tables:
        for part in blocks(len(table), 2 * BATCH_ROWS):
            yield table if len(table) <= 2 * BATCH_ROWS else table.take(np.arange(part.start, part.stop))


def _values(
    model: Callable[[str | None], _SavedModel],
    markets: list[str | None],
    source: Source,
    request: Request,
    when: When,
    executor: Executor,
    result: Result,
) -> Iterator[pd.DataFrame]:
    """The table of values a batch at a time. The result's summary is filled in after the last."""
    first, counts = model(markets[0]), Counter[str]()
    config, crs = first.config, (first.packed.document["projection"] or {}).get("source")
    waiting: deque[tuple[RawTable, dict[int, np.ndarray]]] = deque()

    def tasks() -> Iterator[tuple[_SavedModel, RawTable]]:
        for table in _bounded(read_batches(source, request)):
            codes = (
                match_labels(market_labels(table, config), list(map(str, markets)))
                if markets[0]
                else np.zeros(len(table), int)
            )
            groups = pd.Series(codes).groupby(codes).indices
            waiting.append((table, groups))
            for code, rows in groups.items():  # rows of no known market only need to learn what the columns are
                yield (model(markets[code]), table.take(rows)) if code >= 0 else (first, table.take(rows[:0]))

    with collect_warnings() as heard:
        if (when or config.values_date) and config.sales.date is None:
            warn(UNDATED)
        types, done = number_types(read_batches(source, request), config), []
        for part in executor.map(partial(_value_part, when), tasks(), "Valuing"):
            done.append(part)
            if len(done) == len(waiting[0][1]):
                table, groups = waiting.popleft()
                frames, points = [], np.full((len(table), 2), np.nan)
                for (code, rows), (ours, own_points) in zip(groups.items(), done):
                    ours = ours if code >= 0 else without_value(ours, len(rows), NO_MODEL)
                    frames.append(
                        (with_market(ours, markets[code] if code >= 0 else None) if markets[0] else ours).set_axis(rows)
                    )
                    points[rows] = np.nan if code < 0 or own_points is None else own_points
                values = with_geometry(pd.concat(frames).sort_index(), table, points if crs else None)
                result.crs, done = (table.crs or crs or PLANAR) if table.geometry else crs, []
                counts += count_flags(values)
                yield beside_input(table, values, types)
        _rebuilt.clear()
        if not counts:
            raise InputError(f"{result.arguments['file'] or 'The DataFrame'} has no rows to value. Check the export.")
        result.summary |= flag_summary(counts) | {"interval": config.interval, "warnings": heard}
