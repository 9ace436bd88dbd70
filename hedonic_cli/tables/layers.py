"""Map layers, through GDAL: GeoPackage, shapefile, GeoJSON and File Geodatabase."""

import re
import shutil
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from hedonic_cli.errors import InputError
from hedonic_cli.tables.encoding import assume_western, first_block_not_utf8
from hedonic_cli.tables.header import PartFit, check_width, choose_part, count_named
from hedonic_cli.tables.table import Codes, RawTable, Request, header_key, is_text

SHAPEFILE_PARTS = (".dbf", ".shx", ".prj", ".cpg")
LAYER_BATCH_ROWS = 65_536  # asked of GDAL at a time when a whole layer is wanted
BYTE_FOR_BYTE = "ISO-8859-1"  # in which GDAL reads any bytes without loss, for Python to decode again
# What software calls a feature id that only counts the rows. Such an id is a column only if the config names it.
COUNTER_NAMES = ("fid", "ogc_fid", "objectid", "oid", "gid", "id")
_UNDEFINED_CRS = re.compile(r'(?i)^(LOCAL_CS|ENGCRS|\w+\["Undefined)')

# In a dBASE file's header:
_HEADER_BYTES = 32  # and as many for each field
_LANGUAGE_BYTE = 29
_UNMARKED_LANGUAGES = (0, 87)  # none, and "whatever this computer uses"


def read_layer(path: Path, request: Request) -> Iterator[RawTable]:
    """One layer's rows, in one or more batches."""
    with _openable(path) as openable:
        yield from _read_layer(openable, request, path)


@contextmanager
def _openable(path: Path) -> Iterator[Path]:
    """The path, or a copy's. pyogrio takes what comes before a `!` for an archive, and drops what follows a `;`."""
    if not re.search("[!;]", str(path)):
        yield path
        return
    with TemporaryDirectory(prefix="hedonic-") as folder:
        copy = Path(folder) / f"layer{path.suffix}"
        if path.is_dir():
            shutil.copytree(path, copy)
        else:
            for part in (path, *shapefile_parts(path)):
                shutil.copyfile(part, copy.with_suffix(part.suffix))
        yield copy


def shapefile_parts(path: Path) -> list[Path]:
    """The files that go with a shapefile, or with a table of its kind."""
    if path.suffix.lower() not in (".shp", ".dbf"):
        return []
    return [part for suffix in SHAPEFILE_PARTS if (part := _sibling(path, suffix)) and part != path]


def _read_layer(path: Path, request: Request, shown: Path) -> Iterator[RawTable]:
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    attributes = _dbase_file(path)
    encoding = _dbase_encoding(attributes, request.form.encoding) if attributes else None
    try:
        with warnings.catch_warnings(action="ignore"):  # that curves and measures are made plain
            layer = _choose_layer(path, request, encoding, shown)
            info = pyogrio.read_info(path, layer=layer, encoding=encoding and BYTE_FOR_BYTE)
        id_name = _feature_id_name(info, request)
        is_json = info["driver"] == "GeoJSON"
        with pyogrio.open_arrow(
            path,
            layer=layer,
            encoding=encoding and BYTE_FOR_BYTE,
            batch_size=request.batch_rows or LAYER_BATCH_ROWS,
            return_fids=id_name is not None,
            use_pyarrow=True,
            **({"DATE_AS_STRING": "YES"} if is_json else {}),  # or GDAL guesses their order, and moves them to UTC
        ) as (metadata, reader):
            check_width(len(reader.schema), request, str(shown))
            batches = reader if request.batch_rows else [reader.read_all()]
            for batch in batches:
                cells, codes = _with_labels(pa.table(batch))
                cells = _decoded(_with_iso_dates(cells) if is_json else cells, encoding, request.form.encoding, shown)
                yield replace(_layer_table(cells, metadata, id_name, shown), codes=codes)
    except (DataSourceError, DataLayerError, UnicodeError, pa.ArrowInvalid) as error:
        advice = "A shapefile needs its .shx and .dbf beside it" if path.suffix.lower() == ".shp" else "Export it again"
        raise InputError(f"{shown} cannot be opened ({error}). {advice}.") from None


def _choose_layer(path: Path, request: Request, encoding: str | None, shown: Path) -> str:
    import pyogrio

    fits = {}
    for name, geometry_type in pyogrio.list_layers(path):
        info = pyogrio.read_info(path, layer=name, encoding=encoding and BYTE_FOR_BYTE)
        columns = [*info["fields"], info["fid_column"]]
        fits[name] = PartFit(named=count_named(columns, request.wanted), plausible=geometry_type is not None)
    if not fits:
        raise InputError(f"{shown} has no layers. Check the export.")
    return choose_part(fits, request, shown)


def _with_labels(cells: pa.Table) -> tuple[pa.Table, Codes]:
    """GDAL gives a coded domain as a dictionary whose indices are the codes. A code with no label stands for itself."""
    codes = {}
    for position, (name, column) in enumerate(zip(cells.column_names, cells.columns)):
        if not pa.types.is_dictionary(column.type):
            continue
        labels = column.chunk(0).dictionary.to_pylist() if column.num_chunks else []
        label_of = {code: label.strip() for code, label in enumerate(labels) if label}
        repeats = Counter(label_of.values())
        codes[header_key(name)] = {label: str(code) for code, label in label_of.items() if repeats[label] == 1}
        indices = [code for chunk in column.chunks for code in chunk.indices.to_pylist()]
        texts = [None if code is None else label_of.get(code, str(code)) for code in indices]
        cells = cells.set_column(position, name, pa.array(texts, pa.string()))
    return cells, codes


