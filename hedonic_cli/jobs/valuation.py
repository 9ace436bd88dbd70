"""`value`: a file of properties priced by a saved model, a batch at a time."""

import datetime
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hedonic_cli import limits
from hedonic_cli.config import Config, override
from hedonic_cli.config.load import parse_settings
from hedonic_cli.errors import InputError
from hedonic_cli.feedback import collect_warnings, warn
from hedonic_cli.jobs.common import as_date, digests
from hedonic_cli.plain import Packed, pack
from hedonic_cli.roll.passthrough import beside_input, number_types
from hedonic_cli.roll.valuer import Valuer, When
from hedonic_cli.runs.executor import Executor
from hedonic_cli.runs.parquet import point_geometry
from hedonic_cli.runs.read import StoredRun
from hedonic_cli.runs.result import Result
from hedonic_cli.sales.project import PLANAR
from hedonic_cli.sales.properties import request_for_other
from hedonic_cli.sales.reading.files import Source, read_batches
from hedonic_cli.sales.reading.table import RawTable
from hedonic_cli.sales.records import Properties

BATCH_ROWS = 100_000
_SETTABLE = ("sales.", "limits.", "interval", "valuation_date")
_loaded: dict[str, Valuer] = {}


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
    config, models, inputs = _models(stored)
    changes = parse_settings(settings)
    if fixed := [key for key in changes if not key.startswith(_SETTABLE) and not key.endswith(".column")]:
        raise InputError(
            f"--set {fixed[0]} cannot change a model that is already fitted. Fit it again with that setting."
        )
    config = override(config, changes)
    limits.memory_allowance_gb.set(config.limits.memory_gb)
    result = Result("value", config=config, name=config.name or "hedonic", inputs=inputs | digests(properties))
    result.arguments = {
        "run": str(stored.path) if isinstance(stored, StoredRun) else None,
        "file": None if isinstance(properties, pd.DataFrame) else str(Path(properties).absolute()),
        "date": when and str(when),
        "settings": settings,
    }
    saved = SavedModels(models, config, uuid.uuid4().hex)
    parts = _batches(
        saved,
        properties,
        when,
        executor or Executor(),
        result,
        "sales.sheet" in changes or "sales.separator" in changes,
    )
    if stream:
        result.streams["values"] = parts
    else:
        result.tables["values"] = pd.concat(parts, ignore_index=True)
    return result


def _models(run: Result | StoredRun) -> tuple[Config, dict[str, Packed], dict[Path, str]]:
    if isinstance(run, Result):
        models, inputs = {name: pack(r) for name, r in run.records.items() if isinstance(r, Valuer)}, {}
    else:
        models, inputs = {name: run.packed(name) for name in run.records("model")}, run.files_of("model")
    if not models or run.config is None:
        command = run.command if isinstance(run, Result) else run.manifest.command
        raise InputError(f"A `{command}` run holds no model. Give a run of appraise, fit-svc, select or fit-star.")
    return run.config, models, inputs


@dataclass(frozen=True)
class SavedModels:
    """Models as plain data, which can be sent to a worker. Each process keeps the last that it rebuilt."""

    packed: dict[str, Packed]
    config: Config
    token: str

    def valuer(self, folder: str) -> Valuer:
        """One of them."""
        key = f"{self.token}/{folder}"
        if (found := _loaded.get(key)) is None:
            _loaded.clear()
            _loaded[key] = found = replace(Valuer.load(self.packed[folder]), config=self.config)
        return found

    @cached_property
    def crs(self) -> str | None:
        """The CRS of the sales' file."""
        projection = next(iter(self.packed.values())).document["projection"]
        return projection and projection["source"]


def with_geometry(values: pd.DataFrame, table: RawTable, properties: Properties, valuer: Valuer) -> pd.DataFrame:
    """Add the file's own geometry, parcel outlines and all, or else its points."""
    if table.geometry:
        return values.assign(
            geometry=pd.arrays.ArrowExtensionArray(table.cells[table.geometry].cast(pa.large_binary()))
        )
    if valuer.projection:
        return values.assign(geometry=point_geometry(valuer.projection.to_source(properties.points)))
    return values


def label_columns(config: Config) -> list[str]:
    """The columns that stay text even when they look like numbers."""
    return [config.sales.property_id] if config.sales.property_id else []


def count_flags(values: pd.DataFrame) -> Counter[str]:
    """How many rows there are, how many have a value, and how many have each flag."""
    counts = Counter({"rows": len(values), "valued": int(values["value"].notna().sum())})
    for flags, count in values["flags"].value_counts().items():
        for flag in ["not_valued"] if flags.startswith("not_valued") else filter(None, flags.split("; ")):
            counts[flag] += count
    return counts


def flag_summary(counts: Counter[str]) -> dict[str, Any]:
    """Those counts for a summary, with a warning about rows that got no value."""
    rows, valued = counts.pop("rows", 0), counts.pop("valued", 0)
    if valued < rows:
        warn(f"{rows - valued:,} of {rows:,} properties could not be valued; their `flags` say why.")
    return {"properties": rows, "valued": valued, "flags": dict(sorted(counts.items()))}


def _value_batch(models: SavedModels, when: When, types: dict[int, str], table: RawTable) -> pd.DataFrame:
    valuer = models.valuer("model")
    properties, faults = valuer.read(table, when)
    return beside_input(table, with_geometry(valuer.value(properties, faults), table, properties, valuer), types)


def _batches(
    models: SavedModels, source: Source, when: When, executor: Executor, result: Result, own_format: bool
) -> Iterator[pd.DataFrame]:
    config, counts = models.config, Counter[str]()
    request = request_for_other(config, BATCH_ROWS)
    request = replace(request, form=config.sales) if own_format else request

    def tables() -> Iterator[RawTable]:
        for table in read_batches(source, request):
            result.crs = (table.crs or models.crs or PLANAR) if table.geometry else models.crs
            for start in range(0, len(table), 2 * BATCH_ROWS):
                whole = len(table) <= 2 * BATCH_ROWS
                yield table if whole else table.take(np.arange(start, min(len(table), start + 2 * BATCH_ROWS)))

    with collect_warnings() as heard:
        if when is not None and config.sales.date is None:
            warn("The model was fitted without dates, so its values are for no particular day.")
        types = number_types(read_batches(source, request), label_columns(config))
        for values in executor.map(partial(_value_batch, models, when, types), tables(), "Valuing"):
            counts += count_flags(values)
            yield values
        _loaded.clear()
        if not counts:
            raise InputError(
                f"{source if not isinstance(source, pd.DataFrame) else 'The DataFrame'} has no rows to value."
            )
        result.summary |= flag_summary(counts) | {"interval": config.interval, "warnings": heard}
