"""Parquet, with any geometry that GeoParquet's metadata or Parquet's own types mark."""

import json
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from hedonic_cli.errors import InputError
from hedonic_cli.tables.header import check_width
from hedonic_cli.tables.table import RawTable, Request

DEFAULT_CRS = "EPSG:4326"  # of a geometry that says nothing of its own


def read_parquet(path: Path, request: Request) -> Iterator[RawTable]:
    """The file's rows, in one or more batches."""
    try:
        with pq.ParquetFile(path, pre_buffer=False) as file:
            check_width(len(file.schema_arrow), request, str(path))
            geometry, crs = _geo_metadata(file.schema_arrow, path) or _native_geometry(file) or (None, None)
            at_once = request.batch_rows is None or file.metadata.num_rows == 0
            batches = [file.read()] if at_once else file.iter_batches(request.batch_rows)
            for batch in batches:
                cells = _without_extension(pa.table(batch).replace_schema_metadata(), geometry)
                yield RawTable(cells=cells, source=str(path), geometry=geometry, crs=crs)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, OSError) as error:
        raise InputError(f"{path} is not whole Parquet ({error}). Export or copy it again.") from None


def _without_extension(cells: pa.Table, geometry: str | None) -> pa.Table:
    """Another library in this process may have given WKB a type of its own."""
    if geometry is None or not isinstance(cells[geometry].type, pa.BaseExtensionType):
        return cells
    column = cells[geometry]
    return cells.set_column(cells.column_names.index(geometry), geometry, column.cast(column.type.storage_type))


def _geo_metadata(schema: pa.Schema, path: Path) -> tuple[str, str | None] | None:
    """The name of a GeoParquet file's geometry column, and its CRS."""
    metadata = schema.metadata or {}
    geo = json.loads(metadata.get(b"geo", b"{}"))
    name = geo.get("primary_column")
    if name not in schema.names:
        return None
    column = geo["columns"][name]
    if column.get("encoding", "WKB") != "WKB":
        raise InputError(f"{path} stores its geometry as {column['encoding']}. Save it with WKB geometry.")
    crs = column.get("crs", DEFAULT_CRS)  # null means unknown
    if isinstance(crs, dict):  # PROJJSON
        crs = json.dumps(crs)
    return name, crs


def _native_geometry(file: pq.ParquetFile) -> tuple[str, str | None] | None:
    """The same of the first column of the type GEOMETRY or GEOGRAPHY."""
    for column in file.schema:
        if column.physical_type != "BYTE_ARRAY" or not str(column.logical_type).startswith(("Geometry", "Geography")):
            continue
        crs = json.loads(column.logical_type.to_json()).get("crs") or DEFAULT_CRS
        if isinstance(crs, dict):
            return column.name, json.dumps(crs)
        scheme, _, code = crs.partition(":")
        if scheme == "srid":
            return column.name, None if code == "0" else f"EPSG:{code}"
        if scheme == "projjson":  # a key of the file's metadata
            return column.name, (file.metadata.metadata or {}).get(code.encode(), b"").decode() or None
        return column.name, crs
    return None
