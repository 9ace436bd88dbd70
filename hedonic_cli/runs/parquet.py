"""Tables as Parquet, and as GeoParquet when they have a location."""

import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hedonic_cli.errors import InputError
from hedonic_cli.tables.project import PLANAR, crs_of

# A point in well-known binary (WKB).
_WKB_POINT = np.dtype([("byte_order", "u1"), ("geometry_type", "<u4"), ("xy", "<f8", 2)])
_LITTLE_ENDIAN = 1
_POINT_TYPE = 1


def point_geometry(points: np.ndarray) -> pd.arrays.ArrowExtensionArray:
    """Points (n, 2) as WKB, null where they are NaN."""
    records = np.empty(len(points), _WKB_POINT)
    records["byte_order"] = _LITTLE_ENDIAN
    records["geometry_type"] = _POINT_TYPE
    records["xy"] = points
    validity = np.packbits(np.isfinite(points).all(axis=1), bitorder="little")
    buffers = [pa.py_buffer(validity), pa.py_buffer(records.tobytes())]
    packed = pa.FixedSizeBinaryArray.from_buffers(pa.binary(_WKB_POINT.itemsize), len(points), buffers)
    return pd.arrays.ArrowExtensionArray(packed.cast(pa.large_binary()))


def arrow_table(table: pd.DataFrame) -> pa.Table:
    """Without the index."""
    return pa.Table.from_pandas(table, preserve_index=False, nthreads=1)


def write_table(
    path: Path, parts: Iterable[pd.DataFrame | pa.Table], crs: str | None = None, group_rows: int | None = None
) -> None:
    """Write the parts, which have the same columns, one after another. `crs` is that of their `geometry`."""
    writer = None
    try:
        for part in parts:
            table = part if isinstance(part, pa.Table) else arrow_table(part)
            if writer is None:
                writer = _open_writer(path, table.schema, crs)
            writer.write_table(_cast(table, writer.schema), row_group_size=group_rows)
    finally:
        if writer:
            writer.close()


def _open_writer(path: Path, schema: pa.Schema, crs: str | None) -> pq.ParquetWriter:
    text_columns = [field.name for field in schema if "string" in str(field.type)]
    metadata = _geo_metadata(crs) if crs and "geometry" in schema.names else {}
    return pq.ParquetWriter(path, schema.with_metadata(metadata), use_dictionary=text_columns, write_statistics=False)


def _cast(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """A part with the types of the first."""
    try:
        return table.cast(schema)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(f"The input's files differ in the type of a column ({error}). Save them alike.") from None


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
        thinned = (batch.take(np.arange(0, len(batch), every)) for batch in file.iter_batches())
        return pa.Table.from_batches(thinned).to_pandas()


def describe_table(path: Path) -> tuple[int, str | None]:
    """Its number of rows, and the CRS of its geometry if it has one."""
    with pq.ParquetFile(path) as file:
        return file.metadata.num_rows, _stored_crs(file.schema_arrow)


def _stored_crs(schema: pa.Schema) -> str | None:
    """What `_geo_metadata` wrote, as PROJJSON or `PLANAR`."""
    metadata = schema.metadata or {}
    if b"geo" not in metadata:
        return None
    crs = json.loads(metadata[b"geo"])["columns"]["geometry"]["crs"]
    return json.dumps(crs) if crs else PLANAR
