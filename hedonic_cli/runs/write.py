"""A result as files."""

import itertools
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from hedonic_cli.runs import manifest
from hedonic_cli.runs.parquet import write_table
from hedonic_cli.runs.result import MARKET, Result, record_folder

RECORD = "record.json"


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
    """Fill an empty folder. The summary follows the streams, which complete it, and the manifest comes last."""
    for name, table in result.tables.items():
        # Values stay in one file, since their order is the roll's.
        if not result.partitioned or name == "values" or table.empty:
            write_table(folder / f"{name}.parquet", [table], result.crs_of(name))
            continue
        for market, part in table.groupby(MARKET):
            (place := folder / record_folder(f"{name}.parquet", market)).mkdir(parents=True)
            write_table(place / "part-0.parquet", [part.drop(columns=MARKET)], result.crs_of(name))
    for name, parts in result.streams.items():
        first = next(parts)  # which tells the result its CRS
        write_table(folder / f"{name}.parquet", itertools.chain([first], parts), result.crs_of(name))
    for name, packed in result.packed().records.items():
        place = folder / name
        place.mkdir(parents=True)
        document = {"format_version": manifest.FORMAT_VERSION, "tables": list(packed.tables), "record": packed.document}
        (place / RECORD).write_text(json.dumps(document, allow_nan=False), "utf-8")
        for key, table in packed.tables.items():
            write_table(place / f"{key}.parquet", [table])
    for name, content in result.files.items():
        (folder / name).write_bytes(content)
    (folder / "summary.json").write_text(to_json(result.summary), "utf-8")
    (folder / manifest.NAME).write_text(
        manifest.describe(result, folder, destination).model_dump_json(indent=2), "utf-8"
    )
