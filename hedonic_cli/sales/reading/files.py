"""The one reader: a file, folder, glob or DataFrame in, raw tables out."""

import glob
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa

from hedonic_cli.errors import InputError, listing
from hedonic_cli.sales.reading.delimited import read_delimited
from hedonic_cli.sales.reading.geographic import read_layer, read_parquet
from hedonic_cli.sales.reading.table import RawTable, Request, header_key, is_text
from hedonic_cli.sales.reading.workbook import read_workbook

Source: TypeAlias = str | Path | pd.DataFrame

_DATA_SUFFIXES = {".parquet", ".pq", ".geoparquet", ".csv", ".tsv", ".xlsx", ".xls", ".ods", ".gpkg", ".shp", ".gz"}
_SHAPEFILE_PARTS = (".dbf", ".shx", ".prj", ".cpg")


def find_files(source: str | Path) -> list[Path]:
    """The data files that a path means, in a fixed order."""
    path = Path(source).absolute()
    if path.is_file():
        return [path]
    if path.is_dir():
        inside = [p for p in path.rglob("*") if not any(part[0] in "._~" for part in p.relative_to(path).parts)]
        found = [p for p in inside if p.suffix.lower() in _DATA_SUFFIXES] or [p for p in inside if p.suffix == ".txt"]
    else:
        root = next(parent for parent in path.parents if parent.is_dir())  # its own name may hold [ or *
        named = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)
        found = [root / name for name in named if Path(name).suffix.lower() not in _SHAPEFILE_PARTS]
    if not (found := sorted(p for p in found if p.is_file())):
        raise InputError(f"No data file at {source}. Check the path; in a config it is relative to the config.")
    return found


def files_read(source: Source | None) -> list[Path]:
    """Every file on which a source's rows depend."""
    if not isinstance(source, str | Path):
        return []
    found = find_files(source)
    parts = [p.with_suffix(suffix) for p in found if p.suffix.lower() == ".shp" for suffix in _SHAPEFILE_PARTS]
    return found + [part for part in parts if part.exists()]


def read_batches(source: Source, request: Request) -> Iterator[RawTable]:
    """The rows in order. Every batch has the first one's columns."""
    if isinstance(source, pd.DataFrame):
        yield _from_frame(source)
        return
    first = None
    for path in find_files(source):
        try:
            for table in _read_file(path, request):
                table = _with_partitions(table, path, Path(source).absolute())
                first = replace(table, cells=table.cells.schema.empty_table()) if first is None else first
                yield _aligned(table, first)
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror or error}. Check that it is readable.") from None


def read_table(source: Source, request: Request) -> RawTable:
    """All the rows at once."""
    parts = list(read_batches(source, request))
    if not sum(map(len, parts)):
        raise InputError(f"{parts[0].source if parts else source} has no rows. Check the export.")
    if len(parts) == 1:
        return parts[0]
    starts = np.cumsum([0, *map(len, parts)])
    damaged = {int(start) + n: why for start, part in zip(starts, parts) for n, why in part.damaged.items()}
    columns = [_joined([part.cells[n] for part in parts]) for n in range(parts[0].cells.num_columns)]
    cells = pa.table(columns, names=parts[0].cells.column_names)
    separator = parts[0].separator if len({part.separator for part in parts}) == 1 else None
    return replace(parts[0], cells=cells, damaged=damaged, source=str(source), separator=separator)


def _read_file(path: Path, request: Request) -> Iterator[RawTable]:
    with path.open("rb") as stream:
        magic = stream.read(8)
    if magic.startswith(b"PAR1") or path.suffix.lower() == ".parquet":
        yield from read_parquet(path, request)
    elif magic.startswith((b"SQLite f", b"\x00\x00\x27\x0a")):
        yield from read_layer(path, request)
    elif magic.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        yield read_workbook(path, request)
    else:
        yield from read_delimited(path, request)


def _from_frame(frame: pd.DataFrame) -> RawTable:
    shapes = getattr(frame, "active_geometry_name", None)  # a GeoDataFrame
    crs = frame.crs.to_wkt() if shapes and frame.crs else None
    plain = frame.to_wkb() if shapes else frame

    def column(values: pd.Series) -> pa.Array:
        try:
            return pa.array(values, from_pandas=True)
        except (pa.ArrowInvalid, pa.ArrowTypeError):  # numbers and text in one column
            return pa.array(values.astype("str"), from_pandas=True)

    cells = pa.table([column(values) for _, values in plain.items()], names=[str(name) for name in plain.columns])
    return RawTable(cells, "the DataFrame", geometry=shapes, crs=crs)


def _with_partitions(table: RawTable, path: Path, root: Path) -> RawTable:
    """A partitioned data set keeps a column in its folder names, as `key=value`."""
    folders = path.relative_to(root).parts[:-1] if root.is_dir() else ()
    for key, equals, value in (unquote(folder).partition("=") for folder in folders):
        if equals and not table.has(key):
            cell = pa.scalar(None if value == "__HIVE_DEFAULT_PARTITION__" else value, pa.large_string())
            table = replace(table, cells=table.cells.append_column(key, pa.repeat(cell, len(table))))
    return table


def _aligned(table: RawTable, first: RawTable) -> RawTable:
    names = first.cells.column_names
    mine, theirs = ([header_key(name) for name in t.cells.column_names] for t in (table, first))
    if sorted(mine) != sorted(theirs):
        odd = listing(sorted(set(mine) ^ set(theirs)))
        raise InputError(f"{table.source} and {first.source} differ in their columns ({odd}). Make them alike.")
    if table.crs != first.crs:
        raise InputError(f"{table.source} and {first.source} have different CRSs. Save them in one.")
    order = range(len(names)) if mine == theirs else [mine.index(key) for key in theirs]
    return replace(table, cells=table.cells.select(list(order)).rename_columns(names))


def _joined(pieces: list[pa.ChunkedArray]) -> pa.ChunkedArray:
    """One column from several files, as text if their types have nothing in common."""
    try:
        return pa.concat_tables([pa.table({"c": piece}) for piece in pieces], promote_options="permissive")["c"]
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        texts = [piece if is_text(piece) else piece.cast(pa.string()) for piece in pieces]
        return pa.chunked_array([chunk.cast(pa.large_string()) for piece in texts for chunk in piece.chunks])
