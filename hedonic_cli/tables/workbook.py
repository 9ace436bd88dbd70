"""Spreadsheets. A cell comes as a Python value of its own type, and an empty one as ""."""

import datetime
import io
import re
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from hedonic_cli.errors import InputError
from hedonic_cli.feedback import warn
from hedonic_cli.tables.far_cells import without_far_cells
from hedonic_cli.tables.header import (
    HEADER_SEARCH_ROWS,
    PartFit,
    choose_part,
    count_named,
    find_header,
    without_blanks_and_totals,
)
from hedonic_cli.tables.labels import EXACT_INTEGERS
from hedonic_cli.tables.table import RawTable, Request

HEAD_ROWS = 2 * HEADER_SEARCH_ROWS  # read as text, to find the sheet and its header
_ERROR_VALUE = re.compile(rb"(<(?:\w+:)?v>)#[^<]*")


class _Merged(NamedTuple):
    """The first column of a block of merged cells."""

    first_row: int
    last_row: int
    column: int


@dataclass(frozen=True)
class _Sheet:
    """A sheet's cells, and how it looks."""

    rows: list[list[Any]]
    merged: list[_Merged]
    visible: bool

    def rows_from(self, start: int) -> list[list[Any]]:
        """The rows of data. A cell that is merged down a column is in every row that it spans, as it looks to be."""
        for block in self.merged:
            if start <= block.first_row < len(self.rows) and 0 <= block.column < len(self.rows[0]):
                for row in self.rows[block.first_row + 1 : block.last_row + 1]:
                    if any(cell != "" for cell in row):
                        row[block.column] = self.rows[block.first_row][block.column]
        return self.rows[start:]


def read_workbook(path: Path, request: Request) -> RawTable:
    """The one sheet that holds the wanted columns."""
    sheets, emptied = _read_sheets(path)
    heads = {name: _head_as_text(sheet.rows) for name, sheet in sheets.items()}
    fits = {name: _sheet_fit(head, request, sheets[name].visible) for name, head in heads.items()}
    _mind_emptied(emptied, fits, request, path)
    chosen = choose_part(fits, request, path)
    if not sheets[chosen].visible and request.form.sheet is None:
        warn(f"The sheet '{chosen}' of {path.name} was read, though it is hidden: no visible one has those columns.")
    first_data_row, names = find_header(heads[chosen], request, str(path))
    rows = sheets[chosen].rows_from(first_data_row)
    columns = [_typed_column([row[position] for row in rows]) for position in range(len(names))]
    return without_blanks_and_totals(RawTable(cells=pa.table(columns, names=names), source=str(path)))


def _mind_emptied(emptied: dict[str, str], fits: dict[str, PartFit], request: Request, path: Path) -> None:
    """A sheet that could not be read may be the one that is wanted."""
    for name, cell in emptied.items():
        problem = f"The sheet '{name}' of {path} cannot be read, for a stray cell as far out as {cell}."
        has_another = any(fit.named if request.wanted else fit.plausible for fit in fits.values())
        if request.form.sheet == name or not (request.form.sheet or has_another):
            raise InputError(f"{problem} Clear that cell.")
        if not request.form.sheet:
            warn(f"{problem} Another was read. If that is right, name it with sales.sheet.")


def _read_sheets(path: Path) -> tuple[dict[str, _Sheet], dict[str, str]]:
    """With those that had to be left empty, and why."""
    try:
        copy, emptied = without_far_cells(path)
        with copy or path.open("rb") as stream:
            try:
                return _sheets_of(stream), emptied
            except CalamineError:
                if not zipfile.is_zipfile(stream):
                    raise
                return _sheets_of(_with_plain_errors(stream)), emptied
    except (CalamineError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} cannot be opened as a workbook ({error}). Save it again as xlsx or CSV.") from None


def _sheets_of(stream: BinaryIO) -> dict[str, _Sheet]:
    book = CalamineWorkbook.from_filelike(stream)
    sheets = {}
    for about in book.sheets_metadata:
        if about.typ == SheetTypeEnum.WorkSheet:
            sheet = book.get_sheet_by_name(about.name)
            top, left = sheet.start or (0, 0)  # the rows and columns before these are empty, and are left out
            merged = [
                _Merged(first_row=first_row - top, last_row=last_row - top, column=column - left)
                for (first_row, column), (last_row, _) in sheet.merged_cell_ranges or ()
            ]
            visible = about.visible == SheetVisibleEnum.Visible
            sheets[about.name] = _Sheet(rows=sheet.to_python(), merged=merged, visible=visible)
    return sheets


def _with_plain_errors(stream: BinaryIO) -> BinaryIO:
    """A copy in which every error cell is #N/A. The parser refuses a whole sheet for a newer one, such as #SPILL!."""
    copy = io.BytesIO()
    with zipfile.ZipFile(stream) as original, zipfile.ZipFile(copy, "w") as mended:
        for name in original.namelist():
            content = original.read(name)
            mended.writestr(name, _ERROR_VALUE.sub(rb"\1#N/A", content) if "worksheets/" in name else content)
    copy.seek(0)
    return copy


def _head_as_text(rows: list[list[Any]]) -> list[list[str]]:
    return [[_text(cell) for cell in row] for row in rows[:HEAD_ROWS]]


def _sheet_fit(head: list[list[str]], request: Request, visible: bool) -> PartFit:
    return PartFit(
        named=max((count_named(row, request.wanted) for row in head), default=0),
        plausible=len(head) > 1 and len(head[0]) > 1,
        visible=visible,
    )


def _typed_column(cells: Sequence[Any]) -> pa.Array:
    """Numbers or dates if every filled cell is one, and otherwise text."""
    if all(cell == "" or type(cell) in (int, float) for cell in cells):  # by `type`, since a bool is an int
        numbers = [None if cell == "" else cell for cell in cells]
        whole = all(number % 1 == 0 and abs(number) < EXACT_INTEGERS for number in numbers if number is not None)
        column = pa.array(numbers, pa.float64())
        return column.cast(pa.int64()) if whole else column
    if all(cell == "" or isinstance(cell, datetime.date) for cell in cells):
        return pa.array([_text(cell) or None for cell in cells]).cast(pa.date32())
    return pa.array([_text(cell) for cell in cells], pa.large_string())


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.date):
        date, _, _time = cell.isoformat().partition("T")
        return date
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        _, _, decimals = text.partition(".")
        return text + "0" if len(decimals) == 3 else text  # a fourth decimal, so that 1.234 cannot mean 1234
    return str(cell)
