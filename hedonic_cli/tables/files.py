"""The one reader: a file, folder, glob or DataFrame in, raw tables out."""

import glob
import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeAlias
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa

from hedonic_cli.errors import InputError, listing
from hedonic_cli.feedback import warn
from hedonic_cli.limits import require_memory
from hedonic_cli.tables.delimited import read_delimited
from hedonic_cli.tables.geometry import find_wkt, with_straight_sides, with_wkt_read
from hedonic_cli.tables.kinds import GEODATABASE, READABLE, is_geodatabase, kind_of
from hedonic_cli.tables.layers import SHAPEFILE_PARTS, read_layer, shapefile_parts
from hedonic_cli.tables.parquet import read_parquet
from hedonic_cli.tables.project import same_crs
from hedonic_cli.tables.table import RawTable, Request, header_key, is_text
from hedonic_cli.tables.workbook import read_workbook

Source: TypeAlias = str | Path | pd.DataFrame

_TABLE_SUFFIXES = {".parquet", ".pq", ".geoparquet", ".csv", ".tsv", ".gz", ".xlsx", ".xls", ".ods"}
_DATA_SUFFIXES = _TABLE_SUFFIXES | {".gpkg", ".shp"}
# These count in a folder only where it has none of those, and in this order. A .txt may be a note about the data.
_FALLBACK_SUFFIXES = ({".geojson", GEODATABASE}, {".dbf"}, {".txt"}, {".zip"})
_UNREAD_SUFFIXES = {".json", ".xlsm", ".xlsb", ".kml", ".kmz", ".xml", ".mdb", ".accdb", ".fgb", ".feather", ".7z"}
_NOTE = re.compile(r"(?i)read_?me|licen[cs]e|notes?\b|metadata|dictionary|\.shp\.xml$")
# No table packs so tightly. A zip that claims to, and is so large, is refused before anything is written.
MOST_PACKING = 200
SMALL_ZIP_BYTES = 100e6
MOST_MEMBERS = 100_000
_IGNORED_PREFIXES = (".", "_", "~")  # hidden files, markers such as _SUCCESS, and Excel's lock files
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def find_files(source: str | Path) -> list[Path]:
    """The data files that a path means, in a fixed order."""
    path = Path(source).absolute()
    if path.is_file() or is_geodatabase(path):
        return [path]
    candidates = _in_folder(path) if path.is_dir() else _matching_glob(path)
    files = sorted(candidate for candidate in candidates if candidate.is_file() or is_geodatabase(candidate))
    if not files:
        raise InputError(f"No data file at {source}. Check the path; in a config it is relative to the config.")
    return files


def _visible(folder: Path) -> list[Path]:
    paths = folder.rglob("*")
    return [
        path for path in paths if not any(part.startswith(_IGNORED_PREFIXES) for part in path.relative_to(folder).parts)
    ]


def _warn_of_unread(folder: Path, name: str) -> None:
    """Of the files that may hold data too, but are not of the formats that were chosen."""
    read = set(files_read(folder)) | set(find_files(folder))
    suffixes = _UNREAD_SUFFIXES.union(*_FALLBACK_SUFFIXES)
    others = [path for path in _visible(folder) if path.suffix.lower() in suffixes and path not in read]
    unread = sorted(path.name for path in others if not _NOTE.search(path.name))
    if unread:
        warn(f"{name} also holds {listing(unread)}, which were not read. If they are data, save all in one format.")


def _in_folder(folder: Path) -> list[Path]:
    """Data at any depth."""
    visible = _visible(folder)
    for suffixes in (_DATA_SUFFIXES, *_FALLBACK_SUFFIXES):
        data = [path for path in visible if path.suffix.lower() in suffixes]
        if data:
            return data
    return []


def _matching_glob(pattern: Path) -> list[Path]:
    root = next(parent for parent in pattern.parents if parent.is_dir())  # its own name may hold [ or *
    names = glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)
    wholes = [name for name in names if Path(name).suffix.lower() not in SHAPEFILE_PARTS]
    return [root / name for name in wholes or [name for name in names if name.lower().endswith(".dbf")]]


