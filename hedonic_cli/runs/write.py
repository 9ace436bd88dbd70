"""A result as files."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from hedonic_cli.plain import Packed, pack
from hedonic_cli.runs import manifest
from hedonic_cli.runs.parquet import write_table
from hedonic_cli.runs.result import Result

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
        write_table(folder / f"{name}.parquet", [table], result.crs)
    for name, parts in result.streams.items():
        write_table(folder / f"{name}.parquet", parts, result.crs)
    for name, record in result.records.items():
        packed, place = record if isinstance(record, Packed) else pack(record), folder / name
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
