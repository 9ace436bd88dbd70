"""Files that can carry geometry: Parquet, GeoPackage and shapefile."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hedonic_cli.errors import InputError
from hedonic_cli.sales.reading.table import RawTable, Request, check_width, matches
from hedonic_cli.sales.reading.workbook import choose_part


def read_parquet(path: Path, request: Request) -> Iterator[RawTable]:
    """A Parquet or GeoParquet file, in one or more batches."""
    try:
        with pq.ParquetFile(path, pre_buffer=False) as file:
            check_width(len(file.schema_arrow), request, str(path))
            geometry, crs = _geo_metadata(file.schema_arrow, path)
            whole = request.batch_rows is None or file.metadata.num_rows == 0
            for part in [file.read()] if whole else file.iter_batches(request.batch_rows):
                yield RawTable(pa.table(part).replace_schema_metadata(), str(path), geometry=geometry, crs=crs)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, OSError) as error:
        raise InputError(f"{path} is not whole Parquet ({error}). Export or copy it again.") from None


def _geo_metadata(schema: pa.Schema, path: Path) -> tuple[str | None, str | None]:
    geo = json.loads((schema.metadata or {}).get(b"geo", b"{}"))
    if geo.get("primary_column") not in schema.names:
        return None, None
    column = geo["columns"][geo["primary_column"]]
    if column.get("encoding", "WKB") != "WKB":
        raise InputError(f"{path} stores its geometry as {column['encoding']}. Save it with WKB geometry.")
    crs = column.get("crs", "EPSG:4326")  # GeoParquet: absent means degrees, null means unknown
    return geo["primary_column"], json.dumps(crs) if isinstance(crs, dict) else crs


def read_layer(path: Path, request: Request) -> Iterator[RawTable]:
    """A GeoPackage layer or a shapefile, in one or more batches."""
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    try:
        merit = {
            name: (matches(pyogrio.read_info(path, layer=name)["fields"], request.wanted), kind is not None)
            for name, kind in pyogrio.list_layers(path)
        }
        layer = choose_part(merit, request, path)
        options = {"layer": layer, "use_pyarrow": True, "batch_size": request.batch_rows or 65_536}
        with pyogrio.open_arrow(path, encoding=request.form.encoding, **options) as (meta, reader):
            check_width(len(reader.schema), request, str(path))
            shape = (meta["geometry_name"] or "wkb_geometry") if meta["geometry_type"] else None
            for part in reader if request.batch_rows else [reader.read_all()]:
                names = ["geometry" if name == shape else name for name in part.schema.names]
                cells = pa.table(part.columns, names=names)
                yield RawTable(cells, str(path), geometry=shape and "geometry", crs=meta["crs"])
    except (DataSourceError, DataLayerError) as error:
        raise InputError(f"{path} cannot be opened ({error}). A shapefile needs its .shx and .dbf beside it.") from None


def geometry_points(table: RawTable) -> np.ndarray:
    """A point inside each row's geometry, (n, 2); NaN where it has none."""
    import shapely

    shapes = shapely.from_wkb(table.cells[table.geometry].to_numpy(), on_invalid="ignore")
    points = shapely.point_on_surface(shapes)
    points[shapely.is_empty(points)] = None
    return np.column_stack([shapely.get_x(points), shapely.get_y(points)])