def files_read(source: Source | None) -> list[Path]:
    """Every file on which a source's rows depend."""
    if not isinstance(source, str | Path):
        return []
    files = find_files(source)
    parts = [part for path in files for part in shapefile_parts(path)]
    parts += [part for path in files if path.is_dir() for part in sorted(path.iterdir()) if part.suffix != ".lock"]
    return [path for path in files + parts if path.is_file()]


def read_batches(source: Source, request: Request) -> Iterator[RawTable]:
    """The rows in order. Every batch has the first one's columns."""
    tables = [_from_frame(source)] if isinstance(source, pd.DataFrame) else _read_files(source, request)
    wkt = None
    for number, table in enumerate(tables):
        if number == 0:
            wkt = _wanted_wkt(table, request)
        yield with_wkt_read(table, *wkt) if wkt else with_straight_sides(table)


def _wanted_wkt(table: RawTable, request: Request) -> tuple[str, str | None] | None:
    """The column of WKT that is to be the geometry, and its CRS."""
    axes = request.wkt_unless
    if axes is None or table.geometry or (axes and all(map(table.has, axes))):
        return None
    return find_wkt(table)


def _read_files(source: str | Path, request: Request, name: str | None = None) -> Iterator[RawTable]:
    first = None  # the first batch, without its rows
    if Path(source).is_dir() and not is_geodatabase(Path(source)):
        _warn_of_unread(Path(source).absolute(), name or str(source))
    for path in find_files(source):
        try:
            for table in _read_file(path, request):
                table = _with_partitions(table, path, root=Path(source).absolute())
                if first is None:
                    first = table.without_rows()
                yield _aligned(table, first)
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror or error}. Check that it is readable.") from None


def read_table(source: Source, request: Request) -> RawTable:
    """All the rows at once."""
    batches = list(read_batches(source, request))
    if not sum(map(len, batches)):
        name = batches[0].source if batches else source
        raise InputError(f"{name} has no rows. Check the export.")
    if len(batches) == 1:
        return batches[0]
    return stacked(batches, source=str(source))


def _read_file(path: Path, request: Request) -> Iterator[RawTable]:
    match kind_of(path):
        case "parquet":
            yield from read_parquet(path, request)
        case "layer":
            yield from read_layer(path, request)
        case "workbook":
            yield read_workbook(path, request)
        case "archive":
            yield from _read_archive(path, request)
        case "text":
            yield from read_delimited(path, request)


def _read_archive(path: Path, request: Request) -> Iterator[RawTable]:
    """A zip file is read as the folder that it holds, or as the one file in it that `sales.sheet` names."""
    with TemporaryDirectory(prefix="hedonic-") as scratch:
        folder = Path(scratch)
        _extract(path, folder)
        members = [member for member in _in_folder(folder) if member.suffix.lower() != ".zip"]
        if not members:
            raise InputError(f"{path} holds nothing that hedonic reads. Unzip it, and give {READABLE}.")
        named = [member for member in members if request.form.sheet in (member.name, member.stem)]
        if named:
            request = replace(request, form=request.form.model_copy(update={"sheet": None}))
        try:
            for table in _read_files(named[0] if named else folder, request, str(path)):
                yield replace(table, source=table.source.replace(scratch, str(path)))
        except InputError as error:
            advice = " To read only one of its files, name it with sales.sheet." if members[1:] and not named else ""
            raise InputError(str(error).replace(scratch, str(path)) + advice) from None