def _with_iso_dates(cells: pa.Table) -> pa.Table:
    """Text such as 2024-03-05 can be read in one way only, and is typed as a date."""
    for position, (name, column) in enumerate(zip(cells.column_names, cells.columns)):
        if is_text(column) and pc.all(pc.match_substring_regex(column, r"^\d{4}-\d\d-\d\d$")).as_py():
            with suppress(pa.ArrowInvalid):
                cells = cells.set_column(position, name, column.cast(pa.date32()))
    return cells


def _feature_id_name(info: dict[str, Any], request: Request) -> str | None:
    """The column that the layer's feature id is to be, if any."""
    fields = {header_key(name) for name in info["fields"]}
    lacking = {header_key(name) for name in request.wanted} - fields
    own_name = info["fid_column"]
    if own_name:
        key = header_key(own_name)
        return own_name if key in lacking or key not in (*COUNTER_NAMES, *fields) else None
    return next((name for name in ("fid", "id") if name in lacking), None)


def _layer_table(cells: pa.Table, metadata: dict[str, Any], id_name: str | None, path: Path) -> RawTable:
    """Rows of a layer, with its geometry, if it has one, under the name `geometry`."""
    names = cells.column_names
    if id_name:
        names[0] = id_name
    geometry = None
    if metadata["geometry_type"]:
        geometry = "geometry"
        stored_name = metadata["geometry_name"] or "wkb_geometry"  # GDAL's name for one that has none
        names = [f"{name}_input" if name == geometry != stored_name else name for name in names]
        names = [geometry if name == stored_name else name for name in names]
    crs = metadata["crs"]
    if crs and _UNDEFINED_CRS.match(crs):
        crs = None
    return RawTable(cells=pa.table(cells.columns, names=names), source=str(path), geometry=geometry, crs=crs)


def _sibling(path: Path, suffix: str) -> Path | None:
    """The file of the same name with this suffix, in either case."""
    return next((each for each in map(path.with_suffix, (suffix, suffix.upper())) if each.is_file()), None)


def _dbase_file(path: Path) -> Path | None:
    """The table of a shapefile, or a table on its own."""
    return _sibling(path, ".dbf") if path.suffix.lower() in (".shp", ".dbf") else None


def _dbase_encoding(path: Path, declared: str | None) -> str | None:
    """UTF-8 if that is valid; else what the config says; else None, for what the file marks; else Windows-1252."""
    with path.open("rb") as stream:
        header = stream.read(_HEADER_BYTES).ljust(_HEADER_BYTES, b"\0")
        header_length = int.from_bytes(header[8:10], "little")
        fields = stream.read(max(header_length - _HEADER_BYTES, 0))
    names = b" ".join(fields[start : start + 11].partition(b"\0")[0] for start in range(0, len(fields), _HEADER_BYTES))
    invalid = first_block_not_utf8(path, skip=header_length)
    if invalid is None and "\ufffd" in names.decode(errors="replace"):
        invalid = names
    if invalid is None:
        return "utf-8"
    if declared:
        return declared
    if _sibling(path, ".cpg") or header[_LANGUAGE_BYTE] not in _UNMARKED_LANGUAGES:
        return None
    return assume_western(invalid, path)


def _decoded(cells: pa.Table, encoding: str | None, declared: str | None, path: Path) -> pa.Table:
    """Valid text throughout. With an `encoding`, the cells and their names were read byte for byte."""

    def decode(text: str) -> str:
        return text.encode(BYTE_FOR_BYTE).decode(str(encoding), errors="replace")

    columns = []
    for column in map(_plain, cells.columns):
        if is_text(column) and encoding and not pc.all(pc.string_is_ascii(column), min_count=0).as_py():
            column = pa.array([text and decode(text) for text in column.to_pylist()], column.type)
        elif is_text(column):
            column = _made_valid(column, declared, path)
        columns.append(column)
    return pa.table(columns, names=[decode(name) if encoding else name for name in cells.column_names])


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """GDAL marks a GeoJSON property that mixes numbers and words as JSON. It is text like any other."""
    return column.cast(column.type.storage_type) if isinstance(column.type, pa.BaseExtensionType) else column


def _made_valid(column: pa.ChunkedArray, declared: str | None, path: Path) -> pa.Array | pa.ChunkedArray:
    """Text that should be UTF-8. A shapefile may have cut a character in two; anything else has another encoding."""
    try:
        column.validate(full=True)
    except pa.ArrowInvalid:
        cells = column.cast(pa.large_binary()).to_pylist()
        encoding = "utf-8" if _dbase_file(path) else declared or assume_western(b" ".join(filter(None, cells)), path)
        return pa.array([None if cell is None else cell.decode(encoding, "replace") for cell in cells], column.type)
    return column
