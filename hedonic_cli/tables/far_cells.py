"""Sheets with a stray cell far from the rest. The parser would make room for every cell between, and abort."""

import io
import posixpath
import re
import zipfile
from pathlib import Path
from typing import BinaryIO, NamedTuple
from xml.sax.saxutils import unescape

from hedonic_cli.errors import InputError
from hedonic_cli.limits import require_memory

MOST_SPARSE_CELLS = 10_000_000  # in the rectangle around a sheet's cells, unless it is filled to
LEAST_FILLED = 0.02
LETTERS = 26
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_WIDE_COLUMN = re.compile(rb' r="([A-Z]{2,3})\d')
_ROW_NUMBER = re.compile(rb'row [^>]*?\br="(\d+)"')
_SHEET_DATA = re.compile(rb"(?s)(<(?:\w+:)?sheetData>).*(</(?:\w+:)?sheetData>)")
_ODS_TAG = re.compile(rb"<table:(?:covered-)?table(-row|-cell|)(?=[ />])[^>]*")


class Openable(NamedTuple):
    """A workbook that is safe to parse."""

    content: BinaryIO | None  # a copy, if any sheet had to be emptied
    emptied: dict[str, str]  # those sheets, each with its furthest cell


def without_far_cells(path: Path) -> Openable:
    """An xls sheet is too small to matter. An ods file is parsed whole, so one with such a sheet is refused."""
    if not zipfile.is_zipfile(path):
        return Openable(content=None, emptied={})
    with zipfile.ZipFile(path) as book:
        require_memory(sum(member.file_size for member in book.infolist()), f"The workbook {path}", "Save it as CSV")
        if "content.xml" in book.namelist():
            _refuse_sparse_ods(book.read("content.xml"), path)
        parts = [name for name in book.namelist() if "worksheets/" in name and name.endswith(".xml")]
        far = {part: cell for part in parts if (cell := _far_cell(book.read(part)))}
        if not far:
            return Openable(content=None, emptied={})
        copy = io.BytesIO()
        with zipfile.ZipFile(copy, "w") as mended:
            for name in book.namelist():
                mended.writestr(name, _SHEET_DATA.sub(rb"\1\2", book.read(name)) if name in far else book.read(name))
        copy.seek(0)
        return Openable(content=copy, emptied={_sheet_name(book, part): cell for part, cell in far.items()})


def _far_cell(sheet: bytes) -> str | None:
    """The cell that stretches a sheet most, if it is far too large for what it holds."""
    most_columns = max(map(_column_number, set(_WIDE_COLUMN.findall(sheet))), default=LETTERS)
    if most_columns * max(map(int, _ROW_NUMBER.findall(sheet)), default=2**20) <= MOST_SPARSE_CELLS:
        return None
    width = height = count = 0
    furthest = (0, "")
    for found in _FILLED_CELL.finditer(sheet):
        column = _column_number(found[1])
        row = int(found[2])
        width = max(width, column)
        height = max(height, row)
        count += 1
        furthest = max(furthest, (column * row, f"{found[1].decode()}{row}"))
    return furthest[1] if _is_sparse(width * height, count) else None


def _is_sparse(area: int, filled: int) -> bool:
    return area > max(MOST_SPARSE_CELLS, filled / LEAST_FILLED)


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters:
        number = LETTERS * number + letter - ord("A") + 1
    return number


def _sheet_name(book: zipfile.ZipFile, part: str) -> str:
    """What people call the sheet that is stored in this part."""

    def attribute(member: str, tag_with: str, name: str) -> str:
        tags = re.findall(r"<[^>]+>", book.read(member).decode(errors="replace"))
        found = (re.search(rf'\b{name}="([^"]*)"', tag) for tag in tags if tag_with in tag)
        return next((unescape(each[1], {"&quot;": '"', "&apos;": "'"}) for each in found if each), part)

    try:
        relation = attribute("xl/_rels/workbook.xml.rels", f'/{posixpath.basename(part)}"', "Id")
        return attribute("xl/workbook.xml", f'id="{relation}"', "name")
    except KeyError:
        return part


def _refuse_sparse_ods(content: bytes, path: Path) -> None:
    """There, empty rows and cells are written once, with a count."""
    row = column = width = height = filled = 0
    for tag in _ODS_TAG.finditer(content):
        repeated = re.search(rb'number-(?:rows|columns)-repeated="(\d+)"', tag[0])
        count = int(repeated[1]) if repeated else 1
        if tag[1] == b"-row":
            row += count
            column = 0
        elif tag[1] == b"-cell":
            column += count
            if b"value-type" in tag[0]:
                width = max(width, column)
                height = row
                filled += 1
        else:
            row = column = width = height = filled = 0
        if _is_sparse(width * height, filled):
            raise InputError(f"{path} has a cell far from all others, in row {height:,}. Clear it, or save as CSV.")
