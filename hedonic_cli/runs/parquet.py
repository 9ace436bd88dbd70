"""Tables as Parquet, and as GeoParquet when they have a location."""

import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hedonic_cli.sales.project import PLANAR, crs_of


def point_geometry(points: np.ndarray) -> pd.arrays.ArrowExtensionArray:
    """Points (n, 2) as WKB, null where they are NaN."""
    records = np.empty(len(points), [("order", "u1"), ("kind", "<u4"), ("xy", "<f8", 2)])
    records["order"], records["kind"], records["xy"] = 1, 1, points
    present = pa.py_buffer(np.packbits(np.isfinite(points).all(axis=1), bitorder="little"))
    packed = pa.FixedSizeBinaryArray.from_buffers(
        pa.binary(21), len(points), [present, pa.py_buffer(records.tobytes())]
    )
    return pd.arrays.ArrowExtensionArray(packed.cast(pa.large_binary()))


def write_table(path: Path, parts: Iterable[pd.DataFrame], crs: str | None = None) -> None:
    """Write the parts, which have the same columns, one after another."""
    writer = None
    try:
        for part in parts:
            table = pa.Table.from_pandas(part, preserve_index=False, nthreads=1)
            if writer is None:
                texts = [field.name for field in table.schema if "string" in str(field.type)]
                schema = table.schema.with_metadata(_geo_metadata(crs) if crs and "geometry" in part else {})
                writer = pq.ParquetWriter(path, schema, use_dictionary=texts)
            writer.write_table(table.cast(writer.schema))
    finally:
        if writer:
            writer.close()


def _geo_metadata(crs: str) -> dict[str, str]:
    column: dict[str, object] = {
        "encoding": "WKB",
        "geometry_types": [],
        "crs": None if crs == PLANAR else crs_of(crs).to_json_dict(),
    }
    return {"geo": json.dumps({"version": "1.0.0", "primary_column": "geometry", "columns": {"geometry": column}})}


def read_table(path: Path) -> pd.DataFrame:
    """Read a table that a run wrote."""
    with pq.ParquetFile(path) as file:
        return file.read().to_pandas()
