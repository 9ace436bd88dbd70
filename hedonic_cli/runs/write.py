"""A result as files."""

import itertools
import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hedonic_cli.runs import manifest
from hedonic_cli.runs.names import MARKET, market_of, names_on_disk
from hedonic_cli.runs.parquet import write_table
from hedonic_cli.runs.parts import Part, common_schema, in_row_order
from hedonic_cli.runs.records import SpooledRecord, write_record
from hedonic_cli.runs.result import IN_ONE_FILE, Result


def to_json(value: Any) -> str:
    """Strict JSON: a number that is not finite becomes null."""

    def plain(item: Any) -> Any:
        if isinstance(item, dict):
            return {str(key): plain(inner) for key, inner in item.items()}
        if isinstance(item, list | tuple):
            return [plain(inner) for inner in item]
        item = item.item() if isinstance(item, np.generic) else item
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(plain(value), indent=2) + "\n"


def write_result(folder: Path, result: Result, destination: Path) -> None:
    """Fill an empty folder. The streams come first, since they complete the rest, and the manifest last."""
    for name, parts in result.streams.items():
        first = next(parts)  # which tells the result its CRS
        write_table(folder / f"{name}.parquet", itertools.chain([first], parts), result.crs_of(name))
    markets = _market_folders(result)
    for name in result.table_names:
        path = folder / f"{name}.parquet"
        if name not in result.tables:
            _write_parts(path, result.parts[name], result.crs_of(name), None if name == IN_ONE_FILE else markets)
        elif result.partitioned and name != IN_ONE_FILE and MARKET in result[name] and not result[name].empty:
            for market, rows in result[name].groupby(MARKET):
                _write_partition(path / markets[market], [rows.drop(columns=MARKET)], result.crs_of(name))
        else:
            write_table(path, [result[name]], result.crs_of(name))
    for name, record in result.packed().records.items():
        market = market_of(name)
        place = folder / Path(name).with_name(markets[market]) if market else folder / name
        if isinstance(record, SpooledRecord):
            place.parent.mkdir(exist_ok=True)
            record.folder.rename(place)
        else:
            write_record(place, record)
    for name, content in result.files.items():
        (folder / name).write_bytes(content)
    (folder / "summary.json").write_text(to_json(result.summary), "utf-8")
    described = manifest.describe(result, folder, destination)
    (folder / manifest.NAME).write_text(described.model_dump_json(indent=2), "utf-8")


def _market_folders(result: Result) -> dict[str, str]:
    """For every market that has a table or a record."""
    markets = {market_of(name) for name in result.records}
    markets |= {part.market for parts in result.parts.values() for part in parts}
    if result.partitioned:
        markets |= {
            name for table in result.tables.values() if MARKET in table for name in table[MARKET].dropna().unique()
        }
    return names_on_disk(market for market in markets if market is not None)


def _write_parts(path: Path, parts: list[Part], crs: str | None, markets: dict[str, str] | None) -> None:
    """A table that waits on disk: in a partition for each of `markets`, or without them in one file."""
    filled = [part for part in parts if part.rows]
    if markets is None or not filled:
        write_table(path, in_row_order(parts), crs)
        return
    schema = common_schema(parts)
    by_market: dict[str, list[Part]] = {}
    for part in filled:
        by_market.setdefault(str(part.market), []).append(part)
    for market, own in by_market.items():
        _write_partition(path / markets[market], (part.read(schema) for part in own), crs)


def _write_partition(folder: Path, tables: Iterable[pd.DataFrame | pa.Table], crs: str | None) -> None:
    folder.mkdir(parents=True)
    write_table(folder / "part-0.parquet", tables, crs)
