"""A table's geometry, which is kept as well-known binary (WKB) with straight sides."""

import csv
import re
import warnings
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hedonic_cli.tables.table import RawTable, is_text

_SRID = r"(?i)^\s*SRID=(\d+);"
_WKT = re.compile(
    r"(?i)\s*(SRID=(?P<srid>\d+);)?\s*"
    r"((MULTI)?(POINT|LINESTRING|POLYGON)|CURVEPOLYGON|MULTI(SURFACE|CURVE)|COMPOUNDCURVE|CIRCULARSTRING"
    r"|GEOMETRYCOLLECTION)\s*(Z|M|ZM)?\s*(\([-+\d\s.(]|\((CIRC|COMP|CURV|POLY|POINT|MULTI|LINE)|EMPTY)"
)
_CURVED_WKT = r"(?i)CURVE|CIRCULAR|SURFACE"
_LAST_STRAIGHT_TYPE = 6  # in WKB; a collection, which is 7, may hold curves
SAMPLED_CELLS = 20
SLIVER_SHARE = 0.1  # of the largest part of an outline


def geometry_points(table: RawTable) -> np.ndarray:
    """A point inside each row's geometry, (n, 2); NaN where it has none."""
    import shapely

    shapes = shapely.from_wkb(table.cells[table.geometry].to_numpy(), on_invalid="ignore")
    points = shapely.point_on_surface(shapes)
    for row in np.flatnonzero(shapely.get_num_geometries(shapes) > 1):
        parts = shapely.get_parts(shapes[row])
        areas = shapely.area(parts)
        if areas[shapely.distance(parts, points[row]).argmin()] < SLIVER_SHARE * areas.max():
            points[row] = shapely.point_on_surface(parts[areas.argmax()])
    points[shapely.is_empty(points)] = None
    return np.column_stack([shapely.get_x(points), shapely.get_y(points)])


def geometry_areas(column: pa.ChunkedArray) -> np.ndarray:
    """Of WKB; −1 where there is none."""
    import shapely

    return np.nan_to_num(shapely.area(shapely.from_wkb(column.to_numpy(), on_invalid="ignore")), nan=-1)


def with_straight_sides(table: RawTable) -> RawTable:
    """The table with its arcs made into short segments. Shapely and GeoParquet have no curves."""
    if table.geometry is None:
        return table
    column = table.cells[table.geometry].cast(pa.large_binary())
    headers = pc.binary_slice(column, 0, 5)
    curved_headers = [header for header in headers.unique().drop_null().to_pylist() if _is_curved(header)]
    if not curved_headers:
        return table
    curved = np.flatnonzero(pc.is_in(headers, pa.array(curved_headers, headers.type)).to_numpy())
    shapes = column.to_numpy()
    shapes[curved] = _straightened([shape.hex() for shape in shapes[curved]])
    return _with_geometry(table, table.geometry, shapes)


def _is_curved(header: bytes) -> bool:
    """From WKB's byte order and type. The type's thousands and top bits only say whether there is a Z or an M."""
    code = int.from_bytes(header[1:], "little" if header[:1] == b"\x01" else "big")
    return (code & 0xFFFF) % 1000 > _LAST_STRAIGHT_TYPE


def _straightened(texts: list[str]) -> np.ndarray:
    """WKB for each WKT or hexadecimal WKB. GDAL does the work, and pyogrio offers it only while reading a file."""
    from pyogrio import raw

    with TemporaryDirectory(prefix="hedonic-") as folder:
        path = Path(folder) / "curves.csv"
        with path.open("w", newline="", encoding="utf-8") as stream:
            csv.writer(stream).writerows([("row", "shape"), *enumerate(texts)])
        with warnings.catch_warnings(action="ignore"):  # of a cell that is neither, which gets no geometry
            _, _, shapes, _ = raw.read(path, columns=[], force_2d=True, GEOM_POSSIBLE_NAMES="shape")
    return shapes


def _with_geometry(table: RawTable, name: str, shapes: np.ndarray) -> RawTable:
    cells = table.cells.set_column(table.cells.column_names.index(name), name, pa.array(shapes, pa.large_binary()))
    return replace(table, cells=cells, geometry=name)


def find_wkt(table: RawTable) -> tuple[str, str | None] | None:
    """The first column of well-known text (WKT), if any, and the CRS that its cells name."""
    for name, column in zip(table.cells.column_names, table.cells.columns):
        if is_text(column):
            filled = column.filter(pc.greater(pc.binary_length(column), len("POINT(0)")))
            sampled = filled[:SAMPLED_CELLS].to_pylist()
            matches = [match for match in map(_WKT.match, sampled) if match]
            if 2 * len(matches) > len(sampled):
                srid = int(matches[0]["srid"] or 0)
                return name, f"EPSG:{srid}" if srid else None
    return None


def with_wkt_read(table: RawTable, name: str, crs: str | None) -> RawTable:
    """The table with that column as its geometry. A cell that is not WKT has none."""
    import shapely

    column = pc.replace_substring_regex(table.column(name, "the geometry").cast(pa.large_string()), _SRID, "")
    texts = column.to_numpy(zero_copy_only=False)
    is_curved = pc.match_substring_regex(column, _CURVED_WKT).fill_null(False).to_numpy(zero_copy_only=False)
    with np.errstate(invalid="ignore"):
        shapes = shapely.to_wkb(shapely.from_wkt(np.where(is_curved, None, texts), on_invalid="ignore"))
    if is_curved.any():
        shapes[is_curved] = _straightened(list(texts[is_curved]))
    return replace(_with_geometry(table, name, shapes), crs=crs, from_wkt=True)