def _extract(path: Path, folder: Path) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            is_overpacked = size > max(SMALL_ZIP_BYTES, MOST_PACKING * path.stat().st_size)
            if is_overpacked or len(archive.infolist()) > MOST_MEMBERS:
                raise InputError(
                    f"{path} would unpack to {size / 1e9:,.1f} GB in {len(archive.infolist()):,} files, far more than "
                    "a zip of its size should. If it is sound, unzip it yourself."
                )
            require_memory(size, f"What {path} holds", "Unzip it")
            if size > shutil.disk_usage(folder).free:
                raise InputError(f"{path} holds {size / 1e9:,.1f} GB, more than the temporary folder can. Unzip it.")
            archive.extractall(folder)
    except (zipfile.BadZipFile, zlib.error, RuntimeError) as error:  # the last is a password, or an unknown method
        raise InputError(f"{path} cannot be unzipped ({error}). Unzip it yourself, and give what it holds.") from None


def _from_frame(frame: pd.DataFrame) -> RawTable:
    geometry = getattr(frame, "active_geometry_name", None)  # only a GeoDataFrame has one
    crs = None
    if geometry:
        crs = frame.crs.to_wkt() if frame.crs else None
        frame = frame.to_wkb()
    columns = [_from_series(values) for _, values in frame.items()]
    cells = pa.table(columns, names=[str(name) for name in frame.columns])
    return RawTable(cells=cells, source="the DataFrame", geometry=geometry, crs=crs)


def _from_series(values: pd.Series) -> pa.Array:
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowInvalid, pa.ArrowTypeError):  # numbers and text in one column
        return pa.array(values.astype("str"), from_pandas=True)


def _with_partitions(table: RawTable, path: Path, root: Path) -> RawTable:
    """Add the columns that a partitioned data set keeps as `key=value` in the folders between `root` and `path`."""
    if not root.is_dir() or root == path:
        return table
    for folder in path.relative_to(root).parent.parts:
        key, equals, value = unquote(folder).partition("=")
        if equals and not table.has(key):
            cell = pa.scalar(None if value == _NULL_PARTITION else value, pa.large_string())
            table = replace(table, cells=table.cells.append_column(key, pa.repeat(cell, len(table))))
    return table


def _aligned(table: RawTable, first: RawTable) -> RawTable:
    """A table with its columns in the order and spelling of the first one's."""
    keys = [header_key(name) for name in table.cells.column_names]
    first_keys = [header_key(name) for name in first.cells.column_names]
    if sorted(keys) != sorted(first_keys):
        unshared = listing(sorted(set(keys) ^ set(first_keys)))
        raise InputError(f"{table.source} and {first.source} differ in their columns ({unshared}). Make them alike.")
    if not same_crs(table.crs, first.crs):
        raise InputError(f"{table.source} and {first.source} have different CRSs. Save them in one.")
    cells = table.cells
    if keys != first_keys:
        cells = cells.select([keys.index(key) for key in first_keys])
    return replace(table, cells=cells.rename_columns(first.cells.column_names), crs=first.crs)


def stacked(batches: list[RawTable], source: str) -> RawTable:
    """Aligned batches as one table."""
    first = batches[0]
    damaged = {}
    start = 0
    for batch in batches:
        for position, reason in batch.damaged.items():
            damaged[start + position] = reason
        start += len(batch)
    columns = [_joined([batch.cells[position] for batch in batches]) for position in range(first.cells.num_columns)]
    same_separator = all(batch.separator == first.separator for batch in batches)
    return replace(
        first,
        cells=pa.table(columns, names=first.cells.column_names),
        source=source,
        damaged=damaged,
        separator=first.separator if same_separator else None,
    )


def _joined(pieces: list[pa.ChunkedArray]) -> pa.ChunkedArray:
    """One column from several files, as text if their types have nothing in common."""
    try:
        tables = [pa.table({"column": piece}) for piece in pieces]  # Arrow finds a common type for tables only
        return pa.concat_tables(tables, promote_options="permissive")["column"]
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        texts = [piece if is_text(piece) else piece.cast(pa.string()) for piece in pieces]
        return pa.chunked_array([chunk.cast(pa.large_string()) for piece in texts for chunk in piece.chunks])
