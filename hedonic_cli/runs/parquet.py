"""Tables as Parquet, and as GeoParquet when they have a location."""

import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hedonic_cli.errors import InputError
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
                writer = pq.ParquetWriter(path, schema, use_dictionary=texts, write_statistics=False)
            try:
                table = table.cast(writer.schema)
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
                raise InputError(
                    f"The input's files differ in the type of a column ({error}). Save them alike."
                ) from None
            writer.write_table(table)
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


def read_table(path: Path, every: int = 1) -> pd.DataFrame:
    """Read a table that a run wrote, or one row in `every` of it."""
    with pq.ParquetFile(path) as file:
        if every == 1 or not file.metadata.num_rows:
            return file.read(use_threads=False).to_pandas(use_threads=False)
        return pa.Table.from_batches(
            batch.take(np.arange(0, len(batch), every)) for batch in file.iter_batches()
        ).to_pandas()


def describe_table(path: Path) -> tuple[int, str | None]:
    """Its number of rows, and the CRS of its geometry."""
    with pq.ParquetFile(path) as file:
        geo = json.loads((file.schema_arrow.metadata or {}).get(b"geo", b"null"))
        crs = geo and (json.dumps(found) if (found := geo["columns"]["geometry"]["crs"]) else PLANAR)
        return file.metadata.num_rows, crs
