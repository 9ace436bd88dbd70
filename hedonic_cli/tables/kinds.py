"""What kind of file this is. Its first bytes decide, since exports are often misnamed."""

import re
import zipfile
from pathlib import Path
from typing import Literal

from hedonic_cli.errors import InputError

Kind = Literal["parquet", "layer", "workbook", "archive", "text"]

GEODATABASE = ".gdb"  # a folder
HEAD_BYTES = 4096
READABLE = "CSV, xlsx, Parquet, GeoPackage, GeoJSON, a shapefile or a File Geodatabase"

_ZIP = b"PK\x03\x04"
_KINDS: dict[bytes, Kind] = {
    b"PAR1": "parquet",
    b"SQLite f": "layer",  # a GeoPackage
    b"\x00\x00\x27\x0a": "layer",  # a shapefile
    b"\xd0\xcf\x11\xe0": "workbook",  # xls
}
_TEXT_START = rb"(?is)(\xef\xbb\xbf)?[\s\x1e]*"
_JSON = re.compile(_TEXT_START + rb'(\[\s*)?\{\s*"')
_GEOJSON = re.compile(rb'"(Feature|FeatureCollection|features|esriGeometry\w+)"')
_REFUSED = {  # the first that matches names the file
    "KML": _TEXT_START + rb"<.*<kml\b",
    "a web page": _TEXT_START + rb"(<\?xml[^>]*>\s*)?<(!doctype html|html|table|meta)\b",
    "XML": _TEXT_START + rb"<(\?xml|\w+[^>]*>\s*<)",
    "JSON in UTF-16": rb'\xff\xfe(\s\x00)*\{\x00(\s\x00)*"',
    "a PDF": rb"%PDF-",
    "an Access database": rb"(?s).{4}Standard (Jet|ACE) DB",
    "a 7-Zip archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "a tar archive": rb"(?s).{257}ustar",
    "FlatGeobuf": rb"fgb\x03",
    "an Arrow or Feather file": rb"ARROW1\x00",
    "an SPSS file": rb"\$FL[23]@",
    "a drawing": rb"AC10\d\d\x00|\s*0\r?\nSECTION",
    "an image": rb"II\*\x00|MM\x00\*|\x89PNG|\xff\xd8\xff",
}
_REFUSED_IN_ZIP = {"word/document.xml": "a Word document", "ppt/presentation.xml": "a slide show", "doc.kml": "KMZ"}


def is_geodatabase(path: Path) -> bool:
    """Whether a path is the folder of a File Geodatabase."""
    return path.suffix.lower() == GEODATABASE and path.is_dir()


def kind_of(path: Path) -> Kind:
    """The reader that a file needs. One that has none is refused, by the name of its format."""
    if is_geodatabase(path) or path.suffix.lower() == ".dbf":
        return "layer"
    if path.suffix.lower() == ".parquet":  # so that a damaged one is called damaged
        return "parquet"
    with path.open("rb") as stream:
        head = stream.read(HEAD_BYTES)
    for signature, kind in _KINDS.items():
        if head.startswith(signature):
            return kind
    if head.startswith(_ZIP):
        return _kind_of_zip(path)
    if _JSON.match(head):
        if _GEOJSON.search(head) or path.suffix.lower() == ".geojson":
            return "layer"
        raise _refusal(path, "JSON but not GeoJSON")
    for name, start in _REFUSED.items():
        if re.match(start, head):
            raise _refusal(path, name)
    return "text"


def _kind_of_zip(path: Path) -> Kind:
    """xlsx and ods are zip files too."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
    except zipfile.BadZipFile:
        if path.suffix.lower() != ".zip":
            return "workbook"
        raise InputError(f"{path} is not a whole zip file. Download or copy it again.") from None
    for member, name in _REFUSED_IN_ZIP.items():
        if member in members:
            raise _refusal(path, name)
    is_workbook = "content.xml" in members or any(member.startswith("xl/") for member in members)
    return "workbook" if is_workbook else "archive"


def _refusal(path: Path, name: str) -> InputError:
    return InputError(f"{path} is {name}, which hedonic does not read. Save it as {READABLE}.")
